"""The squared loss, from a few factor rows for each cell, with no pass over the data."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from fairopt.data.runs import Grams, run_products, run_squares
from fairopt.data.types import Array
from fairopt.model.losses import Squared
from fairopt.regression.program.oracles import LossOracle, Rows
from fairopt.regression.program.preconditioner import Preconditioner
from fairopt.regression.program.terms import Measured

#: Below this share of the cells, a Hessian is formed from their rows alone.
FEW_CELLS = 0.25


@dataclass(frozen=True, eq=False)
class FactorOracle(LossOracle):
    """A cell's loss is the sum of squares of its run of `design @ point - target`."""

    design: Array
    target: Array
    starts: Array
    #: A Newton step asks about one point for its candidate, its bound and its direction.
    _latest: dict[bytes, Measured] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, preconditioner: Preconditioner) -> FactorOracle:
        return cls(preconditioner, Squared(), *preconditioner.factor_rows())

    @property
    def n_targets(self) -> int:
        return int(self.target.shape[1])

    @property
    def pass_size(self) -> int:
        return self.design.size

    def measure(self, point: Array) -> Measured:
        key = point.tobytes()
        if (known := self._latest.get(key)) is not None:
            return known
        errors = self._predict(point) - self.target
        by_target = [run_products(2 * column, self.design, self.starts) for column in errors.T]
        slopes = np.stack(by_target, axis=2).reshape(len(self.starts), -1)
        measured = Measured(run_squares(errors, self.starts), slopes)
        self._latest.clear()
        self._latest[key] = measured
        return measured

    def hessian(self, cell_weights: Array) -> Array:
        """The Hessian of a weighted sum of the losses, which is the same for each target."""
        used = np.flatnonzero(cell_weights)
        if 0 < len(used) < FEW_CELLS * len(cell_weights):
            return self.on_cells(used).hessian(cell_weights[used])
        return self._grams.weighted_sum(2 * cell_weights)

    def on_cells(self, cells: Array) -> FactorOracle:
        """The losses of some of the cells, which are given in order."""
        heights = np.diff(self.starts, append=len(self.design))
        is_kept = np.repeat(np.isin(np.arange(len(heights)), cells), heights)
        starts = np.cumsum(heights[cells]) - heights[cells]
        return replace(
            self, design=self.design[is_kept], target=self.target[is_kept], starts=starts
        )

    def second_order(self, step: Array) -> Array:
        """What a step adds to each loss beyond its linear part."""
        return run_squares(self._predict(step), self.starts)

    def within(self, base: Array, directions: Array) -> Self:
        stride = self.n_targets  # the directions are the same for every target
        design = self.design @ directions[::stride, ::stride]
        return replace(self, design=design, target=self.target - self._predict(base))

    def rows(self) -> Rows:
        weights = np.ones(len(self.design))
        return Rows(self.design, self.target, np.zeros_like(self.target), weights, self.starts)

    def _predict(self, point: Array) -> Array:
        return self.design @ point.reshape(self.design.shape[1], self.n_targets)

    @cached_property
    def _grams(self) -> Grams:
        return Grams.of(self.design, self.starts)
