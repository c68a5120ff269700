"""The minimum of an ordinary weighted fit, between a lower bound and the value of an actual model.

Only the upper end can refute a certificate, so a solver that stops short never fails an honest one.

A Newton step on a weighted fit. For the squared loss it is weighted least squares.

The step minimises the penalty plus a quadratic model of the loss. Where it ends, the model has a
slope at each row, and the loss's tangents with those slopes lie below the loss. The same step
minimises the penalty plus those tangents, so their value there is a lower bound.

A weighted fit with a lasso on many features, with no matrix of features by features.

scikit-learn's coordinate descent proposes a model, but the bound does not rest on it. Take any
slopes s, one a row, whose weighted sum is zero if there is an intercept, and let g = X'(w s). The
loss lies above its tangents with those slopes, so every model's value is at least

    Σ w tangent(0) + min over coef of (g @ coef + ridge |coef|² + lasso |coef|₁).

The minimum is -Σ max(|g| - lasso, 0)² / (4 ridge). It is zero, with or without a ridge, once the
slopes are shrunk until no |g| is above the lasso.

A weighted fit as a plain cvxpy model.

In a long table, the rows well above the model are merged into their mean, and so are those well
below. By Jensen's inequality that can only lower a convex loss, so the minimum is still a lower
bound. It loses nothing while those rows stay on their side, where the loss is its own tangent.
The device is Portnoy and Koenker's, from quantile regression.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from fairopt.data.types import EPS, Array
from fairopt.verification.result import CannotCheck
from fairopt.verification.rows import check_size
from fairopt.verification.tolerances import OPTIMUM_TOL, ROUNDING, SOLVER_TOL
from fairopt.verification.weighted_fit import Axes, Penalty, WeightedFit, axes_for, predictions

WIDE_LASSO = 300  # features, beyond which a lasso is left to coordinate descent
NEWTON_STEPS = 60  # separable classes gain only a factor of e with each
HALVINGS = 60  # of a step, until it helps
CVXPY_ROUNDS = 9
KEPT_ROWS, KEPT_ROWS_A_COLUMN = 500, 2  # the rows left unmerged at first; each round doubles them
THINNING = 4  # a long table's sample has one row in this many
SETTLED = 0.1  # the share of the tolerance that the two ends may be apart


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
    start = fit.rules.nearest(start)
    best = Minimum(0.0, fit.value(start), fit.error(start), start)  # no value is negative
    if fit.loss.has_curvature:
        best = _by_newton(fit, best)
    return _by_cvxpy(fit, best) if fit.loss.has_atom else best


def _by_newton(fit: WeightedFit, best: Minimum) -> Minimum:
    is_wide_lasso = fit.rules.lasso and not fit.rules.bounded and fit.X.shape[1] > WIDE_LASSO
    # Coordinate descent stalls on rows with no curvature, which a loss with straight parts has.
    step = lasso_step if is_wide_lasso and not fit.loss.has_atom else newton_step
    for _ in range(NEWTON_STEPS):
        if best.settled:
            break
        before = best.upper
        best = _moved(fit, best, *step(fit, best.model, best.upper))
        if best.upper == before:
            break
    return best


def _by_cvxpy(fit: WeightedFit, best: Minimum) -> Minimum:
    n_kept = KEPT_ROWS + KEPT_ROWS_A_COLUMN * fit.X.shape[1]
    for attempt in range(CVXPY_ROUNDS):
        if best.settled:
            break
        if attempt == 1 and fit.loss.sums_rows and len(fit.y) > THINNING * n_kept:
            # The start was poor. A sample of the rows gives a better one for less work.
            rows = slice(None, None, THINNING)
            sample = replace(fit, X=fit.X[rows], y=fit.y[rows], w=THINNING * fit.w[rows])
            best = _moved(fit, best, minimum(sample, best.model).model - best.model, 0.0)
        best = _moved(fit, best, *cvxpy_step(fit, best.model, best.upper, n_kept))
        n_kept *= 2
    return best


def _moved(fit: WeightedFit, best: Minimum, step: Array, lower: float) -> Minimum:
    """Take a step, halved until it helps, and keep the better lower bound."""
    lower = max(lower, best.lower)
    for halvings in range(HALVINGS):
        model = fit.rules.nearest(best.model + step / 2**halvings)
        if (value := fit.value(model)) < best.upper:
            return Minimum(min(lower, value), value, fit.error(model), model)
        if lower >= (1 - 2 * SOLVER_TOL) * best.upper:  # there is nothing left to gain
            break
    return best._replace(lower=min(lower, best.upper))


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
    solve = _by_linear_algebra if fit.rules.smooth else _by_quadratic_program
    if fit.rules.smooth and fit.rules.ridge and fit.X.shape[1] > MOST_FEATURES_TO_FACTOR:
        solve = _by_conjugate_gradients
    step = solve(fit, Quadratic(model, value, w[:, None] * slope, w * curvature))

    slope = slope + curvature[:, None] * step.predictions
    if not fit.has_tangents(slope, value):
        return step.model, -np.inf
    tangents = w @ loss.tangent(y, f + step.predictions, slope).sum(axis=1)
    return step.model, tangents + fit.rules.value(model + step.model) - step.shortfall


def _by_linear_algebra(fit: WeightedFit, at: Quadratic) -> Step:
    axes = axes_for(fit, at.curvature, at.value)
    Z, to_coef, ridge = axes.unit * axes.Z, axes.to_model[1:], fit.rules.ridge
    hessian = (Z.T * at.curvature) @ Z + 2 * ridge * to_coef.T @ to_coef
    gradient = Z.T @ at.gradient + 2 * ridge * to_coef.T @ at.model[1:]
    z = -np.linalg.solve(hessian, gradient)
    return Step(axes.to_model @ z, Z @ z, 0.0)


def _by_quadratic_program(fit: WeightedFit, at: Quadratic) -> Step:
    axes = axes_for(fit, at.curvature, at.value)
    Z = axes.unit * axes.Z
    check_size(min(Z.shape), Z.shape[1], MOST_NUMBERS)
    root = np.linalg.qr(np.sqrt(at.curvature / at.value)[:, None] * Z, mode="r")

    def loss(cp: Any, z: Any) -> Any:
        linear = cp.sum(cp.multiply(Z.T @ at.gradient, z))
        return linear + at.value * cp.sum_squares(root @ z) / 2

    z, least = minimise(loss, fit.rules, at.model, at.value, axes)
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


MOST_SWEEPS = 20_000  # over the features


def lasso_step(fit: WeightedFit, model: Array, value: float) -> tuple[Array, float]:
    """A Newton step from a model of this value, and a lower bound on the minimum."""
    f = predictions(fit.X, model)
    slope, curvature = fit.derivatives(f)
    # The loss's quadratic model is least squares on these targets, with these weights.
    targets, weights = f - slope / curvature[:, None], fit.w * curvature
    pairs = zip(targets.T, model.T, strict=True)
    fits = [_elastic_net(fit, target, weights, start, value) for target, start in pairs]
    step = np.column_stack(fits) - model

    slope = slope + curvature[:, None] * predictions(fit.X, step)
    if fit.rules.intercept:
        slope -= curvature[:, None] * (fit.w @ slope) / weights.sum()
    return step, _bound(fit, slope) if fit.has_tangents(slope, value) else -np.inf


def _bound(fit: WeightedFit, slope: Array) -> float:
    ridge, lasso = fit.rules.ridge, fit.rules.lasso

    def tangents(slope: Array) -> float:
        return float(fit.w @ fit.loss.tangent(fit.y, np.zeros_like(slope), slope).sum(axis=1))

    g = abs(fit.X.T @ (fit.w[:, None] * slope))
    shrunk = tangents(slope * lasso / np.maximum(g.max(axis=0), lasso))
    if not ridge:
        return shrunk
    return max(shrunk, tangents(slope) - np.sum(np.maximum(g - lasso, 0) ** 2) / (4 * ridge))


def _elastic_net(fit: WeightedFit, y: Array, weights: Array, start: Array, value: float) -> Array:
    """The intercept and coefficients that minimise Σ weights (y - f)² / 2 plus the penalty."""
    from sklearn.linear_model import ElasticNet

    rules, X = fit.rules, fit.X
    if sparse.issparse(X):  # its compiled loop takes only 32-bit indices
        X = sparse.csc_array(X)
        X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    strength = rules.lasso + 2 * rules.ridge
    # Its tolerance is on the duality gap, as a share of the target's sum of squares.
    squares = weights @ (y - rules.intercept * np.average(y, weights=weights)) ** 2
    net = ElasticNet(
        strength / weights.sum(),
        l1_ratio=rules.lasso / strength,
        fit_intercept=rules.intercept,
        max_iter=MOST_SWEEPS,
        tol=max(SOLVER_TOL * value / max(squares, value), ROUNDING),
        warm_start=True,
    )
    net.coef_ = start[1:].copy()
    net.fit(X, y, sample_weight=weights)
    return np.append(net.intercept_, net.coef_)


MOST_NUMBERS = 6_000_000  # in a model's matrix; more would take the solver many minutes


def cvxpy_step(fit: WeightedFit, model: Array, value: float, n_kept: int) -> tuple[Array, float]:
    """The step from a model of this value to the solver's, and a lower bound on the minimum."""
    axes = axes_for(fit, fit.w, value)
    Z, w = axes.Z, fit.w
    r = (fit.y - predictions(fit.X, model)) / axes.unit
    if fit.loss.sums_rows and len(r) > 2 * n_kept:
        Z, r, w = _merge_far_rows(Z, r, w, n_kept)
    check_size(len(Z), Z.shape[1], MOST_NUMBERS)

    def loss(cp: Any, z: Any) -> Any:
        return fit.loss.expression(cp, r - Z @ z, w, axes.unit)

    z, least = minimise(loss, fit.rules, model, value, axes)
    return axes.to_model @ z, least - SOLVER_TOL * value


def _merge_far_rows(Z: Array, r: Array, w: Array, n_kept: int) -> tuple[Array, Array, Array]:
    """Keep the rows whose residual a short step could turn round, and merge the rest by sign."""
    distance = abs(r[:, 0]) / np.maximum(np.linalg.norm(Z, axis=1), EPS)
    owner = np.where(r[:, 0] > 0, 0, 1)
    owner[np.argpartition(distance, n_kept)[:n_kept]] = 2 + np.arange(n_kept)
    owner = np.unique(owner, return_inverse=True)[1]
    totals = np.bincount(owner, w)
    means = sparse.csr_array((w / totals[owner], (owner, np.arange(len(w)))))
    return means @ Z, means @ r, totals


def minimise(
    loss: Callable[[Any, Any], Any], rules: Penalty, model: Array, value: float, axes: Axes
) -> tuple[Array, float]:
    """Minimise `loss(cp, z)` plus the penalty within the bounds, over steps z from a model.

    Returns z and the minimum, which is -inf unless the solver vouches for it.
    """
    import cvxpy as cp

    shape = axes.Z.shape[1], model.shape[1]
    if not shape[0]:  # there is no model but this one
        return np.zeros(shape), value
    z = cp.Variable(shape)
    # The objective is stated in units of `value`, and each coefficient in units of a step.
    units = np.linalg.norm(axes.to_model[1:], axis=1, keepdims=True)
    units[units == 0] = 1.0
    coef = model[1:] / units + sparse.csr_array(axes.to_model[1:] / units) @ z
    objective = loss(cp, z) / value
    if rules.ridge:
        objective += cp.sum_squares(cp.multiply(np.sqrt(rules.ridge / value) * units, coef))
    if rules.lasso:
        objective += cp.sum(cp.multiply(rules.lasso / value * units, cp.abs(coef)))
    constraints = []
    for sign, bound in ((1, rules.high), (-1, rules.low)):
        limit = np.broadcast_to(bound / units, coef.shape)
        if (finite := np.isfinite(limit)).any():
            constraints.append(sign * coef[finite] <= sign * limit[finite])
    result = _solve(cp, cp.Problem(cp.Minimize(objective), constraints))
    least = value * result.opt_val if result.status == cp.OPTIMAL else -np.inf
    return result.primal_vars.get(z.id, np.zeros(shape)), least


def _solve(cp: Any, problem: Any) -> Any:
    """As `problem.solve`, which would warn or raise where this returns the status."""
    accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), SOLVER_TOL)
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts=accuracy)
    return chain.invert(chain.solve_via_data(problem, data, solver_opts=accuracy), inverse)
