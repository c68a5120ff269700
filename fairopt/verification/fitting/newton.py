"""A Newton step on a weighted fit. For the squared loss it is weighted least squares.

The step minimises the penalty plus a quadratic model of the loss. Where it ends, the model has a
slope at each row, and the loss's tangents with those slopes lie below the loss. The same step
minimises the penalty plus those tangents, so their value there is a lower bound.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from fairopt.data.types import Array
from fairopt.verification.fitting import convex
from fairopt.verification.fitting.axes import axes_for
from fairopt.verification.fitting.problem import WeightedFit, predictions
from fairopt.verification.rows import check_size
from fairopt.verification.tolerances import SOLVER_TOL

MOST_FEATURES_TO_FACTOR = 1000  # beyond this, a ridge fit is left to conjugate gradients


class Quadratic(NamedTuple):
    """Σ (gradient c + curvature c² / 2), for changes c in the predictions of a model."""

    model: Array
    value: float  # the objective at the model
    gradient: Array
    curvature: Array


class Step(NamedTuple):
    """A change in the model and in its predictions, and how far it may miss the minimum."""

    model: Array
    predictions: Array
    shortfall: float


def newton_step(fit: WeightedFit, model: Array, value: float) -> tuple[Array, float]:
    """The step from a model of this value, and a lower bound on the minimum."""
    loss, y, w = fit.loss, fit.y, fit.w
    f = predictions(fit.X, model)
    slope, curvature = fit.derivatives(f)
    solve = _by_linear_algebra if fit.rules.smooth else _by_cvxpy
    if fit.rules.smooth and fit.rules.ridge and fit.X.shape[1] > MOST_FEATURES_TO_FACTOR:
        solve = _by_conjugate_gradients
    step = solve(fit, Quadratic(model, value, w[:, None] * slope, w * curvature))

    slope = slope + curvature[:, None] * step.predictions
    if not fit.has_tangents(slope, value):
        return step.model, -np.inf
    tangents = w @ loss.tangent(y, f + step.predictions, slope).sum(axis=1)
    return step.model, tangents + fit.rules.penalty(model + step.model) - step.shortfall


def _by_linear_algebra(fit: WeightedFit, at: Quadratic) -> Step:
    axes = axes_for(fit, at.curvature, at.value)
    Z, to_coef, ridge = axes.unit * axes.Z, axes.to_model[1:], fit.rules.ridge
    hessian = (Z.T * at.curvature) @ Z + 2 * ridge * to_coef.T @ to_coef
    gradient = Z.T @ at.gradient + 2 * ridge * to_coef.T @ at.model[1:]
    z = -np.linalg.solve(hessian, gradient)
    return Step(axes.to_model @ z, Z @ z, 0.0)


def _by_cvxpy(fit: WeightedFit, at: Quadratic) -> Step:
    axes = axes_for(fit, at.curvature, at.value)
    Z = axes.unit * axes.Z
    check_size(min(Z.shape), Z.shape[1], convex.MOST_NUMBERS)
    root = np.linalg.qr(np.sqrt(at.curvature / at.value)[:, None] * Z, mode="r")

    def loss(cp: Any, z: Any) -> Any:
        linear = cp.sum(cp.multiply(Z.T @ at.gradient, z))
        return linear + at.value * cp.sum_squares(root @ z) / 2

    z, least = convex.minimise(loss, fit.rules, at.model, at.value, axes)
    return Step(axes.to_model @ z, Z @ z, SOLVER_TOL * at.value if np.isfinite(least) else np.inf)


def _by_conjugate_gradients(fit: WeightedFit, at: Quadratic) -> Step:
    """For a ridge on many features, with no matrix of features by features."""
    X, ridge = fit.X, fit.rules.ridge
    # Centring the columns separates the intercept from the coefficients.
    per_curvature = fit.rules.intercept / at.curvature.sum()
    centre = per_curvature * at.curvature @ X

    def times_hessian(v: Array) -> Array:
        v = v.ravel()
        return X.T @ (at.curvature * (X @ v - centre @ v)) + 2 * ridge * v

    hessian = LinearOperator((len(centre), len(centre)), times_hessian, dtype=float)
    scales = sparse.diags_array(1 / (at.curvature @ (X * X) + 2 * ridge))
    total = at.gradient.sum(axis=0)
    gradient = X.T @ at.gradient - np.outer(centre, total) + 2 * ridge * at.model[1:]
    coef = np.column_stack([cg(hessian, -g, rtol=SOLVER_TOL, M=scales)[0] for g in gradient.T])
    step = np.vstack([-per_curvature * total - centre @ coef, coef])
    # A ridge makes the objective strongly convex, which limits what a leftover gradient can cost.
    leftover = gradient + hessian @ coef
    return Step(step, predictions(X, step), float(np.sum(leftover**2) / (4 * ridge)))
