"""Seeded random problems: bound <= optimum <= value, and what must not change the answer."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import fairopt as fo
from tests.reference import (
    LOSSES,
    OBJECTIVES,
    assert_brackets,
    assert_certified,
    binary_sample,
    masks_of,
    regression_optimum,
    sample,
)

ALL_LOSSES = [*LOSSES, "logistic"]
RESTRICTIONS = [{}, {}, {}, {"ridge": 0.05}, {"lasso": 0.05}, {"bounds": (-0.3, 0.6)}]


def degenerate_columns(rng, X, labels):
    """Columns that add no direction to some group, or to all of them."""
    extras = [
        0.1 * (labels + 1),  # constant inside each group
        1.0 * (labels == 1),
        np.full(len(X), 0.3),
        2.54 * X[:, 0],
        X[:, 1] * (labels == 0),
    ]
    return np.column_stack([X, *(extras[i] for i in rng.permutation(len(extras))[:2])])


def case(seed):
    """Losses and objectives are taken in turn, so that 45 seeds meet every pair."""
    rng = np.random.default_rng(seed)
    loss, objective = ALL_LOSSES[seed % len(ALL_LOSSES)], OBJECTIVES[seed % 5]
    X, y, labels = binary_sample(seed, 180, 2) if loss == "logistic" else sample(seed, 60, 2)
    columns = [labels, rng.integers(2, size=len(y))][: rng.integers(1, 3)]
    options = {"blend": rng.choice([1.0, 1.0, 0.4]), **rng.choice(RESTRICTIONS)}
    weights = rng.uniform(0.3, 3, len(y)) if rng.random() < 0.5 else None
    X = degenerate_columns(rng, X, labels)
    masks = [mask for column in columns for mask in masks_of(column)]

    def problem(X=X, y=y, rows=slice(None)):
        data = fo.GroupedData(
            X[rows],
            y[rows],
            {f"label {i}": column[rows] for i, column in enumerate(columns)},
            sample_weight=None if weights is None else weights[rows],
            overlapping=True,
        )
        return fo.FairRegression(data, loss, objective, **options)

    def optimum():
        return regression_optimum(X, y, masks, loss, objective, weights=weights, **options)

    return SimpleNamespace(**locals())


@pytest.mark.parametrize("seed", range(45))
def test_the_certificate_brackets_a_plain_cvxpy_optimum(seed):
    c = case(seed)
    problem, optimum = c.problem(), c.optimum()
    assert_certified(problem.solve(), optimum)
    assert_brackets(problem.solve("pooled", weighted=seed % 2 == 0), optimum)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fo.LimitWarning)
        for solver in {"newton", "cutting-plane", "interior-point"} & set(problem.solvers):
            for steps in (1, 4):
                assert_brackets(problem.solve(solver, max_iter=steps), optimum)


@pytest.mark.parametrize("seed", range(45))
def test_row_order_and_the_columns_origin_and_units_change_nothing(seed):
    c = case(seed)
    X = c.X + c.rng.choice([0, 1e3, -1e5], c.X.shape[1])
    if c.options.keys() == {"blend"}:  # a penalty or a bound depends on the units
        X *= 10.0 ** c.rng.integers(-5, 6, X.shape[1])
    moved = c.problem(X, rows=c.rng.permutation(len(X))).solve()
    assert moved.status == "optimal"
    assert moved.value == pytest.approx(c.problem().solve().value, rel=2e-6)


@pytest.mark.parametrize("loss", ["absolute", fo.Huber(1), fo.Lp(3), "max"], ids=str)
@pytest.mark.parametrize("overlapping", [False, True])
def test_a_column_that_is_constant_in_a_group_leaves_its_own_best_alone(loss, overlapping):
    X, y, labels = sample(3, n=120)
    groups = {"kind": labels, "side": X[:, 0] > 0}
    weights = np.random.default_rng(0).uniform(0.5, 2, 120)

    def own_best(X):
        data = fo.GroupedData(X, y, groups, sample_weight=weights, overlapping=overlapping)
        return fo.FairRegression(data, loss, "regret").own_best[: 3 if overlapping else 6]

    constants = np.array([[0.1, 1e6 + 0.7], [0.7, -3.3], [1 / 3, 0.0]])[labels]
    assert own_best(np.hstack([X, constants])) == pytest.approx(own_best(X), rel=1e-8)


def test_a_column_of_rounding_noise_hides_no_real_direction():
    X, y, labels = sample(4)
    noise = np.where(np.arange(len(y)) % 2, 0.1 + 0.2, 0.3)
    clean = fo.FairRegression(fo.GroupedData(X, y, labels), "absolute", "regret").solve()
    noisy = fo.FairRegression(fo.GroupedData(np.c_[X, noise], y, labels), "absolute", "regret")
    assert_certified(noisy.solve(), clean.value)


def test_an_own_best_that_rests_on_the_last_digits_is_not_called_optimal():
    X, y, labels = sample(5)
    wobble = 1e-12 * np.random.default_rng(0).normal(size=len(y))
    X = np.column_stack([X, X[:, 0] + np.where(labels == 0, wobble, X[:, 1] ** 2)])
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), objective="regret")
    with pytest.warns(fo.FairoptWarning, match="Within group 0, some columns are dependent"):
        solution = problem.solve()
    assert solution.status == "approximate"
    assert 1e-6 < solution.gap < 1e-2


@pytest.mark.parametrize("loss", ["squared", fo.Huber(1.0)], ids=str)
@pytest.mark.parametrize("seed", range(8))
def test_groups_with_the_same_nearly_exact_rows_have_no_regret(loss, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(8, 2))
    y = X @ [1.0, 2.0] + 10 ** rng.uniform(-11, -6) * rng.normal(size=8)
    data = fo.GroupedData(np.vstack([X, X[::-1]]), np.append(y, y[::-1]), np.repeat([0, 1], 8))
    solution = fo.FairRegression(data, loss, "regret").solve()
    assert (solution.status, solution.value, solution.lower_bound) == ("optimal", 0, 0)
    assert fo.verify(solution, data).holds


@pytest.mark.skipif(np.finfo(np.longdouble).nmant < 63, reason="it needs extended precision")
@pytest.mark.parametrize("seed", range(5))
def test_a_huge_intercept_does_not_cost_the_proof(seed):
    X, y, labels = sample(seed, d=1)
    X = np.round(X * 8) / 8  # so that the shift below is exact
    plain = fo.FairRegression(fo.GroupedData(X, y, labels)).solve()
    shifted = fo.FairRegression(fo.GroupedData(X + 3e11, y, labels)).solve()
    assert shifted.status == "optimal"
    assert shifted.value == pytest.approx(plain.value, rel=1e-6)


@pytest.mark.parametrize("loss", ["squared", "absolute", fo.Huber(0.1), fo.Lp(3)], ids=str)
@pytest.mark.parametrize("huge", [1e13, 1e20])
def test_an_own_best_does_not_depend_on_other_groups_values(loss, huge):
    X, y, _ = sample(0, n=200, d=2)
    small = np.arange(200) < 40
    X[~small, 0] = huge
    alone = fo.GroupedData(X[small], y[small], np.zeros(40))
    expected = fo.FairRegression(alone, loss, "total").solve(tol=1e-9).value
    problem = fo.FairRegression(fo.GroupedData(X, y, ~small), loss, "regret")
    assert problem.own_best[0] == pytest.approx(expected, rel=1e-7)
