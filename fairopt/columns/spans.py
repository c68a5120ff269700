"""Projections on chosen columns, for all groups at once.

Matrices are stacked as (groups, rows, columns). Their `resolution`, of shape (groups, columns), is
the length of each column's rounding error. What is shorter than that is no direction to fit with.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairopt.data.types import Array

#: The other columns do not span one whose share in their null space is below this.
NULL_SHARE = 1e-13


class Span(NamedTuple):
    """What some columns span, for each group. Directions that a group lacks are zeros."""

    basis: Array  # orthonormal columns
    inverse: Array  # the columns' pseudo-inverse, transposed, in the coordinates of `basis`
    essential: Array  # for each column, whether the span is smaller without it

    @property
    def duals(self) -> Array:
        """For each essential column, the vector that is orthogonal to all the other columns.

        Its length is one over the column's distance from their span. The rest are zero.
        """
        return self.inverse * self.essential[:, None, :]


def span(columns: Array, resolution: Array) -> Span:
    """The span of each group's columns, without the directions that are rounding error."""
    left, values, right = np.linalg.svd(columns / resolution[:, None, :], full_matrices=False)
    resolved = values > 1
    right = right * resolved[:, :, None]
    inverse = right / np.where(resolved, values, 1.0)[:, :, None] / resolution[:, None, :]
    essential = squared_lengths(right) > 1 - NULL_SHARE
    return Span(left * resolved[:, None, :], inverse, essential)


def squared_lengths(blocks: Array) -> Array:
    """The squared length of each column of each block."""
    return np.einsum("ihd,ihd->id", blocks, blocks)


def unit_columns(columns: Array, resolution: Array) -> Array:
    """The columns at length one, or zero where they are rounding error."""
    lengths = np.sqrt(squared_lengths(columns))
    return columns / np.where(lengths > resolution, lengths, np.inf)[:, None, :]


def pivot(residual: Array, resolution: Array, column: int) -> tuple[Array, Array]:
    """A unit column q and a row w: choosing the column takes `q @ w` from the residual."""
    q = unit_columns(residual[:, :, [column]], resolution[:, [column]])
    return q, q.mT @ residual


def overlaps(residual: Array) -> Array:
    """`|R.T @ r|²` for each column r of each residual R, by the cheaper order of the products."""
    if residual.shape[1] < residual.shape[2]:
        return np.einsum("ihd,ihd->id", residual @ residual.mT @ residual, residual)
    return squared_lengths(residual.mT @ residual)


def errors_after_adding(errors: Array, squares: Array, overlap: Array, resolution: Array) -> Array:
    """The errors after adding each column r alone, which removes `|R.T @ r|² / |r|²`."""
    resolved = squares > resolution**2
    gains = np.divide(overlap, squares, out=np.zeros_like(overlap), where=resolved)
    return np.maximum(errors - gains, 0.0)
