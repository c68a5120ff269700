"""The rows of a least-squares problem, sorted by cell, and their products with a point."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData
from fairopt.data.runs import per_run, run_squares
from fairopt.data.summary import DeferredSummary
from fairopt.data.types import Array, Matrix
from fairopt.regression.program.scatter import pooled_mean

#: Dense numbers that are gathered at a time, to stay in cache.
CHUNK_SIZE = 2**16


@dataclass(frozen=True, eq=False)
class Design:
    """A cell's loss is the sum of the squares of its rows of `Y - Z @ point`.

    A point has a row for each column of Z and a column for each target. Z holds the intercept's
    column, which is zero if there is no intercept, and then the features less `centre`. The rows of
    Z and Y carry the roots of the sample weights.
    """

    Z: Matrix
    Y: Array
    #: Each cell's first row.
    starts: Array
    #: What was subtracted from the features and the targets.
    centre: Array

    @classmethod
    def of(cls, data: GroupedData, intercept: bool) -> Design:
        """From the rows, or from the cells' factors if the data have those from the start."""
        moments, d = data.moments, data.n_features
        centre = moments.origin + pooled_mean(moments)
        if not isinstance(moments.summary, DeferredSummary):
            rows, starts = moments.about(centre * intercept - moments.origin)
            ones = np.zeros(len(rows))
            ones[starts] = np.sqrt(moments.weights) * intercept
            Z = np.column_stack([ones, rows[:, :d]])
            return cls(Z, rows[:, d:].copy(), starts, centre * intercept)

        if data.schema.sparse:  # the origin is zero in all columns that are mostly zero
            centre[:d] = moments.origin[:d]
        centre *= intercept
        block = moments.summary.block
        order, _ = block.sorted_rows(moments.index)
        Z = (_sparse_rows if data.schema.sparse else _dense_rows)(block, order, centre, intercept)
        Y = block.Y[order] - centre[d:]
        if block.weights is not None:
            roots = np.sqrt(block.weights[order])[:, None]
            Z, Y = scaled_rows(Z, roots), roots * Y
        return cls(Z, Y, np.cumsum(moments.counts) - moments.counts, centre)

    @property
    def shape(self) -> tuple[int, int]:
        """A point's shape."""
        return self.Z.shape[1], self.Y.shape[1]

    @cached_property
    def cells(self) -> list[tuple[slice, Matrix]]:
        """Each cell's rows, and its part of Z."""
        rows = [slice(*ends) for ends in pairwise([*self.starts.tolist(), len(self.Y)])]
        return [(each, self.Z[each]) for each in rows]

    @cached_property
    def column_squares(self) -> Array:
        """Each cell's sum of squares in each column of Z."""
        if sparse.issparse(self.Z):
            width = self.shape[0]
            return np.array([np.bincount(Z.indices, Z.data**2, width) for _, Z in self.cells])
        return np.array([np.einsum("ij,ij->j", Z, Z) for _, Z in self.cells])

    def on_columns(self, columns: Array) -> Design:
        """The same rows with some columns of Z, the first of which is the intercept's."""
        Z = self.Z[:, columns] if sparse.issparse(self.Z) else self.Z.take(columns, axis=1)
        return Design(Z, self.Y, self.starts, self.centre)

    def row_weights(self, cell_weights: Array) -> Array:
        """A column that gives each row its cell's weight."""
        return per_run(cell_weights, self.starts, len(self.Y))[:, None]

    def squares(self, residuals: Array) -> Array:
        """Each cell's sum of squares."""
        return run_squares(residuals, self.starts)

    def gradients(self, residuals: Array) -> Array:
        """Each cell's gradient in the flat point."""
        return -2 * np.array([(Z.T @ residuals[rows]).ravel() for rows, Z in self.cells])


def scaled_rows(Z: Matrix, factors: Array) -> Matrix:
    """Z with each row multiplied by its entry in a column of factors."""
    if not sparse.issparse(Z):
        return factors * Z
    entries = Z.data * np.repeat(factors[:, 0], np.diff(Z.indptr))
    return sparse.csr_array((entries, Z.indices, Z.indptr), Z.shape)


def _dense_rows(block: Block, order: Array, centre: Array, intercept: bool) -> Array:
    d = block.X.shape[1]
    Z = np.empty((len(order), 1 + d))
    Z[:, 0] = intercept
    height = max(CHUNK_SIZE // d, 1)
    for first in range(0, len(order), height):
        rows = slice(first, first + height)
        np.subtract(block.features(order[rows]), centre[:d], out=Z[rows, 1:])
    return Z


def _sparse_rows(block: Block, order: Array, centre: Array, intercept: bool) -> Matrix:
    X, _ = block.take(order, centre)
    ones = sparse.csr_array(np.full((len(order), 1), float(intercept)))
    return sparse.hstack([ones, X], format="csr")
