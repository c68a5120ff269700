"""The wide solvers' problem, and its lower bound.

    minimise  the largest term + ridge * |w|^2 + lasso * |w|_1,

where w is a point less its intercept, and a term is a weighted sum of the cells' squared errors.

The bound. For multipliers that sum to one, the terms' weighted mean is at most their maximum. That
mean gives row i a weight a_i, so its least value plus the penalty is an ordinary elastic net. Take
any residuals r whose weighted sum is zero (if there is an intercept), and any number c. For the
residuals e of any model, `a e^2 >= 2 c a r e - c^2 a r^2`. Sum this over the rows, and minimise
over the model. With `S = sum(a r^2)` and `g = 2 X.T @ (a r)`, that leaves

    optimum >= 2 c sum(a r y) - c^2 S - sum(max(c |g| - lasso, 0)^2) / (4 ridge) - offsets.

Without a ridge, c must be small enough for the last sum to vanish. Inexact residuals and
multipliers give a weak bound, never a false one.

Kim, Koh, Lustig, Boyd and Gorinevsky, "An interior-point method for large-scale l1-regularized
least squares", IEEE J. Selected Topics in Signal Processing 1, 2007, section III.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fairopt.data.types import Array
from fairopt.optim.search import Search
from fairopt.regression.program.terms import Terms
from fairopt.regression.wide.design import Design


class DualPoint(NamedTuple):
    """What the bound needs to know of some multipliers and residuals."""

    #: `sum(a r y)`, S, |g| in the shape of w, and the terms' weighted offset.
    along_target: float
    squares: float
    correlations: Array
    offset: float

    def on_columns(self, columns: Array) -> DualPoint:
        """The same for `WideProgram.on_columns`."""
        return self._replace(correlations=self.correlations[columns[1:] - 1])


@dataclass(frozen=True, eq=False)
class WideProgram:
    """The problem above, in the user's units. No term is capped."""

    design: Design
    terms: Terms
    ridge: float
    lasso: float
    #: No point's value is lower.
    floor: float = 0.0

    def on_columns(self, columns: Array) -> WideProgram:
        """The program with all other coefficients held at zero."""
        return replace(self, design=self.design.on_columns(columns))

    def begin(self, search: Search, start: Array | None = None) -> None:
        """Give the search a first candidate and a first bound."""
        point = np.zeros(self.design.shape) if start is None else start
        search.offer(point, self.value(point))
        search.prove(self.floor)

    def residuals(self, point: Array) -> Array:
        return self.design.Y - self.design.Z @ point

    def of_cells(self, amounts: Array) -> Array:
        """Sum the cells' losses or gradients into the terms', without the offsets."""
        return self.terms.of_parts(self.terms.matrix @ amounts)

    def term_values(self, residuals: Array) -> Array:
        return self.of_cells(self.design.squares(residuals)) - self.terms.offsets

    def value(self, point: Array, residuals: Array | None = None) -> float:
        """The objective. A caller that has the point's residuals saves a pass."""
        values = self.term_values(self.residuals(point) if residuals is None else residuals)
        slopes = point[1:]
        penalty = self.ridge * np.sum(slopes**2) + self.lasso * np.sum(np.abs(slopes))
        return float(values.max() + penalty)

    def dual_point(self, multipliers: Array, residuals: Array) -> DualPoint:
        """From multipliers that sum to one and any residuals, which are centred here."""
        design = self.design
        weights = design.row_weights(self.terms.cell_weights(multipliers))
        if design.ones.any():
            weighted_ones = (weights * design.ones)[:, 0]
            mean = weighted_ones @ residuals / (weighted_ones @ design.ones)
            residuals = residuals - design.ones * mean
        weighted = weights * residuals
        return DualPoint(
            along_target=float(np.vdot(weighted, design.Y)),
            squares=float(np.vdot(weighted, residuals)),
            correlations=2 * np.abs(design.Z.T @ weighted)[1:],
            offset=float(multipliers @ self.terms.offsets),
        )

    def bound(self, dual: DualPoint) -> float:
        """The better of the bounds with the c that needs no ridge, and with c = 1."""
        largest = float(dual.correlations.max(initial=0.0))
        shrinkage = self.lasso / largest if largest > self.lasso else 1.0
        bound = 2 * shrinkage * dual.along_target - shrinkage**2 * dual.squares
        if self.ridge:
            beyond_lasso = np.maximum(dual.correlations - self.lasso, 0.0)
            conjugate = float(np.sum(beyond_lasso**2)) / (4 * self.ridge)
            bound = max(bound, 2 * dual.along_target - dual.squares - conjugate)
        return bound - dual.offset
