"""The ridge and lasso penalties."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fairopt.data.types import Array


@dataclass(frozen=True, eq=False)
class Penalty:
    """`ridge @ x**2 + lasso @ |x|`, for flat coefficients x."""

    ridge: Array
    lasso: Array

    @classmethod
    def uniform(cls, size: int, ridge: float = 0.0, lasso: float = 0.0) -> Penalty:
        return cls(np.full(size, ridge), np.full(size, lasso))

    @property
    def has_ridge(self) -> bool:
        return bool(self.ridge.any())

    @property
    def has_lasso(self) -> bool:
        return bool(self.lasso.any())

    @property
    def is_zero(self) -> bool:
        return not (self.has_ridge or self.has_lasso)

    def value(self, x: Array) -> float:
        return float(self.ridge @ x**2 + self.lasso @ np.abs(x))

    def subgradient(self, x: Array) -> Array:
        return 2 * self.ridge * x + self.lasso * np.sign(x)

    def scaled(self, scales: Array | float, unit: float) -> Penalty:
        """The penalty in multiples of `unit`, as a function of `scales * x`."""
        return Penalty(self.ridge / scales**2 / unit, self.lasso / scales / unit)

    def largest_sizes(self, limit: float) -> Array:
        """How large each |x| can be while the penalty is at most `limit`."""
        sizes = np.full(len(self.ridge), np.inf)
        if self.has_ridge:
            sizes = np.sqrt(limit / self.ridge)
        if self.has_lasso:
            sizes = np.minimum(sizes, limit / self.lasso)
        return sizes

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
