"""The ridge and lasso penalties."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fairopt.data.types import Array


@dataclass(frozen=True, eq=False)
class Penalty:
    """`ridge @ x**2 + lasso @ |x|`, for flat coefficients x. Any entry may be zero."""

    ridge: Array
    lasso: Array

    @classmethod
    def of(cls, shape: tuple[int, ...], ridge: Array | float = 0.0, lasso: float = 0.0) -> Penalty:
        """For coefficients of shape (features,) or (features, targets).

        The ridge is one number, or one for each feature.
        """
        of_features = np.broadcast_to(np.asarray(ridge, float), shape[:1])
        return cls(np.repeat(of_features, math.prod(shape[1:])), np.full(math.prod(shape), lasso))

    @property
    def has_ridge(self) -> bool:
        return bool(self.ridge.any())

    @property
    def has_lasso(self) -> bool:
        return bool(self.lasso.any())

    @property
    def is_zero(self) -> bool:
        return not (self.has_ridge or self.has_lasso)

    @property
    def is_free(self) -> Array:
        """A mask of the coefficients that cost nothing."""
        return (self.ridge == 0) & (self.lasso == 0)

    @property
    def is_isotropic(self) -> bool:
        """Whether the penalty depends on the length of x alone, so that no rotation changes it."""
        return not self.has_lasso and bool((self.ridge == self.ridge[:1]).all())

    def value(self, x: Array) -> float:
        return float(self.ridge @ x**2 + self.lasso @ np.abs(x))

    def subgradient(self, x: Array) -> Array:
        return 2 * self.ridge * x + self.lasso * np.sign(x)

    def conjugate(self, slope: Array) -> float:
        """The most that `slope @ x` exceeds the penalty by. It may be infinite."""
        beyond_lasso = np.abs(slope) - self.lasso
        is_steep = beyond_lasso > 0
        if not self.ridge[is_steep].all():
            return math.inf
        return float(np.sum(beyond_lasso[is_steep] ** 2 / (4 * self.ridge[is_steep])))

    def select(self, positions: Array) -> Penalty:
        """The penalty on some of the coefficients."""
        return Penalty(self.ridge[positions], self.lasso[positions])

    def scaled(self, scales: Array | float, unit: float) -> Penalty:
        """The penalty in multiples of `unit`, as a function of `scales * x`."""
        return Penalty(self.ridge / scales**2 / unit, self.lasso / scales / unit)

    def largest_sizes(self, limit: float) -> Array:
        """How large each |x| can be while the penalty is at most `limit`."""
        by_ridge, by_lasso = np.full((2, len(self.ridge)), np.inf)
        np.divide(limit, self.ridge, out=by_ridge, where=self.ridge > 0)
        np.divide(limit, self.lasso, out=by_lasso, where=self.lasso > 0)
        return np.minimum(np.sqrt(by_ridge), by_lasso)

    def minorant(self, slope: Array, low: Array, high: Array) -> tuple[Array, float]:
        """The highest affine function below the penalty on a box: its slope and its intercept.

        The slope is the nearest to the given one for which there is such a function. Without a
        ridge, it cannot be steeper than the lasso towards an open side of the box.
        """
        linear = self.ridge == 0
        slope = np.where(linear & np.isinf(high), np.minimum(slope, self.lasso), slope)
        slope = np.where(linear & np.isinf(low), np.maximum(slope, -self.lasso), slope)

        # The function touches the penalty where `penalty(x) - slope @ x` is least.
        beyond_lasso = slope - np.clip(slope, -self.lasso, self.lasso)
        touch = np.where(beyond_lasso == 0, 0.0, np.copysign(np.inf, beyond_lasso))
        np.divide(beyond_lasso, 2 * self.ridge, out=touch, where=~linear)
        touch = np.clip(touch, low, high)
        return slope, self.value(touch) - float(slope @ touch)
