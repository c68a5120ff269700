"""Wide rows in memory: the means at once, and the factors only if a solver asks for them.

The factors of d columns cost d operations for each number in the data, and are dense even if the
rows are sparse. Solvers for wide problems work on the rows instead.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from fairopt.data.block import Block
from fairopt.data.sizes import MAX_STATISTICS, check_size
from fairopt.data.summary.cells import CellMean, Summary
from fairopt.data.summary.rows import CellRows, piece_count
from fairopt.data.summary.sweep import factor_size, summarise
from fairopt.data.threads import WIDE, serial_blas
from fairopt.data.types import Array, Key

#: The least rows in a piece, so that adding up the pieces' column sums costs little.
LEAST_DENSE_ROWS = 16
LEAST_SPARSE_ROWS = 4096
#: For each cell and column: a shift, a distance to the mean, the mean and a sum of squares.
NUMBERS_PER_MEAN = 4


def is_worth_deferring(block: Block) -> bool:
    """Whether the factors cost far more than the second pass that deferring them may take."""
    return block.width >= WIDE or factor_size(block) > MAX_STATISTICS


class DeferredSummary:
    """A block's cells without their factors.

    Attributes
    ----------
    schema, weightless
        As in a Summary.
    cells : dict of CellMean
        Each cell's size and mean.
    squares : dict of ndarray
        Each cell's centred sum of squares in each column: the diagonal of its scatter.
    """

    def __init__(self, block: Block) -> None:
        size = NUMBERS_PER_MEAN * len(block.cells) * block.width
        advice = "Use fewer columns or fewer groups."
        check_size("numbers in the groups' column means", size, MAX_STATISTICS, advice)
        self.block = block
        self.schema = block.schema
        self.cells: dict[Key, CellMean] = {}
        self.squares: dict[Key, Array] = {}
        # NaN, infinity and overflow show in the results, which are checked.
        with serial_blas(), np.errstate(invalid="ignore", over="ignore"):
            for key, rows in block.cells.items():
                if len(rows):
                    self.cells[key], self.squares[key] = _mean_and_squares(CellRows(block, rows))
        self.weightless = frozenset(block.cells.keys() - self.cells.keys())

    @cached_property
    def complete(self) -> Summary:
        """The summary with its factors. If they are too large, the refusal comes at once."""
        return summarise(self.block)

    @property
    def is_complete(self) -> bool:
        """Whether the factors have been formed."""
        return "complete" in vars(self)


def _mean_and_squares(cell: CellRows) -> tuple[CellMean, Array]:
    """A cell's mean, and each column's sum of squares about it."""
    block = cell.block
    least_rows = LEAST_SPARSE_ROWS if block.schema.sparse else LEAST_DENSE_ROWS
    sums = np.zeros(block.width + 1)
    squares = np.zeros(block.width + 1)
    for piece in cell.pieces(piece_count(block, len(cell.rows), least_rows)):
        if sparse.issparse(piece):
            sums += piece[:, [-1]].toarray()[:, 0] @ piece
            squares += piece.power(2).sum(axis=0)
        else:
            sums += piece[:, -1] @ piece
            squares += np.einsum("ij,ij->j", piece, piece)
    if not np.isfinite(squares).all():
        raise block.non_finite_error()
    mean = cell.mean(sums[:-1])
    return mean, np.maximum(squares[:-1] - mean.weight * mean.delta**2, 0.0)
