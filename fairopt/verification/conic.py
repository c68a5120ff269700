"""A weighted fit as a plain cvxpy model: for losses with straight parts, a lasso, and bounds.

In a long table, the rows well above the model are merged into their mean, and so are those well
below. By Jensen's inequality that can only lower a convex loss, so the minimum is still a lower
bound. It loses nothing while those rows stay on their side, where the loss is its own tangent.
The device is Portnoy and Koenker's, from quantile regression.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from fairopt.data.types import EPS, Array, Matrix
from fairopt.verification.result import CannotCheck
from fairopt.verification.rows import check_size
from fairopt.verification.tolerances import SOLVER_TOL
from fairopt.verification.weighted_fit import (
    MOST_FEATURES_TO_MIX,
    Axes,
    WeightedFit,
    axes_for,
    scores,
)

MOST_NUMBERS = 6_000_000  # in a model's matrix; more would take the solver many minutes
FAR_BOUND = 1e6  # unit steps. Such a bound upsets the solver, and without it a minimum is no higher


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
