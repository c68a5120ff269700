"""Smoothed fits stand in for exact ones under the absolute and quantile losses."""

import numpy as np
import pytest
from sklearn.linear_model import QuantileRegressor

import fairopt as fo
from fairopt.analysis.tune.refits import Deadline, SolverFits
from fairopt.analysis.tune.smoothed import Smoothed, SmoothedFits
from fairopt.validation.folds import make_folds

rng = np.random.default_rng(0)
X = rng.normal(size=(1200, 3)) * [1, 100, 0.01] + [0, 1e4, 0]
small = np.arange(1200) < 300
y = np.where(small, 3, 1) * X[:, 0] + rng.standard_t(2, size=1200)


def smoothed(problem):
    return Smoothed.where_it_applies(problem, problem.replace(blend=0).solve())


def test_a_fold_is_fitted_as_scikit_learn_fits_its_training_rows():
    train = np.arange(1200) % 3 > 0
    problem = fo.FairRegression(fo.GroupedData(X, y, small), "quantile:0.8")
    (fold,) = make_folds(problem.data, [(train, ~train)])
    model, means = SmoothedFits(smoothed(problem), Deadline(None), fold).fit(np.array([0.3, 0.7]))
    weights = np.where(small, 0.7 / 200, 0.3 / 600)[train]
    exact = QuantileRegressor(quantile=0.8, alpha=0).fit(X[train], y[train], weights)

    def loss(predictions):
        residuals = (y - predictions)[train]
        return weights @ np.maximum(0.8 * residuals, -0.2 * residuals)

    assert means @ [0.3, 0.7] == pytest.approx(loss(X @ model.coef + model.intercept))
    assert means @ [0.3, 0.7] == pytest.approx(loss(exact.predict(X)), rel=1e-3)


@pytest.mark.parametrize("options", [{"ridge": [0.05, 1, 0, 0]}, {"intercept": False}])
def test_weights_overlaps_penalties_and_repeated_columns_are_as_in_the_solvers(options):
    groups = {"size": small, "sign": X[:, 2] > 0}
    weights = np.arange(1200) % 4
    data = fo.GroupedData(X[:, [0, 1, 2, 2]], y, groups, sample_weight=weights, overlapping=True)
    problem = fo.FairRegression(data, "absolute", **options)
    shares = np.array([0.1, 0.2, 0.1, 1.1])
    _, ours = SmoothedFits(smoothed(problem), Deadline(None), None).fit(shares)
    _, exact = SolverFits(problem, Deadline(None), None).fit(shares)
    assert ours @ shares == pytest.approx(exact @ shares, rel=3e-3)


def test_few_rows_ties_and_a_lasso_are_left_to_the_solvers():
    def applies(rows, target=y, **options):
        data = fo.GroupedData(X[:rows], target[:rows], small[:rows])
        return smoothed(fo.FairRegression(data, "absolute", **options)) is not None

    assert applies(400) and not applies(399)
    assert not applies(400, lasso=0.1) and not applies(400, np.where(np.abs(y) > 4, y, 0))
