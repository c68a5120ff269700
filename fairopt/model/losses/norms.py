"""Losses that are a norm of a group's residuals."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from fairopt.arguments import number
from fairopt.data.runs import per_run
from fairopt.data.types import Array
from fairopt.errors import InputError
from fairopt.model.losses.base import Loss

#: How closely a user's functions must meet `subgradient(r) @ r == value(r)`, relative to the value.
NORM_TOL = 1e-8


def run_norms(p: float, vector: Array, weights: Array, starts: Array) -> tuple[Array, Array]:
    """The weighted p-norm of each run of a vector, and a subgradient of it."""
    sizes = np.abs(vector)
    peaks = np.maximum.reduceat(sizes, starts)
    # Relative to its run's peak, no power of an entry can overflow.
    sizes /= per_run(np.where(peaks > 0, peaks, 1.0), starts, len(vector))
    if p == math.inf:
        norms = peaks
        slopes = (sizes == 1).astype(float)
        divisors = np.add.reduceat(slopes, starts)
    else:
        slopes = weights * sizes ** (p - 1)
        sums = np.add.reduceat(slopes * sizes, starts)
        norms = peaks * sums ** (1 / p)
        divisors = sums ** (1 - 1 / p)
    slopes /= per_run(np.where(divisors > 0, divisors, 1.0), starts, len(vector))
    return norms, np.copysign(slopes, vector)


@dataclass(frozen=True)
class Lp(Loss):
    """The p-norm of the residuals: ``sum(|r| ** p) ** (1 / p)``.

    Parameters
    ----------
    p : float
        At least 1. The text "lp:3" means ``Lp(3)``, and "max" means ``Lp(math.inf)``.

    Examples
    --------
    >>> Lp(3).name, Lp(math.inf).name
    ('lp:3.0', 'max')
    """

    p: float

    def __post_init__(self) -> None:
        if self.p != math.inf:
            object.__setattr__(self, "p", number("The exponent p", self.p, 1))

    @property
    def name(self) -> str:
        """The loss as text."""
        return "max" if self.p == math.inf else f"lp:{self.p!r}"

    @property
    def power(self) -> float:
        """The norm of a union of runs is the p-norm of their norms."""
        return self.p

    @property
    def residual_order(self) -> int:
        """The highest order that the p-th power mean bounds."""
        return 2 if self.p >= 2 else 1

    @property
    def has_faces(self) -> bool:
        """Only the largest residual has flat faces."""
        return self.p == math.inf

    @property
    def forms(self) -> tuple[str, ...]:
        """Any p is conic. Two of them have a plainer form as well."""
        return {math.inf: ("lp", "conic"), 2: ("socp", "conic")}.get(self.p, ("conic",))

    def measure(
        self, target: Array, prediction: Array, weights: Array, starts: Array
    ) -> tuple[Array, Array]:
        """Each run's norm, and its slopes."""
        return run_norms(self.p, prediction - target, weights, starts)

    def rescaled(self, unit: float) -> Self:
        """A norm is the same in any unit."""
        return self

    def residual_limit(self, mean_loss: float) -> float:
        """The mean loss itself, because power means grow with their order."""
        return mean_loss


@dataclass(frozen=True)
class Norm(Loss):
    """Any norm, as two functions of a group's residuals, in the order of its rows.

    The rows must be in memory, and a row's weight must be a whole number, which repeats the row.

    Parameters
    ----------
    value : callable
        From a vector to its norm.
    subgradient : callable
        From a vector to a subgradient of the norm there.

    Examples
    --------
    >>> l1 = Norm(lambda r: np.abs(r).sum(), np.sign)
    """

    value: Callable[[Array], float]
    subgradient: Callable[[Array], Array]
    name = "norm"
    splits = False

    def __post_init__(self) -> None:
        if not (callable(self.value) and callable(self.subgradient)):
            raise InputError("Norm takes two functions of the residual vector.")

    def measure(
        self, target: Array, prediction: Array, weights: Array, starts: Array
    ) -> tuple[Array, Array]:
        """Each run's norm, and its slopes."""
        residuals = target - prediction
        norms = np.zeros(len(starts))
        slopes = np.zeros(len(residuals))
        for run, rows in enumerate(np.split(np.arange(len(residuals)), starts[1:])):
            repeated = np.repeat(rows, weights[rows].astype(int))
            norms[run], subgradient = self._checked(residuals[repeated])
            np.subtract.at(slopes, repeated, subgradient)
        return norms, slopes

    def rescaled(self, unit: float) -> Self:
        """A norm is the same in any unit."""
        return self

    def divisors(self, weights: Array, starts: Array) -> Array:
        """The norm of each run when every residual is one."""
        ones = np.ones(len(weights))
        return self.measure(ones, 0 * ones, weights, starts)[0]

    def _checked(self, residuals: Array) -> tuple[float, Array]:
        """The value and a subgradient g, checked against `g @ r == value`, true of any norm."""
        if not residuals.any():
            return 0.0, np.zeros_like(residuals)
        value = float(self.value(residuals.copy()))
        subgradient = np.asarray(self.subgradient(residuals.copy()), float)
        if subgradient.shape != residuals.shape:
            raise InputError(
                f"The norm's subgradient has shape {subgradient.shape}, not {residuals.shape}."
            )
        product = subgradient @ residuals
        if not (0 < value < math.inf and abs(product - value) <= NORM_TOL * value):
            raise InputError(
                "These functions are not a norm and its subgradient: subgradient(r) @ r must "
                f"equal value(r) and be positive, but they are {product:g} and {value:g}."
            )
        return value, subgradient
