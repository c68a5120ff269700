"""All cells' statistics in arrays: what squared losses need to know of the rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fairopt.data.labels import sort_keys
from fairopt.data.summary import Cell
from fairopt.data.types import Array, Key


@dataclass(frozen=True, eq=False)
class Moments:
    """Per cell, for the columns [X, Y]. Means are measured from `origin`, a point in the data."""

    keys: list[Key]
    counts: Array
    weights: Array
    lightest: float  # the least weight of a row
    origin: Array
    means: Array
    factors: list[Array]

    @classmethod
    def of(cls, cells: Mapping[Key, Cell]) -> Moments:
        keys = sort_keys(list(cells))
        ordered = [cells[key] for key in keys]
        weights = np.array([cell.weight for cell in ordered])
        origin = ordered[int(weights.argmax())].shift
        means = np.array([(cell.shift - origin) + cell.delta for cell in ordered])
        counts = np.array([cell.count for cell in ordered])
        lightest, factors = min(cell.lightest for cell in ordered), [c.factor for c in ordered]
        return cls(keys, counts, weights, lightest, origin, means, factors)

    @property
    def index(self) -> dict[Key, int]:
        return {key: position for position, key in enumerate(self.keys)}

    @property
    def mean(self) -> Array:
        """The mean of all rows, measured from `origin`."""
        return np.asarray(self.weights @ self.means / self.weights.sum())

    def subset(self, cells: Array) -> Moments:
        return Moments(
            [self.keys[cell] for cell in cells],
            self.counts[cells],
            self.weights[cells],
            self.lightest,
            self.origin,
            self.means[cells],
            [self.factors[cell] for cell in cells],
        )

    def about(self, centre: Array) -> tuple[Array, Array]:
        """Stacked rows that stand in for the data less `origin + centre`, and each cell's first.

        A cell's rows have the same Gram matrix as its weighted, shifted data.
        """
        offsets = np.sqrt(self.weights)[:, None] * (self.means - centre)
        parts = [part for pair in zip(offsets, self.factors, strict=True) for part in pair]
        heights = np.array([len(factor) + 1 for factor in self.factors])
        return np.vstack(parts), np.cumsum(heights) - heights
