"""Weighted fits for every fold, from each group's quadratic model of its loss.

With c the ordinary fit, a group's loss at c + step is about ``loss + g'step + step'H step / 2``,
and exactly that under the squared loss. A fold's training models are those of all rows less those
of the withheld rows, so the folds of one shuffle cost one pass together. A weighted fit is then
one Newton step from c, which is one small linear system.

These fits serve only to find weights, and are measured by their true loss on the held-out rows.
The final model comes from a certified solver.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fairopt.analysis.tune.refits import fold_problem
from fairopt.data.block import Block
from fairopt.data.sources import Partitions
from fairopt.data.threads import WIDE
from fairopt.data.types import EPS, Array, Key
from fairopt.model.losses import Loss, RowSum
from fairopt.optim.problem import automatic_solver
from fairopt.regression.problem import FairRegression
from fairopt.regression.program.oracles.rows import weighted_gram
from fairopt.regression.solution import Linear, Start, shifted_intercept
from fairopt.validation.folds import Fold
from fairopt.validation.predictions import CHUNK, Scores, score

#: Beyond these, the matrices cost more time or memory than the solvers do.
MAX_COLUMNS = 1000
MAX_NUMBERS = 2**25
#: A fold's training rows may leave a coefficient free, as for a category seen only in its test
#: rows. A ridge of this share of the Hessian's diagonal sets it to zero. It is well above the
#: rounding error of subtracting Hessians.
DAMPING = 1e-10
#: A row whose own Newton step is shorter than this is fitted all but perfectly.
SHORT_STEP = 1e-5


def has_curvature(loss: Loss) -> bool:
    """Whether the loss is a sum over the rows that knows its second derivative."""
    return loss.summand is not None and type(loss.summand).curvature is not RowSum.curvature


def has_quadratic_models(problem: FairRegression) -> bool:
    """Whether every weighted fit is near the solution of a linear system of moderate size."""
    data = problem.data
    is_free = not problem.lasso and not problem.specification.is_constrained
    columns = 1 + data.n_features
    n_matrices = max(len(data.moments.keys), data.n_groups)
    is_small = columns <= MAX_COLUMNS and n_matrices * columns**2 <= MAX_NUMBERS
    return has_curvature(problem.loss) and is_free and is_small and not _is_wide(problem)


def _is_wide(problem: FairRegression) -> bool:
    """Whether the solvers do better on the rows than on a square matrix of the features."""
    data = problem.data
    if data.n_features < WIDE:
        return False
    return data.n_rows < data.n_features or automatic_solver(problem) == "conjugate-gradient"


def parabolas(loss: Loss, target: Array, scores: Array) -> tuple[Array, Array, Array]:
    """Each row's loss, slope and curvature at its score.

    No loss is negative, so the curvature is raised where the parabola would dip below zero. That
    keeps a Newton step short where the loss is nearly straight, as Huber's is far out.
    """
    summand = loss.summand
    assert summand is not None
    losses, slopes = summand.pointwise(target, scores)
    curvatures = summand.curvature(target, scores)
    if loss.is_quadratic:
        return losses, slopes, curvatures
    least = np.divide(slopes**2, 2 * losses, out=np.zeros(losses.shape), where=losses > 0)
    # Near a perfect fit the quotient is mostly rounding error, and the true curvature is enough.
    is_far = np.abs(slopes) > SHORT_STEP * curvatures
    return losses, slopes, np.maximum(curvatures, least * is_far)


class Sums(NamedTuple):
    """Weighted sums over rows at the ordinary fit. The first axis runs over cells, or groups.

    The second axis of `gradients`, and the last two of `hessians`, end with the intercept.
    """

    counts: Array
    #: The rows whose target is at the low end, and the high end, of the range of the means.
    at_ends: Array
    sizes: Array
    losses: Array
    squared_slopes: Array
    gradients: Array
    hessians: Array

    def per_row(self, totals: Array) -> Array:
        """One total a group, divided by the group's size, and 0 if it has no rows."""
        return totals / np.where(self.counts > 0, self.sizes, np.inf)

    def mean_losses(self, step: Array) -> Array:
        """Each group's quadratic model at c + step."""
        n_groups = len(self.sizes)
        linear = self.gradients.reshape(n_groups, -1) @ step.ravel()
        quadratic = self.hessians.reshape(n_groups, -1) @ (step @ step.T).ravel()
        return self.per_row(np.maximum(self.losses + linear + quadratic / 2, 0))

    def hessian(self, weights: Array) -> Array:
        """The Hessian of ``weights @ mean losses``."""
        flat = self.per_row(weights) @ self.hessians.reshape(len(weights), -1)
        return flat.reshape(self.hessians.shape[1:])


class Quadratics:
    """A problem's quadratic models at its ordinary fit.

    Attributes
    ----------
    origin : what is subtracted from [X, Y] before anything is squared.
    centre : the ordinary fit's coefficients, and then its intercept about `origin`, as rows.
    ridges : the curvature of the penalty, for each row of `centre`.
    """

    def __init__(self, problem: FairRegression, ordinary: Start) -> None:
        self.problem = problem
        data = problem.data
        self.origin = data.moments.origin * problem.intercept
        if not problem.loss.of_residual:
            self.origin[data.n_features :] = 0
        coef = ordinary.coef.reshape(data.n_features, -1)
        self.centre = np.vstack([coef, shifted_intercept(self.origin, coef, ordinary.intercept)])
        self.ridges = np.append(np.broadcast_to(2 * problem.ridge, data.n_features), 0.0)
        self.all_rows = self._sums(data.rows)

    def fits(self, fold: Fold | None) -> QuadraticFits:
        """The fits to a fold's training rows, or to all rows."""
        if fold is None:
            return QuadraticFits(self, self.all_rows, self.all_rows, self.problem.data.rows)
        test_rows = fold.test_rows(self.problem.data)
        test = withheld = self._sums(test_rows)
        if fold.withheld is not fold.test:
            withheld = self._sums(fold.withheld_rows(self.problem.data))
        training = Sums(*map(np.subtract, self.all_rows, withheld))
        if training.counts.sum() in training.at_ends.sum(axis=0):
            # With one class, or only zeros, there is no fit. The problem refuses, and says why.
            fold_problem(self.problem, fold.training_data(self.problem.data))
        return QuadraticFits(self, training, test, test_rows)

    def newton_step(self, sums: Sums, weights: Array) -> Array:
        """The step to the least of ``weights @ quadratic models + penalty``."""
        ridges, scales = self._ridges_and_scales(sums, weights)
        gradient = np.einsum("g,gij->ij", sums.per_row(weights), sums.gradients)
        return -_solve(sums.hessian(weights), ridges, scales, gradient + ridges * self.centre)

    def freedom(self, weights: Array) -> float:
        """The effective degrees of freedom of a weighted fit."""
        hessian = self.all_rows.hessian(weights)
        return np.trace(_solve(hessian, *self._ridges_and_scales(self.all_rows, weights), hessian))

    def rank(self) -> int:
        """The number of directions in which the rows or the penalty decide the fit."""
        sums = self.all_rows
        shares = sums.sizes / sums.sizes.sum()
        _, scales = self._ridges_and_scales(sums, shares)
        hessian = sums.hessian(shares) + np.diag(self.ridges)
        return int((np.linalg.eigvalsh(scales * hessian * scales.T) > DAMPING).sum())

    def dispersions(self) -> Array:
        """Each group's squared slopes over its curvatures, relative to those of all rows."""
        squares, curvatures = self.all_rows.squared_slopes, self.all_rows.hessians[:, -1, -1]
        expected = curvatures * squares.sum() / (curvatures.sum() or 1)
        return np.divide(squares, expected, out=np.ones(len(squares)), where=expected > 0)

    def model(self, step: Array) -> Linear:
        """The model c + step, in the data's own coordinates."""
        moved = self.centre + step
        intercept = shifted_intercept(-self.origin, moved[:-1], moved[-1])
        return Linear(moved[:-1], intercept, self.problem.loss.link)

    def _ridges_and_scales(self, sums: Sums, weights: Array) -> tuple[Array, Array]:
        """As columns: the damped penalty, and what scales the diagonal of all rows to one."""
        diagonal = sums.per_row(weights) @ np.einsum("gii->gi", self.all_rows.hessians)
        ridges = self.ridges + DAMPING * np.append(diagonal[:-1], 0.0)
        diagonal[-1] *= self.problem.intercept
        scales = 1 / np.sqrt(np.where(diagonal + ridges > 0, diagonal + ridges, np.inf))
        return ridges[:, None], scales[:, None]

    def _sums(self, rows: Partitions[Block]) -> Sums:
        data = self.problem.data
        of_block = partial(_sums_by_cell, self.problem.loss, data.moments.index)
        by_cell = rows.fold(partial(of_block, self.origin, self.centre), _added)
        by_group = [data.membership @ each.reshape(len(each), -1) for each in by_cell]
        shapes = [(-1, *each.shape[1:]) for each in by_cell]
        return Sums(*map(np.reshape, by_group, shapes))


def _solve(hessian: Array, ridges: Array, scales: Array, right_side: Array) -> Array:
    """Solve in the penalised Hessian. An unknown whose scale is zero stays zero."""
    scaled = scales * hessian * scales.T
    scaled.flat[:: len(scales) + 1] += (ridges * scales**2 + (scales == 0) + EPS).ravel()
    return scales * np.linalg.solve(scaled, scales * right_side)


def _sums_by_cell(
    loss: Loss, index: Mapping[Key, int], origin: Array, centre: Array, block: Block
) -> Sums:
    n_cells, width = len(index), len(centre)
    gradients, hessians = np.zeros((n_cells, *centre.shape)), np.zeros((n_cells, width, width))
    counts, sizes, totals, squared_slopes = np.zeros((4, n_cells))
    at_ends = np.zeros((n_cells, 2))
    run = 1 + CHUNK // block.row_size
    for key, members in block.cells.items():
        for start in range(0, len(members), run):
            cell, rows = index[key], members[start : start + run]
            X, Y = block.take(rows, origin)
            weights = block.weights_of(rows)
            losses, slopes, curvatures = parabolas(loss, Y, X @ centre[:-1] + centre[-1])
            counts[cell] += len(rows)
            at_ends[cell] += (Y[:, :1] == loss.link.range).sum(axis=0)
            sizes[cell] += weights.sum()
            totals[cell] += (weights @ losses).sum()
            squared_slopes[cell] += (weights @ slopes**2).sum()
            slopes = weights[:, None] * slopes
            gradients[cell] += np.vstack([X.T @ slopes, slopes.sum(axis=0)])
            hessians[cell] += weighted_gram(X, weights * curvatures[:, 0])  # targets share theirs
    return Sums(counts, at_ends, sizes, totals, squared_slopes, gradients, hessians)


def _added(parts: Sequence[Sums]) -> Sums:
    return Sums(*map(sum, zip(*parts, strict=True)))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class QuadraticFits:
    """`WeightedFits` whose models are steps from the ordinary fit."""

    quadratics: Quadratics
    training: Sums
    test: Sums
    test_rows: Partitions[Block]

    @property
    def sizes(self) -> Array:
        """The weight of each group's training rows. Counts say without rounding if any is left."""
        return np.where(self.training.counts > 0, self.training.sizes, 0)

    def fit(self, weights: Array) -> tuple[Array, Array]:
        """Take the Newton step. Return it, and the mean losses that the quadratic models expect."""
        step = self.quadratics.newton_step(self.training, weights)
        return step, self.training.mean_losses(step)

    def score(self, models: Sequence[Array]) -> Scores:
        """Measure steps on the test rows."""
        problem = self.quadratics.problem
        if problem.loss.is_quadratic:
            return Scores(np.array([*map(self.test.mean_losses, models)]), self.test.sizes)
        return score(problem, [*map(self.quadratics.model, models)], self.test_rows, self.sizes > 0)
