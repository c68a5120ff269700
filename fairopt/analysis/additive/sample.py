"""The rows on which an additive model's terms, ridges and weights are chosen."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fairopt.analysis.additive.ridges import Targets
from fairopt.data.arrays import to_dense
from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData
from fairopt.data.types import Array, Key, Matrix
from fairopt.model.links import LOG
from fairopt.model.losses import Loss

#: More rows would change the choices little. The final fit has all rows.
SAMPLE_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Sample:
    """Some rows of each cell, in memory, weighted to stand for all. Small cells are whole.

    Attributes
    ----------
    block : the rows. Each cell has the total weight that it has in the data.
    targets : their targets and weights.
    positions : their positions in the data, if those are in memory.
    low, high : each feature's range over all of the data.
    """

    block: Block
    targets: Targets
    positions: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, data: GroupedData, loss: Loss, seed: int | None = 0) -> Sample:
        """Draw the rows, in one pass."""
        moments = data.moments
        shares = dict(zip(moments.keys, _shares(moments.counts).tolist(), strict=True))
        entropy = int(np.random.SeedSequence(seed).generate_state(1)[0])
        drawn = data.rows.fold(partial(_draw, shares, moments.index, entropy), _joined)

        inflation = (moments.weights / np.bincount(drawn.cells, drawn.weights))[drawn.cells]
        weights = inflation * drawn.weights
        # Whole weights from 1 up are repeated rows. Under a log link they are exposures.
        are_counts = loss.link is not LOG and drawn.weights.min() == 1
        are_counts = are_counts and not (drawn.weights % 1).any()
        counts = drawn.weights if are_counts else np.ones(len(weights))
        order = np.argsort(drawn.cells, kind="stable")
        by_cell = np.split(order, np.cumsum(np.bincount(drawn.cells))[:-1])
        cells = dict(zip(moments.keys, by_cell, strict=True))
        schema = replace(data.schema, sparse=sparse.issparse(drawn.X))
        block = Block(schema, drawn.X, drawn.y[:, None], weights, cells)
        targets = Targets(drawn.y, weights, counts, inflation)
        return cls(block, targets, drawn.positions, drawn.low.min(axis=0), drawn.high.max(axis=0))

    @property
    def X(self) -> Matrix:
        """The features."""
        return self.block.X


class Drawn(NamedTuple):
    """The rows drawn from some blocks. `low` and `high` have a row for each block."""

    X: Matrix
    y: Array
    weights: Array
    cells: Array
    positions: Array
    low: Array
    high: Array


def _shares(counts: Array) -> Array:
    """The share to draw of each cell, so that all cells that are not whole give equally many."""
    rising = np.sort(counts)
    left = SAMPLE_ROWS - (np.cumsum(rising) - rising)
    most = (left / np.arange(len(rising), 0, -1)).max()
    return np.minimum(most / counts, 1.0)


def _draw(
    shares: Mapping[Key, float], index: Mapping[Key, int], entropy: int, block: Block
) -> Drawn:
    present, _ = block.sorted_rows(index)
    rng = block.rng(entropy, present[:1])
    cell_of = np.full(len(block.Y), -1)
    for key, rows in block.cells.items():
        size = math.ceil(shares[key] * len(rows)) if len(rows) else 0
        if size:
            cell_of[rows if size == len(rows) else rng.choice(rows, size, False)] = index[key]
    rows = np.flatnonzero(cell_of >= 0)

    low = high = np.zeros((0, block.X.shape[1]))
    if len(present):
        X = block.X if len(present) == len(block.Y) else block.X[present]
        low, high = (to_dense(each).reshape(1, -1) * 1.0 for each in (X.min(0), X.max(0)))
    y = block.Y[rows, 0].astype(float)
    X = block.X[rows].astype(float, copy=False)
    return Drawn(X, y, block.weights_of(rows), cell_of[rows], rows, low, high)


def _joined(parts: Sequence[Drawn]) -> Drawn:
    matrices, *others = zip(*parts, strict=True)
    is_sparse = any(map(sparse.issparse, matrices))
    X = sparse.vstack([*map(sparse.csr_array, matrices)]) if is_sparse else np.vstack(matrices)
    return Drawn(X, *map(np.concatenate, others))
