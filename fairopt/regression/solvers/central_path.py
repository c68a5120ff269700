"""A primal-dual interior-point method for a wide program.

    minimise    level + ridge @ w^2 + lasso @ (plus + minus)
    subject to  term + slack = level for each term,  w = plus - minus,

with slack, plus and minus non-negative. The duals of the slacks are the terms' multipliers. Those
of plus and minus are `lasso - u` and `lasso + u`, where u is the lasso's slope. Eliminating plus,
minus and u adds only a diagonal to the Hessian, which gives the equations of `wide_systems.py`.

All multipliers stay positive, so a group that sets nothing still holds down the coefficients that
only its rows see.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fairopt.data.types import Array
from fairopt.optim.interior import Direction, NewtonSolve, PredictorCorrector
from fairopt.regression.program.wide import WideProgram
from fairopt.regression.solvers.wide_systems import Equations, System

#: The first multipliers are mixed with equal ones in this share, to begin away from the boundary.
EQUAL_SHARE = 0.05


class CentralPath(PredictorCorrector):
    """The method's state. `primal` stacks (slack, plus, minus), and `dual` their partners."""

    def __init__(
        self, program: WideProgram, system: System, point: Array, multipliers: Array, gap: float
    ) -> None:
        """Begin from a point and multipliers that are thought to be about `gap` from optimal."""
        self.program, self.system, self.point = program, system, point
        self.residuals = program.residuals(point)
        multipliers = (1 - EQUAL_SHARE) * multipliers + EQUAL_SHARE / len(multipliers)
        self.has_lasso = program.penalty.has_lasso
        coef = point[1:].ravel() if self.has_lasso else np.zeros(0)
        product = gap / (len(multipliers) + 2 * len(coef))

        # These give every `primal * dual` that product, and duals that sum to twice the lasso.
        width = product / program.penalty.lasso if self.has_lasso else 0.0
        smaller = width * (1 + width / (np.hypot(width, coef) + np.abs(coef))) / 2
        plus, minus = smaller + np.maximum(coef, 0), smaller + np.maximum(-coef, 0)
        self.primal = np.concatenate([product / multipliers, plus, minus])
        self.dual = product / self.primal
        self.level = float(program.term_values(self.residuals).max())

    @property
    def multipliers(self) -> Array:
        """The terms' duals, which sum to one."""
        multipliers = self._split(self.dual)[0]
        return multipliers / multipliers.sum()

    def _factor(self) -> NewtonSolve:
        program = self.program
        multipliers, of_plus, of_minus = self._split(self.dual)
        ratios = self.primal / self.dual
        slack_ratios, plus_ratios, minus_ratios = self._split(ratios)
        lasso_stiffness = 1 / (plus_ratios + minus_ratios)
        jacobian = program.terms.of_cells(program.design.gradients(self.residuals))
        penalty_slope = 2 * program.ridge * self.point[1:] + self._of_lasso(of_minus - of_plus) / 2
        gradient = (multipliers @ jacobian).reshape(self.point.shape)
        gradient[1:] += penalty_slope
        stiffness = np.zeros(self.point.shape)
        stiffness[1:] = 2 * program.ridge + self._of_lasso(lasso_stiffness)
        equations = Equations(
            program.terms.cell_weights(multipliers), stiffness, jacobian, slack_ratios
        )
        solve_equations, infeasibility = self.system.prepare(equations), self._infeasibility()

        def solve(centring: Array, curvature: Array | float) -> Direction:
            wanted = centring / self.dual
            to_slack, to_plus, to_minus = self._split(wanted)
            shift = to_plus - to_minus
            of_point = -gradient
            of_point[1:] += self._of_lasso(lasso_stiffness * shift)
            change = solve_equations(of_point, -infeasibility - curvature - to_slack)
            d_slope = lasso_stiffness * (change.point[1:].ravel()[: len(shift)] - shift)
            d_dual = np.concatenate([change.multipliers, -d_slope, d_slope])
            d_predictions = program.design.Z @ change.point
            added = program.terms.of_cells(program.design.squares(d_predictions))
            return Direction(wanted - ratios * d_dual, d_dual, (change, d_predictions), added)

        return solve

    def _move(self, others: tuple[Any, ...], length: float, dual_length: float) -> None:
        change, d_predictions = others
        self.point = self.point + length * change.point
        self.residuals = self.residuals - length * d_predictions
        self.level += length * change.level

    def _infeasibility(self) -> Array:
        slack = self._split(self.primal)[0]
        return self.program.term_values(self.residuals) + slack - self.level

    def _split(self, stacked: Array) -> tuple[Array, Array, Array]:
        n_terms = len(self.program.terms)
        middle = (len(stacked) + n_terms) // 2
        return stacked[:n_terms], stacked[n_terms:middle], stacked[middle:]

    def _of_lasso(self, flat: Array) -> Array | float:
        """A number for each of the lasso's pairs, in the shape of w. Zero if there is no lasso."""
        return flat.reshape(self.point[1:].shape) if self.has_lasso else 0.0
