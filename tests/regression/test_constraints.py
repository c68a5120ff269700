"""Constraints and bounds as users write them."""

import pickle

import cloudpickle
import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import Bounds

import fairopt as fo
from tests.reference import assert_certified, masks_of, regression_optimum, sample


@pytest.mark.parametrize("loss", ["squared", "absolute"])
@pytest.mark.parametrize("big", [np.inf, 1e12, 1e30])
def test_a_limit_that_stands_for_none(loss, big):
    X, y, labels = sample(1)
    limits = np.array([-0.5, big, big])
    optimum = regression_optimum(X, y, masks_of(labels), loss, constraints=lambda c: [c[0] <= -0.5])
    for constraints in (lambda c: [c <= limits], lambda c: [-c >= -limits, cp.norm(c) <= big]):
        problem = fo.FairRegression(fo.GroupedData(X, y, labels), loss, constraints=constraints)
        assert_certified(problem.solve(), optimum)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_an_exact_fit_with_constraints_that_can_be_met(seed, loss):
    X, _, labels = sample(seed, n=40)
    y, options = X @ [1.0, 2, 3], {"constraints": lambda c: [cp.sum(c) == 1]}
    solution = fo.FairRegression(fo.GroupedData(X, y, labels), loss, **options).solve()
    assert_certified(solution, regression_optimum(X, y, masks_of(labels), loss, **options))
    met = fo.FairRegression(fo.GroupedData(X, y, labels), loss, constraints=lambda c: [c >= 0])
    assert_certified(met.solve(), 0.0)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_constraints_hold_at_any_scale(scale):
    X, y, labels = sample(2)
    optimum = regression_optimum(X, y, masks_of(labels), constraints=lambda c: [cp.norm1(c) <= 0.3])
    data = fo.GroupedData(X, scale * y, labels)
    solution = fo.FairRegression(data, constraints=lambda c: [cp.norm1(c) <= 0.3 * scale]).solve()
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(optimum * scale**2, rel=2e-6)
    assert np.abs(solution.coef).sum() <= 0.3 * scale * (1 + 1e-7)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (lambda c: [cp.FiniteSet(c, [-1, 0, 1])], "not convex"),
        (lambda c: [c == cp.Variable(3, integer=True)], "not convex"),
        (lambda c: [c <= np.nan], "NaN"),
        (lambda c: [c[0] == np.inf], "infinity"),
        (lambda c: [c <= -np.inf], "No coefficients satisfy"),
        (lambda c: [cp.norm(c) <= 1, c[0] >= 2], "No coefficients satisfy"),
        (lambda c: [c <= cp.Parameter()], "has no value"),
        (lambda c: [c[0] + cp.transforms.indicator([c >= 1]) <= 5], "indicator"),
    ],
)
def test_constraints_that_cannot_be_used_are_named(constraints, message):
    with pytest.raises(fo.InputError, match=message):
        fo.FairRegression(fo.GroupedData(*sample()), constraints=constraints).solve()


def test_a_solved_problem_can_be_pickled():
    problem = fo.FairRegression(fo.GroupedData(*sample()), constraints=lambda c: [c >= 0])
    value = problem.solve().value
    assert pickle.loads(cloudpickle.dumps(problem)).solve().value == pytest.approx(value)


def box_of(bounds, n_features):
    names = ["a", "b", "c"][:n_features]
    data = fo.GroupedData(*sample(d=n_features), feature_names=names)
    return fo.FairRegression(data, bounds=bounds).solve().definition["bounds"]


@pytest.mark.parametrize(
    ("bounds", "box"),
    [
        ([(0, None), (0, None)], [[0, 0], [None, None]]),
        (((0, 1), (0, 1)), [[0, 0], [1, 1]]),
        ([(0, 1), (-5, -4)], [[0, -5], [1, -4]]),
        ([(0, 1), (None, 2), (3, 4)], [[0, None, 3], [1, 2, 4]]),
        ({"b": (0, 1)}, [[None, 0], [None, 1]]),
        (Bounds([0, 1], [2, 3]), [[0, 1], [2, 3]]),
        (([0, 1], [2, 3]), [[0, 1], [2, 3]]),
        (([0, 1], [0, 3]), [[0, 1], [0, 3]]),
        (((0, 0), (1, 1)), [[0, 0], [1, 1]]),
        (({"b": 0}, None), [[None, 0], [None, None]]),
    ],
    ids=str,
)
def test_the_forms_of_bounds(bounds, box):
    assert box_of(bounds, len(box[0])) == box


def test_bounds_with_two_readings_say_which_was_taken():
    with pytest.warns(fo.FairoptWarning, match=r"taken as one \(low, high\) for each"):
        assert box_of([(0, 1), (2, 3)], 2) == [[0, 2], [1, 3]]
    with pytest.warns(fo.FairoptWarning, match=r"taken as \(lows, highs\)"):
        assert box_of([[0, 1], [2, 3]], 2) == [[0, 1], [2, 3]]


@pytest.mark.parametrize("seed", range(10))
def test_cutting_planes_move_along_an_equality(seed):
    X, y, labels = sample(seed, n=30)
    X[:, -1] = 1
    y = np.maximum(y - np.quantile(y, 0.7), 0)
    options = {"constraints": lambda c: [cp.sum(c) == 1]}
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), "absolute", **options)
    optimum = regression_optimum(X, y, masks_of(labels), "absolute", **options)
    assert_certified(problem.solve("cutting-plane"), optimum)


@pytest.mark.parametrize("function", [cp.inv_pos, lambda x: cp.power(x, 3)])
def test_a_functions_domain_is_part_of_its_constraint(function):
    X, y, labels = sample(1)
    options = {"constraints": lambda c: [function(c[0]) <= 2]}
    free = fo.FairRegression(fo.GroupedData(X, y, labels))
    assert free.solve().coef[0] < -0.5  # where both formulas are below 2
    optimum = regression_optimum(X, y, masks_of(labels), **options)
    for solver in ("socp", "cutting-plane"):
        assert_certified(free.replace(**options).solve(solver), optimum)
