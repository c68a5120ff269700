"""Losses that sum a function of each residual r = target - prediction."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fairopt.arguments import number
from fairopt.data.types import Array
from fairopt.model.losses.base import RowSum


@dataclass(frozen=True)
class Squared(RowSum):
    """The sum of squares."""

    name = "squared"
    fits_mean = True
    degree = 2
    residual_order = 2
    has_faces = False
    is_quadratic = True
    forms = ("socp", "qcqp", "sdp", "conic")

    def pointwise(self, target: Array, prediction: Array) -> tuple[Array, Array]:
        error = prediction - target
        return error * error, 2 * error

    def curvature(self, target: Array, prediction: Array) -> Array:
        return np.full(np.broadcast(target, prediction).shape, 2.0)

    def rescaled(self, unit: float) -> Self:
        return self

    def residual_limit(self, mean_loss: float) -> float:
        return math.sqrt(mean_loss)


class PiecewiseLinear(RowSum):
    """A loss that is linear on each side of a zero residual."""

    is_piecewise_linear = True
    forms = ("lp", "conic")

    @property
    @abstractmethod
    def slopes(self) -> tuple[float, float]:
        """The slope where the prediction is below the target, and where it is above."""

    def pointwise(self, target: Array, prediction: Array) -> tuple[Array, Array]:
        below, above = self.slopes
        error = prediction - target
        slopes = np.copysign((above - below) / 2, error)  # several times faster than np.where
        if above + below:
            slopes += (above + below) / 2
        return slopes * error, slopes

    def rescaled(self, unit: float) -> Self:
        return self

    def residual_limit(self, mean_loss: float) -> float:
        below, above = self.slopes
        return mean_loss / min(-below, above)

    def slope_range(self, target: Array) -> tuple[float, float]:
        return self.slopes

    def conjugate(self, target: Array, slope: Array) -> Array:
        return slope * target

    def expression(self, target: Array, prediction: Any) -> Any:
        import cvxpy as cp

        below, above = self.slopes
        error = prediction - target
        return cp.maximum(below * error, above * error)


@dataclass(frozen=True)
class Absolute(PiecewiseLinear):
    """The sum of absolute values."""

    name = "absolute"
    slopes = (-1.0, 1.0)


@dataclass(frozen=True)
class Quantile(PiecewiseLinear):
    """The pinball loss, whose best constant is a quantile of the target.

    A residual r costs ``q * r`` if it is positive, and ``(q - 1) * r`` if not.

    Parameters
    ----------
    q : float
        The quantile, strictly between 0 and 1. The text "quantile:0.9" means ``Quantile(0.9)``.

    Examples
    --------
    >>> Quantile(0.9).name
    'quantile:0.9'
    """

    q: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "q", number("The quantile q", self.q, 0, 1, closed=False))

    @property
    def name(self) -> str:
        """The loss as text."""
        return f"quantile:{self.q!r}"

    @property
    def slopes(self) -> tuple[float, float]:
        """The slope where the prediction is below the target, and where it is above."""
        return -self.q, 1 - self.q


@dataclass(frozen=True)
class Huber(RowSum):
    """Huber's loss: squared for small residuals, and linear for large ones.

    A residual r costs ``r**2 / 2`` up to ``|r| = delta``, and ``delta * (|r| - delta / 2)`` beyond.

    Parameters
    ----------
    delta : float
        Where the loss turns linear, in the target's units. The text "huber:1.5" means
        ``Huber(1.5)``.

    Examples
    --------
    >>> Huber(1.5).name
    'huber:1.5'
    """

    delta: float
    degree = 2
    forms = ("conic",)

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", number("Huber's delta", self.delta, closed=False))

    @property
    def name(self) -> str:
        """The loss as text."""
        return f"huber:{self.delta!r}"

    def pointwise(self, target: Array, prediction: Array) -> tuple[Array, Array]:
        """Each row's loss and slope."""
        error = prediction - target
        slopes = np.clip(error, -self.delta, self.delta)
        return slopes * (error - slopes / 2), slopes

    def curvature(self, target: Array, prediction: Array) -> Array:
        """One where the loss is squared, and zero where it is linear."""
        return (np.abs(prediction - target) <= self.delta).astype(float)

    def rescaled(self, unit: float) -> Huber:
        """The loss with `delta` in multiples of `unit`."""
        return Huber(self.delta / unit)

    def residual_limit(self, mean_loss: float) -> float:
        """The inverse function: by Jensen's inequality, huber(mean |r|) <= mean_loss."""
        if mean_loss <= self.delta**2 / 2:
            return math.sqrt(2 * mean_loss)
        return mean_loss / self.delta + self.delta / 2

    def slope_range(self, target: Array) -> tuple[float, float]:
        """From -delta to delta."""
        return -self.delta, self.delta

    def conjugate(self, target: Array, slope: Array) -> Array:
        """That of half the square, within the range of slopes."""
        return slope * (target + slope / 2)

    def expression(self, target: Array, prediction: Any) -> Any:
        """The loss in cvxpy, whose own Huber function is twice ours."""
        import cvxpy as cp

        return cp.huber(prediction - target, self.delta) / 2
