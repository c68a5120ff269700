"""The losses, written out again from their definitions.

Throughout, `y` is the target, `f` the prediction (for the logistic loss, the log-odds), and `w`
the rows' weights. `y` and `f` are (rows, targets).
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import entr, expit

from fairopt.data.types import Array
from fairopt.verification.tolerances import LEAST_LOG_LOSS

ONE_RUN = np.zeros(1, int)  # tells a user's loss to measure all its rows together


class RowLoss:
    """A weighted sum over rows of a convex function `each(y, f)`.

    Each has a `slope` in f. For Newton's method, a smooth loss has a `curvature`, and the height
    at f of its `tangent` with a given slope. For cvxpy, a loss with straight parts has an `atom`.
    """

    has_curvature = has_atom = False
    sums_rows = True
    each: Any
    slope: Any
    curvature: Any
    tangent: Any
    atom: Any

    def total(self, y: Array, f: Array, w: Array) -> float:
        """The loss of these rows."""
        return float(w @ self.each(y, f).sum(axis=1))

    def size(self, w: Array) -> float:
        """What divides `total` into a mean."""
        return float(w.sum())

    def error(self, y: Array, f: Array, w: Array, blur: float) -> float:
        """The most that `total` can change if each prediction moves by `blur`."""
        steepest = np.maximum(abs(self.slope(y, f - blur)), abs(self.slope(y, f + blur)))
        return blur * float(w @ steepest.sum(axis=1))

    def excess(self, y: Array, slope: Array) -> Array:
        """How far each slope is outside the range of the loss's own slopes."""
        return abs(slope - np.clip(slope, self.slope(y, -np.inf), self.slope(y, np.inf)))

    def expression(self, cp: Any, r: Any, w: Array, unit: float) -> Any:
        """`total` in cvxpy, for the residuals `unit * r`."""
        return cp.sum(w @ self.atom(cp, r, unit))

    def residual_for(self, mean_loss: float) -> float:
        """Roughly the residual that has this loss. It only sets the solver's units."""
        return 1.0


class Squared(RowLoss):
    """(y - f)²."""

    has_curvature = True

    def each(self, y: Array, f: Array) -> Array:
        return (y - f) ** 2

    def slope(self, y: Array, f: Array) -> Array:
        return 2 * (f - y)

    def curvature(self, y: Array, f: Array) -> Array:
        return np.full(len(y), 2.0)

    def tangent(self, y: Array, f: Array, slope: Array) -> Array:
        return slope * (f - y) - slope**2 / 4

    def residual_for(self, mean_loss: float) -> float:
        return float(np.sqrt(mean_loss))


@dataclass
class Pinball(RowLoss):
    """`under * r` for a residual r = y - f above zero, and `over * |r|` below."""

    under: float
    over: float
    has_atom = True

    def each(self, y: Array, f: Array) -> Array:
        return np.maximum(self.under * (y - f), self.over * (f - y))

    def slope(self, y: Array, f: Array) -> Array:
        return np.where(f > y, self.over, -self.under)

    def atom(self, cp: Any, r: Any, unit: float) -> Any:
        return unit * cp.maximum(self.under * r, -self.over * r)

    def residual_for(self, mean_loss: float) -> float:
        return mean_loss


@dataclass
class Huber(RowLoss):
    """r² / 2 for a residual within `delta`, and `delta * (|r| - delta / 2)` beyond."""

    delta: float
    has_curvature = has_atom = True

    def each(self, y: Array, f: Array) -> Array:
        return self.tangent(y, f, self.slope(y, f))

    def slope(self, y: Array, f: Array) -> Array:
        return np.clip(f - y, -self.delta, self.delta)

    def curvature(self, y: Array, f: Array) -> Array:
        return 1.0 * (abs(y - f)[:, 0] <= self.delta)

    def tangent(self, y: Array, f: Array, slope: Array) -> Array:
        return slope * (f - y) - slope**2 / 2

    def atom(self, cp: Any, r: Any, unit: float) -> Any:
        return unit**2 / 2 * cp.huber(r, self.delta / unit)

    def residual_for(self, mean_loss: float) -> float:
        return max(float(np.sqrt(mean_loss)), mean_loss / self.delta)


class Logistic(RowLoss):
    """log(1 + exp(f)) - y f, for y in {0, 1}."""

    has_curvature = True

    def each(self, y: Array, f: Array) -> Array:
        return np.logaddexp(0, (1 - 2 * y) * f)

    def slope(self, y: Array, f: Array) -> Array:
        return (1 - 2 * y) * expit((1 - 2 * y) * f)

    def curvature(self, y: Array, f: Array) -> Array:
        return (expit(f) * expit(-f))[:, 0]

    def error(self, y: Array, f: Array, w: Array, blur: float) -> float:
        return super().error(y, f, w, blur) + LEAST_LOG_LOSS * self.size(w)

    def tangent(self, y: Array, f: Array, slope: Array) -> Array:
        wrong = np.clip((1 - 2 * y) * slope, 0, 1)  # the probability given to the other class
        return slope * f + entr(wrong) + entr(1 - wrong)


@dataclass
class PNorm:
    """(Σ w |y - f|^p)^(1/p). With `terms`, a sum of multiples of that over sets of rows."""

    p: float
    terms: Sequence[tuple[float, Array | slice]] = ((1.0, slice(None)),)
    has_curvature = sums_rows = False
    has_atom = True

    def total(self, y: Array, f: Array, w: Array) -> float:
        scaled = abs(y - f)[:, 0] * w ** (1 / self.p)
        peak = scaled.max() or 1.0  # keeps high powers finite
        norms = (c * np.linalg.norm(scaled[rows] / peak, self.p) for c, rows in self.terms)
        return float(peak * sum(norms))

    def size(self, w: Array) -> float:
        return self.total(np.ones((len(w), 1)), np.zeros((len(w), 1)), w)

    def error(self, y: Array, f: Array, w: Array, blur: float) -> float:
        return blur * self.size(w)

    def expression(self, cp: Any, r: Any, w: Array, unit: float) -> Any:
        scaled = cp.multiply(w ** (1 / self.p), r[:, 0])
        norms = (c * cp.pnorm(scaled[rows], self.p, approx=self.p == 2) for c, rows in self.terms)
        return unit * sum(norms)

    def residual_for(self, mean_loss: float) -> float:
        return mean_loss


@dataclass
class UsersLoss:
    """A user's own `Loss` or `Norm`. It can be measured, but not minimised."""

    loss: Any
    has_curvature = has_atom = False
    sums_rows = False

    def total(self, y: Array, f: Array, w: Array) -> float:
        return float(self.loss.measure(y[:, 0], f[:, 0], w, ONE_RUN)[0][0])

    def size(self, w: Array) -> float:
        return float(self.loss.divisors(w, ONE_RUN)[0])

    def error(self, y: Array, f: Array, w: Array, blur: float) -> float:
        farther = f + np.copysign(blur, f - y)
        return 2 * abs(self.total(y, farther, w) - self.total(y, f, w))


def loss_named(name: str) -> Any:
    """The built-in loss of this name, or None."""
    with suppress(ValueError):
        match name.split(":"):
            case ["squared"]:
                return Squared()
            case ["absolute"]:
                return Pinball(1.0, 1.0)
            case ["quantile", q] if 0 < float(q) < 1:
                return Pinball(float(q), 1 - float(q))
            case ["huber", delta] if float(delta) > 0:
                return Huber(float(delta))
            case ["logistic"]:
                return Logistic()
            case ["max"]:
                return PNorm(np.inf)
            case ["lp", p] if float(p) >= 1:
                return PNorm(float(p))
    return None
