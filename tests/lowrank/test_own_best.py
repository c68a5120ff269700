"""A time limit covers the own bests, for subspaces and for columns alike."""

import numpy as np
import pytest

import fairopt as fo
from fairopt.lowrank import reconstruction
from fairopt.optim import search
from tests.reference import centred_blocks, column_losses, masks_of, sample, subspace_losses

X, _, LABELS = sample(0, n=200, d=12)
BLOCKS = centred_blocks(X, masks_of(LABELS))
both_problems = pytest.mark.parametrize("kind", [fo.FairLowRank, fo.FairColumnSelection])


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(reconstruction, "EAGER_WORK", 0)
    monkeypatch.setattr(reconstruction, "SPARE_COLUMNS", 4)
    monkeypatch.setattr(search, "SETUP_SECONDS", 0)


def true_losses(solution, objective):
    if isinstance(solution, fo.LowRankSolution):
        return subspace_losses(BLOCKS, solution.components, 2, objective)
    return column_losses(BLOCKS, solution.columns, 2, objective)


@pytest.mark.parametrize(("objective", "floor"), [("regret", 0), ("ratio", 1)])
@pytest.mark.parametrize(
    ("kind", "solver"),
    [(fo.FairLowRank, "auto"), (fo.FairLowRank, "sdp"), (fo.FairColumnSelection, "auto")],
)
def test_unfinished_own_bests_give_upper_limits(kind, solver, objective, floor, as_if_large):
    problem = kind(fo.GroupedData(X, groups=LABELS), 2, objective)
    with pytest.warns(fo.LimitWarning) as caught:
        hurried = problem.solve(solver, time_limit=1e-9)
    assert "own best" in str(caught[0].message)
    assert (hurried.status, hurried.info["own_bests"]) == ("limit", "unfinished")
    assert [hurried.lower_bound, hurried.history[-1].lower_bound] == pytest.approx([floor] * 2)
    reported, true = np.array([*hurried.group_losses.values()]), true_losses(hurried, objective)
    assert np.all(true < reported)
    assert np.all(reported < 5 * np.array(true))

    finished = problem.solve(solver)
    assert (finished.status, finished.info.get("own_bests")) == ("optimal", None)
    assert [*finished.group_losses.values()] == pytest.approx(true_losses(finished, objective))


@both_problems
@pytest.mark.parametrize("time_limit", [None, 60])
def test_a_late_own_best_of_zero_is_still_refused(kind, time_limit, as_if_large):
    flat = X * np.where(LABELS[:, None] == 1, np.eye(12)[0], 1)
    problem = kind(fo.GroupedData(flat, groups=LABELS), 2, "ratio", center=False)
    with pytest.raises(fo.InputError, match="0 for group 1"):
        problem.solve(time_limit=time_limit)


@both_problems
def test_a_hurried_ratio_to_a_group_of_zeros_is_refused(kind, as_if_large):
    problem = kind(fo.GroupedData(X * (LABELS[:, None] != 1), groups=LABELS), 2, "ratio", False)
    with pytest.raises(fo.InputError, match="0 for group 1"):
        problem.solve(time_limit=1e-9)
