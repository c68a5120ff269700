"""A statement in the solvers' coordinates and units, and their points in the user's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fairopt.data.types import Array
from fairopt.regression.posing.rounding import with_storable_intercept
from fairopt.regression.posing.statement import Statement
from fairopt.regression.program.conic_set import enforce
from fairopt.regression.program.oracles.base import LossOracle
from fairopt.regression.program.preconditioner import Preconditioner
from fairopt.regression.program.program import Program
from fairopt.regression.program.regulariser import Regulariser
from fairopt.regression.program.scaling import restrict
from fairopt.regression.solution import shifted_intercept

#: A scaled lasso coefficient this small is a zero that the change of variables has rounded.
ROUNDED_ZERO = 1e-11


@dataclass(frozen=True, eq=False)
class Conditioning:
    """The costly part of posing a problem. Problems that differ only in their terms share it."""

    preconditioner: Preconditioner
    oracle: LossOracle
    regulariser: Regulariser | None
    #: The objective's gain, which the regulariser's penalty is measured against.
    gain: float

    @classmethod
    def of(cls, statement: Statement) -> Conditioning:
        plain = statement.references.plain
        preconditioner, regulariser = plain, None
        if statement.is_restricted:
            gain = statement.gain * plain.scatter.units.loss
            preconditioner, regulariser = restrict(
                plain, statement.penalty, statement.allowed, statement.raw.loss, gain
            )
        return cls(
            preconditioner, statement.raw.oracle(preconditioner), regulariser, statement.gain
        )


@dataclass(frozen=True, eq=False)
class Posing:
    """A statement in conditioned coordinates."""

    statement: Statement
    conditioning: Conditioning

    @property
    def loss_unit(self) -> float:
        """The mean loss, in the user's units, that a solver sees as one."""
        return self.conditioning.preconditioner.loss_unit(self.statement.raw.loss.degree)

    @property
    def unit(self) -> float:
        """The objective, in the user's units, that a solver sees as one."""
        return self.statement.gain * self.loss_unit

    @property
    def group_unit(self) -> float:
        """The same for a group's loss under a cap."""
        return self._group_gain * self.loss_unit

    @cached_property
    def program(self) -> Program:
        """The program without its cap."""
        statement, conditioning = self.statement, self.conditioning
        preconditioner, regulariser = conditioning.preconditioner, conditioning.regulariser
        if regulariser is not None and statement.gain != conditioning.gain:
            penalty = regulariser.penalty.scaled(1.0, statement.gain / conditioning.gain)
            regulariser = replace(regulariser, penalty=penalty)
        return Program(
            oracle=conditioning.oracle,
            terms=statement.objective_terms(statement.gain, self.loss_unit),
            size=preconditioner.size,
            regulariser=regulariser,
            n_null_directions=preconditioner.n_null_directions * preconditioner.shape[1],
            floor=statement.floor / self.unit,
        )

    def capped(self, cap: float, anchor: Array) -> Program:
        """The program with every group's loss at most `cap`, as it is at the point `anchor`."""
        groups = self.statement.group_terms(self._group_gain, self.loss_unit)
        terms = self.program.terms.capping(groups, cap / self.group_unit)
        return replace(self.program, terms=terms, anchor=anchor)

    def model(self, point: Array) -> tuple[Array, Array]:
        """A point's slopes (features, targets) and intercepts, in the user's coordinates."""
        preconditioner, regulariser = self.conditioning.preconditioner, self.program.regulariser
        coef, intercept = preconditioner.model(point)
        if regulariser is not None:
            if regulariser.penalty.has_lasso:
                coef[np.abs(regulariser.at(point)).reshape(coef.shape) < ROUNDED_ZERO] = 0.0
            coef = self.statement.allowed.clip(coef)
            if self.statement.allowed.has_constraints:
                coef = enforce(self.statement.allowed, coef)
        scatter = preconditioner.scatter
        coef = with_storable_intercept(scatter, coef, intercept, preconditioner.sigma)
        coef = self.statement.allowed.clip(coef)
        return coef, shifted_intercept(-scatter.origin, coef, intercept)

    def point(self, coef: Array, intercept: Array | float) -> Array:
        """The inverse of `model`."""
        preconditioner = self.conditioning.preconditioner
        coef = coef.reshape(preconditioner.coef.shape)
        shifted = shifted_intercept(preconditioner.scatter.origin, coef, intercept)
        return preconditioner.point(coef, shifted)

    def point_from(self, other: Posing, point: Array) -> Array:
        """Another posing's point in these coordinates, without rounding a large intercept."""
        if other.conditioning is self.conditioning:
            return point
        return self.conditioning.preconditioner.point(
            *other.conditioning.preconditioner.model(point)
        )

    @property
    def _group_gain(self) -> float:
        return float(self.statement.group_gains.max())
