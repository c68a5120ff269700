import cvxpy as cp
import numpy as np
import pytest

import fairopt as fo
from fairopt.regression.problem import with_mixture
from tests.reference import (
    LOSSES,
    OBJECTIVES,
    assert_brackets,
    assert_certified,
    masks_of,
    regression_optimum,
    sample,
)


@pytest.mark.parametrize(("index", "loss"), list(enumerate(LOSSES)), ids=str)
@pytest.mark.parametrize("blend", [0, 0.3])
def test_every_solver_meets_a_plain_cvxpy_model(index, loss, blend):
    X, y, labels = sample(1, n=60)
    objective = OBJECTIVES[index % 5]
    optimum = regression_optimum(X, y, masks_of(labels), loss, objective, blend=blend)
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), loss, objective, blend=blend)
    for solver in problem.solvers:
        solution = problem.solve(solver)
        (assert_brackets if solver == "pooled" else assert_certified)(solution, optimum)
        mixed = blend * solution.worst + (1 - blend) * solution.overall
        assert solution.value == pytest.approx(mixed, rel=1e-14)
        assert solution.group_losses == problem.evaluate(solution)
        assert sum(solution.group_weights.values()) == pytest.approx(1)
    assert problem.to_cvxpy().solve(cp.CLARABEL) == pytest.approx(optimum, rel=1e-6)


def test_a_blend_of_zero_is_least_squares():
    X, y, labels = sample(2)
    solution = fo.FairRegression(fo.GroupedData(X, y, labels), blend=0).solve()
    fit = np.linalg.lstsq(np.column_stack([X, np.ones(len(y))]), y)[0]
    assert [*solution.coef, solution.intercept] == pytest.approx(fit)


def test_a_larger_blend_trades_overall_loss_for_the_worst_groups():
    problem = fo.FairRegression(fo.GroupedData(*sample(2)))
    fits = [problem.replace(blend=blend).solve() for blend in (0, 0.05, 0.2, 1)]
    assert (np.diff([fit.worst for fit in fits]) < 0).all()
    assert (np.diff([fit.overall for fit in fits]) > 0).all()


@pytest.mark.parametrize("blend", [1e-9, 0.5])
def test_a_users_norm_and_streamed_rows(blend):
    X, y, labels = sample(3)
    optimum = regression_optimum(X, y, masks_of(labels), "absolute", blend=blend)
    l1 = fo.Norm(lambda r: np.abs(r).sum(), np.sign)
    in_memory = fo.GroupedData(X, y, labels)
    streamed = fo.GroupedData.from_batches([(X[i::3], y[i::3], labels[i::3]) for i in range(3)])
    assert_certified(fo.FairRegression(in_memory, l1, blend=blend).solve(), optimum)
    assert_certified(fo.FairRegression(streamed, "absolute", blend=blend).solve(), optimum)


@pytest.mark.parametrize("loss", ["squared", "absolute", fo.Lp(3)], ids=str)
@pytest.mark.parametrize("weights", [[0.5, 0.2, 0.3, 0], [0, 1, 0, 0], [0.1, 0, 0.2, 0.3]], ids=str)
def test_fixed_weights_on_the_groups(loss, weights):
    X, y, labels = sample(4, n=60)
    mixture, options = np.array(weights, float), {"objective": "regret", "ridge": 0.01}
    optimum = regression_optimum(X, y, masks_of(labels), loss, mixture=mixture, **options)
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), loss, **options)
    solution = with_mixture(problem, mixture).solve()
    assert_certified(solution, optimum)
    assert solution.definition["mixture"] == weights


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blend": 1.5}, "at most 1"),
        ({"blend": "auto"}, "fairopt.tune"),
        ({"blend": 0.5, "cap": 3.0}, "cap or blend, not both"),
    ],
)
def test_bad_blends_are_named(options, message):
    with pytest.raises(fo.InputError, match=message):
        fo.FairRegression(fo.GroupedData(*sample()), **options)
