"""The groups' factors as one array, and what any set of columns leaves of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fairopt.core.search import Search
from fairopt.data.sizes import MAX_STATISTICS, check_size
from fairopt.data.types import Array

NULL = 1e-11  # a column with less than this much of its size outside a span is inside it
TIE = 1e-9  # worst losses this near each other are equal, and the overall loss decides


def squares(blocks: Array) -> Array:
    """The squared length of each column of each block."""
    return np.einsum("ihd,ihd->id", blocks, blocks)


class Span(NamedTuple):
    """For each group: an orthonormal basis of some columns, padded with zeros.

    Column j of `duals`, in that basis, is orthogonal to all the columns but the j-th, with which
    its product is one. It is zero if the others span the j-th.
    """

    basis: Array
    duals: Array
    inverse: Array  # the same, but for every column: a pseudo-inverse, transposed


def span(columns: Array, sizes: Array) -> Span:
    """The span of (groups, rows, t) columns, whose rounding errors are NULL times `sizes`."""
    left, values, right = np.linalg.svd(columns / sizes[:, None, :], full_matrices=False)
    kept = values > NULL
    right = right * kept[:, :, None]
    inverse = right / np.where(kept, values, 1.0)[:, :, None] / sizes[:, None, :]
    needed = squares(right) > 1 - 1e-13
    return Span(left * kept[:, None, :], inverse * needed[:, None, :], inverse)


@dataclass(frozen=True, eq=False)
class Table:
    """Group i's loss is its block's squared error less `offsets[i]`; `shares` give the overall."""

    blocks: Array  # (groups, rows, columns), padded with rows of zeros
    sizes: Array  # (groups, columns): what a column's remainder is compared with
    offsets: Array
    shares: Array
    include: tuple[int, ...]
    free: Array  # the columns that are neither included nor excluded
    _last: dict[tuple[int, ...], Span] = field(default_factory=dict, init=False)

    @staticmethod
    def stack(factors: Sequence[Array]) -> Array:
        shape = len(factors), max(map(len, factors)), factors[0].shape[1]
        advice = "Use fewer groups or fewer columns."
        check_size("numbers in the groups' factors", math.prod(shape), MAX_STATISTICS // 4, advice)
        blocks = np.zeros(shape)
        for block, factor in zip(blocks, factors, strict=True):
            block[: len(factor)] = factor
        return blocks

    @property
    def work(self) -> int:
        """About the arithmetic in one decomposition of every block."""
        return int(self.blocks.size * min(self.blocks.shape[1:]))

    def span(self, columns: Sequence[int]) -> Span:
        """The last one is kept, because measuring and reporting a choice both need it."""
        if (key := tuple(columns)) not in self._last:
            self._last.clear()
            self._last[key] = span(self.blocks[:, :, columns], self.sizes[:, columns])
        return self._last[key]

    def residual(self, columns: Sequence[int]) -> Array:
        """What each group's own least-squares fit on these columns leaves."""
        if not len(columns):
            return self.blocks.copy()
        basis = self.span(columns).basis
        residual = basis @ (basis.mT @ self.blocks)
        np.subtract(self.blocks, residual, out=residual)
        residual[:, :, columns] = 0.0
        return residual

    def errors(self, columns: Sequence[int]) -> Array:
        return squares(self.residual(columns)).sum(axis=1)

    def merit(self, errors: Array) -> Array:
        """The worst loss along the first axis, with a trace of the overall loss to break ties."""
        overall = (errors.T @ self.shares).T / self.shares.sum()
        return (errors.T - self.offsets).T.max(axis=0) + TIE * overall

    def offer(self, search: Search, columns: Sequence[int]) -> None:
        """Measure a choice afresh, and keep it if it is better, or as good and better overall."""
        chosen = sorted(map(int, columns))
        if chosen == search.candidate:
            return
        errors = self.errors(chosen)
        value = float((errors - self.offsets).max())
        if search.candidate is None or abs(value - search.value) > TIE * abs(value) + search.noise:
            search.offer(chosen, value)
        elif self.shares @ errors < (1 - TIE) * self.shares @ self.errors(search.candidate):
            search.insist(chosen, value)
