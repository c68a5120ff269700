"""Regression losses, as small objects with oracles.

A residual is target minus prediction. Oracles work on many runs of rows at once: `starts` holds
the first row of each run, and no run is empty.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fairopt.core.checks import number
from fairopt.data.types import Array
from fairopt.errors import InputError, unknown


def per_run(values: Array, starts: Array, n_rows: int) -> Array:
    """Repeat one value a run into one value a row."""
    return np.repeat(values, np.diff(starts, append=n_rows))


class Loss(ABC):
    """A convex, non-negative function of a residual vector, zero at zero."""

    #: Multiplying the residuals by s multiplies the loss (see `rescaled`) by s ** degree.
    degree = 1
    #: True if the loss has flat faces, along which equally good models can lie.
    has_faces = False
    is_quadratic = False
    is_binary = False

    @property
    @abstractmethod
    def name(self) -> str:
        """The text that `parse_loss` reads back."""

    @property
    def power(self) -> float:
        """The loss of a union of runs is this norm of the runs' losses: 1 for a sum."""
        return 1.0

    @property
    def order(self) -> int:
        """Which mean `spread` bounds: 1 for the mean of |r|, 2 for the root mean square."""
        return 1

    def rescaled(self, unit: float) -> Loss:
        """The same loss for residuals that are measured in multiples of `unit`."""
        return self

    @abstractmethod
    def measure(self, r: Array, w: Array, starts: Array) -> tuple[Array, Array]:
        """Each run's loss under row weights `w`, and a subgradient of it, one entry a row."""

    @abstractmethod
    def spread(self, mean_loss: Array) -> Array:
        """The largest mean residual size (see `order`) that a mean loss allows."""


class RowSum(Loss):
    """A loss that is the weighted sum of one convex function of each residual."""

    @property
    @abstractmethod
    def slopes(self) -> tuple[float, float]:
        """The least and the greatest slope of that function."""

    @abstractmethod
    def rows(self, r: Array) -> tuple[Array, Array]:
        """The function and a slope of it, at each residual."""

    @abstractmethod
    def conjugate(self, slope: Array) -> Array:
        """c with `rows(r) >= slope * r - c` for all r, for a slope within `slopes`."""

    @abstractmethod
    def atom(self, cp: Any, r: Any) -> Any:
        """The function as a cvxpy expression."""

    def measure(self, r: Array, w: Array, starts: Array) -> tuple[Array, Array]:
        values, slopes = self.rows(r)
        return np.add.reduceat(w * values, starts), w * slopes


@dataclass(frozen=True)
class Squared(RowSum):
    """The sum of squares."""

    degree = 2
    name = "squared"
    is_quadratic = True
    order = 2
    slopes = (-math.inf, math.inf)

    def rows(self, r: Array) -> tuple[Array, Array]:
        return r * r, 2 * r

    def conjugate(self, slope: Array) -> Array:
        return slope * slope / 4

    def atom(self, cp: Any, r: Any) -> Any:
        return cp.square(r)

    def spread(self, mean_loss: Array) -> Array:
        return np.sqrt(mean_loss)


class Kinked(RowSum):
    """Linear on each side of zero."""

    has_faces = True

    def rows(self, r: Array) -> tuple[Array, Array]:
        low, high = self.slopes
        slopes = np.copysign((high - low) / 2, r)
        if high + low:
            slopes += (high + low) / 2
        return slopes * r, slopes

    def conjugate(self, slope: Array) -> Array:
        return np.zeros_like(slope)

    def atom(self, cp: Any, r: Any) -> Any:
        low, high = self.slopes
        return cp.maximum(low * r, high * r)

    def spread(self, mean_loss: Array) -> Array:
        return mean_loss / min(-self.slopes[0], self.slopes[1])


@dataclass(frozen=True)
class Absolute(Kinked):
    """The sum of absolute values."""

    name = "absolute"
    slopes = (-1.0, 1.0)


@dataclass(frozen=True)
class Quantile(Kinked):
    """The pinball loss for the quantile q: `q * r` for r >= 0 and `(q - 1) * r` below."""

    q: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "q", number("The quantile q", self.q, 0, 1, closed=False))

    @property
    def name(self) -> str:
        return f"quantile:{self.q!r}"

    @property
    def slopes(self) -> tuple[float, float]:
        return self.q - 1, self.q


@dataclass(frozen=True)
class Huber(RowSum):
    """`r**2 / 2` for |r| <= delta and `delta * (|r| - delta / 2)` beyond; delta is in y's units."""

    delta: float
    degree = 2
    has_faces = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "delta", number("Huber's delta", self.delta, closed=False))

    @property
    def name(self) -> str:
        return f"huber:{self.delta!r}"

    @property
    def slopes(self) -> tuple[float, float]:
        return -self.delta, self.delta

    def rescaled(self, unit: float) -> Loss:
        return Huber(self.delta / unit)

    def rows(self, r: Array) -> tuple[Array, Array]:
        slopes = np.clip(r, -self.delta, self.delta)
        return slopes * (r - slopes / 2), slopes

    def conjugate(self, slope: Array) -> Array:
        return slope * slope / 2

    def atom(self, cp: Any, r: Any) -> Any:
        return cp.huber(r, self.delta) / 2

    def spread(self, mean_loss: Array) -> Array:
        # By Jensen's inequality huber(mean |r|) <= mean_loss; this is the inverse function.
        linear = mean_loss / self.delta + self.delta / 2
        return np.where(linear <= self.delta, np.sqrt(2 * mean_loss), linear)


@dataclass(frozen=True)
class Lp(Loss):
    """The p-norm of the residuals, for p >= 1."""

    p: float

    def __post_init__(self) -> None:
        if self.p != math.inf:
            object.__setattr__(self, "p", number("The exponent p", self.p, 1))

    @property
    def name(self) -> str:
        return "max" if self.p == math.inf else f"lp:{self.p!r}"

    @property
    def has_faces(self) -> bool:  # type: ignore[override]
        return self.p == math.inf

    @property
    def power(self) -> float:
        return self.p

    @property
    def order(self) -> int:
        return 2 if self.p >= 2 else 1

    def measure(self, r: Array, w: Array, starts: Array) -> tuple[Array, Array]:
        size = np.abs(r)
        peaks = np.maximum.reduceat(size, starts)
        size /= per_run(np.where(peaks > 0, peaks, 1.0), starts, len(r))  # powers cannot overflow
        if self.p == math.inf:
            pull, values = (size == 1).astype(float), peaks
            totals = np.add.reduceat(pull, starts)
        else:
            pull = w * size ** (self.p - 1)
            sums = np.add.reduceat(pull * size, starts)
            values, totals = peaks * sums ** (1 / self.p), sums ** (1 - 1 / self.p)
        pull /= per_run(np.where(totals > 0, totals, 1.0), starts, len(r))
        return values, np.copysign(pull, r)

    def spread(self, mean_loss: Array) -> Array:
        return mean_loss  # power means grow with their order


@dataclass(frozen=True)
class Norm:
    """Any norm, as two functions of a group's residual vector (in the order of its rows).

    Examples
    --------
    >>> l1 = Norm(lambda r: np.abs(r).sum(), np.sign)
    """

    value: Callable[[Array], float]
    subgradient: Callable[[Array], Array]
    name = "norm"
    is_quadratic = False
    is_binary = False
    degree = 1
    power = 1.0
    has_faces = True

    def __post_init__(self) -> None:
        if not (callable(self.value) and callable(self.subgradient)):
            raise InputError("Norm takes two functions of the residual vector.")

    def rescaled(self, unit: float) -> Norm:
        return self

    def checked(self, r: Array) -> tuple[float, Array]:
        """The value and subgradient at r, checked against `g . r = value`, true of any norm."""
        if not r.any():
            return 0.0, np.zeros_like(r)
        value, slope = float(self.value(r.copy())), np.asarray(self.subgradient(r.copy()), float)
        if slope.shape != r.shape:
            raise InputError(f"The norm's subgradient has shape {slope.shape}, not {r.shape}.")
        if not (value > 0 and math.isfinite(value) and abs(slope @ r - value) <= 1e-8 * value):
            raise InputError(
                "These functions are not a norm and its subgradient: subgradient(r) @ r must "
                f"equal value(r) and be positive, but they are {slope @ r:g} and {value:g}."
            )
        return value, slope


NAMED: dict[str, Loss] = {"squared": Squared(), "absolute": Absolute(), "max": Lp(math.inf)}
WITH_PARAMETER: dict[str, Callable[[float], Loss]] = {
    "lp": Lp,
    "huber": Huber,
    "quantile": Quantile,
}
OTHER_NAMES = {"mse": "squared", "l2": "squared", "mae": "absolute", "l1": "absolute"}


def parse_loss(loss: Any) -> Loss | Norm:
    """A loss object, from itself or from text such as "absolute" or "huber:1.5"."""
    if isinstance(loss, str):
        kind, _, parameter = loss.partition(":")
        if loss in NAMED:
            return NAMED[loss]
        if kind in WITH_PARAMETER:
            try:
                value = float(parameter)
            except ValueError:
                raise InputError(f"The loss {kind!r} needs a number, as in '{kind}:N'.") from None
            loss = WITH_PARAMETER[kind](value)
    if isinstance(loss, str) and loss.lower() in OTHER_NAMES:
        raise InputError(f"Unknown loss {loss!r}. Did you mean {OTHER_NAMES[loss.lower()]!r}?")
    if not isinstance(loss, Loss | Norm):
        raise unknown("loss", loss, [*NAMED, *(f"{kind}:N" for kind in WITH_PARAMETER)])
    return Absolute() if isinstance(loss, Lp) and loss.p == 1 else loss


def mean_losses(
    loss: Loss | Norm, target: Array, prediction: Array | float, weights: Array, starts: Array
) -> Array:
    """The mean loss of each run of rows."""
    r = target - prediction
    if isinstance(loss, Norm):
        pairs = zip(np.split(r, starts[1:]), np.split(weights, starts[1:]), strict=True)
        drawn = [np.repeat(part, counts.astype(int)) for part, counts in pairs]
        return np.array([loss.value(part) / loss.value(np.ones(len(part))) for part in drawn])
    totals = np.add.reduceat(weights, starts)
    return loss.measure(r * (weights > 0), weights, starts)[0] / totals ** (1 / loss.power)
