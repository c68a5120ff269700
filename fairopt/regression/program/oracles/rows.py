"""Losses that need the rows: one pass over the partitions for each point."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from fairopt.data.block import Block
from fairopt.data.runs import per_run, run_products, run_starts
from fairopt.data.sentinels import sentinel_columns
from fairopt.data.sources.partitions import Partitions
from fairopt.data.threads import parallel_map
from fairopt.data.types import Array, Key, Matrix
from fairopt.model.losses import Loss
from fairopt.regression.program.oracles.base import LossOracle, Rows
from fairopt.regression.program.preconditioner import Preconditioner
from fairopt.regression.program.terms import Measured, merge_runs

#: A piece has about this many numbers, so that its second product finds it in cache.
PIECE_SIZE = 2**19
MIN_PIECE_ROWS = 256
#: Beyond this condition number the stored rows are whitened, so that slopes cancel to rounding.
#: Below it, whitening the point instead saves a large product.
MAX_CONDITION = 1e3
#: Whitening makes sparse rows dense, so it is done only up to this many numbers.
MAX_DENSIFIED = 10_000_000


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
    #: For `smooth.expand`, which is asked about one point for a step and for a bound.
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
