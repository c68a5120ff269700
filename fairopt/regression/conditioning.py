"""A statement in the solvers' coordinates and units, and their points in the user's.

The design is whitened, and the least-squares fit is the origin. With a penalty, bounds or
constraints, least squares may be far from the answer, and says nothing about the directions that
only the penalty or the box limits. So the design is then whitened together with a prior row for
each feature, whose size is that of the penalty's or the box's hold on it. The centre and the size
of the residuals are those of that ridge fit, moved into the feasible set.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fairopt.arguments import check_size
from fairopt.data.types import Array
from fairopt.errors import InputError, SolverError
from fairopt.model.losses import Loss
from fairopt.model.penalty import Penalty
from fairopt.regression.program import Program
from fairopt.regression.program.feasible_set import (
    INFEASIBLE,
    MAX_VIOLATION,
    OVERSHOOT,
    ConicSet,
    FeasibleSet,
    enforce,
)
from fairopt.regression.program.oracles import LossOracle
from fairopt.regression.program.preconditioner import Preconditioner, Scatter
from fairopt.regression.program.regulariser import Regulariser
from fairopt.regression.program.wide import Design, WideProgram
from fairopt.regression.solution import shifted_intercept
from fairopt.regression.solvers.choice import MAX_RESTRICTED
from fairopt.regression.statement import Statement

#: A scaled lasso coefficient this small is a zero that the change of variables has rounded.
ROUNDED_ZERO = 1e-11

#: A box narrower than this share of a coefficient's natural step counts as that wide.
NARROWEST_BOX = 1e-3
#: The prior and the size of the residuals depend on each other. So many rounds settle their order.
SCALING_ROUNDS = 2
#: The distance to the constraints is unknown, so a first projection tries these units in turn.
PROJECTION_UNITS = (1.0, 1e3, 1e6, 1e9, 1e12)

#: Neighbouring floats to try on each side. Extended precision can tell no more apart.
NEIGHBOURS = 1000
#: A move of the predictions below this share of the residuals' size does no harm.
HARMLESS_MOVE = 1e-9


@dataclass(frozen=True, eq=False)
class Conditioning:
    """The costly part of `DenseCoordinates`. Statements with other terms can share it."""

    preconditioner: Preconditioner
    oracle: LossOracle
    regulariser: Regulariser | None
    #: The statement's nominal value, which the regulariser's penalty is measured against.
    nominal: float

    @classmethod
    def of(cls, statement: Statement) -> Conditioning:
        plain = statement.references.plain
        preconditioner, regulariser = plain, None
        if statement.is_restricted:
            nominal = statement.nominal * plain.scatter.units.loss
            preconditioner, regulariser = _restrict(
                plain, statement.penalty, statement.allowed, statement.raw.loss, nominal
            )
        return cls(
            preconditioner, statement.raw.oracle(preconditioner), regulariser, statement.nominal
        )


@dataclass(frozen=True, eq=False)
class DenseCoordinates:
    """A statement in whitened coordinates and at unit scale. A point is flat."""

    statement: Statement
    conditioning: Conditioning

    @property
    def loss_unit(self) -> float:
        """The mean loss, in the user's units, that a solver sees as one."""
        return self.conditioning.preconditioner.loss_unit(self.statement.raw.loss.degree)

    @property
    def unit(self) -> float:
        """The objective, in the user's units, that a solver sees as one."""
        return self.statement.nominal * self.loss_unit

    @property
    def group_unit(self) -> float:
        """The same for a group's loss under a cap."""
        return self._nominal_group * self.loss_unit

    @cached_property
    def program(self) -> Program:
        """The program without its cap."""
        statement, conditioning = self.statement, self.conditioning
        preconditioner, regulariser = conditioning.preconditioner, conditioning.regulariser
        if regulariser is not None and statement.nominal != conditioning.nominal:
            penalty = regulariser.penalty.scaled(1.0, statement.nominal / conditioning.nominal)
            regulariser = replace(regulariser, penalty=penalty)
        return Program(
            oracle=conditioning.oracle,
            terms=statement.objective_terms(statement.nominal, self.loss_unit),
            size=preconditioner.size,
            regulariser=regulariser,
            n_null_directions=preconditioner.n_null_directions * preconditioner.shape[1],
            floor=statement.floor / self.unit,
        )

    def capped(self, cap: float, anchor: Array) -> Program:
        """The program with every group's loss at most `cap`, as it is at the point `anchor`."""
        groups = self.statement.group_terms(self._nominal_group, self.loss_unit)
        terms = self.program.terms.capping(groups, cap / self.group_unit)
        return replace(self.program, terms=terms, anchor=anchor)

    def model(self, point: Array) -> tuple[Array, Array]:
        """A point's coefficients (features, targets) and intercepts, in the user's coordinates."""
        preconditioner, regulariser = self.conditioning.preconditioner, self.program.regulariser
        coef, intercept = preconditioner.model(point)
        if regulariser is not None:
            if regulariser.penalty.has_lasso:
                coef[np.abs(regulariser.at(point)).reshape(coef.shape) < ROUNDED_ZERO] = 0.0
            coef = self.statement.allowed.clip(coef)
            if self.statement.allowed.has_constraints:
                coef = enforce(self.statement.allowed, coef)
        scatter = preconditioner.scatter
        coef = _with_storable_intercept(scatter, coef, intercept, preconditioner.sigma)
        coef = self.statement.allowed.clip(coef)
        return coef, shifted_intercept(-scatter.origin, coef, intercept)

    def point(self, coef: Array, intercept: Array | float) -> Array:
        """The inverse of `model`."""
        preconditioner = self.conditioning.preconditioner
        coef = coef.reshape(preconditioner.coef.shape)
        shifted = shifted_intercept(preconditioner.scatter.origin, coef, intercept)
        return preconditioner.point(coef, shifted)

    def point_from(self, other: DenseCoordinates, point: Array) -> Array:
        """A point of other coordinates in these, without rounding a large intercept."""
        if other.conditioning is self.conditioning:
            return point
        return self.conditioning.preconditioner.point(
            *other.conditioning.preconditioner.model(point)
        )

    @property
    def _nominal_group(self) -> float:
        return float(self.statement.nominal_losses.max())


@dataclass(frozen=True, eq=False)
class WideCoordinates:
    """A statement in the user's own units. A point is the intercepts over the coefficients."""

    statement: Statement
    design: Design
    unit = 1.0

    @cached_property
    def program(self) -> WideProgram:
        statement = self.statement
        terms = statement.objective_terms(1.0, 1.0)
        return WideProgram(self.design, terms, statement.penalty, statement.traits, statement.floor)

    def model(self, point: Array) -> tuple[Array, Array]:
        """A point's coefficients (features, targets) and intercepts."""
        return point[1:], shifted_intercept(-self.design.centre, point[1:], point[0])

    def point(self, coef: Array, intercept: Array | float) -> Array:
        """The inverse of `model`."""
        coef = coef.reshape(len(coef), -1)
        shifted = shifted_intercept(self.design.centre, coef, intercept)
        return np.vstack([shifted * self.statement.references.intercept, coef])


def _restrict(
    plain: Preconditioner, penalty: Penalty, allowed: FeasibleSet, loss: Loss, nominal: float
) -> tuple[Preconditioner, Regulariser]:
    """Condition a problem whose loss is `nominal * sigma**degree` at residuals of size sigma.

    `plain` is the preconditioner of the same problem without restrictions.
    """
    scatter = plain.scatter
    relative = Penalty(penalty.ridge / nominal, penalty.lasso / nominal)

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
    unit = nominal * preconditioner.sigma**loss.degree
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
    """An isotropic penalty keeps the coefficients in the row space, which needs no d x d matrix."""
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


def _with_storable_intercept(scatter: Scatter, coef: Array, shifted: Array, sigma: float) -> Array:
    """Nearly `coef`, given the intercepts about the origin and the residuals' size.

    A column with a large offset needs a large intercept to cancel it. Rounding that intercept to
    float64 moves every prediction, which can cost more than the tolerance. Changing the column's
    coefficient in its last digits moves the intercept by as much, and the predictions by far less.
    So some neighbouring coefficient has an intercept that needs almost no rounding.
    """
    offsets, of_targets = np.split(scatter.origin.astype(np.longdouble), [len(coef)])
    intercepts = shifted + of_targets - offsets @ coef
    harmful = np.abs(intercepts - intercepts.astype(float)) > HARMLESS_MOVE * sigma
    coef = coef.copy()
    for target in np.flatnonzero(harmful & (np.abs(offsets) @ np.abs(coef) > 0)):
        column = np.abs(offsets * coef[:, target]).argmax()
        entry = coef[column, target]
        changes = np.spacing(entry) * np.arange(-NEIGHBOURS, NEIGHBOURS + 1)
        changes = (entry + changes) - entry  # as they are once stored
        moved = intercepts[target] - offsets[column] * changes
        by_intercept = np.abs(moved - moved.astype(float))
        by_coef = np.abs(changes) * np.linalg.norm(scatter.X[:, column])
        coef[column, target] += changes[(by_intercept + by_coef).argmin()]
    return coef
