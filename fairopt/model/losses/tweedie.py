"""The Poisson, Gamma and Tweedie deviances, with a log link.

For a target y > 0 and a score s, let r = log(y) - s, a = p - 1 and b = 2 - p. The deviance is

    2 y**b (expm1(a r) / a + expm1(-b r) / b),

where a quotient with a zero divisor stands for its limit: r, or -r. This form keeps its digits near
a perfect fit, and for p near 1 or 2. For y = 0 the deviance is `2 exp(b s) / b`. Both are convex in
s exactly when 1 <= p <= 2.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import xlog1py, xlogy

from fairopt.arguments import number
from fairopt.data.types import Array
from fairopt.model.links import LOG
from fairopt.model.losses.base import RowSum, Units

#: Exponents are cut off here, so that even the square of a slope is finite. That only lowers the
#: tangents, so every bound still holds.
MAX_EXPONENT = 200.0
#: The conjugate's Newton steps end below this length, or after so many. Any number is valid.
SHORT_STEP = 1e-7
MAX_STEPS = 50


@dataclass(frozen=True)
class Tweedie(RowSum):
    """The deviance of a target whose variance grows as its mean to the power p, with a log link.

    A group's mean loss is `sklearn.metrics.mean_tweedie_deviance`, and `predict` gives the mean.

    Parameters
    ----------
    p : float
        From 1, for counts, to 2, for positive amounts. Between them, it suits amounts that are
        often zero, such as insurance claims. The text "tweedie:1.5" means ``Tweedie(1.5)``,
        "poisson" means ``Tweedie(1)``, and "gamma" means ``Tweedie(2)``.

    Examples
    --------
    >>> Tweedie(1.5).name, Tweedie(1).name
    ('tweedie:1.5', 'poisson')
    """

    p: float
    link = LOG
    of_residual = False
    fits_mean = True
    has_faces = False
    is_smooth = True
    forms = ("conic",)

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", number("The Tweedie power p", self.p, 1, 2))

    @property
    def name(self) -> str:
        """The loss as text."""
        return {1.0: "poisson", 2.0: "gamma"}.get(self.p, f"tweedie:{self.p!r}")

    @property
    def target_range(self) -> str:
        """The targets that `takes` accepts, in words."""
        return "above 0" if self.p == 2 else "at least 0"

    def takes(self, target: Array) -> Array:
        """No target is negative, and only the Gamma deviance refuses a zero."""
        return target > 0 if self.p == 2 else target >= 0

    def units(self, mean: float) -> Units:
        """Dividing the targets and the means by m divides the deviance by ``m ** (2 - p)``."""
        return Units(mean, math.log(mean), mean ** (2 - self.p)) if mean > 0 else Units()

    def rescaled(self, unit: float) -> Self:
        """Scores have no unit."""
        assert unit == 1
        return self

    def pointwise(self, target: Array, prediction: Array) -> tuple[Array, Array]:
        """Each row's deviance, and its slope in the score."""
        a, b = self.p - 1, 2 - self.p
        is_zero, log_target, size = self._parts(target)
        r = log_target - prediction
        under, over = _expm1_over(a, r), _expm1_over(b, -r)
        losses, slopes = size * (under + over), size * (b * over - a * under)
        if is_zero.any():
            at_zero = 2 * _exp(b * prediction)
            losses = np.where(is_zero, at_zero / b, losses)
            slopes = np.where(is_zero, at_zero, slopes)
        return losses, slopes

    def curvature(self, target: Array, prediction: Array) -> Array:
        """The second derivative of each row's deviance in the score."""
        a, b = self.p - 1, 2 - self.p
        if a == 0:
            return 2 * _exp(prediction)
        is_zero, log_target, size = self._parts(target)
        r = log_target - prediction
        return size * (b * _exp(-b * r) + a * _exp(a * r) * ~is_zero)

    def slope_range(self, target: Array) -> tuple[Array | float, Array | float]:
        """The slope is ``2 * (mean**b - y / mean**a)``, for any positive mean."""
        low = -2 * target if self.p == 1 else np.where(target > 0, -np.inf, 0.0)
        return low, 2.0 if self.p == 2 else np.inf

    def conjugate(self, target: Array, slope: Array) -> Array:
        """The conjugate, or a little more, which keeps Fenchel's inequality true.

        The deviance is a sum of two exponentials, whose own conjugates are entropies. However a
        slope is split between the two, the entropies sum to at least the deviance's conjugate, and
        for the best split they equal it.
        """
        a, b = self.p - 1, 2 - self.p
        is_zero, log_target, size = self._parts(target)
        of_under, of_over = _split(slope / size, a, b)
        values = slope * log_target + size * (_entropy(of_under, a) + _entropy(of_over, b))
        if is_zero.any():
            values = np.where(is_zero, (xlogy(slope, np.abs(slope) / 2) - slope) / b, values)
        return values

    def expression(self, target: Array, prediction: Any) -> Any:
        """The deviance in exponential cones."""
        import cvxpy as cp

        a, b = self.p - 1, 2 - self.p
        is_zero, log_target, size = self._parts(target)
        r = log_target - prediction
        r_if_positive = cp.multiply(1.0 - is_zero, r)
        under = (cp.exp(a * r_if_positive) - 1) / a if a else r_if_positive
        over = (cp.exp(-b * r) - (1.0 - is_zero)) / b if b else -r
        return cp.multiply(size, under + over)

    def _parts(self, target: Array) -> tuple[Array, Array, Array]:
        """Where y is zero, log(y), and ``2 * y**b``. In the last two, a zero counts as a one."""
        is_zero = target == 0
        positive = target + is_zero
        return is_zero, np.log(positive), 2 * positive ** (2 - self.p)


def _exp(x: Array) -> Array:
    return np.exp(np.minimum(x, MAX_EXPONENT))


def _expm1_over(rate: float, x: Array) -> Array:
    """`expm1(rate * x) / rate`, or its limit."""
    return np.expm1(np.minimum(rate * x, MAX_EXPONENT)) / rate if rate else x


def _entropy(slope: Array, rate: float) -> Array | float:
    """The conjugate of `expm1(rate * x) / rate - x`. At a rate of zero, the slope is zero too."""
    return (xlog1py(1 + slope, slope) - slope) / rate if rate else 0.0


def _split(slope: Array, a: float, b: float) -> tuple[Array, Array]:
    """Two numbers of at least -1, about `expm1(a r)` and `expm1(-b r)`, that differ by `slope`.

    For a positive slope, r is the root of `b r + log(slope + exp(a r))`. That is convex and rising,
    so Newton's steps from zero fall straight to the root. A negative slope is the mirror image.
    """
    if a == 0 or b == 0:
        return -slope * (b == 0), slope * (a == 0)
    is_positive, size = slope > 0, np.abs(slope)
    falling = np.where(is_positive, a, b)
    rising = np.where(is_positive, b, a)
    r = np.zeros(np.shape(slope))
    for _ in range(MAX_STEPS):
        small = np.exp(falling * r)
        step = (rising * r + np.log(size + small)) / (rising + falling * small / (size + small))
        r -= step
        if np.abs(step).max(initial=0.0) < SHORT_STEP:
            break
    lesser = np.expm1(falling * r)
    return lesser + size * ~is_positive, lesser + size * is_positive
