"""Many small groups' own quantile regressions, by one interior-point method on stacked arrays.

Alone, a small fit spends nearly all its time in Python. Fits of about one size share that cost.
Each has a design Z with orthonormal columns and a target y that is orthogonal to them:

    minimise sum(above * over + below * under)  subject to  Z @ point - y = over - under,

with over and under non-negative. The rows' duals u lie in [-below, above].

The bound. For such u, the loss of any point is at least `u @ (Z @ point - y)`. That is `-u @ y`
once u is orthogonal to Z, so the last duals are projected, and shrunk back into their range.

The steps are those of `row_elimination.py` for a single term. Every array has the fits on
its first axis and the rows on its last. Rows of zeros pad the fits to one length.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass, fields

import numpy as np

from fairopt.data.arrays import to_dense
from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData, cells_of
from fairopt.data.threads import parallel_map
from fairopt.data.types import EPS, Array
from fairopt.model.losses import Loss
from fairopt.model.losses.residual import PiecewiseLinear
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
#: A step goes this share of the way to the boundary.
STEP_SHARE = 0.99995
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


def least_losses(
    X: Array, y: Array, weights: Array, intercept: bool, slopes: tuple[float, float], tol: float
) -> tuple[Array, Array]:
    """A loss that each fit reaches, and a lower bound on its least loss.

    X has the shape (fits, features, rows), and is overwritten. Padding has a weight of zero. The
    two results are within `tol` of each other, unless the fit stalled. They are infinity and zero
    for a fit that is nearly exact or has nearly dependent columns, which needs more care.
    """
    values, bounds = np.full(len(y), np.inf), np.zeros(len(y))
    Z, target, is_clear = _whiten(X, y, weights, intercept)
    fits = _Fits.begin(Z, target).select(is_clear)
    below, above = -slopes[0], slopes[1]
    for steps_left in reversed(range(MAX_ITER)):
        if not len(fits.places):
            break
        gaps = fits.step(below, above)
        is_done = (gaps <= tol * -_dot(fits.duals, fits.target)) | (steps_left == 0)
        if is_done.any():
            done, fits = fits.select(is_done), fits.select(~is_done)
            values[done.places], bounds[done.places] = done.certify(below, above)
    return values, bounds


@dataclass
class _Fits:
    """The fits that are still running, and their iterates."""

    places: Array
    #: Of shape (fits, columns, rows).
    Z: Array
    target: Array
    point: Array
    over: Array
    under: Array
    duals: Array

    @classmethod
    def begin(cls, Z: Array, target: Array) -> _Fits:
        margin = FIRST_SIDE * np.abs(target).mean(axis=1, keepdims=True)
        over, under = np.maximum(-target, 0) + margin, np.maximum(target, 0) + margin
        point = np.zeros(Z.shape[:2])
        return cls(np.arange(len(Z)), Z, target, point, over, under, np.zeros_like(target))

    def select(self, which: Array) -> _Fits:
        return _Fits(*(getattr(self, field.name)[which] for field in fields(self)))

    def step(self, below: float, above: float) -> Array:
        """Predict, correct and move. Returns the new duality gaps."""
        Z, over, under, duals = self.Z, self.over, self.under, self.duals
        # The partners of over and under, which rounding could bring to zero.
        of_over, of_under = (above + EPS) - duals, (below + EPS) + duals
        over_ratio, under_ratio = over / of_over, under / of_under
        stiffness = 1 / (over_ratio + under_ratio)
        hessians = (Z * stiffness[:, None]) @ Z.swapaxes(1, 2)
        diagonals = np.einsum("ijj->ij", hessians)
        diagonals += EPS * diagonals.sum(axis=1, keepdims=True)

        def attempt(to_over: Array, to_under: Array) -> tuple[Array, ...]:
            """The direction that changes over and under by so much, if the duals stay."""
            known = stiffness * (to_over - to_under)
            d_point = np.linalg.solve(hessians, Z @ (known - duals)[..., None])[..., 0]
            d_duals = stiffness * _predict(Z, d_point) - known
            d_over, d_under = to_over + over_ratio * d_duals, to_under - under_ratio * d_duals
            primal_length = _length(np.minimum(d_over / over, d_under / under))
            dual_length = _length(np.minimum(-d_duals / of_over, d_duals / of_under))
            return d_point, d_over, d_under, d_duals, primal_length, dual_length

        def gaps_after(over: Array, under: Array, change: Array) -> Array:
            return _dot(over, of_over - change) + _dot(under, of_under + change)

        gaps = _dot(over, of_over) + _dot(under, of_under)
        _, d_over, d_under, d_duals, length, dual_length = attempt(-over, -under)
        predicted = gaps_after(
            over + length * d_over, under + length * d_under, dual_length * d_duals
        )
        goal = ((predicted / gaps) ** 3 * gaps / (2 * over.shape[1]))[:, None]
        d_point, d_over, d_under, d_duals, length, dual_length = attempt(
            (goal + d_over * d_duals) / of_over - over,
            (goal - d_under * d_duals) / of_under - under,
        )
        d_duals *= dual_length
        self.point += length * d_point
        over += length * d_over
        under += length * d_under
        duals += d_duals
        return gaps_after(over, under, d_duals)

    def certify(self, below: float, above: float) -> tuple[Array, Array]:
        """The points' losses, and the duals' bounds."""
        errors = _predict(self.Z, self.point) - self.target
        duals = _orthogonal_part(self.Z, self.duals)
        excess = np.maximum(duals / above, -duals / below).max(axis=1, initial=1.0)
        losses = np.maximum(above * errors, -below * errors).sum(axis=1)
        return losses, -_dot(duals, self.target) / excess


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


def _length(relative_changes: Array) -> Array:
    """For each fit, a step of at most one that keeps its positive numbers positive."""
    return -STEP_SHARE / relative_changes.min(axis=1, keepdims=True, initial=-STEP_SHARE)


def _predict(Z: Array, points: Array) -> Array:
    return (points[:, None] @ Z)[:, 0]


def _orthogonal_part(Z: Array, vectors: Array) -> Array:
    return vectors - _predict(Z, (Z @ vectors[..., None])[..., 0])


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("...i,...i->...", left, right)
