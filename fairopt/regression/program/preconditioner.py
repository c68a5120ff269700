"""The change of variables in which the design is orthonormal and the residuals have size one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fairopt.data.factor import FACTOR_ERROR, STORAGE_ERROR, compress
from fairopt.data.moments import Moments
from fairopt.data.types import EPS, Array
from fairopt.model.losses import Loss, Units

#: With columns of unit size, a singular value this far below the largest is rounding error.
NULL_SINGULAR_VALUE = 1e-13


@dataclass(frozen=True, eq=False)
class Scatter:
    """Factors of the pooled covariance of [X, Y], or of the second moment without an intercept.

    So `|Y - X @ coef|` is the root mean square residual, with the best intercept.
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
    def of(
        cls, moments: Moments, n_features: int, intercept: bool, loss: Loss, features: bool = True
    ) -> Scatter:
        """Without `features` only the columns' sizes are right, which takes no factorisation."""
        mean = pooled_mean(moments)
        if features:
            rows, _ = moments.about(mean if intercept else -moments.origin)
            factor = compress(rows) / np.sqrt(moments.weights.sum())
        else:
            uncentred = 0.0 if intercept else (moments.origin + mean) ** 2
            factor = np.sqrt(moments.variances + uncentred)[None]
        shifted = np.full(len(mean), intercept)
        shifted[n_features:] &= loss.of_residual
        X, Y = factor[:, :n_features], factor[:, n_features:] * loss.of_residual
        units = loss.units(float(moments.origin[-1] + mean[-1]))
        return cls(moments, intercept, moments.origin * shifted, mean * shifted, X, Y, units)

    @property
    def magnitudes(self) -> Array:
        """The size of each column's mean. Centring does not undo the rounding that it brings."""
        return np.abs(self.origin + self.mean)

    @cached_property
    def spreads(self) -> Array:
        """Each column's root mean square about the point that the factors are centred on."""
        return np.linalg.norm(np.hstack([self.X, self.Y]), axis=0)

    def error(self, coef: Array) -> float:
        """The root mean square residual of these coefficients with their best intercept."""
        return float(np.linalg.norm(self.Y - self.X @ coef))

    def rounding(self, coef: Array) -> float:
        """The size below which a residual of these coefficients cannot be told from zero."""
        sizes = STORAGE_ERROR * self.magnitudes + FACTOR_ERROR * self.spreads
        return EPS * size_of_terms(sizes, coef)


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


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """An affine map from a solver's point, of shape (size, targets), to a model.

    The zero point is the centre: the least-squares fit, with coefficients `coef`. A point stands
    for `coef + sigma * basis @ point`. In units of `sigma`, it adds `Z @ point` to the centre's
    predictions, where the design is `Z = (X - origin) @ basis + lift`.

    Z is whitened: the mean square of `Z @ point` is the point's squared length. So a point far from
    zero has large residuals, which is what gives every bound its ball. With a penalty or bounds,
    Z is whitened together with a prior row for each feature (see `conditioning.py`).
    """

    scatter: Scatter
    coef: Array
    #: The size of the residuals, in the target's units.
    sigma: float
    basis: Array
    lift: Array
    #: Each column's size, its prior included.
    scales: Array
    #: How many of the last coordinates change no prediction. Only constraints care about them.
    n_null_directions: int = 0

    @classmethod
    def of(
        cls, scatter: Scatter, prior: Array | None = None, prior_mean: Array | None = None
    ) -> Preconditioner:
        """Whiten, and centre on the least-squares fit.

        Without a prior, directions that change no prediction are dropped. With one they are kept,
        and the rows `diag(prior)` pull the centre towards `prior_mean`.
        """
        X, Y = scatter.X, scatter.Y
        if prior is not None and prior_mean is not None:
            X = np.vstack([X, np.diag(prior)])
            Y = np.vstack([Y, prior[:, None] * prior_mean])
        scales = _column_scales(X)
        left, basis, null_basis = _whiten(X, scales, scatter.magnitudes[: X.shape[1]])
        coef = basis @ (left.T @ Y)
        if prior is None:
            return cls.around(scatter, coef, basis, scales)
        both = np.hstack([basis, null_basis])
        return cls.around(scatter, coef, both, scales, null_basis.shape[1])

    @classmethod
    def around(
        cls, scatter: Scatter, coef: Array, basis: Array, scales: Array, n_null_directions: int = 0
    ) -> Preconditioner:
        """From a centre and a whitening basis. An intercept becomes coordinate 0."""
        n_features = len(coef)
        lift = -scatter.mean[:n_features] @ basis
        if scatter.intercept:
            basis = np.hstack([np.zeros((n_features, 1)), basis])
            lift = np.append(1.0, lift)
        sigma = max(scatter.error(coef), scatter.rounding(coef)) or 1.0
        return cls(scatter, coef, sigma, basis, lift, scales, n_null_directions)

    @classmethod
    def empty(cls, scatter: Scatter) -> Preconditioner:
        """For the empty model: an intercept alone, or nothing."""
        n_features = scatter.X.shape[1]
        coef = np.zeros((n_features, scatter.Y.shape[1]))
        return cls.around(scatter, coef, np.zeros((n_features, 0)), np.ones(n_features))

    @classmethod
    def identity(cls, scatter: Scatter) -> Preconditioner:
        """The user's own coordinates: a point is any intercept, and then the coefficients."""
        n_features = scatter.X.shape[1]
        unshifted = replace(
            scatter, origin=0 * scatter.origin, mean=0 * scatter.mean, units=Units()
        )
        coef = np.zeros((n_features, scatter.Y.shape[1]))
        plain = cls.around(unshifted, coef, np.eye(n_features), np.ones(n_features))
        return replace(plain, sigma=1.0)

    @property
    def shape(self) -> tuple[int, int]:
        """A point's shape: (size, targets)."""
        return self.basis.shape[1], self.coef.shape[1]

    @property
    def size(self) -> int:
        """The numbers in a flat point."""
        return self.basis.shape[1] * self.coef.shape[1]

    @property
    def condition(self) -> float:
        """About how much the basis magnifies the rounding error of a product with the features."""
        return float(np.linalg.norm(self.scales[:, None] * self.basis, axis=0).max(initial=1.0))

    @property
    def intercept(self) -> Array:
        """The centre's intercept, for rows from which the origin has been subtracted."""
        n_features = len(self.coef)
        mean = self.scatter.mean
        constant = self.scatter.units.score if self.scatter.intercept else 0.0
        return constant + mean[n_features:] - mean[:n_features] @ self.coef

    def loss_unit(self, degree: int) -> float:
        """The mean loss, in the user's units, that a solver sees as one."""
        return self.sigma**degree * self.scatter.units.loss

    def model(self, point: Array) -> tuple[Array, Array]:
        """A point's coefficients, and its intercept for rows less the origin."""
        step = self.sigma * point.reshape(self.shape)
        coef = self.coef + self.basis @ step
        return coef, self.intercept + self.lift @ step

    def point(self, coef: Array, intercept: Array) -> Array:
        """The inverse of `model`. What is outside the basis changes no prediction, and is lost."""
        n_intercepts = int(self.scatter.intercept)
        change = (coef - self.coef) / self.sigma
        scales = self.scales[:, None]
        in_basis = np.linalg.lstsq(scales * self.basis[:, n_intercepts:], scales * change)[0]
        at_origin = (intercept - self.intercept) / self.sigma
        at_mean = at_origin + self.scatter.mean[: len(coef)] @ change
        return np.vstack([at_mean[None][:n_intercepts], in_basis]).ravel()

    def factor_rows(self) -> tuple[Array, Array, Array]:
        """A few rows for each cell that have the same squared losses as the cell's data.

        Returns their design Z, their residuals at the centre, and each cell's first row.
        """
        moments = self.scatter.moments
        rows, starts = moments.about(self.scatter.origin - moments.origin)
        X, Y = np.hsplit(rows, [len(self.coef)])
        design = X @ self.basis
        residuals = Y - X @ self.coef
        # A cell's first row stands for its mean, so it alone carries the intercept.
        root_weights = np.sqrt(moments.weights)[:, None]
        design[starts] += root_weights * self.lift
        residuals[starts] -= root_weights * self.intercept
        return design, residuals / self.sigma, starts


def _column_scales(X: Array) -> Array:
    """Each column's norm. A zero column has no scale of its own, and gets a typical one."""
    norms = np.linalg.norm(X, axis=0)
    typical = np.median(norms[norms > 0]) if norms.any() else 1.0
    return np.where(norms > 0, norms, typical)


def _whiten(X: Array, scales: Array, magnitudes: Array) -> tuple[Array, Array, Array]:
    """Orthonormal columns Q and a basis with `X @ basis = Q`, and a basis of the null directions.

    A direction is null if rounding could explain it. A column's rounding error is EPS times its
    magnitude, which can exceed its spread. Such a column is scaled down until its error is no
    larger than any other's, so that it cannot hide their directions.
    """
    varies = X.any(axis=0)
    errors = EPS * magnitudes * varies
    sizes = np.maximum(scales, errors / NULL_SINGULAR_VALUE)
    left, values, right = np.linalg.svd(X / sizes, full_matrices=False)
    from_storage = np.linalg.norm(right * errors / sizes, axis=1)
    kept = values > NULL_SINGULAR_VALUE * values.max(initial=0) + from_storage
    basis = (right[kept] * varies / sizes).T / values[kept]
    null_basis = (right[~kept] / sizes).T
    null_basis /= np.linalg.norm(scales[:, None] * null_basis, axis=0)
    return left[:, kept], basis, null_basis
