"""Conditioning a problem that has a penalty, bounds or constraints.

Least squares may be far from such a problem's answer, and says nothing about the directions that
only the penalty or the box limits. So the design is whitened together with a prior row for each
feature, whose size is that of the penalty's or the box's hold on it. The centre and the size of the
residuals are those of that ridge fit, moved into the feasible set.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fairopt.data.sizes import check_size
from fairopt.data.types import Array
from fairopt.errors import InputError, SolverError
from fairopt.model.losses import Loss
from fairopt.model.penalty import Penalty
from fairopt.regression.program.conic_set import MAX_VIOLATION, OVERSHOOT, ConicSet
from fairopt.regression.program.feasible_set import INFEASIBLE, FeasibleSet
from fairopt.regression.program.preconditioner import Preconditioner
from fairopt.regression.program.regulariser import Regulariser
from fairopt.regression.program.scatter import Scatter

#: The prior rows make the design square, and the solvers factor matrices of this side.
MAX_RESTRICTED = 4000
#: A box narrower than this share of a coefficient's natural step counts as that wide.
NARROWEST_BOX = 1e-3
#: The prior and the size of the residuals depend on each other. So many rounds settle their order.
SCALING_ROUNDS = 2
#: The distance to the constraints is unknown, so a first projection tries these units in turn.
PROJECTION_UNITS = (1.0, 1e3, 1e6, 1e9, 1e12)


def restrict(
    plain: Preconditioner, penalty: Penalty, allowed: FeasibleSet, loss: Loss, gain: float
) -> tuple[Preconditioner, Regulariser]:
    """Condition a problem whose loss is about `gain * sigma**degree`, for residuals of size sigma.

    `plain` is the preconditioner of the same problem without restrictions.
    """
    scatter = plain.scatter
    relative = Penalty(penalty.ridge / gain, penalty.lasso / gain)

    def sigma_of(coef: Array) -> float:
        if not loss.of_residual:
            return 1.0
        from_penalty = relative.value(coef.ravel()) ** (1 / loss.degree)
        return max(scatter.error(coef), from_penalty, plain.sigma)

    def into_box(coef: Array) -> Array:
        """Clipping one of two large coefficients that cancel can be far worse than zero."""
        return min(allowed.clip(coef), allowed.clip(0 * coef), key=sigma_of) * loss.of_residual

    prior_mean = into_box(plain.coef * penalty.is_zero)
    sigma = max(scatter.error(prior_mean), plain.sigma)
    prior = np.zeros(0)
    for _ in range(SCALING_ROUNDS):
        prior, previous = _prior(plain, relative, allowed, sigma, loss.degree), prior
        if np.array_equal(prior, previous):
            break
        if len(prior) > len(scatter.X) and allowed.is_everything and penalty.is_isotropic:
            preconditioner = _in_row_space(scatter, float(prior[0]))
        else:
            advice = "Use fewer columns, or nothing but one ridge for all of them."
            check_size("restricted coefficients", plain.coef.size, MAX_RESTRICTED, advice)
            preconditioner = Preconditioner.of(scatter, prior, prior_mean)
        centre = into_box(preconditioner.coef)
        sigma = sigma_of(centre)
    preconditioner = replace(preconditioner, coef=centre, sigma=sigma)
    if allowed.is_everything and penalty.is_free.any():
        preconditioner = _without_null_directions(preconditioner)

    if allowed.has_constraints:
        feasible, is_far = _feasible_coef(preconditioner, allowed)
        centre = feasible if is_far and loss.of_residual else centre
        preconditioner = replace(preconditioner, coef=centre, sigma=max(sigma, sigma_of(feasible)))
    unit = gain * preconditioner.sigma**loss.degree
    return preconditioner, _regulariser(preconditioner, penalty, allowed, prior, unit)


def _prior(
    plain: Preconditioner, penalty: Penalty, allowed: FeasibleSet, sigma: float, degree: int
) -> Array:
    """Each feature's prior row: sigma, over how far the penalty or the box lets it move."""
    from_ridge = np.sqrt(penalty.ridge * sigma ** (2 - degree))
    from_lasso = penalty.lasso * sigma ** (1 - degree)
    from_penalty = np.maximum(from_ridge, from_lasso).reshape(plain.coef.shape).max(axis=1)
    widths = (allowed.high - allowed.low).reshape(plain.coef.shape).max(axis=1)
    from_box = sigma / np.maximum(widths, NARROWEST_BOX * sigma / plain.scales)
    return np.maximum(from_penalty, from_box)


def _without_null_directions(preconditioner: Preconditioner) -> Preconditioner:
    """Drop the directions that change neither a prediction nor the penalty."""
    kept = slice(preconditioner.shape[0] - preconditioner.n_null_directions)
    basis, lift = preconditioner.basis[:, kept], preconditioner.lift[kept]
    return replace(preconditioner, basis=basis, lift=lift, n_null_directions=0)


def _in_row_space(scatter: Scatter, prior: float) -> Preconditioner:
    """An isotropic penalty keeps the slopes in the row space, which needs no d x d matrix."""
    left, values, right = np.linalg.svd(scatter.X, full_matrices=False)
    sizes = np.hypot(values, prior)
    basis = right.T / sizes
    coef = basis @ ((values / sizes)[:, None] * (left.T @ scatter.Y))
    return Preconditioner.around(scatter, coef, basis, np.full(len(coef), sizes[0]))


def _feasible_coef(preconditioner: Preconditioner, allowed: FeasibleSet) -> tuple[Array, bool]:
    """Coefficients near the centre that meet the constraints, and whether they are far from it.

    After an exact fit sigma is rounding error, and the constraints are 1e16 such units away. So
    this projection is made at the scale of the target itself.
    """
    natural = max(preconditioner.sigma, float(np.linalg.norm(preconditioner.scatter.Y)))
    coarse = replace(preconditioner, sigma=natural)
    conic_set = _compile(coarse, allowed)
    origin = np.zeros(coarse.size)
    if conic_set.contains(origin):
        return coarse.coef, False
    for unit in PROJECTION_UNITS:
        found = conic_set.project(origin, unit)
        if unit > 1 and found.violation <= MAX_VIOLATION * unit:
            found = conic_set.project(found.point)  # a long step is inexact, so go on from its end
        if found.violation <= MAX_VIOLATION:
            coef, _ = coarse.model(found.point)
            return allowed.clip(coef), bool(np.linalg.norm(found.point) > OVERSHOOT)

    # Only the constraints as the user wrote them can show that nothing meets them.
    size = coarse.coef.size
    found = ConicSet.compile(allowed, np.zeros(size), np.eye(size)).project(np.zeros(size))
    if found.empty:
        raise InputError(INFEASIBLE)
    if found.violation > MAX_VIOLATION:
        raise SolverError("Clarabel found no point that meets the constraints. Rescale them.")
    return allowed.clip(found.point.reshape(coarse.coef.shape)), True


def _compile(preconditioner: Preconditioner, allowed: FeasibleSet) -> ConicSet:
    to_coef = np.kron(preconditioner.sigma * preconditioner.basis, np.eye(preconditioner.shape[1]))
    return ConicSet.compile(allowed, preconditioner.coef.ravel(), to_coef)


def _regulariser(
    preconditioner: Preconditioner,
    penalty: Penalty,
    allowed: FeasibleSet,
    prior: Array,
    unit: float,
) -> Regulariser:
    """The restrictions on coefficients that are scaled to move the residuals by about one."""
    n_targets = preconditioner.shape[1]
    column_scales = preconditioner.scales
    scales = np.repeat(column_scales, n_targets) / preconditioner.sigma
    return Regulariser(
        penalty=penalty.scaled(scales, unit),
        allowed=allowed.scaled(scales),
        centre=scales * preconditioner.coef.ravel(),
        matrix=np.kron(column_scales[:, None] * preconditioner.basis, np.eye(n_targets)),
        prior=np.repeat(prior / column_scales, n_targets),
        conic_set=_compile(preconditioner, allowed) if allowed.has_constraints else None,
    )
