"""The ordinary, weighted fit behind a bound, and the units in which a solver is given it.

    minimise  loss(y, X @ coef + intercept; w) + ridge * |coef|² + lasso * |coef|₁
    subject to  low <= coef <= high

A model is one (1 + features, targets) array, whose first row is the intercept.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fairopt.analysis.verify.rows import check_size, dense
from fairopt.analysis.verify.tolerances import ROUNDING
from fairopt.data.types import EPS, Array, Matrix

#: A combination of columns that is this small beside their entries is rounding error. Fitting it
#: would be fitting the last digits of the data.
NULL_DIRECTION = 20 * EPS
#: With more features than this, a lasso or bounds stay sparse only if the axes are not turned.
MOST_FEATURES_TO_TURN = 150


class Rules(NamedTuple):
    """The models that are allowed, and their penalty. `low` and `high` broadcast to `coef`."""

    intercept: bool
    ridge: float = 0.0
    lasso: float = 0.0
    low: Any = -np.inf
    high: Any = np.inf

    @property
    def smooth(self) -> bool:
        """Whether there is no lasso and no bound, so that linear algebra suffices."""
        return not (self.lasso or np.isfinite(self.low).any() or np.isfinite(self.high).any())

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

    def axes(self, w: Array, value: float) -> Axes:
        """Variables z in which a step of length one changes the objective by about `value`."""
        X, rules = dense(self.X), self.rules
        share = w / w.sum()
        unit = self.loss.residual_for(value / self.loss.size(self.w))
        centre = share @ X * rules.intercept
        X = X - centre
        spread = np.sqrt(np.einsum("i,ij,ij->j", share, X, X))
        grain = NULL_DIRECTION * np.hypot(spread, centre)

        # How far each coefficient can move before its penalty or its bounds stop it.
        with np.errstate(divide="ignore"):
            reach = min(np.sqrt(value / np.float64(rules.ridge)), value / np.float64(rules.lasso))
        width = np.broadcast_to(rules.high - rules.low, (len(centre), self.y.shape[1])).max(axis=1)
        stiffness = unit / np.minimum(reach, np.where(width > 0, width, np.inf))

        if rules.smooth or len(centre) <= MOST_FEATURES_TO_TURN:
            turn, visible = _whitening(np.sqrt(share)[:, None] * X, stiffness, grain, rules.smooth)
        else:
            lengths = np.hypot(spread, stiffness)
            turn, visible = np.diag(1 / np.where(lengths > grain, lengths, 1.0)), spread > grain
        Z = (X @ turn) * visible
        to_model = np.vstack([-centre @ turn, turn])
        if rules.intercept:
            Z = np.column_stack([np.ones(len(Z)), Z])
            to_model = np.column_stack([np.eye(len(to_model), 1), to_model])
        return Axes(Z, unit * to_model, unit)


class Axes(NamedTuple):
    """A step z adds `to_model @ z` to the model, and `unit * Z @ z` to the predictions."""

    Z: Array
    to_model: Array
    unit: float


def _whitening(A: Array, stiffness: Array, grain: Array, drop_null: bool) -> tuple[Array, Array]:
    """Directions that make A and the penalty orthonormal, and which are more than rounding."""
    check_size(A.shape[1], 10 * A.shape[1])  # the decomposition holds several square arrays
    stacked = np.vstack([np.linalg.qr(A, mode="r"), np.diag(stiffness)])
    lengths = np.maximum(np.linalg.norm(stacked, axis=0), grain)
    lengths[lengths == 0] = 1.0
    stacked[:, np.linalg.norm(stacked, axis=0) <= grain] = 0.0
    _, sizes, directions = np.linalg.svd(stacked / lengths, full_matrices=False)
    turn = directions.T / lengths[:, None]
    visible = sizes > np.maximum(grain @ abs(turn), NULL_DIRECTION)
    turn /= np.where(visible, sizes, 1.0)
    return (turn[:, visible], visible[visible]) if drop_null else (turn, visible)
