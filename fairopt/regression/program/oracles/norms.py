"""A user's norm. It does not split over cells, so each group, and all rows, acts as one cell."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData, local_block, rows_of
from fairopt.data.runs import ONE_RUN
from fairopt.data.types import Array
from fairopt.errors import InputError
from fairopt.model.losses import Loss
from fairopt.regression.program.oracles import LossOracle
from fairopt.regression.program.oracles.rows import Piece
from fairopt.regression.program.preconditioner import Preconditioner
from fairopt.regression.program.terms import Measured, Terms

#: Along a unit direction whose predictions have a mean square below this, only the prior acts.
NULL_MEAN_SQUARE = 1e-14
#: Stands in for a zero singular value, so that the radius stays finite.
LEAST_SINGULAR_VALUE = 1e-100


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
