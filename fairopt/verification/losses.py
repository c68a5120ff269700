"""A twin of each loss, written out again from its definition.

Throughout, `y` is the target, `f` the score `X @ coef + intercept`, and `w` the rows' weights.
`y` and `f` are (rows, targets).
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import entr, expit, exprel, kl_div

from fairopt.data.types import Array
from fairopt.verification.tolerances import LEAST_DEVIANCE, LEAST_LOG_LOSS

ONE_RUN = np.zeros(1, int)  # tells a user's loss to measure all its rows together
LEAST_CURVATURE = 1e-14  # in place of zero, so that every row stays in Newton's equations


class Twin:
    """What every loss says of itself. Each has a `total`, its `error`, and the rows' `size`."""

    link = "identity"
    has_curvature = has_atom = sums_rows = False
    #: Whether some rows' loss falls towards zero for ever as their score runs off.
    has_asymptote = False
    #: A mean loss that counts as zero, where zero is approached and never reached.
    negligible = 0.0

    def takes(self, y: Array) -> bool:
        """Whether the loss is defined for these targets."""
        return True

    def target_size(self, y: Array) -> Array:
        """The size of what each score is held against, which adds to its rounding error."""
        return abs(y)


class RowTwin(Twin):
    """A weighted sum over rows of a convex function `each(y, f)`.

    Each has a `slope` in f. For Newton's method, a smooth loss has a `curvature`, and the height
    at f of a `tangent` with a given slope. For cvxpy, a loss with straight parts has an `atom`.
    """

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

    def error(self, y: Array, f: Array, w: Array, shift: float) -> float:
        """The most that `total` can change if each score moves by `shift`."""
        steepest = np.maximum(abs(self.slope(y, f - shift)), abs(self.slope(y, f + shift)))
        return shift * float(w @ steepest.sum(axis=1))

    def excess(self, y: Array, f: Array, slope: Array) -> Array:
        """How far each slope is outside the range of the loss's own slopes."""
        return abs(slope - np.clip(slope, self.slope(y, -np.inf), self.slope(y, np.inf)))

    def expression(self, cp: Any, r: Any, w: Array, unit: float) -> Any:
        """`total` in cvxpy, for the residuals `unit * r`."""
        return cp.sum(w @ self.atom(cp, r, unit))

    def residual_for(self, mean_loss: float) -> float:
        """Roughly the residual that has this loss. It only sets the solver's units."""
        return 1.0


class SquaredTwin(RowTwin):
    """(y - f)²."""

    has_curvature = True

    def each(self, y: Array, f: Array) -> Array:
        return (y - f) ** 2

    def slope(self, y: Array, f: Array) -> Array:
        return 2 * (f - y)

    def curvature(self, y: Array, f: Array) -> Array:
        return np.full((len(y), 1), 2.0)

    def tangent(self, y: Array, f: Array, slope: Array) -> Array:
        return slope * (f - y) - slope**2 / 4

    def residual_for(self, mean_loss: float) -> float:
        return float(np.sqrt(mean_loss))


@dataclass
class PinballTwin(RowTwin):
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
class HuberTwin(RowTwin):
    """r² / 2 for a residual within `delta`, and `delta * (|r| - delta / 2)` beyond."""

    delta: float
    has_curvature = has_atom = True

    def each(self, y: Array, f: Array) -> Array:
        return self.tangent(y, f, self.slope(y, f))

    def slope(self, y: Array, f: Array) -> Array:
        return np.clip(f - y, -self.delta, self.delta)

    def curvature(self, y: Array, f: Array) -> Array:
        return np.where(abs(y - f) <= self.delta, 1.0, LEAST_CURVATURE)

    def tangent(self, y: Array, f: Array, slope: Array) -> Array:
        return slope * (f - y) - slope**2 / 2

    def atom(self, cp: Any, r: Any, unit: float) -> Any:
        return unit**2 / 2 * cp.huber(r, self.delta / unit)

    def residual_for(self, mean_loss: float) -> float:
        return max(float(np.sqrt(mean_loss)), mean_loss / self.delta)


class LogisticTwin(RowTwin):
    """log(1 + exp(f)) - y f, for y in {0, 1}."""

    link = "logit"
    has_curvature = has_asymptote = True
    negligible = LEAST_LOG_LOSS

    def takes(self, y: Array) -> bool:
        return bool(np.isin(y, (0, 1)).all())

    def each(self, y: Array, f: Array) -> Array:
        return np.logaddexp(0, (1 - 2 * y) * f)

    def slope(self, y: Array, f: Array) -> Array:
        return (1 - 2 * y) * expit((1 - 2 * y) * f)

    def curvature(self, y: Array, f: Array) -> Array:
        return np.maximum(expit(f) * expit(-f), LEAST_CURVATURE)

    def tangent(self, y: Array, f: Array, slope: Array) -> Array:
        wrong = np.clip((1 - 2 * y) * slope, 0, 1)  # the probability given to the other class
        return slope * f + entr(wrong) + entr(1 - wrong)


@dataclass
class TweedieTwin(RowTwin):
    """The deviance of the mean exp(f), for a power p from 1 (Poisson) to 2 (Gamma).

    Half its slope is exp((2 - p) f) - y exp((1 - p) f), and it is zero where exp(f) = y. So it is a
    sum of two convex exponentials, either of which may be straight. `mean` is a usual target.
    """

    p: float
    mean: float = 1.0
    link = "log"
    has_curvature = True

    def __post_init__(self) -> None:
        self.has_asymptote = self.p < 2
        self.unit = self.mean ** (2 - self.p)  # of the deviance
        self.negligible = LEAST_DEVIANCE * self.unit

    def takes(self, y: Array) -> bool:
        return bool((y > 0 if self.p == 2 else y >= 0).all())

    def target_size(self, y: Array) -> Array:
        return 1 + abs(np.log(np.where(y > 0, y, 1.0)))

    def each(self, y: Array, f: Array) -> Array:
        up, down = 2 - self.p, 1 - self.p
        r = f - np.log(np.where(y > 0, y, 1.0))
        half = y**up * r * (exprel(up * r) - exprel(down * r))  # exprel(x) = (exp(x) - 1) / x
        return 2 * (np.where(y > 0, half, np.exp(up * f) / up) if up else half)

    def slope(self, y: Array, f: Array) -> Array:
        (_, rising), (_, falling) = self._exponentials(y, f)
        return rising + falling

    def curvature(self, y: Array, f: Array) -> Array:
        curvature = sum(rate * slope for rate, slope in self._exponentials(y, f))
        return np.maximum(curvature, LEAST_CURVATURE * self.unit)

    def tangent(self, y: Array, f: Array, slope: Array) -> Array:
        """The sum of a tangent to each exponential. At f it is below it by a KL divergence."""
        change = self._change_for(y, f, slope)
        curved = [(rate, own) for rate, own in self._exponentials(y, f) if rate]
        below = (own / rate * kl_div(np.maximum(1 + rate * change, 0), 1) for rate, own in curved)
        return self.each(y, f) - sum(below)

    def excess(self, y: Array, f: Array, slope: Array) -> Array:
        change = self._change_for(y, f, slope)
        return abs(slope - sum(own * (1 + rate * change) for rate, own in self._exponentials(y, f)))

    def _exponentials(self, y: Array, f: Array) -> list[tuple[float, Array]]:
        """The rate of each exponential, and its slope."""
        up, down = 2 - self.p, 1 - self.p
        return [(up, 2 * np.exp(up * f)), (down, np.where(y > 0, -2 * y * np.exp(down * f), 0.0))]

    def _change_for(self, y: Array, f: Array, slope: Array) -> Array:
        """The change in f that gives this slope to first order, if both slopes keep their sign."""
        least = -1 / (2 - self.p) if self.p < 2 else -np.inf
        most = np.where(y > 0, 1 / (self.p - 1), np.inf) if self.p > 1 else np.inf
        return np.clip((slope - self.slope(y, f)) / self.curvature(y, f), least, most)


@dataclass
class PNormTwin(Twin):
    """(Σ w |y - f|^p)^(1/p). With `terms`, a sum of multiples of that over sets of rows."""

    p: float
    terms: Sequence[tuple[float, Array | slice]] = ((1.0, slice(None)),)
    has_atom = True

    def total(self, y: Array, f: Array, w: Array) -> float:
        scaled = abs(y - f)[:, 0] * w ** (1 / self.p)
        peak = scaled.max() or 1.0  # keeps high powers finite
        norms = (c * np.linalg.norm(scaled[rows] / peak, self.p) for c, rows in self.terms)
        return float(peak * sum(norms))

    def size(self, w: Array) -> float:
        return self.total(np.ones((len(w), 1)), np.zeros((len(w), 1)), w)

    def error(self, y: Array, f: Array, w: Array, shift: float) -> float:
        return shift * self.size(w)

    def expression(self, cp: Any, r: Any, w: Array, unit: float) -> Any:
        scaled = cp.multiply(w ** (1 / self.p), r[:, 0])
        norms = (c * cp.pnorm(scaled[rows], self.p, approx=self.p == 2) for c, rows in self.terms)
        return unit * sum(norms)

    def residual_for(self, mean_loss: float) -> float:
        return mean_loss


@dataclass
class UsersLoss(Twin):
    """A user's own `Loss` or `Norm`. It can be measured, but not minimised."""

    loss: Any

    def __post_init__(self) -> None:
        self.link = str(self.loss.link)

    def total(self, y: Array, f: Array, w: Array) -> float:
        return float(self.loss.measure(y[:, 0], f[:, 0], w, ONE_RUN)[0][0])

    def size(self, w: Array) -> float:
        return float(self.loss.divisors(w, ONE_RUN)[0])

    def error(self, y: Array, f: Array, w: Array, shift: float) -> float:
        farther = f + np.copysign(shift, f - y)
        return 2 * abs(self.total(y, farther, w) - self.total(y, f, w))


def loss_named(name: str, mean: float = 1.0) -> Any:
    """The built-in loss of this name, or None. `mean` is the mean of the targets."""
    with suppress(ValueError):
        match name.split(":"):
            case ["squared"]:
                return SquaredTwin()
            case ["absolute"]:
                return PinballTwin(1.0, 1.0)
            case ["quantile", q] if 0 < float(q) < 1:
                return PinballTwin(float(q), 1 - float(q))
            case ["huber", delta] if float(delta) > 0:
                return HuberTwin(float(delta))
            case ["logistic"]:
                return LogisticTwin()
            case ["poisson"]:
                return TweedieTwin(1.0, mean)
            case ["gamma"]:
                return TweedieTwin(2.0, mean)
            case ["tweedie", p] if 1 <= float(p) <= 2:
                return TweedieTwin(float(p), mean)
            case ["max"]:
                return PNormTwin(np.inf)
            case ["lp", p] if float(p) >= 1:
                return PNormTwin(float(p))
    return None
