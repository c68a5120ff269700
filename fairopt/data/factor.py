"""A square-root factor of a Gram matrix, at the Gram matrix's speed and QR's accuracy.

Given rows C, we want R with ``R.T @ R = C.T @ C``. The Cholesky factor of the computed Gram matrix
is quick, but loses the digits of a column that the others nearly explain. Call such columns *weak*
and the others *strong*, and write C = [S, W]. With B the regression of W on S::

    R = [[R_s, R_s @ B],      R_s.T @ R_s = S.T @ S, from the Gram matrix
         [  0,     R_w]]      R_w from the QR decomposition of the residuals W - S @ B

Only weak columns need the rows again: once to refine B, and once for the residuals.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Protocol

import numpy as np
from scipy.linalg import lapack, solve_triangular

from fairopt.data.types import Array

#: A stored number is off by up to this many EPS of its size, after a product and a sum.
STORAGE_ERROR = 2
#: A factor is off by up to this many EPS of its column's spread.
FACTOR_ERROR = 30
#: A Gram matrix knows a squared pivot to about 1e-16 of its column's square, so one above this
#: threshold has ten good digits. Columns below it are weak.
WEAK_PIVOT = 1e-6
#: If all pivots of unit columns exceed this, they are far from weak and need no reordering.
SAFE_PIVOT = 0.05


class Pieces(Protocol):
    """The rows C, read a piece at a time."""

    def times(self, right: Array) -> Iterator[Array]:
        """The pieces of ``C @ right``."""

    def gram_times(self, right: Array) -> Array:
        """``C.T @ (C @ right)``, computed on the rows."""


def factor_gram(gram: Array, squares: Array, rows: Pieces) -> Array:
    """R with ``R.T @ R = C.T @ C``, and no more rows than columns.

    Parameters
    ----------
    gram : ndarray of shape (columns, columns)
        ``C.T @ C`` as computed.
    squares : ndarray of shape (columns,)
        Each column's sum of squares before any centring, the scale of its rounding error.
    rows : Pieces
        C, which is read only if a column is weak.
    """
    width = len(gram)
    nonzero = np.flatnonzero(squares > 0)
    if not nonzero.size:
        return np.zeros((0, width))
    norms = np.sqrt(squares[nonzero])
    kept = gram if nonzero.size == width else gram[np.ix_(nonzero, nonzero)]
    unit_gram = kept / norms / norms[:, None]
    if nonzero.size == width:
        with suppress(np.linalg.LinAlgError):
            lower = np.linalg.cholesky(unit_gram)
            if np.diag(lower).min() > SAFE_PIVOT:
                lower *= norms[:, None]
                return lower.T

    # Cholesky with pivoting puts the strong columns first, and stops at the first weak one.
    upper, pivots, n_strong, _ = lapack.dpstrf(unit_gram, tol=WEAK_PIVOT)
    pivots = pivots - 1  # LAPACK counts from one
    order = nonzero[pivots]
    factor = np.zeros((n_strong, width))
    factor[:, order] = np.triu(upper[:n_strong]) * norms[pivots]
    if n_strong == nonzero.size:
        return factor
    return _with_weak_columns(factor, order[:n_strong], order[n_strong:], rows)


def _with_weak_columns(top: Array, strong: Array, weak: Array, rows: Pieces) -> Array:
    """R, given its top rows [R_s, R_s @ B] from the Gram matrix. They are refined in place."""
    width = top.shape[1]
    triangle = top[:, strong]
    to_residuals = np.zeros((width, weak.size))  # C @ to_residuals is W - S @ B
    to_residuals[weak, np.arange(weak.size)] = 1.0
    if strong.size:
        to_residuals[strong] = -solve_triangular(triangle, top[:, weak])
        # One step of iterative refinement: exact residuals would be orthogonal to S.
        overlap = rows.gram_times(to_residuals)[strong]
        top[:, weak] += solve_triangular(triangle, overlap, trans="T")
        to_residuals[strong] = -solve_triangular(triangle, top[:, weak])

    weak_factor = np.zeros((0, weak.size))
    for residuals in rows.times(to_residuals):
        weak_factor = np.asarray(np.linalg.qr(np.vstack([weak_factor, residuals]), mode="r"))
    bottom = np.zeros((len(weak_factor), width))
    bottom[:, weak] = weak_factor
    return np.vstack([top, bottom])


class _OnePiece:
    """Rows that are all at hand."""

    def __init__(self, rows: Array) -> None:
        self.rows = rows

    def times(self, right: Array) -> Iterator[Array]:
        yield self.rows @ right

    def gram_times(self, right: Array) -> Array:
        return self.rows.T @ (self.rows @ right)


def compress(rows: Array) -> Array:
    """A matrix with the same Gram matrix as `rows`, and no more rows than columns."""
    if len(rows) <= rows.shape[1]:
        return rows
    gram = rows.T @ rows
    return factor_gram(gram, np.diag(gram), _OnePiece(rows))
