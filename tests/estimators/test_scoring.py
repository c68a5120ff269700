"""The worst-group scorer, against group means from pandas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import (
    accuracy_score,
    average_precision_score,
    brier_score_loss,
    f1_score,
    get_scorer,
    log_loss,
    make_scorer,
    r2_score,
)
from sklearn.model_selection import GridSearchCV, TunedThresholdClassifierCV
from sklearn.pipeline import make_pipeline

import fairopt as fo
from tests.reference import sample

X, y, LABELS = sample(1, n=150, d=4)
FRAME = pd.DataFrame(X)
WEIGHTS = np.arange(150) % 4 / 2
TRAIN, TEST = np.arange(90), np.arange(90, 150)


def test_the_scorer_says_when_it_has_no_labels():
    with pytest.raises(fo.InputError, match="metadata routing"):
        fo.worst_group_scorer()(LinearRegression().fit(X, y), X, y)


@pytest.mark.parametrize("routing", [True, False])
@pytest.mark.parametrize("alone", [True, False])
def test_weights_alone_and_beside_other_metrics(routing, alone):
    with config_context(enable_metadata_routing=routing):
        model, other = fo.FairRegressor(), get_scorer("r2")
        scorer = fo.worst_group_scorer(labels=None if routing else lambda rows: LABELS[rows.index])
        if routing:
            model.set_fit_request(sample_weight=True)
            other.set_score_request(sample_weight=True)
            scorer = pickle.loads(pickle.dumps(scorer.set_score_request(sample_weight=True)))
        scoring = scorer if alone else {"score": scorer, "r2": other}
        search = GridSearchCV(model, {}, scoring=scoring, cv=[(TRAIN, TEST)], refit=False)
        search.fit(FRAME, y, sensitive_features=LABELS, sample_weight=WEIGHTS)
    model.fit(X[TRAIN], y[TRAIN], sensitive_features=LABELS[TRAIN], sample_weight=WEIGHTS[TRAIN])
    rows = pd.DataFrame({"error": WEIGHTS * (model.predict(X) - y) ** 2, "weight": WEIGHTS})
    sums = rows.iloc[TEST].groupby(LABELS[TEST]).sum()
    assert search.cv_results_["mean_test_score"] == pytest.approx(-(sums.error / sums.weight).max())


def test_overlapping_groups_follow_the_estimator_unless_stated():
    labels = {"g": LABELS, "up": y > 0}
    model = fo.FairRegressor(overlapping=True).fit(X, y, sensitive_features=labels)
    errors = pd.Series((model.predict(X) - y) ** 2)
    margins = max(errors.groupby(column).mean().max() for column in labels.values())
    cells = errors.groupby(list(labels.values())).mean().max()
    assert cells > 1.01 * margins
    for overlapping, expected in ((None, margins), (True, margins), (False, cells)):
        scorer = fo.worst_group_scorer(overlapping=overlapping)
        for each in (model, make_pipeline(model)):
            assert scorer(each, X, y, sensitive_features=labels) == pytest.approx(-expected)


def test_classifiers_with_a_group_of_one_class():
    answers = np.where((y > 0) | (LABELS == 0), "yes", "no")
    model = LogisticRegression().fit(X, answers)
    chance = np.where(answers == "yes", *model.predict_proba(X).T[::-1])
    by_row = {log_loss: -np.log(chance), brier_score_loss: (1 - chance) ** 2}
    for metric, losses in by_row.items():
        scorer = fo.worst_group_scorer(metric, response_method="predict_proba")
        expected = pd.Series(losses).groupby(LABELS).mean().max()
        assert scorer(model, X, answers, sensitive_features=LABELS) == pytest.approx(-expected)
    scorer = fo.worst_group_scorer(accuracy_score, greater_is_better=True)
    expected = pd.Series(chance > 0.5).groupby(LABELS).mean().min()
    assert scorer(model, X, answers, sensitive_features=LABELS) == pytest.approx(expected)


@pytest.mark.parametrize("undefined", [0, 1, 2])
def test_a_group_whose_metric_is_undefined_is_not_passed_over(undefined):
    scorer = fo.worst_group_scorer(lambda true, _: np.nan if true[0] == undefined else 1.0)
    assert np.isnan(scorer(LinearRegression().fit(X, y), X, LABELS, sensitive_features=LABELS))


def test_a_metric_in_the_wrong_direction_or_by_name():
    with pytest.warns(fo.FairoptWarning, match="pass greater_is_better=True"):
        fo.worst_group_scorer(r2_score)
    with pytest.warns(fo.FairoptWarning, match="pass greater_is_better=False"):
        fo.worst_group_scorer(greater_is_better=True)
    with pytest.raises(fo.InputError, match="metric must be a function"):
        fo.worst_group_scorer("r2")


@pytest.mark.parametrize("method", ["predict_proba", "decision_function"])
@pytest.mark.parametrize("pos_label", [None, 1, 2])
def test_the_response_is_for_the_metrics_positive_class(method, pos_label):
    classes = 1 + (y > X[:, 0])
    model = LogisticRegression().fit(X, classes)
    how = {"greater_is_better": True, "response_method": method}
    how |= {} if pos_label is None else {"pos_label": pos_label}
    peer = make_scorer(average_precision_score, **how)
    expected = min(peer(model, X[g == LABELS], classes[g == LABELS]) for g in range(3))
    scorer = fo.worst_group_scorer(average_precision_score, **how)
    assert scorer(model, X, classes, sensitive_features=LABELS) == pytest.approx(expected)
    with pytest.raises(fo.InputError, match="pos_label"):
        scorer(model.fit(X, classes + 2), X, classes + 2, sensitive_features=LABELS)


@pytest.mark.parametrize("pos_label", ["no", "yes"])
def test_threshold_tuning_maximises_the_worst_groups_metric(pos_label):
    answers = np.where(y > X[:, 0], "yes", "no")
    model = LogisticRegression().fit(X, answers)
    thresholds = np.linspace(0.1, 0.9, 9)
    scorer = fo.worst_group_scorer(f1_score, greater_is_better=True, pos_label=pos_label)
    with config_context(enable_metadata_routing=True):
        tuned = TunedThresholdClassifierCV(
            model, scoring=scorer, thresholds=thresholds, cv="prefit", refit=False
        ).fit(X, answers, sensitive_features=LABELS)
    chance, truth = model.predict_proba(X)[:, int(pos_label == "yes")], answers == pos_label
    worst = [
        min(f1_score(truth[g == LABELS], chance[g == LABELS] >= t) for g in range(3))
        for t in thresholds
    ]
    assert tuned.best_threshold_ == thresholds[np.argmax(worst)]
    assert tuned.best_score_ == pytest.approx(max(worst))
