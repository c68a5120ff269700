"""The ordinary, weighted fit behind a bound.

    minimise  loss(y, X @ coef + intercept; w) + ridge * |coef|² + lasso * |coef|₁
    subject to  low <= coef <= high

A model is one (1 + features, targets) array, whose first row is the intercept.

The variables in which a solver is given a weighted fit.

A solver's accuracy is relative to its inputs. With columns of very different sizes, or far from
zero, it would stop short and call that optimal. So it gets uncorrelated columns of unit size. This
is a linear change of variables, and moves no minimum.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fairopt.data.types import EPS, Array, Matrix
from fairopt.verification.result import CannotCheck
from fairopt.verification.rows import dense
from fairopt.verification.tolerances import ROUNDING, SOLVER_TOL

LEAST_CURVATURE = 1e-14  # in place of zero, so that every row stays in Newton's equations


class Penalty(NamedTuple):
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

    def value(self, model: Array) -> float:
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
    rules: Penalty

    def value(self, model: Array) -> float:
        """The objective."""
        f = predictions(self.X, model)
        return self.loss.total(self.y, f, self.w) + self.rules.value(model)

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


#: A combination of columns that is this small beside their entries is rounding error. Fitting it
#: would be fitting the last digits of the data.
NULL_DIRECTION = 20 * EPS
#: With more features than this, a lasso or bounds stay sparse only if columns are merely rescaled.
MOST_FEATURES_TO_MIX = 150
#: A singular value decomposition holds ten square arrays at once. At this width they take 2 GB.
MOST_FEATURES = 5000


class Axes(NamedTuple):
    """A step z adds `to_model @ z` to the model, and `unit * Z @ z` to the predictions."""

    Z: Array
    to_model: Array
    unit: float


def axes_for(fit: WeightedFit, w: Array, value: float) -> Axes:
    """Variables in which, under row weights w, a unit step changes the objective by about value."""
    if (n_features := fit.X.shape[1]) > MOST_FEATURES:
        raise CannotCheck(f"it would take a matrix of {n_features:,} features by as many")
    X, rules = dense(fit.X), fit.rules
    share = w / w.sum()
    unit = fit.loss.residual_for(value / fit.loss.size(fit.w))
    centre = share @ X * rules.intercept
    X = X - centre
    spread = np.sqrt(np.einsum("i,ij,ij->j", share, X, X))
    grain = NULL_DIRECTION * np.hypot(spread, centre)  # each column's rounding error
    stiffness = unit / _reach(fit, value)

    if rules.smooth or len(centre) <= MOST_FEATURES_TO_MIX:
        mix, is_real = _uncorrelated(np.sqrt(share)[:, None] * X, stiffness, grain)
    else:
        lengths = np.hypot(spread, stiffness)
        mix, is_real = np.diag(1 / np.where(lengths > grain, lengths, 1.0)), spread > grain
    # A null direction changes no prediction, but it can help to meet bounds.
    kept = is_real if rules.smooth else slice(None)
    Z = X @ (mix * is_real)[:, kept]
    to_model = np.vstack([-centre @ mix, mix])[:, kept]
    if rules.intercept:
        Z = np.column_stack([np.ones(len(Z)), Z])
        to_model = np.column_stack([np.eye(len(to_model), 1), to_model])
    return Axes(Z, unit * to_model, unit)


def _reach(fit: WeightedFit, value: float) -> Array:
    """How far each feature's coefficient can move before its penalty or its bounds stop it."""
    rules = fit.rules
    by_ridge = np.sqrt(value / rules.ridge) if rules.ridge else np.inf
    by_lasso = value / rules.lasso if rules.lasso else np.inf
    width = np.broadcast_to(rules.high - rules.low, (fit.X.shape[1], fit.y.shape[1])).max(axis=1)
    return np.minimum(min(by_ridge, by_lasso), np.where(width > 0, width, np.inf))


def _uncorrelated(A: Array, stiffness: Array, grain: Array) -> tuple[Array, Array]:
    """Mixtures of columns that make [A; stiffness] orthonormal, and which of them are not null."""
    stacked = np.vstack([np.linalg.qr(A, mode="r"), np.diag(stiffness)])
    norms = np.linalg.norm(stacked, axis=0)
    is_constant = norms <= grain
    lengths = np.where(is_constant, np.where(grain > 0, grain / NULL_DIRECTION, 1.0), norms)
    _, sizes, directions = np.linalg.svd(stacked * ~is_constant / lengths, full_matrices=False)
    mix = directions.T / lengths[:, None]
    is_real = sizes > np.maximum(grain @ abs(mix), NULL_DIRECTION)
    return mix / np.where(is_real, sizes, 1.0), is_real
