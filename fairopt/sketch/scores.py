"""How much each row of a matrix matters, and sampling rows accordingly.

A sample by leverage keeps `|A @ x|_2` for all x at once, one by Lewis weights keeps `|A @ x|_p`,
and one by ridge leverage keeps the error of every projection of rank k.

References: Cohen and Peng (2015), Lp Row Sampling by Lewis Weights. Cohen, Musco and Musco (2017),
Input Sparsity Time Low-Rank Approximation via Ridge Leverage Score Sampling.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairopt.data.types import Array

RANK_RCOND = 1e-13  # a singular value under this share of the largest is rounding error
ZERO_LEVERAGE = 1e-30  # a row with less is zero but for rounding, and has no logarithm to iterate
TINY = 1e-300  # keeps the ridge positive for a matrix of zeros


def leverage_scores(matrix: Array) -> Array:
    """The squared row lengths of an orthonormal basis of the columns.

    Parameters
    ----------
    matrix : ndarray of shape (n_rows, n_columns)
        It may have dependent columns.

    Returns
    -------
    ndarray of shape (n_rows,)
        Scores from 0 to 1, which sum to the rank.
    """
    return _squared_row_lengths(_column_basis(matrix))


def ridge_leverage_scores(matrix: Array, k: int) -> Array:
    """The diagonal of `A @ inv(A.T @ A + ridge * I) @ A.T`, for the matrix A.

    Parameters
    ----------
    matrix : ndarray of shape (n_rows, n_columns)
        A.
    k : int
        The rank. The ridge is the least squared error at this rank, divided by k.

    Returns
    -------
    ndarray of shape (n_rows,)
        Scores from 0 to 1, which sum to at most 2k.
    """
    left, singular_values, _ = np.linalg.svd(matrix, full_matrices=False)
    variances = singular_values**2
    rounding = RANK_RCOND**2 * variances.max(initial=0)
    ridge = max(variances[k:].sum() / k, rounding, TINY)
    return left**2 @ (variances / (variances + ridge))


def lewis_weights(matrix: Array, p: float, iterations: int = 200, tol: float = 1e-8) -> Array:
    """The w that equals the leverage scores of `diag(w ** (1/2 - 1/p)) @ matrix`.

    With a_i the rows, the plain iteration sets w_i to `(a_i @ inv(M) @ a_i) ** (p/2)`, where M is
    the Gram matrix of the reweighted rows. It contracts in log w by |1 - p/2|, so it fails from
    p = 4 on. Above p = 2, going 4 / (p + 2) of the way contracts by (p - 2) / (p + 2) instead.

    Parameters
    ----------
    matrix : ndarray of shape (n_rows, n_columns)
        It may have dependent columns.
    p : float
        The norm, at least 1.
    iterations : int, default 200
        The most steps.
    tol : float, default 1e-8
        The relative change in every weight that ends the iteration.

    Returns
    -------
    ndarray of shape (n_rows,)
        Weights from 0 to 1, which sum to the rank.
    """
    basis = _column_basis(matrix)
    leverage = _squared_row_lengths(basis)
    weights = np.zeros(len(matrix))
    nonzero = leverage > ZERO_LEVERAGE
    if not nonzero.any():
        return weights
    basis = basis[nonzero]
    log_weights = np.log(leverage[nonzero])
    damping = min(1.0, 4 / (p + 2))
    for _ in range(iterations):
        reweighted = basis * np.exp((0.5 - 1 / p) * log_weights)[:, None]
        root = np.linalg.qr(reweighted, mode="r")  # M is root.T @ root
        quadratic_forms = _squared_row_lengths(basis @ np.linalg.inv(root))
        change = p / 2 * np.log(quadratic_forms) - log_weights
        log_weights += damping * change
        if np.abs(change).max() <= tol:
            break
    weights[nonzero] = np.exp(log_weights)
    return weights


class Sample(NamedTuple):
    """A sampling matrix. Call it on a matrix to get the scaled rows.

    Attributes
    ----------
    rows : ndarray of int
        The rows that it takes, in rising order.
    scales : ndarray
        What it multiplies each of them by.
    """

    rows: Array
    scales: Array

    def __call__(self, matrix: Array) -> Array:
        return self.scales[:, None] * matrix[self.rows]


def sample_rows(scores: Array, size: int, rng: np.random.Generator, p: float = 2.0) -> Sample:
    """Draw different rows, each with a chance in proportion to its score, but at most one.

    Parameters
    ----------
    scores : ndarray of shape (n_rows,)
        Not negative.
    size : int
        How many to draw. Fewer come back only if fewer have a positive score.
    rng : numpy.random.Generator
        The source of the draw.
    p : float, default 2
        The rows are scaled so that a sum of their p-th powers is unbiased.

    Returns
    -------
    Sample
    """
    eligible = np.flatnonzero(scores > 0)
    if size >= len(eligible):
        return Sample(eligible, np.ones(len(eligible)))
    chances = _inclusion_chances(scores, size)
    # Systematic sampling: lay the chances end to end in a random order, and take the rows under
    # marks that are one apart. That meets the chances exactly, and hits no row twice.
    order = rng.permutation(eligible)
    marks = rng.random() + np.arange(size)
    hits = np.searchsorted(np.cumsum(chances[order]), marks)
    hits = np.minimum(hits, len(order) - 1)  # rounding can leave the last mark past the end
    rows = np.unique(order[hits])
    return Sample(rows, chances[rows] ** (-1 / p))


def _inclusion_chances(scores: Array, size: int) -> Array:
    """`min(1, rate * scores)`, for the rate at which these add up to `size`."""
    ranked = np.sort(scores)[::-1]
    tail_sums = np.cumsum(ranked[::-1])[::-1]
    # If the first j rows are certain, the others share `size - j` draws at rates[j].
    rates = (size - np.arange(size)) / tail_sums[:size]
    n_certain = int(np.argmax(rates * ranked[:size] <= 1))
    return np.minimum(1.0, rates[n_certain] * scores)


def _column_basis(matrix: Array) -> Array:
    left, singular_values, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, singular_values > RANK_RCOND * singular_values.max(initial=0)]


def _squared_row_lengths(matrix: Array) -> Array:
    return (matrix**2).sum(axis=1)
