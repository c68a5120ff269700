"""The minimum of an ordinary weighted fit, between a lower bound and the value of an actual model.

Only the upper end can refute a certificate, so a solver that stops short never fails an honest one.

Newton steps
------------
For the squared loss, one step is weighted least squares.

The step minimises the penalty plus a quadratic model of the loss. Where it ends, the model has a
slope at each row, and the loss's tangents with those slopes lie below the loss. The same step
minimises the penalty plus those tangents, so their value there is a lower bound. Each way to find
the step also says how far it may have missed that minimum, and the bound is lowered by as much.

Conic steps
-----------
Losses with straight parts, a lasso, and bounds take a plain cvxpy model.

In a long table, the rows well above the model are merged into their mean, and so are those well
below. By Jensen's inequality that can only lower a convex loss, so the minimum is still a lower
bound. It loses nothing while those rows stay on their side, where the loss is its own tangent.
The device is Portnoy and Koenker's, from quantile regression.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from fairopt.data.types import EPS, Array, Matrix
from fairopt.verification.result import CannotCheck
from fairopt.verification.rows import LazyMatrix, check_size, dense
from fairopt.verification.tolerances import OPTIMUM_TOL, SOLVER_TOL
from fairopt.verification.weighted_fit import (
    MOST_FEATURES,
    MOST_FEATURES_TO_MIX,
    Axes,
    WeightedFit,
    axes_for,
    gram_matrix,
    scores,
)

WIDE_LASSO, WIDE_RIDGE = 300, 1000  # features, beyond which an iterative method is tried first
NEWTON_STEPS = 60  # separable classes gain only a factor of e with each
FEW_NEWTON_STEPS = 15  # where another method can take over
HALVINGS = 60  # of a step, until it helps
CONIC_ROUNDS = 9
KEPT_ROWS, KEPT_ROWS_A_COLUMN = 500, 2  # the rows left unmerged at first; each round doubles them
THINNING = 4  # a long table's sample has one row in this many
SETTLED = 0.1  # the share of the tolerance that the two ends may be apart

MOST_CG_STEPS = 5000
MOST_PROXIMAL_STEPS = 2000
POWER_STEPS, POWER_MARGIN = 30, 1.1  # for a largest eigenvalue, which they approach from below

MOST_NUMBERS = 6_000_000  # in a model's matrix; more would take the solver many minutes
FAR_BOUND = 1e6  # unit steps. Such a bound upsets the solver, and without it a minimum is no higher


class Minimum(NamedTuple):
    """`lower <= minimum <= upper`, where `upper` is the value of `model`, give or take `error`."""

    lower: float
    upper: float
    error: float
    model: Array

    @property
    def settled(self) -> bool:
        """Whether the two ends meet."""
        return self.upper - self.lower <= SETTLED * (OPTIMUM_TOL * self.upper + self.error)


def minimum(fit: WeightedFit, start: Array) -> Minimum:
    """Improve on a model until the two ends meet, or the methods are used up."""
    if not (fit.loss.has_curvature or fit.loss.has_atom):
        raise CannotCheck("a loss of the user's own cannot be minimised by a plain model")
    start = fit.penalty.nearest(start)
    best = Minimum(0.0, fit.value(start), fit.error(start), start)  # no value is negative
    if not np.isfinite(best.upper + best.error):
        raise CannotCheck("the weighted loss is too large for floating point")
    if fit.loss.has_curvature:
        for method, n_steps in _newton_methods(fit):
            best = _by_newton(fit, best, method, n_steps)
    return _by_conic_steps(fit, best) if fit.loss.has_atom else best


def _newton_methods(fit: WeightedFit) -> list[tuple[Method, int]]:
    """The ways to take a Newton step, in the order to try them, and the most steps with each."""
    penalty, n_features = fit.penalty, fit.X.shape[1]
    direct = by_linear_algebra if penalty.smooth else by_quadratic_program
    iterative: Method
    if isinstance(fit.X, LazyMatrix):
        return [(direct, NEWTON_STEPS)]
    if penalty.smooth and np.count_nonzero(fit.ridges) > WIDE_RIDGE:
        iterative = by_conjugate_gradients
    # Rows with no curvature, which a loss with straight parts has, would stall FISTA.
    elif penalty.lasso and n_features > WIDE_LASSO and not (penalty.bounded or fit.loss.has_atom):
        iterative = by_proximal_gradients
    else:
        return [(direct, FEW_NEWTON_STEPS if fit.loss.has_atom else NEWTON_STEPS)]
    if n_features > MOST_FEATURES:
        return [(iterative, NEWTON_STEPS)]
    return [(iterative, FEW_NEWTON_STEPS), (direct, NEWTON_STEPS)]


def _by_newton(fit: WeightedFit, best: Minimum, method: Method, n_steps: int) -> Minimum:
    for _ in range(n_steps):
        if best.settled:
            break
        before = best.upper
        best = _moved(fit, best, *method(fit, Quadratic.at(fit, best.model, best.upper)))
        if best.upper == before:
            break
    return best


def _by_conic_steps(fit: WeightedFit, best: Minimum) -> Minimum:
    if isinstance(fit.X, LazyMatrix) and not best.settled:
        fit = replace(fit, X=dense(fit.X))
    n_kept = KEPT_ROWS + KEPT_ROWS_A_COLUMN * fit.X.shape[1]
    for attempt in range(CONIC_ROUNDS):
        if best.settled:
            break
        if attempt == 1 and fit.loss.sums_rows and len(fit.y) > THINNING * n_kept:
            # The start was poor. A sample of the rows gives a better one for less work.
            rows = slice(None, None, THINNING)
            sample = replace(fit, X=fit.X[rows], y=fit.y[rows], w=THINNING * fit.w[rows])
            best = _moved(fit, best, minimum(sample, best.model).model - best.model, 0.0)
        before = best.upper
        best = _moved(fit, best, *conic_step(fit, best.model, best.upper, n_kept))
        if best.upper == before and 2 * n_kept >= len(fit.y):  # the next round would be the same
            break
        n_kept *= 2
    return best


def _moved(fit: WeightedFit, best: Minimum, step: Array, lower: float) -> Minimum:
    """Take a step, halved until it helps, and keep the better lower bound."""
    bounds = [0.0, best.lower, lower]
    for halvings in range(HALVINGS):
        model = fit.penalty.nearest(best.model + step / 2**halvings)
        if (value := fit.value(model)) < best.upper:
            best = Minimum(0.0, value, fit.error(model), model)
            break
        if lower >= (1 - 2 * SOLVER_TOL) * best.upper:  # there is nothing left to gain
            break
    # A bound above an actual model's value comes from a solve that went wrong, and proves nothing.
    highest = (1 + OPTIMUM_TOL) * best.upper + best.error
    lower = max(bound for bound in bounds if bound <= highest)
    return best._replace(lower=min(lower, best.upper))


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


def conic_step(fit: WeightedFit, model: Array, value: float, n_kept: int) -> tuple[Array, float]:
    """The step from a model of this value to the solver's, and a lower bound on the minimum."""
    unit = fit.loss.residual_for(value / fit.loss.size(fit.w))
    axes = conic_axes(fit, fit.w, value, unit)
    columns, w = axes.columns, fit.w
    r = (fit.y - scores(fit.X, model)) / unit
    if fit.loss.sums_rows and len(r) > 2 * n_kept:
        means, w = _merge_far_rows(axes, r, w, n_kept)
        columns, r = means @ columns, means @ r
    if not sparse.issparse(axes.mix):
        check_size(len(r), axes.mix.shape[1], MOST_NUMBERS)
    Z = columns @ axes.mix / unit

    def loss(cp: Any, z: Any) -> Any:
        return fit.loss.expression(cp, r - solver_matrix(Z) @ z, w, unit)

    z, least = minimise(loss, len(r), fit, model, value, axes)
    return axes.to_model @ z, least - SOLVER_TOL * value


def conic_axes(fit: WeightedFit, w: Array, value: float, unit: float) -> Axes:
    """Variables in which a unit step moves the scores by about `unit`, under the row weights w.

    Where the penalty or the bounds would stop a coefficient sooner, the step is shorter.
    """
    penalty, shape = fit.penalty, (fit.X.shape[1], fit.y.shape[1])
    width = np.broadcast_to(penalty.high - penalty.low, shape).max(axis=1)
    by_bounds = 1 / np.where(width > 0, width, np.inf)
    by_penalty = np.maximum(np.sqrt(fit.ridges[:, 0] / value), penalty.lasso / value)
    is_narrow = shape[0] <= MOST_FEATURES_TO_MIX
    mixed = is_narrow or (penalty.smooth and not sparse.issparse(fit.X))
    shares = w / (w.sum() * unit**2)
    axes = axes_for(fit.X, shares, penalty.intercept, np.maximum(by_bounds, by_penalty), mixed)
    # A variable that changes no score can still help to meet bounds.
    kept = np.flatnonzero(axes.to_model.any(axis=0) if penalty.bounded else axes.is_real)
    return axes._replace(
        mix=axes.mix[:, kept], to_model=axes.to_model[:, kept], is_real=axes.is_real[kept]
    )


def solver_matrix(A: Matrix) -> Matrix:
    """The matrix, unless it has too many entries for the solver."""
    if A.size > MOST_NUMBERS:  # the size of a sparse matrix counts its stored entries
        raise CannotCheck(f"a cvxpy model of {A.size:,} numbers is too large for this check")
    return A


def _merge_far_rows(axes: Axes, r: Array, w: Array, n_kept: int) -> tuple[Matrix, Array]:
    """Keep the rows whose residual a short step could turn round, and merge the rest by sign.

    Returns the matrix that takes the means, and the weights of the rows that are left.
    """
    lengths = np.sqrt(np.concatenate([(Z * Z).sum(axis=1) for _, Z in axes.blocks()]))
    distance = abs(r[:, 0]) / np.maximum(lengths, EPS * lengths.max())
    owner = np.where(r[:, 0] > 0, 0, 1)
    owner[np.argpartition(distance, n_kept)[:n_kept]] = 2 + np.arange(n_kept)
    owner = np.unique(owner, return_inverse=True)[1]
    totals = np.bincount(owner, w)
    return sparse.csr_array((w / totals[owner], (owner, np.arange(len(w))))), totals


def minimise(
    loss: Callable[[Any, Any], Any],
    n_terms: int,
    fit: WeightedFit,
    model: Array,
    value: float,
    axes: Axes,
) -> tuple[Array, float]:
    """Minimise `loss(cp, z)` plus the fit's penalty within its bounds, over steps z from a model.

    Returns z and the minimum, which is -inf unless the solver vouches for it.
    """
    import cvxpy as cp

    penalty, shape = fit.penalty, (len(axes.is_real), model.shape[1])
    if not shape[0]:  # there is no model but this one
        return np.zeros(shape), value
    z = cp.Variable(shape)
    # The objective is stated in units of `value`, and each coefficient in units of a step.
    units = np.linalg.norm(axes.to_model[1:], axis=1, keepdims=True)
    units[units == 0] = 1.0
    coef = model[1:] / units + sparse.csr_array(axes.to_model[1:] / units) @ z
    objective = loss(cp, z) / value
    if fit.ridges.any():
        objective += cp.sum_squares(cp.multiply(np.sqrt(fit.ridges / value) * units, coef))
    if penalty.lasso:
        objective += cp.sum(cp.multiply(penalty.lasso / value * units, cp.abs(coef)))
    constraints = []
    for sign, bound in ((1, penalty.high), (-1, penalty.low)):
        limit = np.broadcast_to(bound / units, coef.shape)
        if (near := abs(limit - model[1:] / units) < FAR_BOUND).any():
            constraints.append(sign * coef[near] <= sign * limit[near])
    # The solver's tolerance is on each term, and errors add up. So each term is of size one, unless
    # the solver cannot be that accurate.
    for scale in (n_terms, np.sqrt(n_terms), 1):
        result = _solve(cp, cp.Problem(cp.Minimize(scale * objective), constraints))
        if result.status == cp.OPTIMAL:
            return result.primal_vars[z.id], value * result.opt_val / scale
    return result.primal_vars.get(z.id, np.zeros(shape)), -np.inf


def _solve(cp: Any, problem: Any) -> Any:
    """As `problem.solve`, which would warn or raise where this returns the status."""
    accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), SOLVER_TOL)
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts=accuracy)
    return chain.invert(chain.solve_via_data(problem, data, solver_opts=accuracy), inverse)
