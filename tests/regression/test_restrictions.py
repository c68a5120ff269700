import cvxpy as cp
import numpy as np
import pytest

import fairopt as fo
from tests.reference import (
    assert_brackets,
    assert_certified,
    masks_of,
    regression_optimum,
    sample,
    solve_briefly,
)

CASES = {
    "ridge": {"ridge": 0.3},
    "lasso": {"lasso": 0.4},
    "box": {"bounds": (-0.2, 0.3)},
    "positive": {"bounds": (0, None)},
    "linear": {"constraints": lambda c: [cp.sum(c) == 1, c[0] >= c[1]]},
    "ball": {"constraints": lambda c: [cp.norm(c) <= 0.5, cp.norm1(c) <= 0.7]},
    "all": {"ridge": 0.1, "lasso": 0.1, "bounds": (-0.3, 2), "constraints": lambda c: [c[2] <= 0]},
}
SOME_LOSSES = ["squared", "absolute", "max", fo.Lp(3), fo.Huber(1)]


def check_all_solvers(problem, optimum):
    for solver in problem.solvers:
        solution = problem.solve(solver, tol=5e-6)
        if solver in ("pooled", "bisection"):
            assert_brackets(solution, optimum)
        else:
            assert_certified(solution, optimum, rel=1e-5)
        assert_brackets(solve_briefly(problem, solver, max_iter=2), optimum)
        if problem.cap is not None:
            assert solution.worst <= problem.cap * (1 + 1e-12)
    assert_certified(problem.solve(), optimum)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("loss", SOME_LOSSES, ids=str)
def test_restrictions_match_plain_cvxpy(loss, case):
    X, y, labels = sample(1, n=60, d=4)
    optimum = regression_optimum(X, y, masks_of(labels), loss, **CASES[case])
    check_all_solvers(fo.FairRegression(fo.GroupedData(X, y, labels), loss, **CASES[case]), optimum)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_restrictions_see_repeated_and_constant_columns(loss, case):
    X, y, labels = sample(2, n=60)
    X = np.column_stack([X, -2 * X[:, 0], np.ones(60)])
    optimum = regression_optimum(X, y, masks_of(labels), loss, **CASES[case])
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), loss, **CASES[case])
    assert_certified(problem.solve(), optimum)


@pytest.mark.parametrize("options", [{}, {"ridge": 0.05}, {"bounds": (-1, 1)}], ids=str)
@pytest.mark.parametrize("objective", ["mean", "regret"])
@pytest.mark.parametrize("loss", ["squared", "absolute", fo.Lp(3)], ids=str)
def test_cap_matches_plain_cvxpy(loss, objective, options):
    X, y, labels = sample(3, n=60)
    data = fo.GroupedData(X, y, labels)
    free = fo.FairRegression(data, loss, objective, **options)
    cap = (free.solve().worst + free.solve("pooled", weighted=False).worst) / 2
    optimum = regression_optimum(X, y, masks_of(labels), loss, objective, cap=cap, **options)
    check_all_solvers(fo.FairRegression(data, loss, objective, cap=cap, **options), optimum)


@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_an_impossible_cap_gives_the_smallest_one(loss):
    X, y, labels = sample(4)
    data, least = fo.GroupedData(X, y, labels), regression_optimum(X, y, masks_of(labels), loss)
    with pytest.raises(fo.InfeasibleCapError, match="smallest cap that can be met") as caught:
        fo.FairRegression(data, loss, cap=0.99 * least, ridge=1.0).solve()
    assert caught.value.smallest_cap == pytest.approx(least, rel=1e-7)
    solution = fo.FairRegression(data, loss, cap=caught.value.smallest_cap).solve()
    assert solution.worst == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize("loss", SOME_LOSSES, ids=str)
def test_overlapping_groups_match_plain_cvxpy(loss):
    X, y, labels = sample(5)
    side = X[:, 0] > 0
    data = fo.GroupedData(X, y, {"kind": labels, "side": side}, overlapping=True)
    assert data.labels[-2:] == (("side", False), ("side", True))
    optimum = regression_optimum(X, y, masks_of(labels) + masks_of(side), loss)
    check_all_solvers(fo.FairRegression(data, loss), optimum)


@pytest.mark.parametrize("case", ["ridge", "lasso"])
def test_penalties_with_more_columns_than_rows(case):
    rng = np.random.default_rng(0)
    X, y, labels = rng.normal(size=(20, 40)), rng.normal(size=20), np.arange(20) % 2
    optimum = regression_optimum(X, y, masks_of(labels), **CASES[case])
    with pytest.warns(fo.FairoptWarning, match="fewer rows than there are columns"):
        problem = fo.FairRegression(fo.GroupedData(X, y, labels), **CASES[case])
    assert_certified(problem.solve(), optimum)


def test_lasso_zeros_and_bounds_are_exact():
    X, y, labels = sample(6, d=6)
    data = fo.GroupedData(X, y, labels)
    assert 0 < np.count_nonzero(fo.FairRegression(data, lasso=4.0).solve().coef) < 6
    coef = fo.FairRegression(data, bounds=([0, 0, None, 0, 0.5, 0], 0.5)).solve().coef
    assert (np.delete(coef, 2) >= 0).all() and (coef <= 0.5).all() and coef[4] == 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ridge": -1}, "ridge must be"),
        ({"bounds": (1, 0)}, "no room"),
        ({"bounds": ([0, 0], 1)}, "3 features"),
        ({"constraints": []}, "must be a function"),
        ({"constraints": lambda c: [c[0] >= 1, c[0] <= 0]}, "No coefficients satisfy"),
        ({"constraints": lambda c: [cp.norm(c) >= 1]}, "not convex"),
    ],
)
def test_bad_restrictions_are_named(options, message):
    with pytest.raises(fo.InputError, match=message):
        fo.FairRegression(fo.GroupedData(*sample()), **options).solve()


@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_cap_and_ridge_with_more_columns_than_rows(loss):
    rng = np.random.default_rng(1)
    X, y = rng.normal(size=(6, 12)) * np.logspace(0, 1, 12) + 3, rng.normal(size=6)
    labels, options = np.arange(6) % 2, {"ridge": 10.0, "cap": 0.01}
    with pytest.warns(fo.FairoptWarning, match="fewer rows than there are columns"):
        problem = fo.FairRegression(fo.GroupedData(X, y, labels), loss, **options)
    solution = problem.solve()
    assert solution.worst <= 0.01 * (1 + 1e-9)
    assert_certified(solution, regression_optimum(X, y, masks_of(labels), loss, **options))


@pytest.mark.parametrize("seed", range(8))
def test_a_cap_with_no_room_gives_the_fair_fit(seed):
    data = fo.GroupedData(*sample(seed))
    fair = fo.FairRegression(data).solve()
    capped = fo.FairRegression(data, cap=fair.value).solve()
    assert capped.value == pytest.approx(fair.overall, rel=1e-5)
    assert capped.gap < 1e-5


@pytest.mark.parametrize("seed", range(12))
def test_a_cap_of_zero_gives_the_exact_fit_with_the_least_penalty(seed):
    rng = np.random.default_rng(seed)
    X, y, labels = rng.normal(size=(3, 6)), rng.normal(size=3), np.array([0, 0, 1])
    options = {"lasso": 1e-3, "cap": 0}
    with pytest.warns(fo.FairoptWarning, match="fewer rows than there are columns"):
        problem = fo.FairRegression(fo.GroupedData(X, y, labels), "absolute", **options)
    optimum = regression_optimum(X, y, masks_of(labels), "absolute", **options)
    assert_certified(problem.solve("cutting-plane"), optimum)


@pytest.mark.parametrize("loss", ["squared", "absolute"])
@pytest.mark.parametrize("options", [{"bounds": (-1, 1)}, {"ridge": 1}, {"lasso": 1}])
@pytest.mark.parametrize("seed", range(3))
def test_small_slopes_are_not_given_the_rounding_error_of_least_squares(seed, loss, options):
    """Least squares has huge slopes here, and cannot tell the quiet group's loss from zero."""
    rng = np.random.default_rng(seed)
    x, labels = rng.normal(size=40), np.arange(40) % 2
    X = 1e6 + np.column_stack([x, x + 1e-6 * rng.normal(size=40)])
    y = np.where(labels == 0, 1e-6 * rng.normal(size=40), 0.0)
    y[[1, 3]] = 10, -10
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), loss, intercept=False, **options)
    power = 2 if loss == "squared" else 1
    quiet = np.mean(np.abs(y[labels == 0]) ** power)
    assert problem.evaluate([0, 0])[0] == pytest.approx(quiet, rel=1e-6, abs=0)
    solution = problem.solve()
    residuals = (y - X.astype(np.longdouble) @ solution.coef)[labels == 0]
    true = float(np.mean(np.abs(residuals) ** power))
    assert solution.group_losses[0] == pytest.approx(true, rel=1e-3, abs=0)


@pytest.mark.parametrize("seed", range(4))
def test_a_cap_is_kept_where_least_squares_has_a_large_rounding_error(seed):
    X, y, labels = sample(seed, n=60)
    X[:, 1] = X[:, 0] + 1e-6 * X[:, 1]
    data = fo.GroupedData(X + 1e6, y, labels)
    cap = fo.FairRegression(data, "absolute", bounds=(-1, 1)).solve().worst
    capped = fo.FairRegression(data, "absolute", bounds=(-1, 1), cap=cap).solve()
    assert capped.worst <= cap * (1 + 1e-6)


def test_huge_multipliers_do_not_turn_a_caps_rounding_error_into_a_bound(monkeypatch):
    def magnify_rounding(program, search):
        multipliers = np.where(program.terms.capped, 1e15, 1.0)
        point = search.candidate
        values, _ = program.measure(point)
        values = np.where(program.terms.capped, np.finfo(float).eps, values)
        program.prove(search, multipliers, point, multipliers @ values, np.zeros(program.size))

    monkeypatch.setattr(fo.FairRegression, "registry", {"magnify": fo.Solver(magnify_rounding)})

    # The groups' losses are (1 - c)^2 and (1 + c)^2, so only c = 0 meets the cap.
    data = fo.GroupedData(np.ones((6, 1)), [1, 1, 1, 1, -1, -1], [0, 0, 0, 0, 1, 1])
    solution = fo.FairRegression(data, intercept=False, cap=1).solve("magnify")
    assert solution.value == pytest.approx(1, rel=1e-6)
    assert solution.status == "approximate"
