"""Atoms for losses that need the rows: one pass over the partitions for each point."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fairopt.core.losses import Loss
from fairopt.data.block import Block
from fairopt.data.sources.partitions import Partitions
from fairopt.data.threads import parallel_map
from fairopt.data.types import Array, Key, Matrix
from fairopt.regression.program.oracles.factors import Atoms, Rows, cell_reach, run_sums
from fairopt.regression.program.preconditioner import Frame
from fairopt.regression.program.terms import Measured, Terms, merge_runs

PIECE = 2**19  # numbers in a piece, so that its second product finds it in cache
ILL_CONDITIONED = 1e4  # from here on the rows are whitened, so that cuts agree to rounding


class Piece(NamedTuple):
    """Shifted rows, sorted by cell, with their residuals at the frame's centre."""

    design: Matrix
    e: Array
    weights: Array
    cells: Array
    starts: Array


class Recipe(NamedTuple):
    """What a worker needs to know of a frame to make pieces."""

    cells: dict[Key, int]
    origin: Array
    coef: Array
    level: float
    sigma: float
    whiten: Array | None


def make_pieces(recipe: Recipe, block: Block) -> list[Piece]:
    rows, owners = block.sorted_rows(recipe.cells)
    step = max(PIECE // block.row_size, 256)

    def make(start: int) -> Piece:
        part, cells = rows[start : start + step], owners[start : start + step]
        X, Y = block.take(part, recipe.origin)
        e = (Y[:, 0] - X @ recipe.coef - recipe.level) / recipe.sigma
        starts = np.flatnonzero(np.diff(cells, prepend=-1))
        design = X if recipe.whiten is None else X @ recipe.whiten
        return Piece(design, e, block.weights_of(part), cells[starts], starts)

    return parallel_map(make, range(0, len(rows), step))


def measure_piece(loss: Loss, coef: Array, level: float, piece: Piece) -> tuple[Array, Measured]:
    """The runs' losses, and minus their slopes in (coef, level)."""
    r = piece.e - piece.design @ coef
    r -= level
    values, pull = loss.measure(r, piece.weights, piece.starts)
    sums = run_sums(pull, piece.design, piece.starts), np.add.reduceat(pull, piece.starts)
    return piece.cells, Measured(values, np.column_stack(sums))


@dataclass(frozen=True, eq=False)
class Passes(Atoms):
    """A piece's residuals are `e - [design, 1] @ (shift + transform @ point)`."""

    frame: Frame
    loss: Loss
    pieces: Partitions[Piece]
    transform: Array
    shift: Array

    @classmethod
    def of(cls, frame: Frame, loss: Loss, rows: Partitions[Block], is_sparse: bool) -> Passes:
        whiten = frame.condition > ILL_CONDITIONED and not is_sparse
        recipe = Recipe(
            frame.scatter.moments.index,
            frame.scatter.origin,
            frame.coef[:, 0],
            float(frame.level[0]),
            frame.sigma,
            frame.basis if whiten else None,
        )
        transform = np.vstack([np.eye(frame.shape[0]) if whiten else frame.basis, frame.lift])
        pieces = rows.map(partial(make_pieces, recipe))
        return cls(frame, loss, pieces, transform, np.zeros(len(transform)))

    @property
    def numbers(self) -> int:
        return int(self.frame.scatter.moments.counts.sum()) * len(self.transform)

    def measure(self, point: Array) -> Measured:
        model = self.shift + self.transform @ point
        _, (values, pulls) = self.pieces.fold(
            partial(measure_piece, self.loss, model[:-1], model[-1]),
            partial(merge_runs, power=self.loss.power),
        )
        return Measured(values, -pulls @ self.transform)

    def reach(self, terms: Terms, value: float) -> float:
        return cell_reach(self.frame, self.loss, terms, value)

    def within(self, base: Array, directions: Array) -> Passes:
        shift = self.shift + self.transform @ base
        return replace(self, transform=self.transform @ directions, shift=shift)

    def rows(self) -> Rows:
        pieces = self.pieces.local()
        both = np.column_stack([self.transform, self.shift])
        image = np.vstack([piece.design @ both[:-1] + both[-1] for piece in pieces])
        owners = np.concatenate(
            [np.repeat(p.cells, np.diff(p.starts, append=len(p.e))) for p in pieces]
        )
        order = np.argsort(owners, kind="stable")
        e = np.concatenate([piece.e for piece in pieces]) - image[:, -1]
        weights = np.concatenate([piece.weights for piece in pieces])
        starts = np.flatnonzero(np.diff(owners[order], prepend=-1))
        return Rows(image[order, :-1], e[order, None], weights[order], starts)
