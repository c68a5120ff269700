"""The own bests of many small groups, in batches of about one size.

Alone, a small fit spends nearly all its time in Python. `methods/small_fits.py` shares that cost.
"""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np

from fairopt.data.arrays import to_dense
from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData, cells_of
from fairopt.data.threads import parallel_map
from fairopt.data.types import Array
from fairopt.model.losses import Loss
from fairopt.model.losses.residual import PiecewiseLinear
from fairopt.regression.methods.small_fits import least_losses

#: A group is small if its design has no more numbers than this. A batch has about so many, which
#: stay in cache, and its longest group has at most twice the rows of its shortest.
SMALL_GROUP = 2**16
BATCH_SIZE = 2**18
#: Fewer groups than this gain nothing from being solved together.
LEAST_GROUPS = 8


def solve_together(
    data: GroupedData,
    loss: Loss,
    groups: Array,
    *,
    intercept: bool,
    features: bool,
    tol: float,
    deadline: float,
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield some of the groups, a raw loss that each can reach, and a lower bound on its least."""
    width = data.n_features * features + intercept
    if not isinstance(loss, PiecewiseLinear) or data.rows.why_not_local or not width:
        return
    counts = (data.membership @ data.moments.counts).astype(int)
    small = groups[(counts[groups] > width) & (counts[groups] * width <= SMALL_GROUP)]
    blocks = data.rows.local()
    if len(small) < LEAST_GROUPS or len(blocks) > 1:
        return
    block, keys = blocks[0], data.moments.keys

    def solve(batch: Array) -> tuple[Array, Array, Array]:
        if time.perf_counter() >= deadline:
            return batch[:0], np.zeros(0), np.zeros(0)
        rows = [block.cells[keys[cell]] for group in batch for cell in cells_of(data, group)]
        X, y, weights = _stacked(block, np.concatenate(rows), counts[batch], features)
        return batch, *least_losses(X, y, weights, intercept, loss.slopes, tol)

    yield from parallel_map(solve, list(_batches(small, counts, width)))


def _batches(groups: Array, counts: Array, width: int) -> Iterator[Array]:
    groups = groups[np.argsort(-counts[groups], kind="stable")]
    while len(groups):
        longest = counts[groups[0]]
        batch = groups[: BATCH_SIZE // (longest * width)]
        batch = batch[2 * counts[batch] >= longest]
        yield batch
        groups = groups[len(batch) :]


def _stacked(
    block: Block, rows: Array, counts: Array, features: bool
) -> tuple[Array, Array, Array]:
    """X, y and the weights of groups whose rows are listed in turn, padded to one length."""
    positions = np.arange(counts.max())
    is_real = positions < counts[:, None]
    padded = rows[(np.cumsum(counts) - counts)[:, None] + positions * is_real].ravel()
    X = to_dense(block.X[padded]) if features else np.zeros((len(padded), 0))
    X = np.ascontiguousarray(X.reshape(*is_real.shape, X.shape[1]).swapaxes(1, 2), float)
    y = block.Y[padded, 0].reshape(is_real.shape).astype(float)
    return X, y, block.weights_of(padded).reshape(is_real.shape) * is_real
