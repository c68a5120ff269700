"""A primal-dual interior-point method for a program whose losses are convex quadratics.

The unknowns are x = (point, level, sizes), where `sizes >= |coefficients|` serve the lasso alone:

    minimise    level + ridge penalty + lasso @ sizes  =  cost @ x + x @ ridge @ x / 2
    subject to  term <= level for each uncapped term, term <= 0 for each capped one,
                G @ x + h <= 0 for the box and the sizes.

Write all constraints as c(x) + slack = 0, with a dual for each. The slacks are the `primal` of
`optim/interior.py`, which steps on "the Lagrangian is stationary, c(x) + slack = 0, and
slack * dual = goal".
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from fairopt.data.types import Array
from fairopt.optim.ball import MAX_MULTIPLIER
from fairopt.optim.interior import Direction, NewtonSolve, PredictorCorrector, solver_for
from fairopt.regression.program.program import Program
from fairopt.regression.program.terms import Measured

#: The first slacks are at least this share of the largest term, and at least the second number.
FIRST_SLACK_SHARE = 0.1
LEAST_FIRST_SLACK = 1e-3
#: Once the duality gap is this far below the accuracy, rounding alone explains what else is left.
ROUNDING_MARGIN = 1e-6
#: Where a direction leads away from the box and changes no loss, as a one-hot block's does under
#: `coef >= 0`, the barrier falls for ever along it. So each step is held back by a curvature of
#: this share of the mean `slack * dual`, which vanishes with the gap and so moves no optimum.
PROXIMAL_SHARE = 1e-2


class QuadraticLosses(Protocol):
    """The cells' losses, as convex quadratic functions of a flat point."""

    @property
    def n_targets(self) -> int: ...

    def measure(self, point: Array) -> Measured:
        """Each loss and its gradient."""

    def hessian(self, cell_weights: Array) -> Array:
        """The Hessian of a weighted sum of the losses, for one target."""

    def second_order(self, step: Array) -> Array:
        """What a step adds to each loss beyond its linear part."""


class PrimalDual(PredictorCorrector):
    """The method's state. It has the terms and the regulariser of `program`, on `quadratics`."""

    x: Array

    def __init__(self, program: Program, quadratics: QuadraticLosses, start: Array) -> None:
        self.quadratics = quadratics
        self.terms = program.terms
        self.regulariser = program.regulariser
        self.size = program.size
        self._formulate()
        self._start_at(start)

    @property
    def point(self) -> Array:
        return self.x[: self.size]

    @property
    def multipliers(self) -> Array:
        """The terms' duals."""
        return self.dual[: len(self.terms)]

    @property
    def penalty_slope(self) -> Array | None:
        """The slope of the penalty and the box in the scaled coefficients, by their duals."""
        if self.regulariser is None:
            return None
        upper = np.isfinite(self.regulariser.allowed.high)
        lower = np.isfinite(self.regulariser.allowed.low)
        ends = len(self.terms) + np.cumsum([0, upper.sum(), lower.sum()])
        _, of_upper, of_lower, of_sizes = np.split(self.dual, ends)
        slope = 2 * self.regulariser.penalty.ridge * self.regulariser.at(self.point)
        slope[upper] += of_upper
        slope[lower] -= of_lower
        if len(of_sizes):
            positive, negative = np.split(of_sizes, 2)
            slope += positive - negative
        return slope

    def has_finished(self, accuracy: float) -> bool:
        """Whether further steps would change the objective by less than this, or cannot help."""
        at_rounding = self.duality_gap < ROUNDING_MARGIN * accuracy
        # A cap with no slack under it has no finite multiplier, and huge ones prove nothing.
        has_diverged = self.multipliers.max() > MAX_MULTIPLIER
        return self.error < accuracy or at_rounding or has_diverged

    def _factor(self) -> NewtonSolve:
        slack, dual, jacobian = self.primal, self.dual, self.jacobian
        solve_for_x = solver_for(self._hessian() + (jacobian.T * (dual / slack)) @ jacobian)
        gradient = self.cost + self.ridge @ self.x + dual @ jacobian

        def solve(centring: Array, curvature: Array | float) -> Direction:
            infeasibility = self._infeasibility()
            infeasibility[: len(self.terms)] += curvature
            d_x = solve_for_x(-gradient - ((centring + dual * infeasibility) / slack) @ jacobian)
            d_slack = -infeasibility - jacobian @ d_x
            added = self.terms.of_cells(self.quadratics.second_order(d_x[: self.size]))
            return Direction(d_slack, (centring - dual * d_slack) / slack, (d_x,), added)

        return solve

    def _move(self, others: tuple[Array, ...], length: float, dual_length: float) -> None:
        (d_x,) = others
        self.x = self.x + length * d_x
        self._linearise()

    def _infeasibility(self) -> Array:
        return self.constraints + self.primal

    def _hessian(self) -> Array:
        """The Lagrangian's Hessian in x. A flat point holds the targets' coefficients in turn."""
        hessian = self.ridge.copy()
        block = self.quadratics.hessian(self.terms.cell_weights(self.multipliers))
        stride = self.quadratics.n_targets
        for target in range(stride):
            hessian[target : self.size : stride, target : self.size : stride] += block
        hessian[np.diag_indices(self.size)] += self.proximal * self.duality_gap / len(self.dual)
        return hessian

    def _measure(self, point: Array) -> Measured:
        return self.terms.measure(self.quadratics.measure(point), power=1)

    def _linearise(self) -> None:
        """Set c(x) and its Jacobian."""
        values, slopes = self._measure(self.point)
        uncapped = 1.0 * ~self.terms.capped
        of_terms = np.zeros((len(values), len(self.x)))
        of_terms[:, : self.size] = slopes
        of_terms[:, self.size] = -uncapped
        level = self.x[self.size]
        self.constraints = np.append(values - level * uncapped, self.G @ self.x + self.h)
        self.jacobian = np.vstack([of_terms, self.G])

    def _formulate(self) -> None:
        """Set cost, ridge, G and h."""
        regulariser, size = self.regulariser, self.size
        has_lasso = regulariser is not None and regulariser.penalty.has_lasso
        n_sizes = len(regulariser.centre) if regulariser is not None and has_lasso else 0
        n_unknowns = size + 1 + n_sizes
        self.cost = np.zeros(n_unknowns)
        self.cost[size] = 1.0
        self.ridge = np.zeros((n_unknowns, n_unknowns))
        self.G, self.h = np.zeros((0, n_unknowns)), np.zeros(0)
        self.proximal = 0.0
        if regulariser is None:
            return
        matrix, centre = regulariser.matrix, regulariser.centre
        if regulariser.allowed.has_box:  # undoing a unit step's effect on x may take a long step
            self.proximal = PROXIMAL_SHARE / np.abs(matrix).max(initial=1.0) ** 2
        weighted = 2 * regulariser.penalty.ridge[:, None] * matrix
        self.cost[:size] = centre @ weighted
        self.ridge[:size, :size] = matrix.T @ weighted
        box_slopes, self.h = regulariser.box
        self.G = np.pad(box_slopes, ((0, 0), (0, 1 + n_sizes)))
        if has_lasso:
            self.cost[size + 1 :] = regulariser.penalty.lasso
            minus_sizes = -np.eye(n_sizes, n_sizes + 1, 1)
            self.G = np.block([[self.G], [matrix, minus_sizes], [-matrix, minus_sizes]])
            self.h = np.concatenate([self.h, centre, -centre])

    def _start_at(self, point: Array) -> None:
        """Begin well inside, with `slack * dual` equal and the level's duals summing to one."""
        uncapped = ~self.terms.capped
        values = self._measure(point).values[uncapped]
        largest = float(values.max())
        margin = max(FIRST_SLACK_SHARE * abs(largest), largest - values.mean(), LEAST_FIRST_SLACK)
        self.x = np.append(point, largest + margin)
        if self.regulariser is not None and self.regulariser.penalty.has_lasso:
            self.x = np.append(self.x, np.abs(self.regulariser.at(point)) + margin)
        self._linearise()
        self.primal = np.maximum(-self.constraints, margin)
        self.dual = 1 / self.primal
        self.dual /= self.multipliers[uncapped].sum()
