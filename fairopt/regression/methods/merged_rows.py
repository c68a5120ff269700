"""A few rows that stand for many, under a loss that is linear on each side of a kink.

Near a good point, most errors keep their sign. Replace the rows of one cell and sign by their
weighted mean, with their total weight. By Jensen's inequality no loss rises, so a bound on the
merged rows is a bound on all. Where no merged row has changed its sign, the losses are equal.

Portnoy and Koenker, "The Gaussian hare and the Laplacian tortoise", Statistical Science 12, 1997.
"""

from __future__ import annotations

import numpy as np

from fairopt.data.arrays import to_dense
from fairopt.data.runs import per_run, run_starts, summing_matrix
from fairopt.data.threads import parallel_map
from fairopt.data.types import Array
from fairopt.optim.ball import TINY
from fairopt.regression.program.oracles.base import Rows
from fairopt.regression.program.oracles.rows import Piece, RowOracle

#: So many random directions estimate the length of each whitened row.
PROBES = 12


class RowMerger:
    """An oracle's rows in memory. Each vector has an entry a row, in the order of the pieces."""

    def __init__(self, oracle: RowOracle, rng: np.random.Generator) -> None:
        self.oracle, self.pieces = oracle, oracle.pieces.local()
        probes = oracle.transform @ rng.standard_normal((oracle.transform.shape[1], PROBES))
        lengths = parallel_map(lambda p: np.linalg.norm(p.predict(probes), axis=1), self.pieces)
        #: In proportion to how far a step moves each row's prediction.
        self.lengths = np.maximum(np.concatenate(lengths), np.sqrt(TINY))

    def errors(self, point: Array) -> Array:
        model = self.oracle.model(point)
        return np.concatenate(parallel_map(lambda p: p.predict(model) - p.target, self.pieces))

    def nearest(self, errors: Array, count: int) -> Array:
        """A mask of so many rows, whose errors change sign after the shortest steps."""
        mask = np.zeros(len(errors), bool)
        mask[np.argpartition(np.abs(errors) / self.lengths, count)[:count]] = True
        return mask

    def merged(self, kept: Array, is_over: Array) -> Rows:
        """The kept rows, and for each cell the means of the others on each side."""
        ends = np.cumsum([len(piece.target) for piece in self.pieces])[:-1]
        tasks = list(zip(self.pieces, np.split(kept, ends), np.split(is_over, ends), strict=True))
        parts = parallel_map(lambda task: _weighted_rows(*task), tasks)
        sums, cells, sides = (np.concatenate(each) for each in zip(*parts, strict=True))

        # Sort by cell, and add up the sums that the pieces have for one cell and side.
        order = np.lexsort((sides, cells))
        cells, sides = cells[order], sides[order]
        is_first = (sides == 0) | (np.diff(sides, prepend=0) != 0)
        is_first[run_starts(cells)] = True
        starts = np.flatnonzero(is_first)
        sums = summing_matrix(starts, np.ones(len(order))) @ sums[order]
        weights = sums[:, -2]
        means = sums / weights[:, None]
        design, offset = means[:, :-1] @ self.oracle.transform, means[:, :-1] @ self.oracle.shift
        return Rows(design, means[:, -1:], offset[:, None], weights, run_starts(cells[starts]))


def _weighted_rows(piece: Piece, kept: Array, is_over: Array) -> tuple[Array, Array, Array]:
    """Weighted sums of `[design, 1, target]`, with their cells and sides. A kept row has side 0."""
    rows = np.flatnonzero(kept)
    own = np.column_stack([to_dense(piece.design[rows]), np.ones(len(rows)), piece.target[rows]])
    sums = [own * piece.weights[rows, None]]
    cells = [per_run(piece.cells, piece.starts, len(kept))[rows]]
    sides = [np.zeros(len(rows), int)]
    for side, members in ((1, is_over), (-1, ~is_over)):
        weights = piece.weights * (members & ~kept)
        targets = np.add.reduceat(weights * piece.target, piece.starts)
        of_runs = np.column_stack([piece.gradients(weights), targets])
        has_rows = of_runs[:, -2] > 0
        sums.append(of_runs[has_rows])
        cells.append(piece.cells[has_rows])
        sides.append(np.full(has_rows.sum(), side))
    return np.vstack(sums), np.concatenate(cells), np.concatenate(sides)
