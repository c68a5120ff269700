"""Bounds from approximate dual values.

Each function here builds a minorant of the weighted terms from whatever duals it is given, and
hands it to `Program.prove`. None assumes that the duals are right: wrong ones give a weak bound,
never a false one.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fairopt.data.runs import per_run, run_products
from fairopt.data.types import Array, Matrix
from fairopt.model.losses import RowSum
from fairopt.model.losses.norms import run_norms
from fairopt.optim.interior import solver_for
from fairopt.optim.search import Search
from fairopt.regression.program import Program
from fairopt.regression.program.oracles import Rows
from fairopt.regression.program.oracles.factors import FactorOracle
from fairopt.regression.program.oracles.rows import RowOracle, expand, minorant
from fairopt.regression.program.terms import Terms

#: Relative to its trace, the damping of the system that cancels a leftover slope.
CANCELLING_DAMPING = 1e-14
#: A row's dual with less than this share of the most slack is at an end of its range.
AT_RANGE_END = 1e-4
#: An interior-point method leaves such multipliers on terms that set nothing. They count as zero.
NEGLIGIBLE_MULTIPLIER = 1e-10
#: Passes that `prove_smooth` may take. It needs more than one only where classes are separable.
MAX_CORRECTIONS = 8
#: With this much curvature in every direction, a slope of rounding size is cancelled by a change
#: that keeps each row's dual within its range.
CANCELLING_CURVATURE = 1e-8


class Duals(NamedTuple):
    """Guesses at the duals of a program's terms and regulariser."""

    multipliers: Array
    #: The slope of the penalty and the box, in the scaled coefficients.
    penalty_slope: Array | None = None
    #: An affine function that is at most zero where the user's constraints hold.
    cut_slope: Array | float = 0.0
    cut_intercept: float = 0.0

    def normalised(self, program: Program) -> Duals | None:
        """The duals scaled so that the uncapped multipliers sum to one, if they can be."""
        total = self.multipliers[~program.terms.capped].sum()
        if not total > 0:
            return None
        return Duals(*(None if dual is None else dual / total for dual in self))  # type: ignore[arg-type]

    def outside_slope(self, program: Program) -> Array | float:
        """The slope in the point of all but the terms."""
        if program.regulariser is None or self.penalty_slope is None:
            return self.cut_slope
        return self.cut_slope + self.penalty_slope @ program.regulariser.matrix

    def prove(
        self,
        program: Program,
        search: Search,
        point: Array,
        value: float,
        slope: Array,
        hessian: Array | None = None,
        can_cancel: bool = False,
    ) -> float:
        """`Program.prove`, for normalised duals, with the cut added to the terms' minorant."""
        value += float(np.sum(self.cut_slope * point)) + self.cut_intercept
        slope = slope + self.cut_slope
        return program.prove(
            search, self.multipliers, point, value, slope, hessian, self.penalty_slope, can_cancel
        )


def prove_quadratic(program: Program, search: Search, point: Array, guess: Duals) -> None:
    """For the squared loss. The weighted terms are a quadratic, and so their own minorant."""
    oracle = program.oracle
    assert isinstance(oracle, FactorOracle)
    if (duals := guess.normalised(program)) is None:
        return
    values, slopes = program.measure(point)
    hessian = oracle.hessian(program.terms.cell_weights(duals.multipliers))
    n_limited = (program.size - program.n_null_directions) // oracle.n_targets
    value, slope = float(duals.multipliers @ values), duals.multipliers @ slopes
    duals.prove(program, search, point, value, slope, hessian[:n_limited, :n_limited])


def prove_smooth(program: Program, search: Search, point: Array, guess: Duals, step: Array) -> None:
    """For a smooth loss, given a guess at the Newton step from `point`.

    The rows' slopes, extrapolated along the exact Newton step of the Lagrangian, cancel: that is
    Newton's equation. They are the slopes of a minorant (see `rows.minorant`), whose value is
    then the bound. For the logistic loss it is the weighted entropy of the extrapolated
    probabilities. Where one has to be clipped to [0, 1], the other rows make up for it.
    """
    oracle, terms, regulariser = program.oracle, program.terms, program.regulariser
    assert isinstance(oracle, RowOracle)
    multipliers = guess.multipliers
    significant = multipliers > NEGLIGIBLE_MULTIPLIER * multipliers[~terms.capped].max()
    if (duals := guess._replace(multipliers=multipliers * significant).normalised(program)) is None:
        return
    cell_weights = terms.cell_weights(duals.multipliers)
    expansion = expand(oracle, point)
    hessian = expansion.hessian(cell_weights)
    slope = cell_weights @ expansion.slopes + hessian @ step

    for _ in range(MAX_CORRECTIONS):
        if regulariser is None or duals.penalty_slope is None:
            step = step - solver_for(hessian)(slope + duals.cut_slope)
        else:  # the penalty's slope can cancel some, too, as far as it is from a kink
            penalty, matrix = regulariser.penalty, regulariser.matrix
            penalty_slope, _ = regulariser.minorant(duals.penalty_slope)
            slack = 2 * penalty.ridge + np.abs(np.abs(penalty_slope) - penalty.lasso)
            leftover = slope + duals.cut_slope + penalty_slope @ matrix
            change = -solver_for(hessian + (matrix.T * slack) @ matrix)(leftover)
            step = step + change
            duals = duals._replace(penalty_slope=penalty_slope + slack * (matrix @ change))
        value, slope, hessian = minorant(oracle, point, step, cell_weights)
        value -= float(duals.multipliers @ terms.offsets)
        can_cancel = bool(np.linalg.eigvalsh(hessian).min(initial=1.0) > CANCELLING_CURVATURE)
        bound = duals.prove(program, search, point, value, slope, can_cancel=can_cancel)
        if bound > -math.inf or not search.in_time():
            return


def prove_rows(
    program: Program, search: Search, rows: Rows, guess: Duals, row_duals: Array
) -> Array | None:
    """For any loss, given the Lagrangian's slope in each row's prediction.

    Returns rows whose product with a step between equally good points is zero.
    """
    summand = program.loss.summand
    prediction = rows.offset[:, 0] + rows.design @ search.candidate
    dual_rows: _SumDuals | _NormDuals
    if summand is None:
        dual_rows = _NormDuals(program, rows, prediction, guess.multipliers)
    else:
        dual_rows = _SumDuals(program, rows, prediction, summand, guess.multipliers)
    design = dual_rows.design
    row_duals, slack = dual_rows.feasible(row_duals)

    # The ball makes any leftover slope expensive, so the rows with slack are asked to cancel it.
    gram = (design.T * slack) @ design
    gram += CANCELLING_DAMPING * np.trace(gram) * np.eye(len(gram))
    leftover = row_duals @ design + guess.outside_slope(program)
    corrected, _ = dual_rows.feasible(row_duals - slack * (design @ solver_for(gram)(leftover)))

    for attempt in (row_duals, corrected):
        multipliers, value = dual_rows.minorant(attempt)
        total = multipliers[~program.terms.capped].sum()
        if (duals := guess._replace(multipliers=multipliers).normalised(program)) is None:
            return None
        value -= float(multipliers @ program.terms.offsets)
        duals.prove(program, search, search.candidate, value / total, attempt @ design / total)

    # A dual inside its range fixes its row's prediction, and each cell's loss is fixed too.
    is_fixed = slack > AT_RANGE_END * max(slack.max(), np.abs(row_duals).max())
    return np.vstack([design[is_fixed], run_products(row_duals, design, dual_rows.starts) / total])


def part_rows(rows: Rows, terms: Terms, power: float) -> tuple[Matrix, Array]:
    """S and starts, so that part i is the plain `power`-norm of run i of `S @ residuals`."""
    n_rows = len(rows.target)
    cells = terms.matrix.indices  # the cells of each part in turn
    heights = np.diff(rows.starts, append=n_rows)[cells]
    firsts = np.cumsum(heights) - heights
    picked = np.arange(heights.sum()) + np.repeat(rows.starts[cells] - firsts, heights)
    scales = np.repeat(terms.matrix.data, heights) * rows.weights[picked] ** (1 / power)
    one_entry_a_row = np.arange(len(picked) + 1)
    selection = sparse.csr_array((scales, picked, one_entry_a_row), (len(picked), n_rows))
    return selection, firsts[terms.matrix.indptr[:-1]]


class _SumDuals:
    """Fenchel's inequality: `mass * loss(p) >= u * p - mass * conjugate(u / mass)` in each row."""

    def __init__(
        self, program: Program, rows: Rows, prediction: Array, loss: RowSum, multipliers: Array
    ) -> None:
        self.design, self.starts = rows.design, rows.starts
        self.target, self.prediction = rows.target[:, 0], prediction
        self.loss, self.multipliers = loss, multipliers
        cell_weights = program.terms.cell_weights(multipliers)
        self.mass = rows.weights * per_run(cell_weights, rows.starts, len(prediction))

    def feasible(self, duals: Array) -> tuple[Array, Array]:
        """The nearest duals for which the conjugate is finite, and the slack that each has."""
        least, greatest = self.loss.slope_range(self.target)
        low = np.where(self.mass > 0, least, 0.0) * self.mass
        high = np.where(self.mass > 0, greatest, 0.0) * self.mass
        duals = np.clip(duals, low, high)
        slack = np.minimum(duals - low, high - duals)
        return duals, np.where(np.isfinite(slack), slack, self.mass)

    def minorant(self, duals: Array) -> tuple[Array, float]:
        """The terms' multipliers, and the minorant's value at the prediction."""
        slopes = duals / np.where(self.mass > 0, self.mass, 1.0)
        conjugates = self.loss.conjugate(self.target, slopes)
        return self.multipliers, float(duals @ self.prediction - self.mass @ conjugates)


class _NormDuals:
    """Hölder's inequality: `|u|_q * |r|_p >= u @ r`, on the rows of each part in turn."""

    def __init__(self, program: Program, rows: Rows, prediction: Array, multipliers: Array) -> None:
        self.terms, p = program.terms, program.loss.power
        # At an exact fit the duals' norms are below the multipliers. Scaling them up to sum to one
        # would scale the penalty's slope too, so under a penalty the multipliers are kept.
        is_penalised = program.regulariser is not None and not program.regulariser.penalty.is_zero
        self.least_multipliers = multipliers * is_penalised
        self.q = 1.0 if p == math.inf else p / (p - 1)
        selection, self.starts = part_rows(rows, self.terms, p)
        self.design = selection @ rows.design
        self.errors = selection @ (prediction - rows.target[:, 0])

    def feasible(self, duals: Array) -> tuple[Array, Array]:
        """Any duals will do. Each is given slack in proportion to its size."""
        return duals, np.abs(duals)

    def minorant(self, duals: Array) -> tuple[Array, float]:
        """The least multipliers that the inequality allows, and the minorant's value."""
        norms, _ = run_norms(self.q, duals, np.ones(len(duals)), self.starts)
        own, shared = np.split(norms, [len(self.terms)])
        own = np.maximum(own, self.least_multipliers)
        # A shared part's multiplier is the sum of all. A larger multiplier is always valid.
        shortfall = shared.max(initial=0.0) - own.sum()
        if shortfall > 0:
            own = own + shortfall * (own / own.sum() if own.any() else 1 / len(own))
        return own, float(duals @ self.errors)
