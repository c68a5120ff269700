"""Terms: the functions of atoms' losses whose maximum is minimised, or which are capped."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fairopt.core.losses import Lp
from fairopt.data.types import Array, Matrix


class Measured(NamedTuple):
    """Losses at a point, and a subgradient of each."""

    values: Array
    slopes: Array


def combine(matrix: Matrix, parts: Measured, power: float) -> Measured:
    """For each row of a CSR matrix, the `power`-norm of its entries times the parts' losses."""
    if power == 1:
        return Measured(matrix @ parts.values, matrix @ parts.slopes)
    entries = matrix.data * parts.values[matrix.indices]
    values, pull = Lp(power).measure(entries, np.ones(len(entries)), matrix.indptr[:-1])
    chain = sparse.csr_array((pull * matrix.data, matrix.indices, matrix.indptr), matrix.shape)
    return Measured(values, chain @ parts.slopes)


def merge_runs(runs: Sequence[tuple[Array, Measured]], power: float) -> tuple[Array, Measured]:
    """Join the losses of runs of rows that belong to the same cell."""
    owners = np.concatenate([cells for cells, _ in runs])
    parts = Measured(*map(np.concatenate, zip(*(part for _, part in runs), strict=True)))
    if (np.diff(owners) > 0).all():
        return owners, parts
    order = np.argsort(owners, kind="stable")
    cells, starts = np.unique(owners[order], return_index=True)
    matrix = sparse.csr_array((np.ones(len(order)), order, np.append(starts, len(order))))
    return cells, combine(matrix, parts, power)


@dataclass(frozen=True, eq=False)
class Terms:
    """Term i is `combine(matrix)[i] - offsets[i]`. Capped terms must be at most zero.

    The objective is the largest of the others.
    """

    matrix: Matrix
    offsets: Array
    capped: Array

    @classmethod
    def worst_of(cls, matrix: Matrix, offsets: Array | float = 0.0) -> Terms:
        count = matrix.shape[0]
        return cls(sparse.csr_array(matrix), np.zeros(count) + offsets, np.zeros(count, bool))

    def capping(self, others: Terms, cap: float) -> Terms:
        """This objective, with each of `others` at most `cap`. The capped terms come first."""
        return Terms(
            sparse.vstack([others.matrix, self.matrix], format="csr"),
            np.append(others.offsets + cap, self.offsets),
            np.append(np.ones(len(others.offsets), bool), self.capped),
        )

    def mixed(self, weights: Array, power: float) -> Terms:
        """One term that is nowhere above the largest: a power mean with these weights."""
        if power == np.inf:
            return Terms.worst_of(self.matrix.max(axis=0).reshape(1, -1), self.offsets.max())
        top = self.matrix.data.max()
        row = top * (weights @ (self.matrix / top).power(power)) ** (1 / power)
        offset = weights @ self.offsets if power == 1 else self.offsets.max()
        return Terms.worst_of(row[None], offset)

    def allowances(self, value: float) -> Array:
        """The most that each term can be before its offset, at a feasible point of this value."""
        return np.maximum(self.offsets + value * ~self.capped, 0.0)
