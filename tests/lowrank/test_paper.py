"""Where the paper does not work as printed. docs/paper.md lists what is built instead."""

import numpy as np
import pytest

import fairopt as fo
from fairopt.lowrank.solvers.bicriteria import SketchSizes, checked_rank, sketch
from fairopt.sketch import dvoretzky_embedding
from tests.lowrank.cases import FOUR_GROUPS, in_the_papers_setting, small_groups
from tests.reference import masks_of, sample


def test_algorithm_1_as_printed_does_not_make_the_groups_share_a_subspace():
    W, problem = np.array([[0.6], [0.8]]), in_the_papers_setting(fo.FairLowRank, FOUR_GROUPS, 1)
    for A in FOUR_GROUPS:
        assert A @ W @ np.linalg.pinv(A @ W) @ A == pytest.approx(A)
    from_group_one = np.linalg.pinv(FOUR_GROUPS[0] @ W) @ FOUR_GROUPS[0]
    assert max(problem.evaluate(from_group_one).values()) == pytest.approx(1)
    assert problem.solve("polynomial").lower_bound == pytest.approx(0.5)


def test_algorithm_2_reduces_exactly_where_its_sketch_would_be_wider():
    rng = np.random.default_rng(0)
    blocks = list(rng.normal(size=(5, 1, 3)) @ rng.normal(size=(3, 200)))
    assert in_the_papers_setting(fo.FairLowRank, blocks, 1).solve("polynomial").info["width"] == 3


def test_a_dense_g_measures_the_sum_and_a_block_diagonal_one_the_worst():
    rng, p = np.random.default_rng(0), 8
    even, lopsided = np.full(4, 0.5), np.eye(4)[0]  # one residual a group, of equal sum of squares
    dense = dvoretzky_embedding(200_000, 4, p, rng)
    blocks = dense * np.eye(4)[np.arange(200_000) % 4]
    for G, ratio in ((dense, 1.0), (blocks, 0.5 * 4 ** (1 / p))):
        assert np.linalg.norm(G @ even, p) / np.linalg.norm(G @ lopsided, p) == pytest.approx(
            ratio, rel=0.03
        )


@pytest.mark.parametrize(("simplified", "groups_in_a_row"), [(False, 1), (True, 4)])
def test_algorithm_3_mixes_the_groups_only_in_its_simplified_form(simplified, groups_in_a_row):
    blocks = list(np.diag([4.0, 3, 2, 1])[:, None, :])  # each group has an axis to itself
    program = in_the_papers_setting(fo.FairLowRank, blocks, 1).program
    sizes = SketchSizes.of(4, 2, simplified=simplified)
    _, TGA = sketch(program, sizes, np.random.default_rng(0))
    assert set((np.abs(TGA) > 1e-12).sum(axis=1)) == {groups_in_a_row}


def test_algorithm_3s_rank_and_p_are_kept_meaningful():
    k, d = 5, 23
    assert k * np.log(np.log(k)) * np.log(d) ** 2 > d > checked_rank(None, k, d) == 10
    assert 0.5 * np.log(2) < SketchSizes.of(2, 10, c=0.5).p == 1


def test_algorithm_4_reports_least_squares_where_its_own_coefficients_miss():
    rng = np.random.default_rng(0)
    V = rng.normal(size=(2, 6))
    blocks = list(rng.normal(size=(2, 10, 2)) @ V)
    problem = in_the_papers_setting(fo.FairColumnSelection, blocks, 2)
    solution = problem.solve("bicriteria", count=3, rank=2)
    S = np.eye(6)[:, solution.columns]
    as_printed = np.linalg.pinv(S) @ np.linalg.pinv(V) @ V
    for group, A in enumerate(blocks):
        assert np.linalg.norm(A @ S @ as_printed - A) > 0.1
        assert A @ S @ solution.coefficients[group] == pytest.approx(A)


def test_columns_can_beat_the_best_shared_subspace():
    blocks = [np.array([[1.0, 1]]), np.array([[1.0, -1]])]
    assert in_the_papers_setting(fo.FairColumnSelection, blocks, 1).solve().value == 0
    assert in_the_papers_setting(fo.FairLowRank, blocks, 1).solve().lower_bound == pytest.approx(1)


@pytest.mark.parametrize("solver", ["lp", "bisection"])
def test_the_lp_is_solved_where_the_papers_objective_is_unbounded(solver):
    """Lowering both coefficients alike keeps every residual, so their sum has no minimum."""
    X, y = np.tile([1.0, -1.0], (4, 1)), np.array([0.0, 0, 2, 2])
    data = fo.GroupedData(X, y, list("aabb"))
    problem = fo.FairRegression(data, loss="absolute", objective="total", intercept=False)
    solution = problem.solve(solver)
    assert (solution.lower_bound, solution.value) == pytest.approx((2, 2), rel=1e-5)
    assert problem.evaluate(solution.coef - 1000) == pytest.approx(solution.group_losses)


def test_the_ell_approximation_needs_the_objectives_weights():
    y, labels = np.append(np.zeros(99), 1.0), np.arange(100) == 99
    with small_groups():
        problem = fo.FairRegression(fo.GroupedData(np.zeros((100, 1)), y, labels))
    optimum = problem.solve().value
    assert (
        problem.solve("pooled").value <= 2 * optimum < problem.solve("pooled", weighted=False).value
    )


def test_there_is_no_box_unless_one_is_given():
    X, y, labels = sample()
    data = fo.GroupedData(1e-9 * X, y, labels)
    assert np.abs(fo.FairRegression(data).solve().coef).max() > 1e8
    boxed = fo.FairRegression(data, bounds=2).solve()
    assert np.abs(boxed.coef).max() <= 2
    assert boxed.value >= max(y[mask].var() for mask in masks_of(labels)) * (1 - 1e-6)


def test_on_credit_the_optimum_is_only_a_little_under_the_svd(credit):
    rows = credit.drop(columns="ID").groupby("SEX").sample(1000, random_state=0)
    data = fo.GroupedData(rows, groups=rows.SEX)
    for k in (1, 4, 8):
        problem = fo.FairLowRank(data, k, "total", center=False)
        assert 0.85 < problem.solve().lower_bound / problem.solve("pooled").value < 1
