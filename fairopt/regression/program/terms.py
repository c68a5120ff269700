"""Terms: the functions of the cells' losses whose maximum is minimised, or which are capped.

A part is the scaled loss of a union of cells, such as a group or all rows. Term i is

    part[i] + (the sum of the shared parts) - offsets[i].

The fair problem has a term for each group and no shared part. A blend shares the overall loss. A
cap, the pooled fit, an own best and a tie-break are other terms on the same cells.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fairopt.data.types import Array, Matrix
from fairopt.model.losses.norms import run_norms


class Measured(NamedTuple):
    """Losses at a point, and a subgradient of each."""

    values: Array
    slopes: Array


def combine(matrix: Matrix, cells: Measured, power: float) -> Measured:
    """For each row of a CSR matrix, the `power`-norm of its entries times the cells' losses."""
    if power == 1:
        return Measured(matrix @ cells.values, matrix @ cells.slopes)
    entries = matrix.data * cells.values[matrix.indices]
    norms, slopes = run_norms(power, entries, np.ones(len(entries)), matrix.indptr[:-1])
    chain_rule = (slopes * matrix.data, matrix.indices, matrix.indptr)
    return Measured(norms, sparse.csr_array(chain_rule, matrix.shape) @ cells.slopes)


def merge_runs(runs: Sequence[tuple[Array, Measured]], power: float) -> tuple[Array, Measured]:
    """Join the losses of runs of rows that belong to the same cell. Each comes with its cell."""
    owners = np.concatenate([cells for cells, _ in runs])
    values = np.concatenate([measured.values for _, measured in runs])
    slopes = np.concatenate([measured.slopes for _, measured in runs])
    if (np.diff(owners) > 0).all():
        return owners, Measured(values, slopes)
    order = np.argsort(owners, kind="stable")
    cells, starts = np.unique(owners[order], return_index=True)
    membership = sparse.csr_array((np.ones(len(order)), order, np.append(starts, len(order))))
    return cells, combine(membership, Measured(values, slopes), power)


@dataclass(frozen=True, eq=False)
class Terms:
    """Capped terms must be at most zero. The objective is the largest of the others.

    Terms that are capped have no shared parts.
    """

    #: A row for each part, with its scale in its cells' columns. The shared parts come last.
    matrix: Matrix
    offsets: Array
    capped: Array

    @classmethod
    def worst_of(cls, matrix: Matrix, offsets: Array | float = 0.0) -> Terms:
        """The largest of these parts, each less its offset."""
        count = matrix.shape[0]
        return cls(sparse.csr_array(matrix), np.zeros(count) + offsets, np.zeros(count, bool))

    def __len__(self) -> int:
        return len(self.offsets)

    @property
    def n_shared(self) -> int:
        return int(self.matrix.shape[0]) - len(self)

    def sharing(self, parts: Matrix) -> Terms:
        """These terms, with more parts added to each."""
        if not parts.shape[0]:
            return self
        return replace(self, matrix=sparse.vstack([self.matrix, parts], format="csr"))

    def capping(self, others: Terms, cap: float) -> Terms:
        """This objective, with each of `others` at most `cap`. The capped terms come first."""
        assert not (self.n_shared or others.n_shared)
        return Terms(
            sparse.vstack([others.matrix, self.matrix], format="csr"),
            np.append(others.offsets + cap, self.offsets),
            np.append(np.ones(len(others), bool), self.capped),
        )

    def select(self, which: Array) -> tuple[Terms, Array]:
        """Some terms, where none is shared, over just the cells that they use. And those cells."""
        parts = self.matrix[which]
        cells = np.unique(parts.indices)
        return Terms(parts[:, cells], self.offsets[which], self.capped[which]), cells

    def mean(self, weights: Array, power: float) -> Terms:
        """One term that is nowhere above the largest: a power mean, for weights that sum to one."""
        own = self.matrix[: len(self)]
        if power == np.inf:
            row = own.max(axis=0).reshape(1, -1)
        else:
            top = own.data.max()  # relative to this, no power overflows
            row = top * (weights @ (own / top).power(power))[None] ** (1 / power)
        offset = weights @ self.offsets if power == 1 else self.offsets.max()
        return Terms.worst_of(row, offset).sharing(self.matrix[len(self) :])

    def measure(self, cells: Measured, power: float) -> Measured:
        """The terms, given the cells' losses."""
        parts = combine(self.matrix, cells, power)
        return Measured(self.of_parts(parts.values) - self.offsets, self.of_parts(parts.slopes))

    def of_parts(self, parts: Array) -> Array:
        """Add the shared parts to each term's own. The parts run along the first axis."""
        if not self.n_shared:
            return parts
        return parts[: len(self)] + parts[len(self) :].sum(axis=0)

    def of_cells(self, amounts: Array) -> Array:
        """Sum the cells' losses or gradients into the terms', without the offsets."""
        return self.of_parts(self.matrix @ amounts)

    def cell_weights(self, multipliers: Array) -> Array:
        """Each cell's weight in a weighted sum of the terms, for a loss that adds over cells."""
        part_weights = np.append(multipliers, np.full(self.n_shared, multipliers.sum()))
        return self._transposed @ part_weights

    def group_weights(self, multipliers: Array) -> Array:
        """The groups' dual weights among the terms' multipliers: the capped ones, if any."""
        return multipliers[self.capped] if self.capped.any() else multipliers

    def part_limits(self, value: float) -> Array:
        """The most that each part can be at a feasible point of this value. None is negative."""
        own = np.maximum(self.offsets + value * ~self.capped, 0.0)
        return np.append(own, np.full(self.n_shared, own.min()))

    def total_limit(self, value: float) -> float:
        """The most that the loss of all rows can be at a feasible point of this value.

        A part's limit, over its least scale, limits the loss of its cells. The loss of all rows is
        at most the sum over any parts that cover them, so the tightest parts that do are used.
        """
        matrix = self.matrix
        limits = self.part_limits(value) / np.minimum.reduceat(matrix.data, matrix.indptr[:-1])
        tightest = np.full(matrix.shape[1], np.inf)
        np.minimum.at(tightest, matrix.indices, np.repeat(limits, np.diff(matrix.indptr)))
        needed = tightest.max()  # infinite if some cell is in no part
        return float(limits[limits <= needed].sum()) if needed < np.inf else np.inf

    @cached_property
    def _transposed(self) -> Matrix:
        return self.matrix.T  # SciPy takes longer to make this than to multiply by it
