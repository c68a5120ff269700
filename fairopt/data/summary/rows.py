"""Reading one cell's rows, a piece at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from fairopt.data.block import Block
from fairopt.data.summary.cells import CellMean
from fairopt.data.types import Array, Matrix

#: Numbers gathered at a time, so that they stay in the processor's cache.
PIECE_SIZE = 2**16
#: Rows whose median is a cell's shift. Any typical value will do, so a few suffice.
SHIFT_SAMPLE = 15


class CellRows:
    """Some rows of a block as the matrix ``sqrt(weights) * [X - shift, Y - shift, 1]``.

    The last column makes the sums of the others part of any product with this matrix.
    """

    def __init__(self, block: Block, rows: Array) -> None:
        self.block = block
        self.rows = rows
        stride = max(1, len(rows) // SHIFT_SAMPLE)
        sample = np.sort(block.dense(rows[::stride][:SHIFT_SAMPLE]), axis=0)
        self.shift = sample[len(sample) // 2].copy()

    def mean(self, sums: Array) -> CellMean:
        """The cell's size and mean, given the weighted sums of its shifted columns."""
        weights = self.block.weights_of(self.rows)
        total = float(weights.sum())
        return CellMean(len(self.rows), total, float(weights.min()), self.shift, sums / total)

    def pieces(self, count: int) -> Iterator[Matrix]:
        """The matrix in `count` pieces of equal height. Each is sparse if the block is."""
        gather = self._sparse_piece if self.block.schema.sparse else self._dense_piece
        return map(gather, np.array_split(self.rows, count))

    def _dense_piece(self, rows: Array) -> Array:
        X = self.block.X
        d = X.shape[1]
        shape = len(rows), self.block.width + 1
        if X.flags.f_contiguous and X.dtype == np.float64:
            # A data frame stores its values by column. Keeping that order spares a transposition.
            piece = np.empty(shape, order="F")
            X.T.take(rows, axis=1, out=piece[:, :d].T, mode="clip")  # "raise" would buffer `out`
            piece[:, :d] -= self.shift[:d]
        else:
            piece = np.empty(shape)
            np.subtract(self.block.features(rows), self.shift[:d], out=piece[:, :d])
        piece[:, d:-1] = self.block.Y[rows] - self.shift[d:]
        piece[:, -1] = 1.0
        if self.block.weights is not None:
            piece *= np.sqrt(self.block.weights[rows])[:, None]
        return piece

    def _sparse_piece(self, rows: Array) -> Matrix:
        X, Y = self.block.take(rows, self.shift)
        rest = sparse.csr_array(np.column_stack([Y, np.ones(len(rows))]))
        piece = sparse.hstack([X, rest], format="csr")
        if self.block.weights is not None:
            roots = np.sqrt(self.block.weights[rows])
            piece.data *= np.repeat(roots, np.diff(piece.indptr))
        return piece


def piece_count(block: Block, n_rows: float, least_height: int = 1) -> int:
    """The number of pieces in which to read so many rows."""
    height = max(PIECE_SIZE // block.row_size, least_height)
    return max(1, math.ceil(n_rows / height))
