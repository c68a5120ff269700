"""Quick weighted fits under the absolute and quantile losses, for many rows in memory.

With e a row's error, such a loss is ``a * e + b * |e|``. Here ``sqrt(e**2 + h**2)`` stands in for
|e|, where the width h is a small share of a typical error. The fit is then a smooth problem whose
Hessian is near a known matrix, so a few quasi-Newton steps lead from one fit to the next.

These models serve only to find weights, and are measured by the true loss. The final model comes
from a certified solver.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from fairopt.analysis.tune.refits import Deadline, trial_tolerance
from fairopt.data.arrays import to_dense
from fairopt.data.grouped import local_block
from fairopt.data.runs import run_starts
from fairopt.data.types import Array
from fairopt.model.losses.residual import PiecewiseLinear
from fairopt.regression.problem import FairRegression
from fairopt.regression.solution import Linear, Start
from fairopt.validation.folds import Fold
from fairopt.validation.predictions import Scores, score

#: With fewer rows for each coefficient, the kinks are too far apart to be smoothed over.
LEAST_ROWS_PER_COEFFICIENT = 100
#: Beyond these, a dense copy of the rows costs more than the solvers do.
MAX_FEATURES = 200
MAX_NUMBERS = 2**24
#: An error below this share of the mean error is a tie. Where this share of the rows tie, as
#: for a target of few values, the exact fit sticks to them and a smooth one would not.
TIE = 1e-3
MOST_TIES = 0.05
#: No cell's typical error counts as less than this share of that of all rows.
LEAST_SPREAD = 1e-3
#: The density of normal errors at zero, times their median size.
DENSITY = 0.27
#: Directions with less curvature, relative to the most, are not determined by the rows.
LEAST_CURVATURE = 1e-12


class Smoothed:
    """A problem's rows, sorted by cell, with the errors of its ordinary fit.

    Attributes
    ----------
    design : a column of ones if there is an intercept, or else of zeros, and then the features.
    errors : each row's prediction less its target.
    spread : for each row, the median size of the errors in its cell.
    """

    def __init__(self, problem: FairRegression, ordinary: Start) -> None:
        self.problem = problem
        self.block = block = local_block(problem.data, "Tuning")
        self.rows, self.cells = block.sorted_rows(problem.data.moments.index)
        self.ordinary = Linear(ordinary.coef.ravel(), np.ravel(ordinary.intercept))
        features = to_dense(block.X[self.rows]).astype(float)
        target = block.Y[self.rows, 0]
        self.errors = features @ self.ordinary.coef + self.ordinary.intercept - target
        self.centre = features.mean(axis=0) * problem.intercept
        ones = np.full(len(features), float(problem.intercept))
        self.design = np.column_stack([ones, features - self.centre])

        sizes = np.abs(self.errors)
        medians = np.array([*map(np.median, np.split(sizes, run_starts(self.cells)[1:]))])
        self.spread = np.maximum(medians, LEAST_SPREAD * np.median(sizes))[self.cells]

    @classmethod
    def where_it_applies(cls, problem: FairRegression, ordinary: Start) -> Smoothed | None:
        """The rows, unless the problem's own solvers must make the fits."""
        data, stated = problem.data, problem.specification
        width = data.n_features + 1
        is_free = not stated.lasso and not stated.is_constrained
        is_tall = LEAST_ROWS_PER_COEFFICIENT * width <= data.n_rows <= MAX_NUMBERS / width
        is_at_hand = not data.rows.why_not_local and data.n_features <= MAX_FEATURES
        if not (problem.loss.is_piecewise_linear and is_free and is_tall and is_at_hand):
            return None
        smoothed = cls(problem, ordinary)
        ties = np.abs(smoothed.errors) <= TIE * np.abs(smoothed.errors).mean()
        return None if ties.mean() > MOST_TIES else smoothed


class SmoothedFits:
    """`WeightedFits` that keep the latest model as a step from the ordinary fit."""

    def __init__(self, smoothed: Smoothed, deadline: Deadline, fold: Fold | None) -> None:
        problem, data = smoothed.problem, smoothed.problem.data
        kept = np.ones(len(smoothed.rows), bool)
        if fold is not None:
            kept = ~np.isin(smoothed.rows, fold.withheld(smoothed.block))
        self._design = np.asfortranarray(smoothed.design[kept])
        self._errors = smoothed.errors[kept]
        self._cells = smoothed.cells[kept]
        self._spread = smoothed.spread[kept]
        self._row_weights = smoothed.block.weights_of(smoothed.rows[kept])
        # Sampling noise moves a prediction by about this share of an error. Smoothing does less.
        self._widths = math.sqrt(self._design.shape[1] / len(self._design)) * self._spread

        assert isinstance(problem.loss, PiecewiseLinear)
        low, high = problem.loss.slopes
        self._a, self._b = (high + low) / 2, (high - low) / 2
        self._ridge = np.append(0.0, np.broadcast_to(problem.ridge, data.n_features))
        self._start = np.append(0.0, smoothed.ordinary.coef)
        self._step = np.zeros(len(self._start))
        self._smoothed, self._deadline, self._fold = smoothed, deadline, fold
        self.sizes = self._sum_by_group(self._row_weights)

    def fit(self, weights: Array) -> tuple[Linear, Array]:
        """Minimise the smoothed loss. Return the model and its true mean losses."""
        self._deadline.check()
        problem = self._smoothed.problem
        by_cell = problem.data.membership.T @ self._per_row(weights)
        row_weights = by_cell[self._cells] * self._row_weights
        unit = self._b * row_weights @ self._spread  # about the loss, whatever the outliers
        basis = self._basis(row_weights) * math.sqrt(unit)

        def value_and_gradient(point: Array) -> tuple[float, Array]:
            value, gradient = self._objective(row_weights, self._step + basis @ point)
            return value / unit, gradient @ basis / unit

        # The Hessian is now about the identity, so the value can fall by |gradient|**2 / 2.
        stop = {"gtol": math.sqrt(2 * trial_tolerance(problem.data)), "norm": 2}
        start = np.zeros(basis.shape[1])
        if len(start):
            found = minimize(value_and_gradient, start, method="BFGS", jac=True, options=stop)
            self._step = self._step + basis @ found.x

        errors = self._errors + self._design @ self._step
        losses = self._row_weights * (self._a * errors + self._b * np.abs(errors))
        ordinary, shift, slopes = self._smoothed.ordinary, self._step[0], self._step[1:]
        intercept = ordinary.intercept + shift - self._smoothed.centre @ slopes
        return Linear(ordinary.coef + slopes, intercept), self._per_row(self._sum_by_group(losses))

    def score(self, models: Sequence[Linear]) -> Scores:
        """Measure models on the test rows."""
        problem = self._smoothed.problem
        rows = problem.data.rows if self._fold is None else self._fold.test_rows(problem.data)
        return score(problem, models, rows, self.sizes > 0)

    def _objective(self, row_weights: Array, step: Array) -> tuple[float, Array]:
        """The smoothed loss plus the ridge, and its gradient."""
        errors = self._errors + self._design @ step
        sizes = np.sqrt(errors**2 + self._widths**2)
        coef = self._start + step
        value = row_weights @ (self._a * errors + self._b * sizes) + self._ridge @ coef**2
        slopes = row_weights * (self._a + self._b * errors / sizes)
        return float(value), slopes @ self._design + 2 * self._ridge * coef

    def _basis(self, row_weights: Array) -> Array:
        """Directions in which the Hessian would be the identity, if the errors were normal."""
        curvatures = 2 * self._b * DENSITY * row_weights / self._spread
        root = self._design * np.sqrt(curvatures)[:, None]
        hessian = root.T @ root + np.diag(2 * self._ridge)
        norms = np.sqrt(np.diag(hessian))
        norms[norms == 0] = np.inf
        values, vectors = np.linalg.eigh(hessian / np.outer(norms, norms))
        kept = values > LEAST_CURVATURE * values[-1]
        return vectors[:, kept] / np.sqrt(values[kept]) / norms[:, None]

    def _sum_by_group(self, values: Array) -> Array:
        membership = self._smoothed.problem.data.membership
        return membership @ np.bincount(self._cells, values, membership.shape[1])

    def _per_row(self, totals: Array) -> Array:
        return totals / np.where(self.sizes > 0, self.sizes, np.inf)
