"""How much each row of a matrix matters, and sampling rows accordingly."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairopt.data.types import Array


def _column_basis(matrix: Array) -> Array:
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, values > 1e-13 * values.max(initial=0)]


def leverage_scores(matrix: Array) -> Array:
    """The squared row lengths of an orthonormal basis of the columns. They sum to the rank."""
    return (_column_basis(matrix) ** 2).sum(axis=1)


def ridge_leverage_scores(matrix: Array, k: int) -> Array:
    """Leverage with the ridge `(best rank-k error) / k`. They sum to at most 2k."""
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    squares = values**2
    ridge = max(squares[k:].sum() / k, 1e-26 * squares.max(initial=0), 1e-300)
    return left**2 @ (squares / (squares + ridge))


def lewis_weights(matrix: Array, p: float, iterations: int = 200, tol: float = 1e-8) -> Array:
    """The w that equals the leverage scores of `diag(w ** (1/2 - 1/p)) @ matrix`.

    The plain iteration contracts in log w by |1 - p/2|, so it fails from p = 4 on. Above p = 2,
    a step of 4 / (p + 2) of the way in log w contracts by (p - 2) / (p + 2), for every p.
    """
    basis = _column_basis(matrix)
    weights = (basis**2).sum(axis=1)
    live = weights > 1e-30
    basis, logs = basis[live], np.log(weights[live])
    step = min(1.0, 4 / (p + 2))
    for _ in range(iterations if live.any() else 0):
        upper = np.linalg.qr(basis * np.exp((0.5 - 1 / p) * logs)[:, None], mode="r")
        change = p / 2 * np.log(((basis @ np.linalg.inv(upper)) ** 2).sum(axis=1)) - logs
        logs += step * change
        if np.abs(change).max() <= tol:
            break
    weights[live], weights[~live] = np.exp(logs), 0.0
    return weights


class Sample(NamedTuple):
    """A sampling matrix: the rows that it takes, and what it multiplies each by."""

    rows: Array
    scales: Array

    def __call__(self, matrix: Array) -> Array:
        return self.scales[:, None] * matrix[self.rows]


def sample_rows(scores: Array, size: int, rng: np.random.Generator, p: float = 2.0) -> Sample:
    """`size` different rows, with chances `min(1, c * score)`, scaled so p-th powers are unbiased.

    Fewer come back only if fewer have a positive score.
    """
    order = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores > 0)]
    if size >= len(order):
        return Sample(np.sort(order), np.ones(len(order)))
    ranked = scores[order]
    rates = (size - np.arange(size)) / np.cumsum(ranked[::-1])[::-1][:size]
    sure = int(np.argmax(rates * ranked[:size] <= 1))  # the rows before this one are certain
    chances = np.minimum(1.0, rates[sure] * scores)
    # Systematic sampling in a random order meets these chances exactly, with no row twice.
    order = rng.permutation(np.sort(order))
    ends = np.cumsum(chances[order])
    hits = np.searchsorted(ends, rng.random() + np.arange(size))
    rows = np.unique(order[np.minimum(hits, len(order) - 1)])
    return Sample(rows, chances[rows] ** (-1 / p))
