"""A square-root factor of a Gram matrix, at the Gram matrix's speed and QR's accuracy."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from scipy.linalg import lapack, solve_triangular

from fairopt.data.types import Array

# A Gram matrix knows a squared pivot to about 1e-16 of its column's square, so one above this
# threshold has ten good digits. Columns below it are measured again on the rows.
WEAK_PIVOT = 1e-6

# Given W, yields (C @ W, C.T @ C @ W) for each run C of the rows; the second only if asked for.
Products = Callable[[Array, bool], Iterator[tuple[Array, Array | None]]]


def factor_gram(gram: Array, squares: Array, products: Products) -> Array:
    """R with R.T @ R = C.T @ C, where `gram` is that product as computed.

    `squares` holds each column's sum of squares before any centring, the scale of its rounding
    error. R has at most as many rows as columns.
    """
    live = np.flatnonzero(squares > 0)
    if not live.size:
        return np.zeros((0, len(gram)))
    norms = np.sqrt(squares[live])
    unit = (gram if live.size == len(gram) else gram[np.ix_(live, live)]) / norms / norms[:, None]
    if live.size == len(gram):
        with suppress(np.linalg.LinAlgError):  # well-conditioned columns need no pivoting
            lower = np.linalg.cholesky(unit)
            if np.diag(lower).min() > 0.05:
                lower *= norms[:, None]
                return lower.T
    upper, pivots, rank, _ = lapack.dpstrf(unit, tol=WEAK_PIVOT)
    pivots = pivots - 1
    order = live[pivots]
    factor = np.zeros((live.size, len(gram)))
    factor[:rank, order] = np.triu(upper[:rank]) * norms[pivots]
    if rank == live.size:
        return factor

    # Regress the weak columns on the strong ones, correct that regression once on the rows, and
    # factor what is left of the weak columns by QR.
    strong, weak = order[:rank], order[rank:]
    head = factor[:rank, strong]
    leftover = np.zeros((len(gram), weak.size))
    leftover[weak, np.arange(weak.size)] = 1.0
    if rank:
        leftover[strong] = -solve_triangular(head, factor[:rank, weak])
        overlap = sum(back[strong] for _, back in products(leftover, True) if back is not None)
        factor[:rank, weak] += solve_triangular(head, overlap, trans="T")
        leftover[strong] = -solve_triangular(head, factor[:rank, weak])
    tail = np.zeros((0, weak.size))
    for image, _ in products(leftover, False):
        tail = np.asarray(np.linalg.qr(np.vstack([tail, image]), mode="r"))
    factor[rank : rank + len(tail), weak] = tail
    return factor[: rank + len(tail)]


def compress(rows: Array) -> Array:
    """A matrix with the same Gram matrix as `rows`, and no more rows than columns."""
    if len(rows) <= rows.shape[1]:
        return rows

    def products(right: Array, back: bool) -> Iterator[tuple[Array, Array | None]]:
        image = rows @ right
        yield image, rows.T @ image if back else None

    gram = rows.T @ rows
    return factor_gram(gram, np.diag(gram), products)
