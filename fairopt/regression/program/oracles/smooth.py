"""Second-order passes over the rows, for a smooth loss such as the logistic."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fairopt.data.runs import per_run
from fairopt.data.types import Array
from fairopt.model.losses import RowSum
from fairopt.regression.program.oracles.rows import Piece, RowOracle, weighted_gram
from fairopt.regression.program.terms import Measured, merge_runs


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
