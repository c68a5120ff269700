"""The wide solvers' problem, and its lower bound.

    minimise  the largest term + penalty(w),

where w is a point less its intercept, and a term is a weighted sum of the cells' squared errors.

The bound. For multipliers that sum to one, the terms' weighted mean is at most their maximum. That
mean gives row i a weight a_i, so its least value plus the penalty is an ordinary elastic net. Take
any residuals r, and any number c. For the residuals e of any model,
`a e^2 >= 2 c a r e - c^2 a r^2`. Sum this over the rows, and minimise over the model. With
`S = sum(a r^2)` and `g = 2 X.T @ (a r)`, that leaves

    optimum >= 2 c sum(a r y) - c^2 S - conjugate(c g) - offsets.

The penalty's conjugate is finite only if `c |g| <= lasso` wherever there is no ridge. So r is first
made orthogonal to the columns that have no penalty, the intercept's among them, and c is then small
enough. Inexact residuals and multipliers give a weak bound, never a false one.

Kim, Koh, Lustig, Boyd and Gorinevsky, "An interior-point method for large-scale l1-regularized
least squares", IEEE J. Selected Topics in Signal Processing 1, 2007, section III.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from fairopt.data.arrays import to_dense
from fairopt.data.types import EPS, Array
from fairopt.model.penalty import Penalty
from fairopt.optim.search import Search
from fairopt.regression.program.preconditioner import NULL_SINGULAR_VALUE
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
    penalty: Penalty
    #: No point's value is lower.
    floor: float = 0.0

    @property
    def ridge(self) -> Array:
        """The ridge in the shape of w."""
        return self.penalty.ridge.reshape(-1, self.design.shape[1])

    @property
    def lasso(self) -> Array:
        """The lasso in the shape of w."""
        return self.penalty.lasso.reshape(-1, self.design.shape[1])

    def on_columns(self, columns: Array) -> WideProgram:
        """The program with all other coefficients held at zero."""
        positions = np.arange(self.ridge.size).reshape(self.ridge.shape)[columns[1:] - 1]
        penalty = self.penalty.select(positions.ravel())
        return replace(self, design=self.design.on_columns(columns), penalty=penalty)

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
        return float(values.max()) + self.penalty.value(point[1:].ravel())

    def dual_point(self, multipliers: Array, residuals: Array) -> DualPoint:
        """From multipliers that sum to one and any residuals."""
        design = self.design
        roots = np.sqrt(design.row_weights(self.terms.cell_weights(multipliers)))
        scaled = _orthogonal_part(roots * self._free_columns, roots * residuals)
        weighted = roots * scaled
        correlations = 2 * np.abs(design.Z.T @ weighted)[1:]
        correlations[self._is_free] = 0.0
        return DualPoint(
            along_target=float(np.vdot(weighted, design.Y)),
            squares=float(np.vdot(scaled, scaled)),
            correlations=correlations,
            offset=float(multipliers @ self.terms.offsets),
        )

    def bound(self, dual: DualPoint) -> float:
        """The better of the bounds with the c that needs no ridge, and with the c nearest one."""
        slope, lasso = dual.correlations.ravel(), self.penalty.lasso
        is_steep = slope > lasso
        limits = (1 - EPS) * lasso[is_steep] / slope[is_steep]  # rounded down
        without_ridge = limits[self.penalty.ridge[is_steep] == 0]
        bounds = [
            2 * c * dual.along_target - c**2 * dual.squares - self.penalty.conjugate(c * slope)
            for c in {limits.min(initial=1.0), without_ridge.min(initial=1.0)}
        ]
        return float(max(bounds)) - dual.offset

    @cached_property
    def _is_free(self) -> Array:
        """A mask of the features that have no penalty."""
        return self.penalty.is_free.reshape(self.ridge.shape).any(axis=1)

    @cached_property
    def _free_columns(self) -> Array:
        """Their columns of Z, after the intercept's."""
        return to_dense(self.design.Z[:, np.flatnonzero(np.append(True, self._is_free))])


def _orthogonal_part(columns: Array, vectors: Array) -> Array:
    """The part of the vectors that is orthogonal to the columns, which may repeat one another."""
    norms = np.linalg.norm(columns, axis=0)
    basis = columns[:, norms > 0] / norms[norms > 0]
    if basis.shape[1] > 1:
        basis = orth(basis, NULL_SINGULAR_VALUE)
    return vectors - basis @ (basis.T @ vectors)
