"""A ridge that is zero for some features, and spans ten orders of magnitude over the others."""

import numpy as np
import pytest
from scipy import sparse

import fairopt as fo
from fairopt.regression.problem import with_mixture
from tests.reference import (
    assert_brackets,
    assert_certified,
    binary_sample,
    masks_of,
    regression_optimum,
    sample,
    solve_briefly,
)

pytestmark = pytest.mark.filterwarnings("ignore:Group")
WIDE_SOLVERS = ["working-set", "conjugate-gradient"]


def ridges(d):
    return np.append([0.0, 0.0], np.logspace(5, -5, d - 2))


@pytest.mark.parametrize("loss", ["squared", "absolute", "logistic", fo.Lp(2)], ids=str)
@pytest.mark.parametrize("options", [{}, {"lasso": 0.05}, {"bounds": (-0.2, None)}], ids=str)
def test_every_solver_reaches_the_optimum(loss, options):
    X, y, labels = (binary_sample if loss == "logistic" else sample)(1, 120, 5)
    if "lasso" not in options:
        X[:, 1] = X[:, 0]  # a direction that neither the loss nor the penalty sees
    options = options | {"ridge": ridges(5)}
    optimum = regression_optimum(X, y, masks_of(labels), loss, **options)
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), loss, **options)
    wide = WIDE_SOLVERS if loss == "squared" and "bounds" not in options else []
    for solver in [*problem.solvers, *wide]:
        check = assert_brackets if solver in ("pooled", "bisection") else assert_certified
        check(problem.solve(solver), optimum)


@pytest.mark.parametrize("solver", ["newton", *WIDE_SOLVERS])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_more_columns_than_rows(solver, form):
    X, y, labels = sample(2, 25, 30)
    optimum = regression_optimum(X, y, masks_of(labels), ridge=ridges(30))
    problem = fo.FairRegression(fo.GroupedData(form(X), y, labels), ridge=ridges(30))
    assert_certified(problem.solve(solver), optimum)
    assert_brackets(solve_briefly(problem, solver, max_iter=2), optimum)


@pytest.mark.parametrize("solver", ["newton", *WIDE_SOLVERS])
def test_two_targets_share_each_features_ridge(solver):
    X, y, labels = sample(3, d=5)
    Y = np.column_stack([y, X[:, 3] - y])
    problem = fo.FairRegression(fo.GroupedData(X, Y, labels), ridge=ridges(5))
    optimum = regression_optimum(X, Y, masks_of(labels), ridge=ridges(5))
    assert_certified(problem.solve(solver), optimum)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_fixed_weights_on_one_hot_columns_take_few_steps(loss):
    X, y, labels = binary_sample(4, 400, 2)
    X = np.column_stack([X, np.eye(20)[np.random.default_rng(0).zipf(1.5, 400) % 20]])
    weights = np.array([0.1, 0.2, 0.0, 0.7])
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), loss, ridge=ridges(22))
    solution = with_mixture(problem, weights).solve()
    optimum = regression_optimum(X, y, masks_of(labels), loss, ridge=ridges(22), mixture=weights)
    assert_certified(solution, optimum)
    assert solution.iterations <= 8
