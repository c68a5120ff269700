"""Each tool against the property that the paper states for it."""

import cvxpy as cp
import numpy as np
import pytest

from fairopt.sketch import (
    dvoretzky_embedding,
    gaussian_embedding,
    leverage_scores,
    lewis_weights,
    lp_costs,
    sample_rows,
    select_lp_columns,
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def spiky(rng):
    """Heavy tails and one row that alone holds a column, so uniform sampling fails."""
    A = rng.standard_t(2, (4000, 4))
    A[1:, 0] = 0
    return A


def distortion(A, embedded):
    """The most that any vector in the column space changes in length."""
    return np.abs(np.linalg.svd(embedded @ np.linalg.inv(np.linalg.qr(A).R))[1] - 1).max()


def test_oblivious_subspace_embeddings(spiky, rng):
    assert distortion(spiky, gaussian_embedding(1000, len(spiky), rng) @ spiky) < 0.12


def test_affine_embeddings_keep_every_residual(rng):
    V, A = rng.normal(size=(2, 3000)), rng.normal(size=(5, 3000))
    S = gaussian_embedding(600, 3000, rng)
    for X in rng.normal(size=(50, 5, 2)):
        residual = X @ V - A
        assert ((S @ residual.T) ** 2).sum() == pytest.approx((residual**2).sum(), rel=0.2)


def test_a_sketchs_rows_hold_a_good_low_rank_approximation(rng):
    A = rng.normal(size=(300, 80)) / np.arange(1, 81)
    basis = np.linalg.qr((gaussian_embedding(30, 300, rng) @ A).T).Q
    kept = (np.linalg.svd(A @ basis)[1][:3] ** 2).sum()
    assert (A**2).sum() - kept <= 1.1 * (np.linalg.svd(A)[1][3:] ** 2).sum()


@pytest.mark.parametrize("p", [1, 2, 3, 5])
def test_dvoretzky(p, rng):
    G, y = dvoretzky_embedding(20_000, 5, p, rng), rng.normal(size=(5, 200))
    assert np.linalg.norm(G @ y, p, axis=0) == pytest.approx(np.linalg.norm(y, axis=0), rel=0.05)


def test_leverage_scores_are_the_hat_diagonal_and_sum_to_the_rank(rng):
    A = rng.normal(size=(30, 3)) @ rng.normal(size=(3, 6))
    assert leverage_scores(A) == pytest.approx(np.diag(A @ np.linalg.pinv(A, 1e-10)))
    assert leverage_scores(A).sum() == pytest.approx(3)


def test_leverage_sampling_embeds_the_subspace(spiky, rng):
    sample = sample_rows(leverage_scores(spiky), 400, rng)
    assert len(sample.rows) == 400
    assert distortion(spiky, sample(spiky)) < 0.1


def test_sampling_is_unbiased(rng):
    scores, v = rng.uniform(0.1, 1, 12) ** 2, rng.normal(size=(12, 1))
    draws = [np.abs(sample_rows(scores, 7, rng, p=3)(v) ** 3).sum() for _ in range(4000)]
    assert np.mean(draws) == pytest.approx(np.abs(v**3).sum(), abs=4 * np.std(draws) / 4000**0.5)


@pytest.mark.parametrize("p", [1, 2, 3, 4, 10])
def test_lewis_weights_are_a_fixed_point_and_embed_in_lp(p, spiky, rng):
    weights = lewis_weights(spiky, p)
    assert leverage_scores(spiky * weights[:, None] ** (0.5 - 1 / p)) == pytest.approx(
        weights, rel=1e-6
    )
    sampled, x = (
        sample_rows(weights, 600, rng, p)(spiky),
        np.c_[np.eye(4), rng.normal(size=(4, 100))],
    )
    assert np.linalg.norm(sampled @ x, p, 0) == pytest.approx(
        np.linalg.norm(spiky @ x, p, 0), rel=0.1
    )


def test_the_plain_lewis_iteration_fails_above_four(spiky):
    A, weights = spiky[1:200, 1:], np.ones(199)
    for _ in range(4):
        reweighted = A * weights[:, None] ** (0.5 - 1 / 6)
        weights = np.einsum("ij,ij->i", A @ np.linalg.inv(reweighted.T @ reweighted), A) ** 3
    assert abs(np.log(weights.sum() / 3)) > 1
    assert lewis_weights(A, 6).sum() == pytest.approx(3)


@pytest.mark.parametrize("p", [1, 3])
def test_lp_column_selection(p, rng):
    A = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 40))
    noise = 0.01 * rng.standard_t(3, (60, 40))
    columns = select_lp_columns(A + noise, 6, p, rng)
    assert len(set(columns)) == 6
    design, x = (A + noise)[:, columns], cp.Variable(6)
    costs = lp_costs(design, A + noise, p)
    assert np.linalg.norm(costs, p) <= 2 * np.linalg.norm(noise.ravel(), p)
    other = min(set(range(40)) - set(columns))
    best = cp.Problem(cp.Minimize(cp.pnorm(design @ x - (A + noise)[:, other], p))).solve(
        cp.CLARABEL
    )
    assert costs[other] == pytest.approx(best, rel=0.03)


@pytest.mark.parametrize("checks", [0, 5, 30])
def test_a_late_selection_still_has_its_count_of_columns(checks, rng):
    answers = iter([True] * checks)
    matrix = rng.normal(size=(60, 40))
    chosen = select_lp_columns(matrix, 12, 1.0, rng, in_time=lambda: next(answers, False))
    assert len(set(chosen)) == 12
