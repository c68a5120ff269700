"""Reading one cell's rows, a piece at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from fairopt.data.block import Block
from fairopt.data.summary.cells import CellMean
from fairopt.data.types import Array, Matrix

#: Numbers gathered at a time, so that they stay in the processor's cache.
PIECE_SIZE = 2**16
#: The same for all cells together, where X is stored by column. Each column is then a run of its
#: own in memory, which must be long for the processor to fetch it ahead.
BY_COLUMN_SIZE = 2**20
#: NumPy copies columns that are shorter than its buffer, which doubles the time of a subtraction.
#: With this buffer it works in place.
SMALL_BUFFER = 16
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
        if _is_stored_by_column(self.block):
            return _pieces_by_column([self], [rows])[0]
        d = self.block.X.shape[1]
        piece = np.empty((len(rows), self.block.width + 1))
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


def pieces_in_turn(cells: Sequence[CellRows], least_height: int) -> Iterator[tuple[int, Matrix]]:
    """All pieces of some cells of one block, each with its cell's position in `cells`.

    The cells take turns, a piece each. Where their rows are mixed, the pieces of one turn come
    from one stretch of memory, which is thus fetched once and not once for each cell.
    """
    block = cells[0].block
    n_rows = sum(len(cell.rows) for cell in cells)
    turns = piece_count(block, n_rows / len(cells), least_height)
    if _is_stored_by_column(block):
        turns = min(turns, math.ceil(n_rows * block.width / BY_COLUMN_SIZE))
        for parts in zip(*(np.array_split(cell.rows, turns) for cell in cells), strict=True):
            yield from enumerate(_pieces_by_column(cells, parts))
    else:
        readers = [cell.pieces(turns) for cell in cells]
        for _ in range(turns):
            yield from enumerate(map(next, readers))


def _is_stored_by_column(block: Block) -> bool:
    """Whether X is laid out as in a data frame of floats."""
    return not block.schema.sparse and block.X.flags.f_contiguous and block.X.dtype == np.float64


def _pieces_by_column(cells: Sequence[CellRows], parts: Sequence[Array]) -> list[Array]:
    """A piece for each cell, of its rows in `parts`. Keeping X's order spares a transposition."""
    block = cells[0].block
    d = block.X.shape[1]
    rows = np.concatenate(parts)
    gathered = np.empty((len(rows), block.width + 1), order="F")
    block.X.T.take(rows, axis=1, out=gathered[:, :d].T, mode="wrap")  # "raise" would buffer `out`
    gathered[:, d:-1] = block.Y[rows]
    gathered[:, -1] = 1.0
    pieces = np.split(gathered, np.cumsum([len(part) for part in parts[:-1]], dtype=int))
    with np.errstate():  # which restores the buffer's size, and keeps it from other threads
        np.setbufsize(SMALL_BUFFER)
        for cell, piece in zip(cells, pieces, strict=True):
            piece[:, :-1] -= cell.shift
    if block.weights is not None:
        gathered *= np.sqrt(block.weights[rows])[:, None]
    return pieces
