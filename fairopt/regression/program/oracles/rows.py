"""Losses that need the rows: one pass over the partitions for each point.

A smooth loss, such as the logistic, also has second-order passes: `expand` and `minorant`.

A user's norm does not split over cells, so for it each group, and all rows, acts as one cell.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData, local_block, rows_of
from fairopt.data.runs import ONE_RUN, per_run, run_products, run_starts
from fairopt.data.sentinels import sentinel_columns
from fairopt.data.sources import Partitions
from fairopt.data.threads import parallel_map
from fairopt.data.types import Array, Key, Matrix
from fairopt.errors import InputError
from fairopt.model.losses import Loss, RowSum
from fairopt.regression.program.oracles import LossOracle, Rows
from fairopt.regression.program.preconditioner import Preconditioner
from fairopt.regression.program.terms import Measured, Terms, merge_runs

#: A piece has about this many numbers, so that its second product finds it in cache.
PIECE_SIZE = 2**19
MIN_PIECE_ROWS = 256
#: Beyond this condition number the stored rows are whitened, so that slopes cancel to rounding.
#: Below it, whitening the point instead saves a large product.
MAX_CONDITION = 1e3
#: Whitening makes sparse rows dense, so it is done only up to this many numbers.
MAX_DENSIFIED = 10_000_000

#: Along a unit direction whose predictions have a mean square below this, only the prior acts.
NULL_MEAN_SQUARE = 1e-14
#: Stands in for a zero singular value, so that the radius stays finite.
LEAST_SINGULAR_VALUE = 1e-100


class Piece(NamedTuple):
    """Some shifted rows, sorted by cell. A model is (coefficients of `design`, intercept)."""

    design: Matrix
    #: The residual at the centre, or the target in its `Units` for a loss not of the residual.
    target: Array
    weights: Array
    #: Each run's cell, and its first row.
    cells: Array
    starts: Array

    def predict(self, model: Array) -> Array:
        prediction = self.design @ model[:-1]
        prediction += model[-1]
        return prediction

    def gradients(self, slopes: Array) -> Array:
        """Each run's gradient in the model, from the slopes in the rows' predictions."""
        in_coefficients = run_products(slopes, self.design, self.starts)
        return np.column_stack([in_coefficients, np.add.reduceat(slopes, self.starts)])


class PieceRecipe(NamedTuple):
    """What a worker needs to know of a preconditioner to make pieces."""

    cells: dict[Key, int]
    origin: Array
    coef: Array
    intercept: float
    target_unit: float
    whitening: Array | None

    def cut(self, block: Block) -> list[Piece]:
        rows, owners = block.sorted_rows(self.cells)
        height = max(PIECE_SIZE // block.row_size, MIN_PIECE_ROWS)

        def make(first: int) -> Piece:
            chosen = slice(first, first + height)
            X, Y = block.take(rows[chosen], self.origin)
            target = (Y[:, 0] - X @ self.coef - self.intercept) / self.target_unit
            design = X if self.whitening is None else X @ self.whitening
            starts = run_starts(owners[chosen])
            weights = block.weights_of(rows[chosen])
            return Piece(design, target, weights, owners[chosen][starts], starts)

        return parallel_map(make, range(0, len(rows), height))


@dataclass(frozen=True, eq=False)
class RowOracle(LossOracle):
    """A point stands for the pieces' model `shift + transform @ point`."""

    pieces: Partitions[Piece]
    transform: Array
    shift: Array
    sparse_pieces: bool
    #: The rows as the user gave them.
    blocks: Partitions[Block]
    #: For `expand`, which is asked about one point for a step and for a bound.
    latest_expansion: dict[bytes, Any] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls, preconditioner: Preconditioner, loss: Loss, rows: Partitions[Block], is_sparse: bool
    ) -> RowOracle:
        scatter, basis = preconditioner.scatter, preconditioner.basis
        may_be_dense = not is_sparse or scatter.moments.counts.sum() * len(basis) <= MAX_DENSIFIED
        whiten = may_be_dense and preconditioner.condition > MAX_CONDITION
        # The centre's prediction is taken off the target if the loss allows, or else is in `shift`.
        intercept, units = float(preconditioner.intercept[0]), scatter.units
        recipe = PieceRecipe(
            cells=scatter.moments.index,
            origin=scatter.origin,
            coef=preconditioner.coef[:, 0],
            intercept=intercept if loss.of_residual else 0.0,
            target_unit=preconditioner.sigma * units.target,
            whitening=basis if whiten else None,
        )
        transform = np.vstack([np.eye(basis.shape[1]) if whiten else basis, preconditioner.lift])
        shift = np.zeros(len(transform))
        shift[-1] = intercept - recipe.intercept - units.score
        pieces = rows.map(recipe.cut)
        return cls(preconditioner, loss, pieces, transform, shift, is_sparse and not whiten, rows)

    @property
    def pass_size(self) -> int:
        return int(self.preconditioner.scatter.moments.counts.sum()) * len(self.transform)

    @property
    def why_not_local(self) -> str | None:
        return self.pieces.why_not_local

    @property
    def is_sparse(self) -> bool:
        return self.sparse_pieces

    @cached_property
    def sentinel_columns(self) -> Array:
        variances = self.preconditioner.scatter.moments.variances
        return sentinel_columns(self.blocks, np.sqrt(variances[: len(self.preconditioner.coef)]))

    def model(self, point: Array) -> Array:
        return self.shift + self.transform @ point

    def measure(self, point: Array) -> Measured:
        _, cells = self.pieces.fold(
            partial(_measure_piece, self.loss, self.model(point)),
            partial(merge_runs, power=self.loss.power),
        )
        return Measured(cells.values, cells.slopes @ self.transform)

    def within(self, base: Array, directions: Array) -> Self:
        return replace(self, transform=self.transform @ directions, shift=self.model(base))

    def rows(self) -> Rows:
        pieces = self.pieces.local()
        owners = np.concatenate([per_run(p.cells, p.starts, len(p.target)) for p in pieces])
        order = np.argsort(owners, kind="stable")

        def gather(parts: list[Array]) -> Array:
            return np.concatenate(parts)[order]

        return Rows(
            design=gather([piece.predict(self.transform) for piece in pieces]),
            target=gather([piece.target for piece in pieces])[:, None],
            offset=gather([piece.predict(self.shift) for piece in pieces])[:, None],
            weights=gather([piece.weights for piece in pieces]),
            starts=run_starts(owners[order]),
        )


def weighted_gram(design: Matrix, weights: Array) -> Array:
    """The Gram matrix of `[design, 1]` under non-negative row weights."""
    width = design.shape[1]
    roots = np.sqrt(weights)
    scaled = design * roots[:, None]
    product = scaled.T @ scaled
    gram = np.empty((width + 1, width + 1))
    gram[:width, :width] = product.toarray() if sparse.issparse(product) else product
    gram[width, :width] = gram[:width, width] = roots @ scaled
    gram[width, width] = weights.sum()
    return gram


def _measure_piece(loss: Loss, model: Array, piece: Piece) -> tuple[Array, Measured]:
    losses, slopes = loss.measure(piece.target, piece.predict(model), piece.weights, piece.starts)
    return piece.cells, Measured(losses, piece.gradients(slopes))


@dataclass(frozen=True, eq=False)
class Expansion:
    """The cells' losses to second order about a point: convex quadratics, like `FactorOracle`'s."""

    point: Array
    values: Array
    slopes: Array
    hessians: Array
    n_targets = 1

    def measure(self, point: Array) -> Measured:
        step = point - self.point
        change_of_slopes = self.hessians @ step
        values = self.values + (self.slopes + change_of_slopes / 2) @ step
        return Measured(values, self.slopes + change_of_slopes)

    def hessian(self, cell_weights: Array) -> Array:
        """The Hessian of a weighted sum of the losses."""
        return np.tensordot(cell_weights, self.hessians, 1)

    def second_order(self, step: Array) -> Array:
        """What a step adds to each loss beyond its linear part."""
        return self.hessians @ step @ step / 2

    def damped(self, curvatures: Array) -> Expansion:
        """The expansion with this much more curvature in each cell, in every direction."""
        identity = np.eye(len(self.point))
        return replace(self, hessians=self.hessians + curvatures[:, None, None] * identity)


class Minorant(NamedTuple):
    """An affine function below a weighted sum of the losses, by its value and slope at a point."""

    value: float
    slope: Array
    #: How the slope changes with the correction that `minorant` was given.
    hessian: Array


def expand(oracle: RowOracle, point: Array) -> Expansion:
    """One pass: each cell's loss, gradient and Hessian."""
    key = point.tobytes()
    if (known := oracle.latest_expansion.get(key)) is not None:
        return known
    _, cells = oracle.pieces.fold(
        partial(_expand_piece, _summand(oracle), oracle.model(point)),
        partial(merge_runs, power=1),
    )
    transform = oracle.transform
    width = len(transform)
    gradients, flat_hessians = np.hsplit(cells.slopes, [width])
    hessians = transform.T @ flat_hessians.reshape(-1, width, width) @ transform
    expansion = Expansion(point, cells.values, gradients @ transform, hessians)
    oracle.latest_expansion.clear()
    oracle.latest_expansion[key] = expansion
    return expansion


def minorant(oracle: RowOracle, point: Array, correction: Array, cell_weights: Array) -> Minorant:
    """One pass: a minorant whose slope is about that of the expansion at `point + correction`.

    Give each row the slope `u = loss' + loss'' * (Z @ correction)`, clipped to the slopes that its
    loss can have. By Fenchel's inequality, `loss(p) >= u * p - conjugate(u)` at every prediction p.
    """
    model, change = oracle.model(point), oracle.transform @ correction
    value, slope, hessian = oracle.pieces.fold(
        partial(_piece_minorant, _summand(oracle), model, change, cell_weights), _sum_minorants
    )
    transform = oracle.transform
    return Minorant(value, slope @ transform, transform.T @ hessian @ transform)


def _summand(oracle: RowOracle) -> RowSum:
    assert oracle.loss.summand is not None
    return oracle.loss.summand


def _expand_piece(loss: RowSum, model: Array, piece: Piece) -> tuple[Array, Measured]:
    """The runs' losses. Each run's gradient is followed by its flat Hessian, as both just add."""
    prediction = piece.predict(model)
    losses, slopes = loss.measure(piece.target, prediction, piece.weights, piece.starts)
    curvatures = piece.weights * loss.curvature(piece.target, prediction)
    ends = np.append(piece.starts[1:], len(prediction))
    hessians = [
        weighted_gram(piece.design[first:end], curvatures[first:end]).ravel()
        for first, end in zip(piece.starts, ends, strict=True)
    ]
    return piece.cells, Measured(losses, np.hstack([piece.gradients(slopes), hessians]))


def _piece_minorant(
    loss: RowSum, model: Array, change: Array, cell_weights: Array, piece: Piece
) -> Minorant:
    prediction = piece.predict(model)
    _, slopes = loss.pointwise(piece.target, prediction)
    curvatures = loss.curvature(piece.target, prediction)
    wanted = slopes + curvatures * piece.predict(change)
    duals = np.clip(wanted, *loss.slope_range(piece.target))

    weights = piece.weights * per_run(cell_weights[piece.cells], piece.starts, len(prediction))
    value = weights @ (duals * prediction - loss.conjugate(piece.target, duals))
    slope = piece.gradients(weights * duals).sum(axis=0)
    hessian = weighted_gram(piece.design, weights * curvatures * (duals == wanted))
    return Minorant(float(value), slope, hessian)


def _sum_minorants(minorants: Sequence[Minorant]) -> Minorant:
    values, slopes, hessians = zip(*minorants, strict=True)
    return Minorant(sum(values), np.sum(slopes, axis=0), np.sum(hessians, axis=0))


def row_lists(data: GroupedData) -> tuple[Block, list[Array]]:
    """The one block, and the rows of each group and then of all, in their original order."""
    block = local_block(data, "A user's norm, unlike a built-in loss,")
    if block.weights is not None and (block.weights % 1).any():
        raise InputError("With a user's norm a weight repeats a row, so it must be a whole number.")
    of_groups = [rows_of(data, block, group) for group in range(data.n_groups)]
    return block, [*of_groups, block.used_rows]


@dataclass(frozen=True, eq=False)
class NormOracle(LossOracle):
    """Each piece is one list of rows, and a point stands for its model `transform @ point`."""

    pieces: list[Piece]
    transform: Array
    #: The mean of Z.T @ Z.
    gram: Array
    _stretches: dict[bytes, float] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls, preconditioner: Preconditioner, loss: Loss, block: Block, lists: Sequence[Array]
    ) -> NormOracle:
        pieces = []
        for rows in lists:
            X, Y = block.take(rows, preconditioner.scatter.origin)
            residuals = Y - X @ preconditioner.coef - preconditioner.intercept
            target = residuals[:, 0] / preconditioner.sigma
            pieces.append(Piece(X, target, block.weights_of(rows), ONE_RUN, ONE_RUN))
        design, _, _ = preconditioner.factor_rows()
        gram = design.T @ design / preconditioner.scatter.moments.weights.sum()
        transform = np.vstack([preconditioner.basis, preconditioner.lift])
        return cls(preconditioner, loss, pieces, transform, gram)

    @property
    def pass_size(self) -> int:
        return sum(piece.design.size for piece in self.pieces)

    def measure(self, point: Array) -> Measured:
        return self._measure(self.pieces, point)

    def within(self, base: Array, directions: Array) -> Self:
        model = self.transform @ base
        return replace(
            self,
            pieces=[p._replace(target=p.target - p.predict(model)) for p in self.pieces],
            transform=self.transform @ directions,
            gram=directions.T @ self.gram @ directions,
        )

    def radius(self, terms: Terms, value: float) -> float:
        """Let N be the sum of the parts. Then `N(Z @ point) <= N(residuals) + N(target)`."""
        weights = terms.matrix.sum(axis=0)
        key = weights.tobytes()
        if key not in self._stretches:
            self._stretches[key] = self._stretch(weights)
        at_centre = weights @ self.measure(np.zeros(len(self.gram))).values
        return self._stretches[key] * float(terms.part_limits(value).sum() + at_centre)

    def _measure(self, pieces: Sequence[Piece], point: Array) -> Measured:
        model = self.transform @ point
        values, gradients = [], []
        for piece in pieces:
            norm, slopes = self.loss.measure(
                piece.target, piece.predict(model), piece.weights, piece.starts
            )
            values.append(norm)
            gradients.append(piece.gradients(slopes))
        return Measured(np.concatenate(values), np.vstack(gradients) @ self.transform)

    def _stretch(self, weights: Array) -> float:
        """c with `rms(Z @ point) <= c * N(Z @ point)`, for N this weighted sum of the norms.

        Any subgradient g of N has `|g @ point| <= N(Z @ point)`. Probing each time in a direction
        orthogonal to the subgradients so far gives a square matrix G of them, and
        `|G @ point| <= sqrt(size) * N(Z @ point)`.
        """
        mean_squares, vectors = np.linalg.eigh(self.gram)
        seen = mean_squares > NULL_MEAN_SQUARE
        if not seen.any():
            return 0.0
        whitened = vectors[:, seen] / np.sqrt(mean_squares[seen])
        untargeted = [piece._replace(target=0 * piece.target) for piece in self.pieces]
        unprobed = np.eye(whitened.shape[1])
        subgradients = []
        while unprobed.shape[1]:
            slopes = self._measure(untargeted, whitened @ unprobed[:, 0]).slopes
            subgradients.append(weights @ slopes @ whitened)
            rotation = np.linalg.qr((subgradients[-1] @ unprobed)[:, None], mode="complete").Q
            unprobed = unprobed @ rotation[:, 1:]
        least = np.linalg.svd(np.array(subgradients), compute_uv=False)[-1]
        return float(np.sqrt(len(subgradients)) / max(least, LEAST_SINGULAR_VALUE))
