"""Many small groups' own quantile regressions, by one interior-point method on stacked arrays.

Alone, a small fit spends nearly all its time in Python. Fits of about one size share that cost.
Each has a design Z with orthonormal columns and a target y that is orthogonal to them:

    minimise sum(above * over + below * under)  subject to  Z @ point - y = over - under,

with over and under non-negative. The rows' duals u lie in [-below, above].

The bound. For such u, the loss of any point is at least `u @ (Z @ point - y)`. That is `-u @ y`
once u is orthogonal to Z, so the last duals are projected, and shrunk back into their range.

The steps are those of `interior_point.py` for a single term. Every array has the fits on
its first axis and the rows on its last. Rows of zeros pad the fits to one length.
"""

from __future__ import annotations

import copy
import time
from collections.abc import Iterator

import numpy as np

from fairopt.data.arrays import to_dense
from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData, cells_of, group_counts
from fairopt.data.threads import parallel_map
from fairopt.data.types import EPS, Array
from fairopt.model.losses import Loss
from fairopt.model.losses.residual import PiecewiseLinear
from fairopt.optim.interior import Direction, NewtonSolve, PredictorCorrector
from fairopt.regression.program.preconditioner import NULL_SINGULAR_VALUE

#: A group is small if its design has no more numbers than this. A batch has about so many, which
#: stay in cache, and its longest group has at most twice the rows of its shortest.
SMALL_GROUP = 2**16
BATCH_SIZE = 2**18
#: Fewer groups than this gain nothing from being solved together.
LEAST_GROUPS = 8

#: A Gram matrix whitens accurately if its eigenvalues are zero or above this share of the largest.
LEAST_EIGENVALUE = 1e-6
#: A column's spread, or the residual, that is below this share of its size may be mostly rounding.
LEAST_SPREAD = 1e-6
MAX_ITER = 40
#: Both sides of each error begin this share of the mean error above zero.
FIRST_SIDE = 0.25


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
    counts = group_counts(data).astype(int)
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
        return batch, *_least_losses(X, y, weights, intercept, loss.slopes, tol)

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


def _least_losses(
    X: Array, y: Array, weights: Array, intercept: bool, slopes: tuple[float, float], tol: float
) -> tuple[Array, Array]:
    """A loss that each fit reaches, and a lower bound on its least loss.

    X has the shape (fits, features, rows), and is overwritten. Padding has a weight of zero. The
    two results are within `tol` of each other, unless the fit stalled. They are infinity and zero
    for a fit that is nearly exact or has nearly dependent columns, which needs more care.
    """
    values, bounds = np.full(len(y), np.inf), np.zeros(len(y))
    Z, target, is_clear = _whiten(X, y, weights, intercept)
    fits = _Fits(Z, target, below=-slopes[0], above=slopes[1]).select(is_clear)
    for steps_left in reversed(range(MAX_ITER)):
        if not len(fits.places):
            break
        fits.step()
        is_done = (fits.duality_gap <= tol * -_dot(fits.row_duals, fits.target)) | (steps_left == 0)
        if is_done.any():
            done, fits = fits.select(is_done), fits.select(~is_done)
            values[done.places], bounds[done.places] = done.certify()
    return values, bounds


class _Fits(PredictorCorrector):
    """The fits that are still running. `primal` stacks (over, under), and `dual` their partners."""

    is_linear = True
    step_share = 0.99995

    def __init__(self, Z: Array, target: Array, below: float, above: float) -> None:
        """Z has the shape (fits, columns, rows)."""
        self.Z, self.target, self.below, self.above = Z, target, below, above
        self.places, self.point = np.arange(len(Z)), np.zeros(Z.shape[:2])
        margin = FIRST_SIDE * np.abs(target).mean(axis=1, keepdims=True)
        self.primal = np.maximum(np.hstack([-target, target]), 0) + margin
        self.dual = np.ones_like(self.primal) * np.repeat([above, below], target.shape[1])

    @property
    def row_duals(self) -> Array:
        return self.above - self.dual[:, : self.target.shape[1]]

    def select(self, which: Array) -> _Fits:
        other = copy.copy(self)
        for name in ("places", "Z", "target", "point", "primal", "dual"):
            setattr(other, name, getattr(self, name)[which])
        return other

    def certify(self) -> tuple[Array, Array]:
        """The points' losses, and the duals' bounds."""
        errors = _predict(self.Z, self.point) - self.target
        duals = _orthogonal_part(self.Z, self.row_duals)
        excess = np.maximum(duals / self.above, -duals / self.below).max(axis=1, initial=1.0)
        losses = np.maximum(self.above * errors, -self.below * errors).sum(axis=1)
        return losses, -_dot(duals, self.target) / excess

    def _factor(self) -> NewtonSolve:
        Z, row_duals, ratios = self.Z, self.row_duals, self.primal / self.dual
        stiffness = 1 / np.add(*np.hsplit(ratios, 2))
        hessians = (Z * stiffness[:, None]) @ Z.swapaxes(1, 2)
        diagonals = np.einsum("ijj->ij", hessians)
        diagonals += EPS * diagonals.sum(axis=1, keepdims=True)

        def solve(centring: Array, curvature: Array | float) -> Direction:
            wanted = centring / self.dual
            known = stiffness * np.subtract(*np.hsplit(wanted, 2))
            d_point = np.linalg.solve(hessians, Z @ (known - row_duals)[..., None])[..., 0]
            d_row_duals = stiffness * _predict(Z, d_point) - known
            d_dual = np.hstack([-d_row_duals, d_row_duals])
            return Direction(wanted - ratios * d_dual, d_dual, (d_point,))

        return solve

    def _move(self, others: tuple[Array, ...], length: Array, dual_length: Array) -> None:
        (d_point,) = others
        self.point += length[:, None] * d_point


def _whiten(X: Array, y: Array, weights: Array, intercept: bool) -> tuple[Array, Array, Array]:
    """Z, the target, and whether they are accurate. Columns that change nothing become zero."""
    magnitudes = np.abs(X[..., 0]) * np.linalg.norm(weights, axis=1, keepdims=True)
    target_size = np.linalg.norm(weights * y, axis=1)
    if intercept:  # measuring from the first row makes a constant column exactly zero
        X -= X[..., :1].copy()
        X, y = np.concatenate([X, np.ones_like(y)[:, None]], axis=1), y - y[:, :1]
    X *= weights[:, None]  # the loss is homogeneous, so a weight is a factor of its row
    grams = X @ X.swapaxes(1, 2)
    norms = np.sqrt(np.einsum("ijj->ij", grams))
    spreads = norms[:, : magnitudes.shape[1]]
    is_clear = ((spreads == 0) | (spreads > LEAST_SPREAD * magnitudes)).all(axis=1)

    norms[norms == 0] = 1.0
    eigenvalues, vectors = np.linalg.eigh(grams / norms[:, None] / norms[..., None])
    Z = (vectors / norms[..., None]).swapaxes(1, 2) @ X
    lengths = np.sqrt(_dot(Z, Z))
    kept = eigenvalues > LEAST_EIGENVALUE * eigenvalues[:, -1:]
    is_clear &= (kept | (lengths <= NULL_SINGULAR_VALUE)).all(axis=1) & kept.any(axis=1)
    Z /= np.where(kept, lengths, np.inf)[..., None]

    target = _orthogonal_part(Z, _orthogonal_part(Z, weights * y))  # twice, for its last digits
    return Z, target, is_clear & (np.linalg.norm(target, axis=1) > LEAST_SPREAD * target_size)


def _predict(Z: Array, points: Array) -> Array:
    return (points[:, None] @ Z)[:, 0]


def _orthogonal_part(Z: Array, vectors: Array) -> Array:
    return vectors - _predict(Z, (Z @ vectors[..., None])[..., 0])


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("...i,...i->...", left, right)
