"""FairRegressorCV."""

import pickle

import numpy as np
import pandas as pd
import pytest
import skops.io
from matplotlib.figure import Figure
from sklearn import config_context
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import fairopt as fo
from tests.analysis.tune.samples import draw

X, y, GROUPS = draw()
ROWS = np.arange(len(y))


def fitted(**parameters):
    return fo.FairRegressorCV(**parameters).fit(X, y, sensitive_features=GROUPS)


@pytest.mark.filterwarnings("ignore")
def test_check_estimator():
    results = check_estimator(fo.FairRegressorCV(), on_fail=None)
    assert len(results) > 40
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


def test_it_is_tune_with_the_same_settings():
    weights, labels = 1.0 + ROWS % 3, {"group": GROUPS, "side": X[:, 0] > 0}
    model = fo.FairRegressorCV(
        objective="regret", cv=3, fit_intercept=False, ridge=0.1, overlapping=True, random_state=7
    ).fit(X, y, sensitive_features=labels, sample_weight=weights)
    data = fo.GroupedData(X, y, labels, sample_weight=weights, overlapping=True)
    solution = fo.tune(fo.FairRegression(data, "squared", "regret", False, ridge=0.1), 3, 7)
    tuning = solution.info["tuning"]
    assert model.solution_.info["tuning"] == tuning and model.blend_ == tuning["blend"] > 0
    assert pd.DataFrame(model.cv_results_).to_dict("list") == tuning["results"]
    assert model.predict(X) == pytest.approx(solution.predict(X))


@pytest.mark.parametrize(
    "cv", [TimeSeriesSplit(3), list(GroupKFold(3).split(X, y, ROWS // 4))], ids=["time", "people"]
)
def test_the_users_folds_are_used(cv):
    pairs = cv if isinstance(cv, list) else cv.split(X)
    errors = [y[new] - LinearRegression().fit(X[old], y[old]).predict(X[new]) for old, new in pairs]
    overall = fitted(cv=cv).cv_results_["overall"]
    assert overall[0] == pytest.approx(np.mean(np.concatenate(errors) ** 2))


def test_none_means_the_default_folds():
    assert (fitted(cv=None).coef_ == fitted().coef_).all()


def test_no_labels_means_the_ordinary_fit_and_a_warning():
    with pytest.warns(fo.FairoptWarning, match="one group"):
        model = fo.FairRegressorCV().fit(X, y)
    assert model.blend_ == 0
    assert model.coef_ == pytest.approx(LinearRegression().fit(X, y).coef_)


def test_a_search_over_a_pipeline_hands_it_the_labels():
    pipeline = make_pipeline(StandardScaler(), fo.FairRegressorCV(cv=2))
    search = GridSearchCV(pipeline, {"fairregressorcv__ridge": [100, 0]}, cv=2, error_score="raise")
    with config_context(enable_metadata_routing=True):
        best = search.fit(X, y, sensitive_features=GROUPS).best_estimator_[-1]
    assert best.ridge == 0 and sorted(best.solution_.group_losses) == [0, 1, 2]


def test_a_fit_that_fails_changes_nothing():
    model = fitted()
    blend, coef = model.blend_, model.coef_
    with pytest.raises(fo.InputError, match="cv must be"):
        model.set_params(cv="five").fit(X[:, :2], y, sensitive_features=GROUPS)
    assert model.blend_ == blend and model.coef_ is coef and model.n_features_in_ == 3


def test_a_stored_model_keeps_its_tuning_and_can_be_plotted():
    model = clone(fitted(cv=TimeSeriesSplit(3))).fit(X, y, sensitive_features=GROUPS)
    stored = skops.io.dumps(model)
    trusted = skops.io.get_untrusted_types(data=stored)
    for back in (skops.io.loads(stored, trusted=trusted), pickle.loads(pickle.dumps(model))):
        assert (back.predict(X) == model.predict(X)).all() and back.blend_ == model.blend_
        worst = fo.plot_tuning(back, Figure().subplots()).lines[0]
        assert (worst.get_ydata() == model.cv_results_["worst"]).all()
