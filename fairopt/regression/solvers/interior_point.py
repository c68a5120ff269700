"""The solver "interior-point", for the absolute and quantile losses, with or without a penalty.

The method, `RowElimination`, is primal-dual and eliminates the rows.

Split each row's error into its positive and negative sides, which cost `above` and `below` a unit,
and let A sum rows into terms. Without a ridge, the program is the LP

    minimise level  subject to  Z @ point - target = over - under,
                                A @ (above * over + below * under) + slack - level = offsets,

with over, under and slack non-negative, and no level in a capped term. Its duals are `row_duals`
and the terms' `multipliers`. A Newton step needs one system in the point and one in the terms.

A lasso is one more row for each coefficient, which every uncapped term shares. A ridge has duals of
its own, which tend to its slope. So the equation "the slopes in the point cancel" stays linear in
the duals, and holds at every iterate as it does at the first.

The bound. With `mass = multipliers @ A`, every iterate has
`-below * mass <= row_duals <= above * mass`. So `row_duals @ (Z @ point - target)` is an affine
function below the weighted terms. With the penalty's, its slope is zero up to rounding, and the
ball pays for that.

Many rows. A step costs a weighted Gram matrix of the rows, so on a large table most rows are first
merged. Near a good point, most errors keep their sign. Replace the rows of one cell and sign by
their weighted mean, with their total weight. By Jensen's inequality no loss rises, so a bound on
the merged rows is a bound on all. Where no merged row has changed its sign, the losses are equal.

Some cutting-plane steps find that point. Rows that prove to be on the wrong side are kept apart in
the next round, and in the last resort all rows are.

Portnoy and Koenker, "The Gaussian hare and the Laplacian tortoise", Statistical Science 12, 1997.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from fairopt.data.arrays import to_dense
from fairopt.data.runs import per_run, run_products, run_starts, summing_matrix
from fairopt.data.threads import parallel_map, serial_blas
from fairopt.data.types import TINY, Array
from fairopt.optim.interior import Direction, NewtonSolve, PredictorCorrector, solver_for
from fairopt.optim.level_method import minimise
from fairopt.optim.search import Search
from fairopt.regression.program import Program, Traits
from fairopt.regression.program.oracles import Rows
from fairopt.regression.program.oracles.rows import Piece, RowOracle
from fairopt.regression.solvers.conic import rows_obstacle
from fairopt.regression.solvers.dual_bounds import Duals, prove_rows

MAX_TERMS = 2000
MAX_ITER = 500
#: The gap to aim for, which settles the coefficients too.
TARGET_GAP = 1e-9
#: The method has stalled once its duality gap is this share of the tolerance.
STALL_SHARE = 1e-2
#: A value nearer to zero counts as this large, so that the accuracy asked for is not zero.
LEAST_VALUE = 1e-6

#: Fewer rows than this are not merged.
LEAST_MERGED = 10_000
#: The cutting-plane steps that come first.
FIRST_STEPS = 20
#: The first round keeps this many rows for each unknown apart, and at least this share of all.
KEPT_PER_UNKNOWN = 6
KEPT_SHARE = 0.05
#: Merging is given up beyond this share of the rows, or after so many rounds.
MOST_KEPT_SHARE = 0.5
MAX_ROUNDS = 6

#: So many random directions estimate the length of each whitened row.
PROBES = 12

#: Both sides of each error begin half the mean error plus this above zero. The slacks begin at
#: a share of that.
LEAST_FIRST_SIDE = 1e-3
FIRST_SLACK_SHARE = 0.1
#: Threads form the Gram matrix in parts of at least about this many numbers.
PART_SIZE = 2**19
MAX_PARTS = 8


def interior_point_obstacle(traits: Traits) -> str | None:
    """Why the solver does not apply, or None if it does."""
    if not traits.loss.is_piecewise_linear:
        return "it takes the absolute and quantile losses alone"
    if traits.has_box or traits.has_constraints:
        return "it takes no bounds or constraints"
    if traits.n_terms > MAX_TERMS:
        return f"it takes {MAX_TERMS:,} groups at most"
    return rows_obstacle(traits)


def interior_point(program: Program, search: Search) -> Array | None:
    """Solve, and return rows whose product with a step between equally good points is zero."""
    if search.closed or not search.in_time():
        return None
    n_rows = program.traits.n_rows
    count = max(KEPT_PER_UNKNOWN * program.size, int(KEPT_SHARE * n_rows))
    if n_rows >= LEAST_MERGED and count <= MOST_KEPT_SHARE * n_rows:
        is_finished, normals = _solve_merged(program, search, count)
        if is_finished:
            return normals
    return _solve_on(program.oracle.rows(), program, search, is_merged=False)[1]


def _solve_merged(program: Program, search: Search, count: int) -> tuple[bool, Array | None]:
    """Solve with `count` rows kept apart at first. False if all rows are needed after all."""
    _approach(program, search)
    if not search.in_time():
        return True, None
    assert isinstance(program.oracle, RowOracle)
    merger = RowMerger(program.oracle, search.rng())
    errors = merger.errors(search.candidate)
    kept = merger.nearest(errors, count)
    for _ in range(MAX_ROUNDS):
        if kept.mean() > MOST_KEPT_SHARE:
            break
        is_over = errors > 0
        point, normals = _solve_on(merger.merged(kept, is_over), program, search, is_merged=True)
        crossed = ~kept & ((merger.errors(point) > 0) != is_over)
        if search.closed or search.limited or not crossed.any():
            return True, normals
        errors = merger.errors(search.candidate)
        if crossed.sum() < kept.sum():
            kept |= crossed
        else:  # too few rows held the point, which then says nothing of the others
            count = min(2 * count, len(kept) - 1)
        kept |= merger.nearest(errors, count)
    return False, None


def _approach(program: Program, search: Search) -> None:
    """Improve the candidate by a few cheap passes."""
    inner = search.child(max_iter=FIRST_STEPS)
    program.begin(inner, search.candidate)
    with serial_blas():
        minimise(program.separate, program.ball, inner)
    search.offer(inner.candidate, inner.value)


def _solve_on(
    rows: Rows, program: Program, search: Search, is_merged: bool
) -> tuple[Array, Array | None]:
    """Follow the central path on these rows. Return its last point, and its proof's normals."""
    method = RowElimination(program, rows, search.candidate)
    # The threads of NumPy's BLAS and of SciPy's would stall each other. A step uses its own.
    with search.polishing(TARGET_GAP), serial_blas():
        while search.running(MAX_ITER):
            if method.has_finished(STALL_SHARE * search.tol * max(abs(search.value), LEAST_VALUE)):
                break
            method.step()
            if not is_merged:  # else a pass over all rows costs more than the step
                program.offer(search, method.point)
            method.prove(search)
    if is_merged:
        program.offer(search, method.point)
    return method.point, prove_rows(program, search, rows, method.duals, method.loss_duals)


class RowMerger:
    """An oracle's rows in memory. Each vector has an entry a row, in the order of the pieces."""

    def __init__(self, oracle: RowOracle, rng: np.random.Generator) -> None:
        self.oracle, self.pieces = oracle, oracle.pieces.local()
        probes = oracle.transform @ rng.standard_normal((oracle.transform.shape[1], PROBES))
        lengths = parallel_map(lambda p: np.linalg.norm(p.predict(probes), axis=1), self.pieces)
        #: In proportion to how far a step moves each row's prediction.
        self.lengths = np.maximum(np.concatenate(lengths), np.sqrt(TINY))

    def errors(self, point: Array) -> Array:
        model = self.oracle.model(point)
        return np.concatenate(parallel_map(lambda p: p.predict(model) - p.target, self.pieces))

    def nearest(self, errors: Array, count: int) -> Array:
        """A mask of so many rows, whose errors change sign after the shortest steps."""
        mask = np.zeros(len(errors), bool)
        mask[np.argpartition(np.abs(errors) / self.lengths, count)[:count]] = True
        return mask

    def merged(self, kept: Array, is_over: Array) -> Rows:
        """The kept rows, and for each cell the means of the others on each side."""
        ends = np.cumsum([len(piece.target) for piece in self.pieces])[:-1]
        tasks = list(zip(self.pieces, np.split(kept, ends), np.split(is_over, ends), strict=True))
        parts = parallel_map(lambda task: _weighted_rows(*task), tasks)
        sums, cells, sides = (np.concatenate(each) for each in zip(*parts, strict=True))

        # Sort by cell, and add up the sums that the pieces have for one cell and side.
        order = np.lexsort((sides, cells))
        cells, sides = cells[order], sides[order]
        is_first = (sides == 0) | (np.diff(sides, prepend=0) != 0)
        is_first[run_starts(cells)] = True
        starts = np.flatnonzero(is_first)
        sums = summing_matrix(starts, np.ones(len(order))) @ sums[order]
        weights = sums[:, -2]
        means = sums / weights[:, None]
        design, offset = means[:, :-1] @ self.oracle.transform, means[:, :-1] @ self.oracle.shift
        return Rows(design, means[:, -1:], offset[:, None], weights, run_starts(cells[starts]))


def _weighted_rows(piece: Piece, kept: Array, is_over: Array) -> tuple[Array, Array, Array]:
    """Weighted sums of `[design, 1, target]`, with their cells and sides. A kept row has side 0."""
    rows = np.flatnonzero(kept)
    own = np.column_stack([to_dense(piece.design[rows]), np.ones(len(rows)), piece.target[rows]])
    sums = [own * piece.weights[rows, None]]
    cells = [per_run(piece.cells, piece.starts, len(kept))[rows]]
    sides = [np.zeros(len(rows), int)]
    for side, members in ((1, is_over), (-1, ~is_over)):
        weights = piece.weights * (members & ~kept)
        targets = np.add.reduceat(weights * piece.target, piece.starts)
        of_runs = np.column_stack([piece.gradients(weights), targets])
        has_rows = of_runs[:, -2] > 0
        sums.append(of_runs[has_rows])
        cells.append(piece.cells[has_rows])
        sides.append(np.full(has_rows.sum(), side))
    return np.vstack(sums), np.concatenate(cells), np.concatenate(sides)


class RowElimination(PredictorCorrector):
    """The iterate. `primal` stacks (over, under, slack), and `dual` their partners."""

    step_share = 0.999

    def __init__(self, program: Program, rows: Rows, point: Array) -> None:
        self.program, self.point = program, point
        self._formulate(rows)
        terms = program.terms

        errors = self._errors()
        margin = np.abs(errors).mean() / 2 + LEAST_FIRST_SIDE
        over, under = np.maximum(errors, 0) + margin, np.maximum(-errors, 0) + margin
        values = self._to_terms(self.above * over + self.below * under) - terms.offsets
        self.level = float(values.max() + FIRST_SLACK_SHARE * margin)
        slack = np.maximum(self.level * self.uncapped - values, FIRST_SLACK_SHARE * margin)
        self.primal = np.concatenate([over, under, slack])
        self.row_duals = np.zeros(len(errors))
        self.multipliers = np.full(len(slack), 1 / self.uncapped.sum())
        self.ridge_duals = np.zeros(len(self.ridge))
        self.dual = self._dual(self.row_duals, self.multipliers)
        self.is_linear = not self.ridge.any()

    @property
    def loss_duals(self) -> Array:
        """The duals of the rows that were given."""
        return self.row_duals[: self.n_given]

    @property
    def duals(self) -> Duals:
        """The terms' multipliers and the penalty's slope."""
        if self.program.regulariser is None:
            return Duals(self.multipliers)
        of_lasso = self.row_duals[self.n_given :]
        return Duals(self.multipliers, self.ridge_duals + (of_lasso if len(of_lasso) else 0.0))

    def has_finished(self, accuracy: float) -> bool:
        """Whether the duality gap is within the accuracy, or rounding has reached the boundary."""
        return bool(self.duality_gap < accuracy or not self.dual.min() > 0)

    def prove(self, search: Search) -> None:
        """The bound from the present duals."""
        program, given = self.program, slice(self.n_given)
        total = self.uncapped @ self.multipliers
        value = self.loss_duals @ self._errors()[given] - self.multipliers @ program.terms.offsets
        slope = self.loss_duals @ self.design[given]
        if (duals := self.duals.normalised(program)) is not None:
            duals.prove(program, search, self.point, value / total, slope / total)

    def _formulate(self, rows: Rows) -> None:
        """Set the rows, the lasso's included, and the ridge on `centre + to_coef @ point`."""
        terms, loss, regulariser = self.program.terms, self.program.loss, self.program.regulariser
        self.design, self.weights, self.starts = rows.design, rows.weights, rows.starts
        self.target, self.n_given = (rows.target - rows.offset)[:, 0], len(rows.design)
        assert loss.summand is not None
        least_slope, greatest_slope = loss.summand.slope_range(self.target)
        self.below = np.full(self.n_given, -least_slope)
        self.above = np.full(self.n_given, greatest_slope)
        self.matrix = terms.of_parts(terms.matrix.toarray())
        self.uncapped = 1.0 * ~terms.capped
        self.ridge = self.centre = np.zeros(0)
        self.to_coef = np.zeros((0, self.program.size))
        if regulariser is not None:
            self.ridge = regulariser.penalty.ridge
            self.centre, self.to_coef = regulariser.centre, regulariser.matrix
        self.ridge_hessian = (self.to_coef.T * (2 * self.ridge)) @ self.to_coef
        if regulariser is not None and regulariser.penalty.has_lasso:
            ones = np.ones(len(self.centre))
            self.design = np.vstack([self.design, self.to_coef])
            self.target = np.append(self.target, -self.centre)
            self.weights = np.append(self.weights, regulariser.penalty.lasso)
            self.below, self.above = np.append(self.below, ones), np.append(self.above, ones)
            self.starts = np.append(self.starts, self.n_given)
            self.matrix = np.column_stack([self.matrix, self.uncapped])

    def _errors(self) -> Array:
        return self.design @ self.point - self.target

    def _to_terms(self, of_rows: Array) -> Array:
        """A @ of_rows."""
        return self.matrix @ np.add.reduceat(self.weights * of_rows, self.starts)

    def _to_rows(self, of_terms: Array) -> Array:
        """of_terms @ A."""
        of_cells = self.matrix.T @ of_terms
        return self.weights * per_run(of_cells, self.starts, len(self.target))

    def _dual(self, row_duals: Array, multipliers: Array) -> Array:
        """The partners of (over, under, slack), or their change: the map is linear."""
        mass = self._to_rows(multipliers)
        of_over, of_under = self.above * mass - row_duals, self.below * mass + row_duals
        return np.concatenate([of_over, of_under, multipliers])

    def _split(self, stacked: Array) -> list[Array]:
        n_rows = len(self.target)
        return np.split(stacked, [n_rows, 2 * n_rows])

    def _point_solver(self, stiffness: Array) -> Callable[[Array], Array]:
        """Solve with the rows' Gram matrix under these weights, plus the ridge's Hessian."""
        of_loss, of_lasso = np.split(self.design * np.sqrt(stiffness)[:, None], [self.n_given])
        parts = np.array_split(of_loss, min(1 + of_loss.size // PART_SIZE, MAX_PARTS))
        hessian = sum(parallel_map(lambda part: part.T @ part, parts), self.ridge_hessian)
        if not len(of_lasso):
            return solver_for(hessian)
        # At a zero coefficient, the lasso's row is so stiff that adding it would round the others
        # away. Axes along those rows, the stiffest first, confine it to the leading entries.
        order = np.argsort(-stiffness[self.n_given :])
        axes, triangle = np.linalg.qr(of_lasso[order].T, mode="complete")
        solve = solver_for(axes.T @ hessian @ axes + triangle @ triangle.T)
        return lambda right: axes @ solve(axes.T @ right)

    def _move(self, others: tuple[Any, ...], length: float, dual_length: float) -> None:
        d_point, d_level, d_row_duals, d_multipliers, d_ridge_duals = others
        self.point = self.point + length * d_point
        self.level += length * d_level
        self.row_duals += dual_length * d_row_duals
        self.multipliers += dual_length * d_multipliers
        self.ridge_duals += dual_length * d_ridge_duals
        self.dual = self._dual(self.row_duals, self.multipliers)  # the bound rests on these

    def _factor(self) -> NewtonSolve:
        """Factor Newton's equations.

        Eliminating the primal variables leaves, in each row,
        `d_row_duals = stiffness * (Z @ d_point + tilt * d_mass) + known`. The equation
        that the slopes cancel then gives the point in terms of the multipliers.
        """
        design, weights, starts = self.design, self.weights, self.starts
        above, below, uncapped = self.above, self.below, self.uncapped
        ratios = self.primal / self.dual
        over_ratio, under_ratio, slack_ratio = self._split(ratios)
        stiffness = 1 / (over_ratio + under_ratio)
        tilt = above * over_ratio - below * under_ratio

        solve_for_point = self._point_solver(stiffness)
        coupling = self.matrix @ run_products(weights * tilt * stiffness, design, starts)
        point_per_multiplier = -solve_for_point(coupling.T)
        of_rows = (weights * (above + below)) ** 2 * over_ratio * under_ratio * stiffness
        direct = (self.matrix * np.add.reduceat(of_rows, starts)) @ self.matrix.T
        solve_for_terms = solver_for(
            direct + np.diag(slack_ratio) - coupling @ point_per_multiplier
        )
        multipliers_per_level = -solve_for_terms(uncapped)

        over, under, slack = self._split(self.primal)
        row_infeasibility = self._errors() - over + under
        used = self._to_terms(above * over + below * under) + slack
        term_infeasibility = used - self.program.terms.offsets - self.level * uncapped
        ridge_slope = 2 * self.ridge * (self.centre + self.to_coef @ self.point)
        ridge_gradient = ridge_slope @ self.to_coef

        def solve(centring: Array, curvature: Array | float) -> Direction:
            wanted = centring / self.dual
            of_over, of_under, of_slack = self._split(wanted)
            known = stiffness * (row_infeasibility - of_over + of_under)
            base_point = -solve_for_point((self.row_duals + known) @ design + ridge_gradient)
            from_rows = self._to_terms(above * of_over + below * of_under + tilt * known)
            right = from_rows + of_slack + term_infeasibility + coupling @ base_point
            base_multipliers = solve_for_terms(right)

            # The level is what keeps the uncapped multipliers summing to one.
            shortfall = 1 - uncapped @ (self.multipliers + base_multipliers)
            d_level = shortfall / (uncapped @ multipliers_per_level)
            d_multipliers = base_multipliers + d_level * multipliers_per_level
            d_point = base_point + point_per_multiplier @ d_multipliers
            d_mass = self._to_rows(d_multipliers)
            d_row_duals = known + stiffness * (design @ d_point + tilt * d_mass)
            if len(design) > self.n_given:  # a lasso's stiff rows magnify rounding, so refine once
                ridge_change = self.ridge_hessian @ d_point
                leftover = (self.row_duals + d_row_duals) @ design + ridge_gradient + ridge_change
                correction = -solve_for_point(leftover)
                d_point += correction
                d_row_duals += stiffness * (design @ correction)
            d_dual = self._dual(d_row_duals, d_multipliers)
            d_ridge = ridge_slope + 2 * self.ridge * (self.to_coef @ d_point) - self.ridge_duals
            others = d_point, d_level, d_row_duals, d_multipliers, d_ridge
            return Direction(wanted - ratios * d_dual, d_dual, others)

        return solve
