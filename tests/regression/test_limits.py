"""A time limit covers the own bests and a cap's feasibility check."""

import pytest

import fairopt as fo
from fairopt.optim import search
from tests.reference import assert_brackets, assert_certified, masks_of, regression_optimum, sample


@pytest.fixture
def no_grace(monkeypatch):
    monkeypatch.setattr(search, "SETUP_SECONDS", 0.0)


@pytest.mark.parametrize("objective", ["regret", "ratio", "relative"])
def test_unfinished_own_bests_leave_a_true_certificate(objective, no_grace, monkeypatch):
    monkeypatch.setattr("fairopt.regression.references.EAGER_SIZE", 0)
    X, y, labels = sample(1)
    optimum = regression_optimum(X, y, masks_of(labels), "absolute", objective)
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), "absolute", objective)
    with pytest.warns(fo.LimitWarning) as caught:
        solution = problem.solve(time_limit=1e-9)
    assert "own best" in str(caught[0].message)
    assert (solution.status, solution.info["own_bests"]) == ("limit", "unfinished")
    assert_brackets(solution, optimum)
    assert solution.value >= max(problem.evaluate(solution).values())
    assert_certified(problem.solve(), optimum)


def test_a_cap_that_there_was_no_time_to_decide(no_grace):
    free = fo.FairRegression(fo.GroupedData(*sample(2)), "absolute")
    problem = free.replace(cap=1.001 * free.solve().value)
    with pytest.raises(fo.SolverError, match="within the time limit"):
        problem.solve(time_limit=1e-9)
    assert problem.solve().status == "optimal"


def test_a_loose_cap_needs_no_time(no_grace):
    problem = fo.FairRegression(fo.GroupedData(*sample(2)), "absolute", cap=100.0)
    with pytest.warns(fo.LimitWarning):
        solution = problem.solve(time_limit=1e-9)
    assert solution.status == "limit" and solution.worst < 100
