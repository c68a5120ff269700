"""Where the paper does not work as printed. docs/paper.md lists what is built instead."""

import cvxpy as cp
import numpy as np
import pytest

import fairopt as fo
from fairopt.lowrank.solvers.bicriteria import SketchSizes, checked_rank
from fairopt.sketch.embeddings import dvoretzky_embedding
from tests.reference import masks_of, sample

FOUR_GROUPS = [np.array([[1.0, 0]])] + 3 * [np.array([[0, 1.0]])]


def total(kind, blocks, k):
    return kind(fo.GroupedData.from_blocks(blocks), k, "total", center=False)


def test_algorithm_1_as_printed_does_not_make_the_groups_share_a_subspace():
    W, problem = np.array([[0.6], [0.8]]), total(fo.FairLowRank, FOUR_GROUPS, 1)
    for A in FOUR_GROUPS:
        assert A @ W @ np.linalg.pinv(A @ W) @ A == pytest.approx(A)
    from_group_one = np.linalg.pinv(FOUR_GROUPS[0] @ W) @ FOUR_GROUPS[0]
    assert max(problem.evaluate(from_group_one).values()) == pytest.approx(1)
    assert problem.solve("polynomial").lower_bound == pytest.approx(0.5)


def test_algorithm_2_reduces_exactly_where_its_sketch_would_be_wider():
    rng = np.random.default_rng(0)
    blocks = list(rng.normal(size=(5, 1, 3)) @ rng.normal(size=(3, 200)))
    assert total(fo.FairLowRank, blocks, 1).solve("polynomial").info["width"] == 3


def test_a_dense_g_measures_the_sum_and_a_block_diagonal_one_the_worst():
    rng, p = np.random.default_rng(0), 8
    even, lopsided = np.full(4, 0.5), np.eye(4)[0]  # one residual a group, of equal sum of squares
    dense = dvoretzky_embedding(200_000, 4, p, rng)
    blocks = dense * np.eye(4)[np.arange(200_000) % 4]
    for G, ratio in ((dense, 1.0), (blocks, 0.5 * 4 ** (1 / p))):
        assert np.linalg.norm(G @ even, p) / np.linalg.norm(G @ lopsided, p) == pytest.approx(
            ratio, rel=0.03
        )


def test_algorithm_3s_rank_and_p_are_kept_meaningful():
    k, d = 5, 23
    assert k * np.log(np.log(k)) * np.log(d) ** 2 > d > checked_rank(None, k, d) == 10
    assert 0.5 * np.log(2) < SketchSizes.of(2, 10, c=0.5).p == 1


def test_algorithm_4s_coefficients_do_not_solve_the_sampled_regression():
    rng = np.random.default_rng(0)
    V, S = rng.normal(size=(2, 6)), np.eye(6)[:, :3]
    A = rng.normal(size=(10, 2)) @ V
    assert np.linalg.norm(A @ S @ np.linalg.pinv(S) @ np.linalg.pinv(V) @ V - A) > 0.1
    assert A @ S @ np.linalg.pinv(V @ S) @ V == pytest.approx(A)


def test_columns_can_beat_the_best_shared_subspace():
    blocks = [np.array([[1.0, 1]]), np.array([[1.0, -1]])]
    assert total(fo.FairColumnSelection, blocks, 1).solve().value == 0
    assert total(fo.FairLowRank, blocks, 1).solve().lower_bound == pytest.approx(1)


def test_the_lps_own_objective_can_be_unbounded():
    x = cp.Variable(2)
    assert (
        cp.Problem(cp.Minimize(cp.sum(x)), [cp.abs(x[0] - x[1]) <= 1]).solve(cp.CLARABEL) == -np.inf
    )


def test_the_ell_approximation_needs_the_objectives_weights():
    y, labels = np.append(np.zeros(99), 1.0), np.arange(100) == 99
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
