"""The pooled scatter of the features and targets, from which the preconditioner is made."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fairopt.data.factor import compress
from fairopt.data.moments import Moments
from fairopt.data.types import EPS, Array
from fairopt.model.losses import Loss, Units

#: A stored number is off by up to this many EPS of its size, after a product and a sum.
STORAGE_ERROR = 2
#: A factor is off by up to this many EPS of its column's spread.
FACTOR_ERROR = 30


@dataclass(frozen=True, eq=False)
class Scatter:
    """Factors of the pooled covariance of [X, Y], or of the second moment without an intercept.

    So `|Y - X @ coef|` is the root mean square residual of these slopes with their best intercept.
    For a loss that is not a function of the residual, the target counts as zero here: it is then
    neither shifted nor fitted in advance, and the loss gives its own `units`.
    """

    moments: Moments
    intercept: bool
    #: The point that is subtracted from every row of [X, Y] before any arithmetic.
    origin: Array
    #: The point that the factors are centred on, measured from `origin`.
    mean: Array
    X: Array
    Y: Array
    units: Units

    @classmethod
    def of(cls, moments: Moments, n_features: int, intercept: bool, loss: Loss) -> Scatter:
        mean = pooled_mean(moments)
        rows, _ = moments.about(mean if intercept else -moments.origin)
        factor = compress(rows) / np.sqrt(moments.weights.sum())
        shifted = np.full(len(mean), intercept)
        shifted[n_features:] &= loss.of_residual
        X, Y = factor[:, :n_features], factor[:, n_features:] * loss.of_residual
        units = loss.units(float(moments.origin[-1] + mean[-1]))
        return cls(moments, intercept, moments.origin * shifted, mean * shifted, X, Y, units)

    @property
    def magnitudes(self) -> Array:
        """The size of each column's mean. Centring does not undo the rounding that it brings."""
        return np.abs(self.origin + self.mean)

    @property
    def spreads(self) -> Array:
        """Each column's root mean square about the point that the factors are centred on."""
        return np.linalg.norm(np.hstack([self.X, self.Y]), axis=0)

    def error(self, coef: Array) -> float:
        """The root mean square residual of these slopes with their best intercept."""
        return float(np.linalg.norm(self.Y - self.X @ coef))

    def rounding(self, coef: Array) -> float:
        """The size below which a residual of these slopes cannot be told from zero."""
        return residual_rounding(self.magnitudes, self.spreads, coef)


def residual_rounding(magnitudes: Array, spreads: Array, coef: Array) -> float:
    """The rounding error of a residual, given the size and spread of each column of [X, Y]."""
    return EPS * size_of_terms(STORAGE_ERROR * magnitudes + FACTOR_ERROR * spreads, coef)


def size_of_terms(sizes: Array, coef: Array) -> float:
    """How large `y - x @ coef` would be if nothing cancelled, given each column's size."""
    n_features = len(coef)
    return float(np.linalg.norm(sizes[:n_features] @ np.abs(coef) + sizes[n_features:]))


def pooled_mean(moments: Moments) -> Array:
    """The mean of all rows, measured from the moments' origin.

    It averages differences from one cell's mean, so a constant column's mean is exact, and the
    column is exactly zero once centred. Otherwise its rounding error would pass for a direction.
    """
    reference = moments.means[moments.weights.argmax()]
    return reference + moments.weights @ (moments.means - reference) / moments.weights.sum()
