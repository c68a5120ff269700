"""Conditioning: coordinates in which the design is orthonormal and the residuals have size one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fairopt.data.factor import compress
from fairopt.data.moments import Moments
from fairopt.data.types import EPS, Array

NULL = 1e-13  # a singular value this far below the largest is rounding error


@dataclass(frozen=True, eq=False)
class Scatter:
    """Factors of the pooled covariance of [X, Y], or of the second moment without an intercept."""

    moments: Moments
    intercept: bool
    X: Array
    Y: Array

    @classmethod
    def of(cls, moments: Moments, n_features: int, intercept: bool) -> Scatter:
        rows, _ = moments.about(moments.mean if intercept else -moments.origin)
        factor = compress(rows) / np.sqrt(moments.weights.sum())
        return cls(moments, intercept, factor[:, :n_features], factor[:, n_features:])

    @property
    def origin(self) -> Array:
        """The point that is subtracted from every row of [X, Y] before any arithmetic."""
        return self.moments.origin * self.intercept

    @property
    def mean(self) -> Array:
        """The point that the factors are centred on, measured from `origin`."""
        return self.moments.mean * self.intercept

    def error(self, coef: Array) -> float:
        """The root mean square residual of these slopes with their best intercept."""
        return float(np.linalg.norm(self.Y - self.X @ coef))

    def rounding(self, coef: Array) -> float:
        """The size below which a residual cannot be told from zero."""
        spread = np.linalg.norm(np.hstack([self.X, self.Y]), axis=0)
        size = 2 * np.abs(self.origin + self.mean) + 30 * spread
        return EPS * float(np.linalg.norm(size[: len(coef)] @ np.abs(coef) + size[len(coef) :]))


@dataclass(frozen=True, eq=False)
class Frame:
    """A point, of shape (size, targets), stands for the slopes `coef + sigma * basis @ point`.

    Its residuals, in units of `sigma`, are `e - Z @ point`, where `Z = (X - origin) @ basis + lift`
    and e belongs to `coef`. The mean square of `Z @ point`, plus the square of what any prior rows
    make of it, is the point's squared length. The last `loose` coordinates change no prediction.
    """

    scatter: Scatter
    coef: Array
    sigma: float
    basis: Array
    lift: Array
    scales: Array  # each column's size, its prior included
    condition: float
    loose: int = 0

    @classmethod
    def of(
        cls,
        scatter: Scatter,
        prior: Array | None = None,
        target: Array | None = None,
        keep_null: bool = False,
    ) -> Frame:
        """Whiten, and centre on the least-squares fit. Rows `diag(prior)` pull it to `target`."""
        X, Y = scatter.X, scatter.Y
        d = X.shape[1]
        if prior is not None and target is not None:
            X, Y = np.vstack([X, np.diag(prior)]), np.vstack([Y, prior[:, None] * target])
        scales = np.linalg.norm(X, axis=0)
        live = scales > 0
        scales[~live] = 1.0
        left, values, right = np.linalg.svd(X / scales, full_matrices=False)
        # Stored numbers are rounded in proportion to their size, which centring does not undo.
        grain = np.abs(scatter.origin + scatter.mean)[:d] * live / scales
        noise = NULL * values.max(initial=0) + EPS * np.linalg.norm(right * grain, axis=1)
        kept = values > noise
        basis = (right[kept] * live / scales).T / values[kept]
        coef = basis @ (left[:, kept].T @ Y)
        if keep_null:
            basis = np.hstack([basis, (right[~kept] / scales).T])
        lift = -scatter.mean[:d] @ basis
        if scatter.intercept:
            basis, lift = np.hstack([np.zeros((d, 1)), basis]), np.append(1.0, lift)
        sigma = max(scatter.error(coef), scatter.rounding(coef)) or 1.0
        condition = 1 / values[kept].min(initial=1.0)
        return cls(scatter, coef, sigma, basis, lift, scales, condition, keep_null * sum(~kept))

    @classmethod
    def constant(cls, scatter: Scatter) -> Frame:
        """The frame of the empty model: an intercept alone, or nothing."""
        d, size = scatter.X.shape[1], int(scatter.intercept)
        coef = np.zeros((d, scatter.Y.shape[1]))
        sigma = scatter.error(coef) or 1.0
        return cls(scatter, coef, sigma, np.zeros((d, size)), np.ones(size), np.ones(d), 1.0)

    @classmethod
    def identity(cls, scatter: Scatter) -> Frame:
        """The user's own coordinates: a point is the intercept, if any, and then the slopes."""
        (_, d), extra = scatter.X.shape, int(scatter.intercept)
        coef, basis = np.zeros((d, scatter.Y.shape[1])), np.eye(d, d + extra, extra)
        lift = extra * np.eye(1, d + extra)[0]
        return cls(replace(scatter, intercept=False), coef, 1.0, basis, lift, np.ones(d), 1.0)

    @property
    def shape(self) -> tuple[int, int]:
        return self.basis.shape[1], self.coef.shape[1]

    @property
    def level(self) -> Array:
        """The centre's prediction at the origin, measured from the origin."""
        d = len(self.coef)
        return self.scatter.mean[d:] - self.scatter.mean[:d] @ self.coef

    def model(self, point: Array) -> tuple[Array, Array]:
        """A point's slopes, and its prediction at the origin."""
        step = self.sigma * point.reshape(self.shape)
        return self.coef + self.basis @ step, self.level + self.lift @ step

    def point(self, coef: Array, level: Array) -> Array:
        """A point with a model's predictions. Slopes outside the basis change none of them."""
        first, change = int(self.scatter.intercept), (coef - self.coef) / self.sigma
        scales = self.scales[:, None]
        slopes = np.linalg.lstsq(scales * self.basis[:, first:], scales * change)[0]
        at_mean = (level - self.level) / self.sigma + self.scatter.mean[: len(coef)] @ change
        return np.vstack([at_mean[None][:first], slopes]).ravel()

    def factor_rows(self) -> tuple[Array, Array, Array]:
        """Z, e and each cell's first row, for rows with the same squared losses as the data."""
        moments, d = self.scatter.moments, len(self.coef)
        rows, starts = moments.about(self.scatter.origin - moments.origin)
        roots = np.sqrt(moments.weights)[:, None]
        Z, e = rows[:, :d] @ self.basis, rows[:, d:] - rows[:, :d] @ self.coef
        Z[starts] += roots * self.lift
        e[starts] -= roots * self.level
        return Z, e / self.sigma, starts
