"""A weighted fit as a plain cvxpy model.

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

from fairopt.data.types import EPS, Array
from fairopt.verification.fitting.axes import Axes, axes_for
from fairopt.verification.fitting.problem import Rules, WeightedFit, predictions
from fairopt.verification.rows import check_size
from fairopt.verification.tolerances import SOLVER_TOL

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
    loss: Callable[[Any, Any], Any], rules: Rules, model: Array, value: float, axes: Axes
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
