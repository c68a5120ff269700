"""Random embeddings and importance sampling: the paper's tools for reducing dimension.

- An embedding is a random matrix S of shape (size, n), drawn without looking at the data.
- A sample of rows by leverage keeps `|A @ x|_2` for all x at once, and one by Lewis weights keeps
  `|A @ x|_p`.
- If a matrix is close to rank k in the entrywise p-norm, a few random columns fit a good share of
  the others about as well as the best approximation does. So a logarithmic number of such samples
  covers all the columns.

References: Woodruff (2014), Sketching as a Tool for Numerical Linear Algebra. Cohen and Peng
(2015), Lp Row Sampling by Lewis Weights. Woodruff and Yasuda (2023), New Subset Selection
Algorithms for Low Rank Approximation: Offline and Online.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fairopt.data.types import TINY, Array

RANK_RCOND = 1e-13  # a singular value under this share of the largest is rounding error
ZERO_LEVERAGE = 1e-30  # a row with less is zero but for rounding, and has no logarithm to iterate

#: A residual counts as at least this share of its column's largest, so that its weight is finite.
MIN_RESIDUAL = 1e-4
RIDGE = 1e-12  # keeps the weighted Gram matrices invertible when a large p leaves few rows a weight

#: Says whether there is time for another step.
InTime = Callable[[], bool]


def no_limit() -> bool:
    """There is always time."""
    return True


def gaussian_embedding(size: int, n: int, rng: np.random.Generator) -> Array:
    """A dense S that keeps Euclidean lengths.

    With about d / eps² rows, it keeps all lengths in a d-dimensional subspace within 1 ± eps.

    Parameters
    ----------
    size, n : int
        The length of a vector after and before.
    rng : numpy.random.Generator
        The source of the entries.

    Returns
    -------
    ndarray of shape (size, n)
    """
    return rng.standard_normal((size, n)) / math.sqrt(size)


def dvoretzky_embedding(size: int, n: int, p: float, rng: np.random.Generator) -> Array:
    """A dense S that turns Euclidean lengths into p-norms.

    It is scaled so that the mean of `|S @ y|_p ** p` is `|y|_2 ** p`. With enough rows the two
    norms are close for all y at once, which is Dvoretzky's theorem.

    Parameters
    ----------
    size, n : int
        The length of a vector after and before.
    p : float
        The norm, at least 1.
    rng : numpy.random.Generator
        The source of the entries.

    Returns
    -------
    ndarray of shape (size, n)
    """
    # The mean of |g|**p for a standard normal g, as a logarithm because it soon overflows.
    log_moment = p / 2 * math.log(2) + math.lgamma((p + 1) / 2) - math.log(math.pi) / 2
    scale = math.exp(-(math.log(size) + log_moment) / p)
    return scale * rng.standard_normal((size, n))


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


def lewis_weights(
    matrix: Array, p: float, iterations: int = 200, tol: float = 1e-8, in_time: InTime = no_limit
) -> Array:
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
    in_time : callable, optional
        The iteration also ends once this returns False.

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
        if not in_time():
            break
        reweighted = basis * np.exp((0.5 - 1 / p) * log_weights)[:, None]
        root = np.linalg.qr(reweighted, mode="r")  # M is root.T @ root
        quadratic_forms = _squared_row_lengths(basis @ np.linalg.inv(root))
        change = p / 2 * np.log(quadratic_forms) - log_weights
        log_weights += damping * change
        if np.abs(change).max() <= tol:
            break
    weights[nonzero] = np.exp(log_weights)
    return weights


class RowSample(NamedTuple):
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


def sample_rows(scores: Array, size: int, rng: np.random.Generator, p: float = 2.0) -> RowSample:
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
    RowSample
    """
    eligible = np.flatnonzero(scores > 0)
    if size >= len(eligible):
        return RowSample(eligible, np.ones(len(eligible)))
    chances = _inclusion_chances(scores, size)
    # Systematic sampling: lay the chances end to end in a random order, and take the rows under
    # marks that are one apart. That meets the chances exactly, and hits no row twice.
    order = rng.permutation(eligible)
    marks = rng.random() + np.arange(size)
    hits = np.searchsorted(np.cumsum(chances[order]), marks)
    hits = np.minimum(hits, len(order) - 1)  # rounding can leave the last mark past the end
    rows = np.unique(order[hits])
    return RowSample(rows, chances[rows] ** (-1 / p))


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


class _Attempt(NamedTuple):
    """A sample of columns, the cost of the columns that it retires, and those that are left."""

    cost: float
    sample: Array
    surviving: Array


def lp_costs(
    design: Array, targets: Array, p: float, iterations: int = 6, in_time: InTime = no_limit
) -> Array:
    """Regress each target on the design in the p-norm, by iteratively reweighted least squares.

    Parameters
    ----------
    design : ndarray of shape (n_rows, n_columns)
        The columns to fit with.
    targets : ndarray of shape (n_rows, n_targets)
        The columns to fit.
    p : float
        The norm, at least 1.
    iterations : int, default 6
        The reweighted steps after least squares. A few are enough to rank the targets.
    in_time : callable, optional
        The steps also end once this returns False.

    Returns
    -------
    ndarray of shape (n_targets,)
        The p-norm of each residual, which is a little above the least possible.
    """
    basis = np.linalg.qr(design).Q
    residuals = targets - basis @ (basis.T @ targets)
    for _ in range(0 if p == 2 else iterations):
        if not in_time():
            break
        residuals = residuals - _reweighted_step(basis, residuals, p)
    peaks = _peaks(residuals)  # dividing by them keeps the powers from overflowing
    return peaks * np.linalg.norm(residuals / peaks, p, axis=0)


def _peaks(residuals: Array) -> Array:
    """The largest magnitude in each column, and not zero for one that is fitted exactly."""
    return np.maximum(np.abs(residuals).max(axis=0), TINY)


def _reweighted_step(basis: Array, residuals: Array, p: float) -> Array:
    """The change in each column's fit: least squares with the weights `|residual| ** (p - 2)`."""
    magnitudes = np.maximum(np.abs(residuals) / _peaks(residuals), MIN_RESIDUAL)
    weights = magnitudes ** (p - 2)
    grams = np.stack([weights.T @ (basis * column[:, None]) for column in basis.T], axis=1)
    grams += RIDGE * np.eye(basis.shape[1])
    right_sides = (weights * residuals).T @ basis
    coefficients = np.linalg.solve(grams, right_sides[..., None])[..., 0]
    # Above p = 2 the full step overshoots. Divided by p - 1, it is Newton's.
    return basis @ coefficients.T / max(1.0, p - 1)


def select_lp_columns(
    matrix: Array,
    count: int,
    p: float,
    rng: np.random.Generator,
    tries: int = 3,
    in_time: InTime = no_limit,
) -> Array:
    """Choose columns that fit the others well in the p-norm.

    Each round samples a few of the surviving columns, regresses the other survivors on all that
    are chosen so far, and retires the half that is fitted best.

    Parameters
    ----------
    matrix : ndarray of shape (n_rows, n_columns)
        The columns to choose from.
    count : int
        How many to choose.
    p : float
        The norm, at least 1.
    rng : numpy.random.Generator
        The source of the samples.
    tries : int, default 3
        The samples in a round. The one whose retired columns cost least is kept.
    in_time : callable, optional
        Once this returns False, random survivors make up the count.

    Returns
    -------
    ndarray of int
        The chosen columns, in rising order.
    """
    surviving = np.arange(matrix.shape[1])
    if count >= len(surviving):
        return surviving
    chosen = np.zeros(0, int)
    n_rounds = min(count, math.ceil(math.log2(len(surviving))))
    for rounds_left in range(n_rounds, 0, -1):
        n_sampled = math.ceil((count - len(chosen)) / rounds_left)
        n_others = len(surviving) - n_sampled
        n_needed_later = count - len(chosen) - n_sampled
        n_retired = n_others if rounds_left == 1 else min(n_others // 2, n_others - n_needed_later)
        attempts = []
        for _ in range(tries):
            if not in_time():
                return np.sort(np.append(chosen, rng.permutation(surviving))[:count])
            sample, others = np.split(rng.permutation(surviving), [n_sampled])
            costs = lp_costs(
                matrix[:, np.append(chosen, sample)], matrix[:, others], p, in_time=in_time
            )
            retired, kept = np.split(np.argsort(costs, kind="stable"), [n_retired])
            attempts.append(_Attempt(costs[retired].sum(), sample, others[kept]))
        best = min(attempts, key=lambda attempt: attempt.cost)
        chosen = np.append(chosen, best.sample)
        surviving = best.surviving
    return np.sort(chosen)
