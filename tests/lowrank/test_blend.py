import cvxpy as cp
import numpy as np
import pytest
from sklearn.decomposition import PCA

import fairopt as fo
from tests.reference import (
    OBJECTIVES,
    assert_brackets,
    centred_blocks,
    masks_of,
    on_scale,
    sample,
    subspace_losses,
)


def overall_loss(errors, blocks, objective):
    return sum(errors) / (1 if objective == "total" else sum(map(len, blocks)))


def blended_relaxation(blocks, k, objective, blend):
    P = cp.Variable((blocks[0].shape[1],) * 2, PSD=True)
    errors = [(A**2).sum() - cp.trace(A.T @ A @ P) for A in blocks]
    losses = [on_scale(error, A, k, objective) for error, A in zip(errors, blocks, strict=True)]
    worst, overall = cp.max(cp.hstack(losses)), overall_loss(errors, blocks, objective)
    goal = cp.Minimize(blend * worst + (1 - blend) * overall)
    return cp.Problem(goal, [P << np.eye(P.shape[0]), cp.trace(P) == k]).solve(cp.CLARABEL)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("blend", [0, 0.6])
def test_every_solver_minimises_the_blend(objective, blend):
    X, _, labels = sample(1, d=4)
    blocks = centred_blocks(X, masks_of(labels))
    problem = fo.FairLowRank(fo.GroupedData(X, groups=labels), 2, objective, blend=blend)
    optimum = blended_relaxation(blocks, 2, objective, blend)
    assert problem.to_cvxpy().solve(cp.CLARABEL) == pytest.approx(optimum, rel=1e-6)
    for solver in problem.solvers:
        solution = problem.solve(solver, **({"rank": 2} if solver == "bicriteria" else {}))
        worst = max(subspace_losses(blocks, solution.components, 2, objective))
        errors = subspace_losses(blocks, solution.components, 2, "total")
        value = blend * worst + (1 - blend) * overall_loss(errors, blocks, objective)
        assert (solution.worst, solution.value) == pytest.approx((worst, value))
        assert solution.definition["blend"] == blend
        assert_brackets(solution, optimum)
        if solver != "pooled":
            assert solution.lower_bound == pytest.approx(optimum, rel=2e-6)
        if solver in ("spectral", "sdp", "polynomial"):
            assert solution.status == "optimal"


def test_the_group_weights_reproduce_the_bound():
    X, _, labels = sample(2, d=5)
    solution = fo.FairLowRank(fo.GroupedData(X, groups=labels), 2, blend=0.7).solve()
    weights, blocks = [*solution.group_weights.values()], centred_blocks(X, masks_of(labels))
    mixed = sum(0.7 * w * A.T @ A / len(A) for w, A in zip(weights, blocks, strict=True))
    mixed += 0.3 * np.cov(X.T, ddof=0)
    assert sum(weights) == pytest.approx(1)
    assert np.linalg.eigvalsh(mixed)[:-2].sum() == pytest.approx(solution.lower_bound, rel=1e-9)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_blend_zero_is_pca_in_any_units(unit):
    X, _, labels = sample(3, d=5)
    data = fo.GroupedData(unit * X, groups=labels)
    solution = fo.FairLowRank(data, 2, "ratio", blend=0).solve()
    assert solution.status == "optimal"
    assert solution.components == pytest.approx(PCA(2).fit(X).components_)


@pytest.mark.parametrize("blend", [-0.1, 1.5, "auto", None, np.nan, True])
def test_a_blend_is_a_number_from_zero_to_one(blend):
    with pytest.raises(fo.InputError, match="blend must be"):
        fo.FairLowRank(fo.GroupedData(*sample()), 1, blend=blend)
