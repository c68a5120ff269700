"""A Newton step on a weighted fit. For the squared loss it is weighted least squares.

The step minimises the penalty plus a quadratic model of the loss. Where it ends, the model has a
slope at each row, and the loss's tangents with those slopes lie below the loss. The same step
minimises the penalty plus those tangents, so their value there is a lower bound. Each way to find
the step also says how far it may have missed that minimum, and the bound is lowered by as much.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from fairopt.data.types import Array
from fairopt.verification.conic import conic_axes, minimise, solver_matrix
from fairopt.verification.tolerances import SOLVER_TOL
from fairopt.verification.weighted_fit import Axes, WeightedFit, axes_for, gram_matrix, scores

MOST_CG_STEPS = 5000
MOST_PROXIMAL_STEPS = 2000
POWER_STEPS, POWER_MARGIN = 30, 1.1  # for a largest eigenvalue, which they approach from below


class Quadratic(NamedTuple):
    """Σ w (slope c + curvature c² / 2), for changes c in the scores f of a model."""

    model: Array
    value: float  # the objective at the model
    f: Array
    slope: Array
    curvature: Array  # a column

    @classmethod
    def at(cls, fit: WeightedFit, model: Array, value: float) -> Quadratic:
        """The loss's quadratic model at a model of this value."""
        f = scores(fit.X, model)
        return cls(model, value, f, fit.loss.slope(fit.y, f), fit.loss.curvature(fit.y, f))

    def slope_after(self, change: Array) -> Array:
        """Each row's slope once its score has changed."""
        return self.slope + self.curvature * change

    def bound(self, fit: WeightedFit, axes: Axes, step: Array, change: Array) -> float:
        """The tangents plus the penalty, at the end of a step that changes the scores so."""
        slope = self.slope_after(change)
        if np.ptp(self.curvature) and axes.hides(fit.w[:, None] * slope):
            return -np.inf
        tangents = fit.tangents(self.f, slope, self.value) + np.sum(fit.w @ (slope * change))
        return float(tangents + fit.penalty.value(self.model + step))


#: Gives the step from the model, and a lower bound on the fit's minimum.
Method: TypeAlias = Callable[[WeightedFit, Quadratic], tuple[Array, float]]


def by_linear_algebra(fit: WeightedFit, at: Quadratic) -> tuple[Array, float]:
    """With no lasso and no bounds. In the variables of `axes_for`, the Hessian is the identity."""
    stiffness = np.sqrt(2 * fit.ridges[:, 0])
    axes = axes_for(fit.X, fit.w * at.curvature[:, 0], fit.penalty.intercept, stiffness)
    to_model = axes.to_model * axes.is_real

    def gradient(model: Array, slope: Array) -> Array:
        of_loss = axes.gradient(fit.w[:, None] * slope)
        return of_loss + to_model[1:].T @ (2 * fit.ridges * model[1:])

    z = -gradient(at.model, at.slope)
    step, change = to_model @ z, axes.columns @ (axes.mix @ z)
    leftover = np.linalg.norm(gradient(at.model + step, at.slope_after(change)))
    shortfall = leftover * (leftover + np.linalg.norm(z))
    return step, at.bound(fit, axes, step, change) - float(shortfall)


def by_quadratic_program(fit: WeightedFit, at: Quadratic) -> tuple[Array, float]:
    """With a lasso or bounds, by cvxpy."""
    curvature = fit.w * at.curvature[:, 0]
    usual = fit.loss.residual_for(at.value / fit.w.sum())
    axes = conic_axes(fit, curvature, at.value, min(usual, np.sqrt(at.value / curvature.sum())))
    gradient = axes.gradient(fit.w[:, None] * at.slope)
    hessian = solver_matrix(sum(gram_matrix(Z, curvature[rows]) for rows, Z in axes.blocks()))

    def loss(cp: Any, z: Any) -> Any:
        squares = (cp.quad_form(z[:, j], hessian, assume_PSD=True) for j in range(z.shape[1]))
        return cp.sum(cp.multiply(gradient, z)) + sum(squares) / 2

    z, least = minimise(loss, len(gradient), fit, at.model, at.value, axes)
    step, change = axes.to_model @ z, axes.columns @ (axes.mix @ z)
    if not np.isfinite(least):
        return step, -np.inf
    return step, at.bound(fit, axes, step, change) - SOLVER_TOL * at.value


class _Eliminated:
    """The quadratic model in the coefficients alone, for methods that only multiply by X.

    The intercept and the `free` features are at their best for each choice of the others.
    """

    def __init__(self, fit: WeightedFit, at: Quadratic, free: Array) -> None:
        self.fit, self.at = fit, at
        self.moved = np.append(0, 1 + np.flatnonzero(free))  # rows of the model
        self.is_left = ~free[:, None]
        self.curvature = fit.w[:, None] * at.curvature
        weights, no_ridge = self.curvature[:, 0], np.zeros(free.sum())
        self.axes = axes_for(fit.X[:, free], weights, fit.penalty.intercept, no_ridge)
        sums = fit.penalty.intercept * (weights @ fit.X)
        squares = weights @ (fit.X * fit.X)
        # About the Hessian's diagonal, as a column. It only scales the method's steps.
        self.diagonal = np.maximum(squares - sums**2 / weights.sum(), SOLVER_TOL * squares)[:, None]

    def _best_free(self, gradient: Array) -> tuple[Array, Array]:
        """Their step against a gradient by row, and its change in the scores."""
        z = -self.axes.gradient(gradient)
        return self.axes.to_model @ z, self.axes.columns @ (self.axes.mix @ z)

    def times_hessian(self, coef: Array) -> Array:
        """The change in the loss's gradient along a step in the coefficients."""
        gradient = self.curvature * (self.fit.X @ coef)
        gradient += self.curvature * self._best_free(gradient)[1]
        return self.is_left * (self.fit.X.T @ gradient)

    def completed(self, coef: Array) -> tuple[Array, Array, Array]:
        """For a step in the coefficients: the whole step, the scores' change, and the gradient."""
        w, change = self.fit.w[:, None], self.fit.X @ coef
        free_step, free_change = self._best_free(w * self.at.slope_after(change))
        step = np.vstack([np.zeros(coef.shape[1]), coef])
        step[self.moved] += free_step
        change += free_change
        return step, change, self.is_left * (self.fit.X.T @ (w * self.at.slope_after(change)))


def by_conjugate_gradients(fit: WeightedFit, at: Quadratic) -> tuple[Array, float]:
    """With a ridge on many features, and no matrix of features by features."""
    ridges, coef = fit.ridges, at.model[1:]
    has_ridge = ridges[:, 0] > 0
    problem = _Eliminated(fit, at, ~has_ridge)

    def times_hessian(v: Array) -> Array:
        return problem.times_hessian(v.reshape(-1, 1)) + 2 * ridges * v.reshape(-1, 1)

    hessian = LinearOperator((len(coef), len(coef)), times_hessian, dtype=float)
    scales = sparse.diags_array(1 / np.where(ridges > 0, problem.diagonal + 2 * ridges, 1)[:, 0])
    gradient = problem.completed(0 * coef)[2] + 2 * ridges * coef
    steps = [cg(hessian, -g, rtol=SOLVER_TOL, maxiter=MOST_CG_STEPS, M=scales) for g in gradient.T]
    step, change, gradient = problem.completed(np.column_stack([each for each, _ in steps]))
    # A ridge makes the objective strongly convex, which limits what a leftover gradient can cost.
    leftover = (gradient + 2 * ridges * (coef + step[1:]))[has_ridge]
    shortfall = np.sum(leftover**2 / (4 * ridges[has_ridge]))
    return step, at.bound(fit, problem.axes, step, change) - float(shortfall)


def by_proximal_gradients(fit: WeightedFit, at: Quadratic) -> tuple[Array, float]:
    """With a lasso on many features, and no matrix of features by features.

    The step is FISTA's, with restarts (O'Donoghue and Candès 2015). The bound does not rest on it.
    """
    lasso, ridges, start = fit.penalty.lasso, fit.ridges, at.model[1:]
    problem = _Eliminated(fit, at, np.zeros(len(start), bool))
    gradient = problem.completed(0 * start)[2]
    metric = _majorising_diagonal(problem)
    coef, ahead, momentum = start, start, 0
    for _ in range(MOST_PROXIMAL_STEPS):
        pull = metric * ahead - gradient - problem.times_hessian(ahead - start)
        new = np.sign(pull) * np.maximum(abs(pull) - lasso, 0) / (metric + 2 * ridges)
        leftover = metric * (ahead - new)
        momentum = 0 if np.sum(leftover * (new - coef)) > 0 else momentum + 1
        coef, ahead = new, new + momentum / (momentum + 3) * (new - coef)
        if abs(leftover).max() <= SOLVER_TOL * lasso:
            break
    step, change, gradient = problem.completed(coef - start)
    return step, _dual_bound(fit, at, at.slope_after(change), abs(gradient))


def _majorising_diagonal(problem: _Eliminated) -> Array:
    """A multiple of the Hessian's diagonal that is at least the Hessian, as a column."""
    diagonal = np.where(problem.diagonal > 0, problem.diagonal, 1.0)
    root = np.sqrt(diagonal)
    v, largest = np.random.default_rng(0).normal(size=root.shape), 1.0
    for _ in range(POWER_STEPS):
        v = problem.times_hessian(v / (largest * root)) / root
        largest = float(np.linalg.norm(v)) or 1.0
    return POWER_MARGIN * largest * diagonal


def _dual_bound(fit: WeightedFit, at: Quadratic, slope: Array, g: Array) -> float:
    """The least value of the penalty plus tangents with these slopes, where g = |X'(w slope)|.

    The slopes' weighted sum is zero if there is an intercept. The minimum over a coefficient is
    -max(g - lasso, 0)² / (4 ridge). So the slopes are shrunk until no g is above the lasso, either
    for all features or for those with no ridge.
    """
    lasso, has_ridge = fit.penalty.lasso, fit.ridges[:, 0] > 0
    bounds = []
    for largest in (g.max(axis=0), g[~has_ridge].max(axis=0, initial=0)):
        shrink = lasso / np.maximum(largest, lasso)
        at_zero = fit.tangents(at.f, shrink * slope, at.value)
        at_zero -= np.sum(fit.w @ (shrink * slope * (at.f - at.model[0])))
        excess = np.maximum(shrink * g[has_ridge] - lasso, 0)
        bounds.append(float(at_zero - np.sum(excess**2 / (4 * fit.ridges[has_ridge]))))
    return max(bounds)
