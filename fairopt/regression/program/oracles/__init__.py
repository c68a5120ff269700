"""Loss oracles: what a solver can ask about the losses of the cells, as functions of a point."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fairopt.data.types import Array
from fairopt.model.losses import Loss
from fairopt.regression.program.preconditioner import Preconditioner
from fairopt.regression.program.terms import Measured, Terms


class Rows(NamedTuple):
    """Rows in one place, sorted by cell. The predictions are `offset + design @ point`."""

    design: Array
    #: Of shape (rows, targets), like `offset`.
    target: Array
    offset: Array
    weights: Array
    starts: Array


@dataclass(frozen=True, eq=False)
class LossOracle(ABC):
    """The cells' losses, as convex functions of a flat point of the preconditioner's."""

    preconditioner: Preconditioner
    #: The loss in units of the preconditioner's sigma.
    loss: Loss

    @property
    @abstractmethod
    def pass_size(self) -> int:
        """About how many numbers a call of `measure` reads."""

    @property
    def why_not_local(self) -> str | None:
        """Why `rows` cannot be had, or None if it can."""
        return None

    @property
    def is_sparse(self) -> bool:
        """Whether `measure` works on sparse rows, which `rows` would make dense."""
        return False

    @property
    def sentinel_columns(self) -> Array:
        """Features whose detail is too fine to show in a slope. See `data/sentinels.py`."""
        return np.zeros(0, int)

    @abstractmethod
    def measure(self, point: Array) -> Measured:
        """Each cell's loss and a subgradient."""

    @abstractmethod
    def within(self, base: Array, directions: Array) -> Self:
        """The same losses as functions of z, at the point `base + directions @ z`."""

    def rows(self) -> Rows:
        """The rows themselves, for a solver that needs them all."""
        raise NotImplementedError

    def radius(self, terms: Terms, value: float) -> float:
        """A limit on the root mean square of `Z @ point`, for a feasible point of this value.

        The terms limit the loss of all rows, and that limits the mean size of the residuals r.
        With e for the centre's residuals, `Z @ point = e - r`, so the triangle inequality applies.

        Some losses limit only the mean of the absolute values. The root mean square of any vector
        is at most that times sqrt(total weight / lightest weight).

        A loss that is not a function of the residual gives no limit.
        """
        if not self.loss.of_residual:
            return math.inf
        scatter = self.preconditioner.scatter
        total_weight = scatter.moments.weights.sum()
        mean_loss = terms.total_limit(value) / total_weight ** (1 / self.loss.power)
        at_centre = scatter.error(self.preconditioner.coef) / self.preconditioner.sigma
        mean_size = float(self.loss.residual_limit(mean_loss)) + at_centre
        if self.loss.residual_order == 2:
            return mean_size
        return mean_size * float(np.sqrt(total_weight / scatter.moments.lightest))
