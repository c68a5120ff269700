"""The minimum of a weighted fit, held between a lower bound and the value of an actual model.

A smooth loss takes Newton steps, of which the squared loss needs one. A step gives each row a
slope, and the loss's tangent with that slope lies below the loss. The step ends where the sum of
those tangents, plus the penalty, is least. So that sum is a lower bound.

Other losses go to cvxpy. In a long table, the rows well above the model are merged into their
mean, and so are those well below. By Jensen's inequality that can only lower a convex loss, and
it loses nothing while those rows stay on their side (Portnoy and Koenker, 1997).
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from fairopt.analysis.verify.result import CannotCheck
from fairopt.analysis.verify.rows import check_size
from fairopt.analysis.verify.tolerances import OPTIMUM_TOL, SOLVER_TOL
from fairopt.analysis.verify.weighted_fit import Axes, WeightedFit, predictions
from fairopt.data.types import Array

NEWTON_STEPS = 60  # separable classes gain only a factor of e with each
CVXPY_ROUNDS = 8
LEAST_CURVATURE = 1e-14  # in place of zero, so that every row stays in the equations
KEPT_ROWS, KEPT_ROWS_A_COLUMN = 1000, 10  # the rows that are not merged, in the first round
MOST_NUMBERS_FOR_CVXPY = 6_000_000
MOST_FEATURES_TO_FACTOR = 1000  # beyond this, a ridge fit is left to conjugate gradients


class Minimum(NamedTuple):
    """`lower <= minimum <= upper`, where `upper` is the value of `model`, give or take `error`."""

    lower: float
    upper: float
    error: float
    model: Array

    @property
    def settled(self) -> bool:
        """Whether the two ends meet, with most of the tolerance to spare."""
        return self.upper - self.lower <= 0.1 * OPTIMUM_TOL * self.upper + 0.1 * self.error


def minimum(fit: WeightedFit, start: Array) -> Minimum:
    """Improve on a model until the two ends meet, or the methods are used up."""
    if not (fit.loss.has_curvature or fit.loss.has_atom):
        raise CannotCheck("a loss of the user's own cannot be minimised by a plain model")
    best = _measured(fit, fit.rules.nearest(start), lower=0.0)  # no loss or penalty is negative
    for _ in range(NEWTON_STEPS * fit.loss.has_curvature):
        previous, best = best, best if best.settled else _newton_step(fit, best)
        if best.upper >= previous.upper:
            break
    n_kept = KEPT_ROWS + KEPT_ROWS_A_COLUMN * fit.X.shape[1]
    for doubling in range(CVXPY_ROUNDS * fit.loss.has_atom):
        if best.settled:
            break
        if doubling == 1 and len(fit.y) > 8 * n_kept and hasattr(fit.loss, "each"):
            # The start was poor. A quarter of the rows give a better one for less work.
            sample = replace(fit, X=fit.X[::4], y=fit.y[::4], w=4 * fit.w[::4])
            best = _moved(fit, best, minimum(sample, best.model).model - best.model, 0.0)
        best = _cvxpy_step(fit, best, n_kept * 2**doubling)
    return best


def _measured(fit: WeightedFit, model: Array, lower: float) -> Minimum:
    upper = fit.value(model)
    return Minimum(min(lower, upper), upper, fit.error(model), model)


def _moved(fit: WeightedFit, best: Minimum, step: Array, lower: float) -> Minimum:
    """Take a step, halved until it helps, and keep the better lower bound."""
    lower = max(lower, best.lower)
    for halvings in range(NEWTON_STEPS):
        model = fit.rules.nearest(best.model + step / 2**halvings)
        if fit.value(model) < best.upper:
            return _measured(fit, model, lower)
        if lower >= (1 - SOLVER_TOL) * best.upper:
            break
    return best._replace(lower=min(lower, best.upper))


def _newton_step(fit: WeightedFit, best: Minimum) -> Minimum:
    loss, f = fit.loss, predictions(fit.X, best.model)
    slope = loss.slope(fit.y, f)
    curvature = np.maximum(loss.curvature(fit.y, f), LEAST_CURVATURE)
    wide_ridge = fit.X.shape[1] > MOST_FEATURES_TO_FACTOR and fit.rules.ridge and fit.rules.smooth
    solve = _quadratic_by_gradients if wide_ridge else _quadratic
    step, change, shortfall = solve(fit, best, fit.w[:, None] * slope, fit.w * curvature)

    slope = slope + curvature[:, None] * change
    tangents = fit.w @ loss.tangent(fit.y, f + change, slope).sum(axis=1)
    lower = tangents + fit.rules.penalty(best.model + step) - shortfall
    # A tangent exists only for a slope that the loss has.
    excess = (
        fit.w @ loss.excess(fit.y, slope).sum(axis=1) * loss.residual_for(best.upper / fit.w.sum())
    )
    return _moved(fit, best, step, lower if excess <= SOLVER_TOL * best.upper else 0.0)


def _quadratic(
    fit: WeightedFit, best: Minimum, gradient: Array, curvature: Array
) -> tuple[Array, Array, float]:
    """Minimise Σ (gradient c + curvature c² / 2) + penalty, over changes c in the predictions.

    Returns the step in the model, c, and how far the minimum may have been missed.
    """
    axes = fit.axes(curvature, best.upper)
    Z, turn, ridge = axes.unit * axes.Z, axes.to_model[1:], fit.rules.ridge
    hessian, linear = (Z.T * curvature) @ Z, Z.T @ gradient
    if fit.rules.smooth:
        hessian += 2 * ridge * turn.T @ turn
        linear += 2 * ridge * turn.T @ best.model[1:]
        lengths = np.sqrt(np.diag(hessian))[:, None]
        z = -np.linalg.solve(hessian / lengths / lengths.T, linear / lengths) / lengths
        return axes.to_model @ z, Z @ z, 0.0

    def loss(cp: Any, z: Any) -> Any:
        if len(Z) < Z.shape[1]:
            squares = cp.sum_squares((np.sqrt(curvature)[:, None] * Z) @ z)
        else:
            squares = sum(cp.quad_form(z[:, j], cp.psd_wrap(hessian)) for j in range(z.shape[1]))
        return cp.sum(cp.multiply(linear, z)) + squares / 2

    z, least = _solve_in_cvxpy(fit, best, axes, loss)
    return axes.to_model @ z, Z @ z, SOLVER_TOL * best.upper if np.isfinite(least) else np.inf


def _quadratic_by_gradients(
    fit: WeightedFit, best: Minimum, gradient: Array, curvature: Array
) -> tuple[Array, Array, float]:
    """The same with a ridge and many features, without a matrix of features by features."""
    X, ridge = fit.X, fit.rules.ridge
    share = curvature / curvature.sum() * fit.rules.intercept
    centre = share @ X

    def times_hessian(v: Array) -> Array:
        return X.T @ (curvature * (X @ v - centre @ v)) + 2 * ridge * v

    hessian = LinearOperator((len(centre),) * 2, times_hessian, dtype=float)
    scales = sparse.diags_array(1 / (curvature @ (X * X) + 2 * ridge))
    linear = X.T @ gradient - np.outer(centre, gradient.sum(axis=0)) + 2 * ridge * best.model[1:]
    coef = np.column_stack([cg(hessian, -g, rtol=1e-12, M=scales)[0] for g in linear.T])
    level = -gradient.sum(axis=0) / curvature.sum() * fit.rules.intercept - centre @ coef
    step = np.vstack([level, coef])
    # A ridge makes the objective strongly convex, which limits what a leftover gradient can cost.
    leftover = linear + hessian @ coef
    return step, predictions(X, step), float(np.sum(leftover**2) / (4 * ridge))


def _cvxpy_step(fit: WeightedFit, best: Minimum, n_kept: int) -> Minimum:
    axes = fit.axes(fit.w, best.upper)
    Z, r, w = axes.Z, (fit.y - predictions(fit.X, best.model)) / axes.unit, fit.w
    if len(r) > 2 * n_kept and hasattr(fit.loss, "each"):
        Z, r, w = _merge_far_rows(Z, r, w, n_kept)
    check_size(*Z.shape, MOST_NUMBERS_FOR_CVXPY)
    z, least = _solve_in_cvxpy(
        fit, best, axes, lambda cp, z: fit.loss.expression(cp, r - Z @ z, w, axes.unit)
    )
    return _moved(fit, best, axes.to_model @ z, least - SOLVER_TOL * best.upper)


def _merge_far_rows(Z: Array, r: Array, w: Array, n_kept: int) -> tuple[Array, Array, Array]:
    """Keep the rows whose residual a short step could turn round, and merge the rest by sign."""
    distance = abs(r[:, 0]) / np.maximum(np.linalg.norm(Z, axis=1), SOLVER_TOL)
    owner = np.where(r[:, 0] > 0, 0, 1)
    owner[np.argpartition(distance, n_kept)[:n_kept]] = 2 + np.arange(n_kept)
    owner = np.unique(owner, return_inverse=True)[1]
    totals = np.bincount(owner, w)
    means = sparse.csr_array((w / totals[owner], (owner, np.arange(len(w)))))
    return means @ Z, means @ r, totals


def _solve_in_cvxpy(fit: WeightedFit, best: Minimum, axes: Axes, loss: Any) -> tuple[Array, float]:
    """Minimise `loss(cp, z)` plus the penalty within the bounds. Returns z and the minimum.

    The minimum is -inf unless the solver vouches for it.
    """
    import cvxpy as cp

    rules, shape = fit.rules, best.model[1:].shape
    z = cp.Variable((axes.Z.shape[1], shape[1]))
    if not z.size:
        return np.zeros(z.shape), best.upper
    # Each coefficient is stated in units of how far a step can move it.
    units = np.linalg.norm(axes.to_model[1:], axis=1, keepdims=True)
    units[units == 0] = 1.0
    coef = best.model[1:] / units + sparse.csr_array(axes.to_model[1:] / units) @ z
    objective, constraints = loss(cp, z), []
    if rules.ridge:
        objective += best.upper * cp.sum_squares(
            cp.multiply(units * np.sqrt(rules.ridge / best.upper), coef)
        )
    if rules.lasso:
        objective += rules.lasso * cp.sum(units.T @ cp.abs(coef))
    for sign, limit in ((1, rules.high), (-1, rules.low)):
        limit = np.broadcast_to(limit / units, shape)
        if (finite := np.isfinite(limit)).any():
            constraints.append(sign * coef[finite] <= sign * limit[finite])
    problem = cp.Problem(cp.Minimize(objective / best.upper), constraints)
    accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), SOLVER_TOL)
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts=accuracy)
    result = chain.invert(chain.solve_via_data(problem, data, solver_opts=accuracy), inverse)
    if z.id not in result.primal_vars:
        return np.zeros(z.shape), -np.inf
    vouched = result.status == cp.OPTIMAL
    return result.primal_vars[z.id], best.upper * result.opt_val if vouched else -np.inf
