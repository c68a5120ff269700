"""The squared loss with a penalty, on the features as they are, and its lower bound.

    minimise  the largest term + penalty(w),

where w is a point less its intercept, and a term is a weighted sum of the cells' squared errors.
Nothing is whitened: that costs the cube of the number of columns, and makes sparse rows dense.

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

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import orth

from fairopt.data.arrays import to_dense
from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData
from fairopt.data.runs import per_run, run_squares
from fairopt.data.summary import DeferredSummary
from fairopt.data.types import EPS, Array, Matrix
from fairopt.model.losses import Loss
from fairopt.model.penalty import Penalty
from fairopt.optim.search import Search
from fairopt.regression.program import Traits
from fairopt.regression.program.preconditioner import NULL_SINGULAR_VALUE, pooled_mean
from fairopt.regression.program.terms import Terms

#: Dense numbers that are gathered at a time, to stay in cache.
CHUNK_SIZE = 2**16
#: Coefficients whose effect on the objective is below each of these shares of the tolerance in turn
#: are tried as zeros.
ZERO_EFFECTS = (1.0, 1e-2, 1e-4, 1e-6)


@dataclass(frozen=True, eq=False)
class Design:
    """A cell's loss is the sum of the squares of its rows of `Y - Z @ point`.

    A point has a row for each column of Z and a column for each target. Z holds the intercept's
    column, which is zero if there is no intercept, and then the features less `centre`. The rows of
    Z and Y carry the roots of the sample weights.
    """

    Z: Matrix
    Y: Array
    #: Each cell's first row.
    starts: Array
    #: What was subtracted from the features and the targets.
    centre: Array

    @classmethod
    def of(cls, data: GroupedData, intercept: bool) -> Design:
        """From the rows, or from the cells' factors if the data have those from the start."""
        moments, d = data.moments, data.n_features
        centre = moments.origin + pooled_mean(moments)
        if not isinstance(moments.summary, DeferredSummary):
            rows, starts = moments.about(centre * intercept - moments.origin)
            ones = np.zeros(len(rows))
            ones[starts] = np.sqrt(moments.weights) * intercept
            Z = np.column_stack([ones, rows[:, :d]])
            return cls(Z, rows[:, d:].copy(), starts, centre * intercept)

        if data.schema.sparse:  # the origin is zero in all columns that are mostly zero
            centre[:d] = moments.origin[:d]
        centre *= intercept
        block = moments.summary.block
        order, _ = block.sorted_rows(moments.index)
        Z = (_sparse_rows if data.schema.sparse else _dense_rows)(block, order, centre, intercept)
        Y = block.Y[order] - centre[d:]
        if block.weights is not None:
            roots = np.sqrt(block.weights[order])[:, None]
            Z, Y = scaled_rows(Z, roots), roots * Y
        return cls(Z, Y, np.cumsum(moments.counts) - moments.counts, centre)

    @property
    def shape(self) -> tuple[int, int]:
        """A point's shape."""
        return self.Z.shape[1], self.Y.shape[1]

    @cached_property
    def cells(self) -> list[tuple[slice, Matrix]]:
        """Each cell's rows, and its part of Z."""
        rows = [slice(*ends) for ends in pairwise([*self.starts.tolist(), len(self.Y)])]
        return [(each, self.Z[each]) for each in rows]

    @cached_property
    def column_squares(self) -> Array:
        """Each cell's sum of squares in each column of Z."""
        if sparse.issparse(self.Z):
            width = self.shape[0]
            return np.array([np.bincount(Z.indices, Z.data**2, width) for _, Z in self.cells])
        return np.array([np.einsum("ij,ij->j", Z, Z) for _, Z in self.cells])

    def on_columns(self, columns: Array) -> Design:
        """The same rows with some columns of Z, the first of which is the intercept's."""
        Z = self.Z[:, columns] if sparse.issparse(self.Z) else self.Z.take(columns, axis=1)
        return Design(Z, self.Y, self.starts, self.centre)

    def row_weights(self, cell_weights: Array) -> Array:
        """A column that gives each row its cell's weight."""
        return per_run(cell_weights, self.starts, len(self.Y))[:, None]

    def squares(self, residuals: Array) -> Array:
        """Each cell's sum of squares."""
        return run_squares(residuals, self.starts)

    def gradients(self, residuals: Array) -> Array:
        """Each cell's gradient in the flat point."""
        return -2 * np.array([(Z.T @ residuals[rows]).ravel() for rows, Z in self.cells])


def scaled_rows(Z: Matrix, factors: Array) -> Matrix:
    """Z with each row multiplied by its entry in a column of factors."""
    if not sparse.issparse(Z):
        return factors * Z
    entries = Z.data * np.repeat(factors[:, 0], np.diff(Z.indptr))
    return sparse.csr_array((entries, Z.indices, Z.indptr), Z.shape)


def _dense_rows(block: Block, order: Array, centre: Array, intercept: bool) -> Array:
    d = block.X.shape[1]
    Z = np.empty((len(order), 1 + d))
    Z[:, 0] = intercept
    height = max(CHUNK_SIZE // d, 1)
    for first in range(0, len(order), height):
        rows = slice(first, first + height)
        np.subtract(block.features(order[rows]), centre[:d], out=Z[rows, 1:])
    return Z


def _sparse_rows(block: Block, order: Array, centre: Array, intercept: bool) -> Matrix:
    X, _ = block.take(order, centre)
    ones = sparse.csr_array(np.full((len(order), 1), float(intercept)))
    return sparse.hstack([ones, X], format="csr")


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
    #: Those of the problem that it comes from.
    traits: Traits
    #: No point's value is lower.
    floor: float = 0.0

    @property
    def loss(self) -> Loss:
        return self.traits.loss

    @property
    def size(self) -> int:
        return math.prod(self.design.shape)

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
        if len(columns) == self.design.shape[0]:
            return self
        positions = np.arange(self.ridge.size).reshape(self.ridge.shape)[columns[1:] - 1]
        penalty = self.penalty.select(positions.ravel())
        return replace(self, design=self.design.on_columns(columns), penalty=penalty)

    def begin(self, search: Search, start: Array | None = None) -> None:
        """Give the search a first candidate and a first bound."""
        search.offer(*self.evaluate(np.zeros(self.design.shape) if start is None else start))
        search.prove(self.floor)

    def evaluate(self, point: Array) -> tuple[Array, float]:
        """The point, which is feasible, and its value."""
        return point, self.value(point, self.residuals(point))

    def sparser(self, point: Array, tolerance: float) -> Iterator[Array]:
        """The point with ever fewer of its small coefficients at zero, if there is a lasso."""
        if not self.penalty.has_lasso:
            return
        cell_weights = self.terms.cell_weights(np.full(len(self.terms), 1 / len(self.terms)))
        effects = (cell_weights @ self.design.column_squares)[:, None] * point**2
        effects[1:] += self.lasso * np.abs(point[1:])
        effects[0] = np.inf  # the intercept stays
        for share in ZERO_EFFECTS:
            yield np.where(effects < share * tolerance, 0.0, point)

    def residuals(self, point: Array) -> Array:
        return self.design.Y - self.design.Z @ point if point.any() else self.design.Y

    def term_values(self, residuals: Array) -> Array:
        return self.terms.of_cells(self.design.squares(residuals)) - self.terms.offsets

    def value(self, point: Array, residuals: Array) -> float:
        """The objective, given the point's residuals."""
        return float(self.term_values(residuals).max()) + self.penalty.value(point[1:].ravel())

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
        return self.penalty.is_free.reshape(self.ridge.shape).sum(axis=1) > 0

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
