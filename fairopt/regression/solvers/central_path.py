"""A primal-dual interior-point method for a wide program.

    minimise    level + ridge @ w^2 + lasso @ (plus + minus)
    subject to  term + slack = level for each term,  w = plus - minus,

with slack, plus and minus non-negative. The duals of the slacks are the terms' multipliers. Those
of plus and minus are `lasso - u` and `lasso + u`, where u is the lasso's slope. Eliminating plus,
minus and u adds only a diagonal to the Hessian, which gives the equations of `wide_systems.py`.

The step is Mehrotra's predictor and corrector, as in `primal_dual.py`. All multipliers stay
positive, so a group that sets nothing still holds down the coefficients that only its rows see.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairopt.data.types import Array
from fairopt.optim.interior import longest_step
from fairopt.regression.program.wide import WideProgram
from fairopt.regression.solvers.primal_dual import LEAST_CENTRING, STEP_SHARE
from fairopt.regression.solvers.wide_systems import Change, Equations, Solve, System

#: The first multipliers are mixed with equal ones in this share, to begin away from the boundary.
EQUAL_SHARE = 0.05


class _Direction(NamedTuple):
    change: Change
    primal: Array
    dual: Array
    #: The change of the predictions.
    image: Array


class CentralPath:
    """The method's state. `primal` stacks (slack, plus, minus), and `dual` their partners."""

    def __init__(
        self, program: WideProgram, system: System, point: Array, multipliers: Array, gap: float
    ) -> None:
        """Begin from a point and multipliers that are thought to be about `gap` from optimal."""
        self.program, self.system, self.point = program, system, point
        self.residuals = program.residuals(point)
        multipliers = (1 - EQUAL_SHARE) * multipliers + EQUAL_SHARE / len(multipliers)
        self.has_lasso = program.penalty.has_lasso
        slopes = point[1:].ravel() if self.has_lasso else np.zeros(0)
        product = gap / (len(multipliers) + 2 * len(slopes))

        # These give every `primal * dual` that product, and duals that sum to twice the lasso.
        width = product / program.penalty.lasso if self.has_lasso else 0.0
        smaller = width * (1 + width / (np.hypot(width, slopes) + np.abs(slopes))) / 2
        plus, minus = smaller + np.maximum(slopes, 0), smaller + np.maximum(-slopes, 0)
        self.primal = np.concatenate([product / multipliers, plus, minus])
        self.dual = product / self.primal
        self.level = float(program.term_values(self.residuals).max())

    @property
    def multipliers(self) -> Array:
        """The terms' duals, which sum to one."""
        multipliers = self._split(self.dual)[0]
        return multipliers / multipliers.sum()

    @property
    def duality_gap(self) -> float:
        return float(self.primal @ self.dual)

    def step(self, least_gap: float) -> None:
        """Predict with a goal of zero, correct towards no less than `least_gap`, and move."""
        primal, dual = self.primal, self.dual
        equations, gradient = self._linearise()
        solve = self.system.prepare(equations)
        infeasibility = self._infeasibility()

        products = primal * dual
        predictor = self._direction(solve, gradient, infeasibility, -products)
        length = min(1.0, self._longest(predictor))
        predicted_gap = (primal + length * predictor.primal) @ (dual + length * predictor.dual)
        reduction = max(float(predicted_gap) / self.duality_gap, LEAST_CENTRING) ** 2
        goal = max(reduction * self.duality_gap, least_gap) / len(dual)

        infeasibility += length**2 * self._second_order(predictor)
        centring = goal - products - length * predictor.primal * predictor.dual
        self._move(self._direction(solve, gradient, infeasibility, centring))

    def _linearise(self) -> tuple[Equations, Array]:
        """Newton's equations, and the Lagrangian's gradient in the point."""
        program = self.program
        multipliers, of_plus, of_minus = self._split(self.dual)
        slack_ratios, plus_ratios, minus_ratios = self._split(self.primal / self.dual)
        jacobian = program.of_cells(program.design.gradients(self.residuals))
        gradient = (multipliers @ jacobian).reshape(self.point.shape)
        gradient[1:] += 2 * program.ridge * self.point[1:]
        stiffness = np.zeros(self.point.shape)
        stiffness[1:] = 2 * program.ridge
        if self.has_lasso:
            gradient[1:] += self._as_slopes((of_minus - of_plus) / 2)
            stiffness[1:] += self._as_slopes(1 / (plus_ratios + minus_ratios))
        cell_weights = program.terms.cell_weights(multipliers)
        return Equations(cell_weights, stiffness, jacobian, slack_ratios), gradient

    def _direction(
        self, solve: Solve, gradient: Array, infeasibility: Array, centring: Array
    ) -> _Direction:
        """The direction that changes `primal * dual` by `centring`, to first order."""
        wanted, ratios = centring / self.dual, self.primal / self.dual
        of_slack, of_plus, of_minus = self._split(wanted)
        _, plus_ratios, minus_ratios = self._split(ratios)
        if self.has_lasso:
            stiffness, shift = 1 / (plus_ratios + minus_ratios), of_plus - of_minus
            of_point = -gradient
            of_point[1:] += self._as_slopes(stiffness * shift)
            change = solve(of_point, -infeasibility - of_slack)
            d_slope = stiffness * (change.point[1:].ravel() - shift)
        else:
            change, d_slope = solve(-gradient, -infeasibility - of_slack), np.zeros(0)
        d_dual = np.concatenate([change.multipliers, -d_slope, d_slope])
        image = self.program.design.Z @ change.point
        return _Direction(change, wanted - ratios * d_dual, d_dual, image)

    def _move(self, direction: _Direction) -> None:
        length = min(1.0, STEP_SHARE * self._longest(direction))
        # Keep what the linear model misses in proportion to the error that is left.
        multipliers = self.multipliers + length * direction.change.multipliers
        missed = float(multipliers @ self._second_order(direction))
        if missed > 0:
            error = self.duality_gap + float(self.multipliers @ np.abs(self._infeasibility()))
            length = min(length, np.sqrt(2 * error / missed))
        self.point = self.point + length * direction.change.point
        self.residuals = self.residuals - length * direction.image
        self.level += length * direction.change.level
        self.primal = self.primal + length * direction.primal
        self.dual = self.dual + length * direction.dual

    def _infeasibility(self) -> Array:
        slack = self._split(self.primal)[0]
        return self.program.term_values(self.residuals) + slack - self.level

    def _second_order(self, direction: _Direction) -> Array:
        """What a step adds to each term beyond its linear part."""
        return self.program.of_cells(self.program.design.squares(direction.image))

    def _longest(self, direction: _Direction) -> float:
        by_primal = longest_step(self.primal, direction.primal)
        return min(by_primal, longest_step(self.dual, direction.dual))

    def _split(self, stacked: Array) -> tuple[Array, Array, Array]:
        n_terms = len(self.program.terms)
        middle = (len(stacked) + n_terms) // 2
        return stacked[:n_terms], stacked[n_terms:middle], stacked[middle:]

    def _as_slopes(self, flat: Array) -> Array:
        return flat.reshape(self.point[1:].shape)
