"""The steps that every bound rests on, and the status that follows from it."""

import numpy as np
import pytest

import fairopt as fo
from fairopt.optim.ball import Ball
from fairopt.regression.problem import with_mixture
from fairopt.regression.solvers import newton
from tests.reference import (
    assert_brackets,
    assert_certified,
    masks_of,
    regression_optimum,
    sample,
    solve_briefly,
)


def with_solver(run):
    registry = {**fo.FairRegression.registry, "mine": fo.Solver(run)}
    return type("Extended", (fo.FairRegression,), {"registry": registry})


@pytest.mark.parametrize("tol", [1e-6, 1e-3])
@pytest.mark.parametrize(("gap_in_tols", "status"), [(0.99, "optimal"), (1.01, "approximate")])
def test_optimal_means_a_gap_within_the_tolerance(tol, gap_in_tols, status):
    def claim(program, search):
        search.prove(search.value * (1 - gap_in_tols * tol))

    solution = with_solver(claim)(fo.GroupedData(*sample()), ridge=0.1).solve("mine", tol)
    assert solution.gap == pytest.approx(gap_in_tols * tol)
    assert solution.status == status


@pytest.mark.parametrize("loss", ["absolute", fo.Quantile(0.6), fo.Huber(0.01)], ids=str)
def test_the_ball_holds_a_minimiser_that_ignores_a_far_row(loss):
    """Least squares follows that row, so the minimiser is far from the centre on it alone."""
    x = np.append(np.tile([-1.0, 1.0], 200), 250.0)
    y, labels = x * (x > 1), np.zeros(len(x))
    seen = {}

    def measure_ball(program, search):
        fo.FairRegression.registry["conic"].run(program, search)
        seen.update(radius=program.ball(search.value).radius, point=search.candidate)

    problem = with_solver(measure_ball)(fo.GroupedData(x[:, None], y, labels), loss)
    assert problem.solve("mine").coef == pytest.approx([0], abs=0.02)
    distance = np.linalg.norm(seen["point"])
    assert 10 < distance <= seen["radius"] <= 5 * distance
    optimum = regression_optimum(x[:, None], y, masks_of(labels), loss)
    for steps in (1, 2, 3):
        assert_brackets(solve_briefly(problem, "cutting-plane", max_iter=steps), optimum)


def test_a_slope_of_rounding_size_is_paid_for_along_a_free_direction():
    ball, slope = Ball(radius=1.0, n_free=1), np.array([0.0, 1e-13])
    assert ball.greatest_fall(np.array([0.0, 1.0]), slope) < 1e-9
    assert ball.greatest_fall(np.array([0.0, 1e13]), slope) >= 1
    assert ball.greatest_fall(np.array([0.0, 1e14]), 0 * slope) > 0.01
    assert ball.greatest_fall(np.array([0.0, 1.0]), 100 * slope) == np.inf


def money_and_a_category(seed, loss):
    """Adding to all levels' coefficients changes no loss, and leads away from a bound of zero."""
    rng = np.random.default_rng(seed)
    levels, labels = rng.integers(6, size=150), rng.integers(2 + seed % 2, size=150)
    X = np.column_stack([rng.lognormal(11, 2, 150), rng.normal(size=150), np.eye(6)[levels]])
    y = X[:, 1] * (1 + labels) / 2 + rng.normal(size=6)[levels] + rng.normal(size=150)
    if loss == "logistic":
        y = 1.0 * (y + 3 * rng.logistic(size=150) > 0)
    return X, y, labels


def in_millions(X):
    return X / np.append(1e6, np.ones(X.shape[1] - 1))


@pytest.mark.parametrize("loss", ["squared", "absolute", "logistic"])
@pytest.mark.parametrize("options", [{"blend": 0}, {}, {"bounds": (None, 0)}], ids=str)
def test_one_sided_bounds_on_a_category_in_every_solver(loss, options):
    X, y, labels = money_and_a_category(len(options), loss)
    options = {"bounds": (0, None)} | options
    optimum = regression_optimum(in_millions(X), y, masks_of(labels), loss, **options)
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), loss, **options)
    assert_certified(problem.solve(), optimum)
    for solver in problem.solvers:
        assert_brackets(solve_briefly(problem, solver, max_iter=12), optimum)


@pytest.mark.parametrize("seed", range(4))
def test_warm_starts_do_not_drift_along_a_category(seed):
    X, y, labels = money_and_a_category(2 * seed, "squared")
    problem, solution = fo.FairRegression(fo.GroupedData(X, y, labels), bounds=(0, None)), None
    for share in np.linspace(0.5, 0.6, 12):
        weights = np.array([share, 1 - share, 0.0])
        solution = with_mixture(problem, weights, start=solution).solve()
    assert solution.coef.max() < 100
    options = {"bounds": (0, None), "mixture": weights}
    assert_certified(solution, regression_optimum(in_millions(X), y, masks_of(labels), **options))


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_tuning_under_one_sided_bounds_on_a_category(loss):
    X, y, labels = money_and_a_category(2, loss)
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), loss, bounds=(0, None))
    solution = fo.tune(problem, cv=2)
    assert 0 <= solution.coef.min() <= solution.coef.max() < 100
    mixture = solution.definition.get("mixture")
    options = {"mixture": np.array(mixture)} if mixture else {"blend": solution.definition["blend"]}
    masks = masks_of(labels)
    optimum = regression_optimum(in_millions(X), y, masks, loss, bounds=(0, None), **options)
    assert_certified(solution, optimum)


def test_a_loss_near_zero_counts_beside_a_small_penalty():
    X, y, labels = np.array([[1.0], [3.0]]), np.array([1.0, 3.0]), [0, 0]
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), "max", intercept=False, lasso=1e-12)
    nearly_exact = 1 + 2.0**-49
    assert problem.replace(lasso=0).evaluate([nearly_exact]) == {0: 0.0}
    assert problem.evaluate([nearly_exact])[0] == pytest.approx(3 * 2.0**-49, rel=0.1, abs=0)


@pytest.mark.filterwarnings("ignore:Group")
@pytest.mark.parametrize(
    "options", [{}, {"objective": "regret"}, {"lasso": 0.3}, {"bounds": (0, 0.2)}], ids=str
)
@pytest.mark.parametrize("share", [0.3, 0.9], ids=["one round", "several rounds"])
def test_solving_for_the_worst_groups_first_changes_no_answer(monkeypatch, options, share):
    X, y, labels = sample(7, n=400, d=2, groups=40)
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), **options)
    plain = problem.solve("newton")
    assert min(plain.group_weights.values()) > 0
    monkeypatch.setattr(newton, "TERMS_PER_UNKNOWN", 1)
    monkeypatch.setattr(newton, "LEAST_TERMS", 3 if share > 0.5 else 12)
    monkeypatch.setattr(newton, "MOST_TERMS_SHARE", share)
    solution = problem.solve("newton")
    assert_certified(solution, regression_optimum(X, y, masks_of(labels), **options))
    assert solution.coef == pytest.approx(plain.coef, abs=1e-5)
    assert share < 0.5 or min(solution.group_weights.values()) == 0
    for steps in (0, 1, 12):
        assert_brackets(solve_briefly(problem, "newton", max_iter=steps), plain.value)


@pytest.mark.parametrize("seed", range(4))
def test_the_same_limits_written_as_constraints(seed):
    X, y, labels = money_and_a_category(seed, "squared")
    X[:, 0] *= -1 if np.corrcoef(X[:, 0], y)[0, 1] > 0 else 1  # so that its limit is likely to bind
    optimum = regression_optimum(in_millions(X), y, masks_of(labels), bounds=(0, None))
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), constraints=lambda c: [c >= 0])
    assert_certified(problem.solve(), optimum)
