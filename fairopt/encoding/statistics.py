"""Medians, means and standard deviations of numeric features, over the rows that are kept.

All are weighted, so that weight 2 acts as a repeated row.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from fairopt.data.sources import Partitions
from fairopt.data.types import Array
from fairopt.tables.cells import Chunk

#: Gives, for a chunk, the rows' weights and each column's values, with NaN if missing.
Numbers: TypeAlias = Callable[[Chunk], tuple[Array, dict[str, Array]]]
Bracket: TypeAlias = tuple[float, float]

EMPTY: Bracket = (np.inf, -np.inf)
#: Relative to the total weight, the rounding within which the values split exactly in half.
HALF_TOLERANCE = 1e-12


class _Window(NamedTuple):
    """The different values inside a bracket, in order, and the weight at and around them."""

    values: Array
    weights: Array
    below: float = 0.0
    above: float = 0.0

    @classmethod
    def of(cls, values: Array, weights: Array, below: float = 0, above: float = 0) -> _Window:
        different, positions = np.unique(values, return_inverse=True)
        return cls(different, np.bincount(positions, weights), below, above)

    def middle(self) -> Bracket:
        """The two middle values. They differ only if the weight splits exactly between them."""
        if not len(self.values):
            return EMPTY
        cumulative = self.below + np.cumsum(self.weights)
        half = (cumulative[-1] + self.above) / 2
        ends = np.searchsorted(cumulative, half * (1 + HALF_TOLERANCE * np.array([-1, 1])))
        low, high = self.values[np.minimum(ends, len(self.values) - 1)]
        return float(low), float(high)


def medians(numbers: Numbers, chunks: Partitions[Chunk]) -> dict[str, float]:
    """Each column's exact median, in two passes. A column with no values has none.

    The median of all rows lies between the least and the greatest of the chunks' medians, so the
    second pass keeps only the values in that bracket.
    """
    brackets = chunks.fold(partial(_chunk_medians, numbers), _widest)
    windows = chunks.fold(partial(_windows, numbers, brackets), _merge_windows)
    middles = {name: window.middle() for name, window in windows.items() if len(window.values)}
    return {name: low / 2 + high / 2 for name, (low, high) in middles.items()}


def _present(numbers: Numbers, chunk: Chunk) -> dict[str, tuple[Array, Array]]:
    """Each column's values and their weights, without NaN and rows of weight zero."""
    weights, columns = numbers(chunk)
    counted = {name: (weights > 0) & ~np.isnan(values) for name, values in columns.items()}
    return {name: (columns[name][mask], weights[mask]) for name, mask in counted.items()}


def _chunk_medians(numbers: Numbers, chunk: Chunk) -> dict[str, Bracket]:
    return {name: _Window.of(*pair).middle() for name, pair in _present(numbers, chunk).items()}


def _widest(parts: Sequence[dict[str, Bracket]]) -> dict[str, Bracket]:
    return {
        name: (min(part[name][0] for part in parts), max(part[name][1] for part in parts))
        for name in parts[0]
    }


def _windows(numbers: Numbers, brackets: Mapping[str, Bracket], chunk: Chunk) -> dict[str, _Window]:
    windows = {}
    for name, (values, weights) in _present(numbers, chunk).items():
        low, high = brackets[name]
        inside = (low <= values) & (values <= high)
        below, above = weights[values < low].sum(), weights[values > high].sum()
        windows[name] = _Window.of(values[inside], weights[inside], below, above)
    return windows


def _merge_windows(parts: Sequence[dict[str, _Window]]) -> dict[str, _Window]:
    merged = {}
    for name in parts[0]:
        values, weights, below, above = zip(*(part[name] for part in parts), strict=True)
        together = np.concatenate(values), np.concatenate(weights)
        merged[name] = _Window.of(*together, sum(below), sum(above))
    return merged


class _Moments(NamedTuple):
    """The total weight of some values, their mean, and their weighted squares about that."""

    weight: float
    mean: float
    squares: float

    @classmethod
    def of(cls, values: Array, weights: Array, within: float = 0.0) -> _Moments:
        if not weights.any():
            return cls(0.0, 0.0, 0.0)
        # Measuring from one of the values makes a constant column's variance exactly zero.
        origin = values[weights.argmax()]
        mean = np.average(values - origin, weights=weights)
        squares = weights @ (values - origin - mean) ** 2
        return cls(float(weights.sum()), float(origin + mean), float(squares + within))


def scales(numbers: Numbers, chunks: Partitions[Chunk]) -> dict[str, tuple[float, float]]:
    """Each column's mean and standard deviation. That of a constant column is given as 1."""
    moments = chunks.fold(partial(_chunk_moments, numbers), _merge_moments)
    return {
        name: (mean, float(np.sqrt(squares / weight)) if squares else 1.0)
        for name, (weight, mean, squares) in moments.items()
    }


def _chunk_moments(numbers: Numbers, chunk: Chunk) -> dict[str, _Moments]:
    return {name: _Moments.of(*pair) for name, pair in _present(numbers, chunk).items()}


def _merge_moments(parts: Sequence[dict[str, _Moments]]) -> dict[str, _Moments]:
    merged = {}
    for name in parts[0]:
        weights, means, squares = np.array([part[name] for part in parts]).T
        merged[name] = _Moments.of(means, weights, squares.sum())
    return merged
