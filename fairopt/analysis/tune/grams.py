"""Weighted least-squares and ridge fits for every fold, from the groups' Gram matrices.

The features, with a column of ones if there is an intercept, are whitened once into Z. With R the
residuals of the ordinary fit c, each group has the Gram matrix of its rows of [Z, R]. A fold's
training matrices are those of all rows less those of the withheld rows, so the folds of one
dealing cost one pass together. A model is c + step, and a fit is one small linear system.

These models serve only to find weights. The final model comes from a certified solver.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData
from fairopt.data.moments import Moments
from fairopt.data.runs import gram_matrices
from fairopt.data.sources.partitions import Partitions
from fairopt.data.summary import merge_summaries, summarise
from fairopt.data.threads import WIDE
from fairopt.data.types import Array
from fairopt.optim.problem import automatic_solver
from fairopt.regression.problem import FairRegression
from fairopt.validation.folds import Fold
from fairopt.validation.predictions import Scores

#: Beyond these, the matrices cost more time or memory than the solvers' own routes.
MAX_COLUMNS = 1000
MAX_NUMBERS = 2**25
#: Directions with a smaller singular value, relative to the largest, hold mostly rounding error.
RANK_CUTOFF = 1e-9
#: A fold's training rows may leave a coefficient free, as for a category seen only in its test
#: rows. This ridge on the standardised coefficients sets it to zero. It is well above the rounding
#: error of subtracting Gram matrices, and is capped where nearly dependent columns magnify it.
TIE_BREAK = 1e-10
MAX_TIE_BREAK = 1e-6


def has_gram_route(problem: FairRegression) -> bool:
    """Whether every weighted fit is a linear system of moderate size."""
    is_free = not problem.lasso and problem.bounds is None and problem.constraints is None
    moments = problem.data.moments
    columns = 1 + len(moments.origin)
    n_matrices = max(len(moments.keys), problem.data.n_groups)
    is_small = columns <= MAX_COLUMNS and n_matrices * columns**2 <= MAX_NUMBERS
    return problem.loss.is_quadratic and is_free and is_small and not _is_wide(problem)


def _is_wide(problem: FairRegression) -> bool:
    """Whether the solvers do better on the rows than on a square matrix of the features."""
    data = problem.data
    if data.n_features < WIDE:
        return False
    return data.n_rows < data.n_features or automatic_solver(problem) == "conjugate-gradient"


@dataclass(frozen=True, eq=False)
class GroupGrams:
    """Each group's Gram matrix of [Z, R], and the weight of the rows behind it."""

    matrices: Array
    sizes: Array

    def mean_losses(self, step: Array) -> Array:
        """Each group's mean squared error under the model c + step, and 0 if it has no rows."""
        to_errors = np.vstack([step, -np.eye(step.shape[1])])
        flat = self.matrices.reshape(len(self.sizes), -1)
        totals = np.maximum(flat @ (to_errors @ to_errors.T).ravel(), 0)
        return self.per_row(totals)

    def per_row(self, values: Array) -> Array:
        """One value a group, divided by the group's size, and 0 if it has no rows."""
        return values / np.where(self.sizes > 0, self.sizes, np.inf)


class Whitened:
    """A problem's rows in the coordinates [Z, R].

    Attributes
    ----------
    ordinary : the coefficients c, of shape (rank, targets).
    penalty : the matrix of the ridge and the tie-break, as a quadratic form in the coefficients.
    """

    def __init__(self, problem: FairRegression, scale: Array) -> None:
        self.data: GroupedData = problem.data
        self.intercept = problem.intercept
        moments, n_columns = self.data.moments, 1 + self.data.n_features
        rows = self._stand_ins(moments)[0] / np.sqrt(moments.weights.sum())

        # The ridge joins the whitening as extra rows, or its matrix could swamp the data's.
        sizes = self.data.membership @ moments.weights
        unit = sizes.sum() / (sizes / scale).sum()  # the objective's value for a mean loss of 1
        ridge_rows = np.sqrt(np.reshape(problem.ridge, (-1, 1)) / unit) * np.eye(n_columns)[1:]
        basis, tie_break = _whitening(np.vstack([rows[:, :n_columns], ridge_rows]))
        self.ordinary = (rows[:, :n_columns] @ basis).T @ rows[:, n_columns:]
        n_targets = self.ordinary.shape[1]
        self._transform = np.block(
            [
                [basis, -basis @ self.ordinary],
                [np.zeros((n_targets, basis.shape[1])), np.eye(n_targets)],
            ]
        )
        penalty_root = np.vstack([ridge_rows @ basis, tie_break])
        self.penalty = unit * penalty_root.T @ penalty_root
        self._all_rows, self._counts = self._grams(moments)

    def fits(self, fold: Fold | None) -> GramFits:
        """The fits to a fold's training rows, or to all rows."""
        if fold is None:
            return GramFits(self, self._all_rows, self._all_rows)
        test, counts = self._read(fold.test_rows(self.data))
        withheld = test
        if fold.withheld is not fold.test:
            withheld, counts = self._read(fold.withheld_rows(self.data))
        matrices = self._all_rows.matrices - withheld.matrices
        # Counts, unlike weights, say without rounding whether any row is left.
        sizes = np.where(self._counts > counts, self._all_rows.sizes - withheld.sizes, 0)
        return GramFits(self, GroupGrams(matrices, sizes), test)

    def _read(self, rows: Partitions[Block]) -> tuple[GroupGrams, Array]:
        summary = rows.fold(summarise, merge_summaries)
        if not summary.cells:
            nothing = np.zeros(self.data.n_groups)
            return GroupGrams(np.zeros_like(self._all_rows.matrices), nothing), nothing
        return self._grams(Moments.of(summary))

    def _grams(self, moments: Moments) -> tuple[GroupGrams, Array]:
        """The groups' matrices and numbers of rows, from the statistics of some of the rows."""
        rows, starts = self._stand_ins(moments)
        by_cell = gram_matrices(rows @ self._transform, starts)
        position = self.data.moments.index
        membership = self.data.membership[:, [position[key] for key in moments.keys]]
        by_group = membership @ by_cell.reshape(len(starts), -1)
        matrices = by_group.reshape(-1, *by_cell.shape[1:])
        return GroupGrams(matrices, membership @ moments.weights), membership @ moments.counts

    def _stand_ins(self, moments: Moments) -> tuple[Array, Array]:
        """A few rows a cell with the Gram matrix of [1, X, Y], and each cell's first row.

        With an intercept, X and Y are centred. Without one, the first column is zero.
        """
        whole = self.data.moments
        mean = (whole.origin - moments.origin) + whole.mean
        rows, starts = moments.about(mean if self.intercept else -moments.origin)
        ones = np.zeros(len(rows))
        ones[starts] = self.intercept * np.sqrt(moments.weights)
        return np.column_stack([ones, rows]), starts


def _whitening(rows: Array) -> tuple[Array, Array]:
    """B such that `rows @ B` is orthonormal, and a square root of the tie-break's matrix."""
    norms = np.linalg.norm(rows, axis=0)
    norms[norms == 0] = np.inf
    _, singular_values, directions = np.linalg.svd(rows / norms, full_matrices=False)
    kept = singular_values > RANK_CUTOFF * singular_values[0]
    directions, singular_values = directions[kept].T, singular_values[kept]
    strengths = np.minimum(TIE_BREAK / singular_values**2, MAX_TIE_BREAK)
    tie_break = directions[1:] * np.sqrt(strengths)  # the intercept stays free
    return directions / singular_values / norms[:, None], tie_break


class GramFits:
    """`WeightedFits` whose models are steps from the ordinary fit."""

    def __init__(self, whitened: Whitened, training: GroupGrams, test: GroupGrams) -> None:
        self.sizes = training.sizes
        self._training = training
        self._test = test
        self._penalty = whitened.penalty
        self._penalty_gradient = whitened.penalty @ whitened.ordinary

    def fit(self, weights: Array) -> tuple[Array, Array]:
        """Solve the normal equations. Return the step and its mean losses."""
        rank = len(self._penalty)
        gram = np.tensordot(self._training.per_row(weights), self._training.matrices, 1)
        hessian = gram[:rank, :rank] + self._penalty
        step = np.linalg.solve(hessian, gram[:rank, rank:] - self._penalty_gradient)
        return step, self._training.mean_losses(step)

    def score(self, models: Sequence[Array]) -> Scores:
        """Measure steps on the test rows."""
        return Scores(np.array([self._test.mean_losses(step) for step in models]), self._test.sizes)
