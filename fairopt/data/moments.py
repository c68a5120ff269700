"""All cells' statistics in arrays: what squared losses need to know of the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fairopt.data.labels import sort_keys
from fairopt.data.summary import DeferredSummary, Summary
from fairopt.data.types import Array, Key


@dataclass(frozen=True, eq=False)
class Moments:
    """The statistics of the columns [X, Y], with one entry for each cell.

    For wide rows in memory, `factors` and `about` take a pass over the rows on first use, and
    raise an InputError if the factors are too large. All else is at hand.

    Attributes
    ----------
    keys : list of tuple
        Each cell's labels, sorted.
    counts, weights : ndarray of shape (cells,)
        Each cell's number of rows, and their total weight.
    lightest : float
        The least weight of a row.
    origin : ndarray of shape (columns,)
        A point made of values in the data. Measuring from it keeps a large offset from costing
        digits.
    means : ndarray of shape (cells, columns)
        Each cell's mean, less `origin`.
    summary : Summary or DeferredSummary
        The statistics by key.
    """

    keys: list[Key]
    counts: Array
    weights: Array
    lightest: float
    origin: Array
    means: Array
    summary: Summary | DeferredSummary

    @classmethod
    def of(cls, summary: Summary | DeferredSummary, keys: list[Key] | None = None) -> Moments:
        """Some of a summary's cells, or else all of them in the order of their keys."""
        keys = sort_keys(list(summary.cells)) if keys is None else keys
        cells = [summary.cells[key] for key in keys]
        weights = np.array([cell.weight for cell in cells])
        origin = cells[int(weights.argmax())].shift
        return cls(
            keys=keys,
            counts=np.array([cell.count for cell in cells]),
            weights=weights,
            lightest=min(cell.lightest for cell in cells),
            origin=origin,
            means=np.array([(cell.shift - origin) + cell.delta for cell in cells]),
            summary=summary,
        )

    @property
    def index(self) -> dict[Key, int]:
        """Each key's position."""
        return {key: position for position, key in enumerate(self.keys)}

    @property
    def mean(self) -> Array:
        """The mean of all rows, less `origin`."""
        return np.asarray(self.weights @ self.means / self.weights.sum())

    @cached_property
    def factors(self) -> list[Array]:
        """For each cell a matrix with the Gram matrix of its weighted, centred rows."""
        summary = self.summary if isinstance(self.summary, Summary) else self.summary.complete
        return [summary.cells[key].factor for key in self.keys]

    @cached_property
    def squares(self) -> Array:
        """Each cell's weighted sum of squares about its own mean, of shape (cells, columns).

        It is exactly zero where a column is constant in a cell.
        """
        if isinstance(self.summary, DeferredSummary):
            return np.array([self.summary.squares[key] for key in self.keys])
        return np.array([np.einsum("ij,ij->j", factor, factor) for factor in self.factors])

    @property
    def variances(self) -> Array:
        """Each column's weighted variance over all rows."""
        between = self.weights @ (self.means - self.mean) ** 2
        return np.asarray((self.squares.sum(axis=0) + between) / self.weights.sum())

    def subset(self, cells: Array) -> Moments:
        """The cells at some positions, with the same origin."""
        return replace(
            self,
            keys=[self.keys[cell] for cell in cells],
            counts=self.counts[cells],
            weights=self.weights[cells],
            means=self.means[cells],
        )

    def alone(self, cells: Array) -> Moments:
        """The cells at some positions, with their own origin, since the others may lie far off."""
        return Moments.of(self.summary, [self.keys[cell] for cell in cells])

    def about(self, centre: Array) -> tuple[Array, Array]:
        """Stacked rows that stand in for the data less `origin + centre`, and each cell's first.

        A cell's rows have the same Gram matrix as its weighted, shifted data. The first of them
        carries its mean, and the others are its factor.
        """
        offsets = np.sqrt(self.weights)[:, None] * (self.means - centre)
        parts = [part for pair in zip(offsets[:, None], self.factors, strict=True) for part in pair]
        heights = np.array([len(factor) + 1 for factor in self.factors])
        return np.concatenate(parts), np.cumsum(heights) - heights
