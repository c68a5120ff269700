"""The ordinary, weighted fit behind a bound.

    minimise  loss(y, X @ coef + intercept; w) + ridge * |coef|² + lasso * |coef|₁
    subject to  low <= coef <= high

A model is one (1 + features, targets) array, whose first row is the intercept.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fairopt.data.types import Array, Matrix
from fairopt.verification.tolerances import ROUNDING, SOLVER_TOL

LEAST_CURVATURE = 1e-14  # in place of zero, so that every row stays in Newton's equations


class Rules(NamedTuple):
    """The models that are allowed, and their penalty. `low` and `high` broadcast to `coef`."""

    intercept: bool
    ridge: float = 0.0
    lasso: float = 0.0
    low: Any = -np.inf
    high: Any = np.inf

    @property
    def bounded(self) -> bool:
        """Whether any coefficient has a bound."""
        return bool(np.isfinite(self.low).any() or np.isfinite(self.high).any())

    @property
    def smooth(self) -> bool:
        """Whether there is no lasso and no bound, so that linear algebra suffices."""
        return not (self.lasso or self.bounded)

    def penalty(self, model: Array) -> float:
        """The ridge and lasso terms."""
        return float(self.ridge * np.sum(model[1:] ** 2) + self.lasso * np.sum(abs(model[1:])))

    def nearest(self, model: Array) -> Array:
        """The nearest model that is allowed."""
        return np.vstack([model[:1] * self.intercept, np.clip(model[1:], self.low, self.high)])


def predictions(X: Matrix, model: Array) -> Array:
    """One column for each target."""
    return X @ model[1:] + model[0]


def blur(X: Matrix, y: Array, model: Array) -> float:
    """The most that rounding can move a residual."""
    terms = abs(X) @ abs(model[1:]) + abs(model[0]) + abs(y)
    return ROUNDING * float(terms.max())


@dataclass(frozen=True, eq=False)
class WeightedFit:
    """The problem above, on rows of positive weight `w`."""

    X: Matrix
    y: Array
    w: Array
    loss: Any
    rules: Rules

    def value(self, model: Array) -> float:
        """The objective."""
        f = predictions(self.X, model)
        return self.loss.total(self.y, f, self.w) + self.rules.penalty(model)

    def error(self, model: Array) -> float:
        """The rounding error of `value`."""
        f = predictions(self.X, model)
        return self.loss.error(self.y, f, self.w, blur(self.X, self.y, model))

    def derivatives(self, f: Array) -> tuple[Array, Array]:
        """Each row's slope and curvature at the predictions f."""
        curvature = np.maximum(self.loss.curvature(self.y, f), LEAST_CURVATURE)
        return self.loss.slope(self.y, f), curvature

    def has_tangents(self, slope: Array, value: float) -> bool:
        """Whether the loss has tangents with these slopes, but for a negligible part of `value`."""
        excess = self.w @ self.loss.excess(self.y, slope).sum(axis=1)
        return bool(excess * self.loss.residual_for(value / self.w.sum()) <= SOLVER_TOL * value)
