"""Column selection for low-rank approximation in the entrywise p-norm.

If a matrix is close to rank k, a few random columns fit a good share of the others about as well
as the best approximation does. So a logarithmic number of such samples covers all the columns.

Reference: Woodruff and Yasuda (2023), New Subset Selection Algorithms for Low Rank Approximation:
Offline and Online.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fairopt.data.types import Array

#: A residual counts as at least this share of its column's largest, so that its weight is finite.
MIN_RESIDUAL = 1e-4
RIDGE = 1e-12  # keeps the weighted Gram matrices invertible when a large p leaves few rows a weight
TINY = 1e-300  # divides in place of zero, for a column that is fitted exactly


class _Attempt(NamedTuple):
    """A sample of columns, the cost of the columns that it retires, and those that are left."""

    cost: float
    sample: Array
    surviving: Array


def lp_costs(design: Array, targets: Array, p: float, iterations: int = 6) -> Array:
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

    Returns
    -------
    ndarray of shape (n_targets,)
        The p-norm of each residual, which is a little above the least possible.
    """
    basis = np.linalg.qr(design).Q
    residuals = targets - basis @ (basis.T @ targets)
    for _ in range(0 if p == 2 else iterations):
        residuals = residuals - _reweighted_step(basis, residuals, p)
    peaks = _peaks(residuals)  # dividing by them keeps the powers from overflowing
    return peaks * np.linalg.norm(residuals / peaks, p, axis=0)


def _peaks(residuals: Array) -> Array:
    """The largest magnitude in each column."""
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
    matrix: Array, count: int, p: float, rng: np.random.Generator, tries: int = 3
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
            sample, others = np.split(rng.permutation(surviving), [n_sampled])
            costs = lp_costs(matrix[:, np.append(chosen, sample)], matrix[:, others], p)
            retired, kept = np.split(np.argsort(costs, kind="stable"), [n_retired])
            attempts.append(_Attempt(costs[retired].sum(), sample, others[kept]))
        best = min(attempts, key=lambda attempt: attempt.cost)
        chosen = np.append(chosen, best.sample)
        surviving = best.surviving
    return np.sort(chosen)
