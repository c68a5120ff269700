import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import fairopt as fo
from tests.reference import masks_of, sample

X, y, LABELS = sample(1, n=150, d=4)
FRAME = pd.DataFrame(X, columns=list("abcd"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator",
    [fo.FairRegressor(), fo.FairRegressor(fo.Lp(3)), fo.FairPCA(), fo.FairFeatureSelector()],
    ids=repr,
)
def test_check_estimator(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert len(results) > 40
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


def test_no_labels_means_the_ordinary_fit_and_a_warning():
    with pytest.warns(fo.FairoptWarning, match="one group"):
        model = fo.FairRegressor().fit(X, y)
    plain = LinearRegression().fit(X, y)
    assert model.predict(X) == pytest.approx(plain.predict(X))
    assert model.score(X, y) == pytest.approx(plain.score(X, y))


def test_wrong_length_labels():
    with pytest.raises(ValueError, match="149 group labels for 150 rows"):
        fo.FairRegressor().fit(X, y, sensitive_features=LABELS[1:])


def test_transformers_keep_names_and_scores_are_the_worst_groups():
    pca = fo.FairPCA(2).set_output(transform="pandas")
    scores = pca.fit_transform(FRAME, sensitive_features=LABELS)
    assert list(scores) == ["fairpca0", "fairpca1"]
    errors = ((X - pca.inverse_transform(scores)) ** 2).sum(axis=1)
    assert max(errors[mask].mean() for mask in masks_of(LABELS)) == pytest.approx(
        pca.solution_.value
    )
    selector = fo.FairFeatureSelector(2, include=["d"]).set_output(transform="pandas")
    chosen = selector.fit_transform(FRAME, sensitive_features=LABELS)
    assert list(chosen) == selector.solution_.column_names and "d" in chosen
    for model in (pca, selector):
        score = model.score(FRAME, sensitive_features=LABELS)
        assert score == pytest.approx(1 - model.solution_.value / X.var(axis=0).sum())


@pytest.mark.parametrize("routing", [True, False])
def test_pipelines_and_model_selection(routing):
    steps = [("scale", StandardScaler()), ("pca", fo.FairPCA(3)), ("fit", fo.FairRegressor())]
    keys = ["pca__sensitive_features", "fit__sensitive_features"]
    params = dict.fromkeys(["sensitive_features"] if routing else keys, LABELS)
    frame = FRAME.set_index(np.arange(150))
    scorer = fo.worst_group_scorer(labels=None if routing else lambda rows: LABELS[rows.index])
    with config_context(enable_metadata_routing=routing):
        options = {"params": params, "cv": 3, "error_score": "raise", "return_estimator": True}
        result = cross_validate(Pipeline(steps), frame, y, scoring=scorer, **options)
        default = cross_validate(Pipeline(steps), frame, y, **options)
        search = GridSearchCV(Pipeline(steps), {"fit__ridge": [0, 100]}, cv=3, scoring=scorer)
        assert search.fit(frame, y, **params).best_params_ == {"fit__ridge": 0}
    for i, (_, test) in enumerate(KFold(3).split(X)):
        model = result["estimator"][i]
        assert len(model[1].solution_.group_losses) == len(model[2].solution_.group_losses) == 3
        errors = (model.predict(frame.iloc[test]) - y[test]) ** 2
        worst = max(errors[mask].mean() for mask in masks_of(LABELS[test]))
        assert result["test_score"][i] == pytest.approx(-worst)
        seen = worst if routing else errors.mean()
        assert default["test_score"][i] == pytest.approx(1 - seen / y[test].var())


def test_the_scorer_says_when_it_has_no_labels():
    with pytest.raises(fo.InputError, match="metadata routing"):
        fo.worst_group_scorer()(LinearRegression().fit(X, y), X, y)


@pytest.mark.parametrize("make", [fo.FairRegressor, fo.FairPCA, fo.FairFeatureSelector])
def test_partial_fit_equals_fit(make):
    parts = make()
    for rows in np.array_split(np.argsort(LABELS), 5):  # groups arrive late
        parts.partial_fit(X[rows], y[rows], sensitive_features=LABELS[rows])
    whole = make().fit(X, y, sensitive_features=LABELS)
    assert parts.solution_.group_losses == pytest.approx(whole.solution_.group_losses)


def test_partial_fit_is_for_the_squared_loss():
    assert not hasattr(fo.FairRegressor("absolute"), "partial_fit")
