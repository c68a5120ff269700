"""The solvers "working-set" and "conjugate-gradient", for the squared loss with a penalty.

Both follow the central path of the program below, and prove the bound of `program/wide.py`.

"conjugate-gradient" takes all columns at once, and forms no matrix of them.

"working-set" holds all but some columns at zero, which makes Newton's equations small enough to
factor. Its bound is still taken over all columns. Once the gap is mostly due to columns outside the
set, those that correlate most with the residuals join it, and those that have no part leave.

Johnson and Guestrin, "Blitz: a principled meta-algorithm for scaling sparse optimization", 2015.

The central path is followed by a primal-dual interior-point method for

    minimise    level + ridge @ w^2 + lasso @ (plus + minus)
    subject to  term + slack = level for each term,  w = plus - minus,

with slack, plus and minus non-negative. The duals of the slacks are the terms' multipliers. Those
of plus and minus are `lasso - u` and `lasso + u`, where u is the lasso's slope. All multipliers
stay positive, so an idle group still holds down the coefficients that only its rows see.

Eliminating plus, minus and u adds only a diagonal to the Hessian H of the weighted loss. With J for
the terms' gradients and diagonal D and R, that leaves Newton's equations:

    (H + D) @ d_point + J.T @ d_multipliers          = of_point
    J @ d_point - R @ d_multipliers - d_level        = of_terms
    sum(d_multipliers)                               = 0

There are few terms, so a way to solve with `H + D` gives a way to solve all three. `Cholesky`
factors that matrix. `ConjugateGradients` only multiplies by it, and is preconditioned by the same
equations with the diagonal of H in place of H. Its iterates thus meet the last two exactly.

Gould, Hribar and Nocedal, "On the solution of equality constrained quadratic programming problems
arising in optimization", SIAM J. Scientific Computing 23, 2001.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from fairopt.data.arrays import to_dense
from fairopt.data.threads import parallel_map, serial_blas
from fairopt.data.types import Array, Matrix
from fairopt.optim.interior import Direction, NewtonSolve, PredictorCorrector, solver_for
from fairopt.optim.search import Search
from fairopt.regression.program import Traits
from fairopt.regression.program.wide import Design, DualPoint, WideProgram, scaled_rows

MAX_TERMS = 2000
#: Numbers in the cells' gradients: 1.6 GB.
MAX_GRADIENT_NUMBERS = 200_000_000
#: Numbers in the columns that have no penalty, which each bound decomposes as a dense matrix.
MAX_UNPENALISED_NUMBERS = 50_000_000
MAX_ITER = 500
#: The gap to aim for. It settles the coefficients, and leaves slack for making zeros exact.
TARGET_GAP = 1e-9
#: The method's own duality gap is kept above this share of the gap that it aims for.
LEAST_GAP_SHARE = 1e-3
#: It has stalled after so many steps in which neither that nor the proven gap fell to this share.
IDLE_STEPS = 6
PROGRESS = 0.9
#: The equations were solved too roughly if the proven gap is this many times the method's own, and
#: has not fallen to this share.
LAG = 10
SLOW_PROGRESS = 0.3

#: A working set with more columns than this is not factored, but solved by conjugate gradients.
MAX_FACTORED = 2500
#: The set at most doubles at a time, but can always take in this many columns.
LEAST_GROWTH = 450
#: A column can be in the set if its correlation is at least this share of the lasso.
NEAR_ACTIVE = 0.8
#: The set changes once its own gap is this share of the gap over all columns.
SET_GAP_SHARE = 0.3
#: A set of more than this share of the columns takes them all, which saves further rounds.
MOST_COLUMNS = 2 / 3
#: From this round on no column leaves, so the sets cannot cycle.
LAST_PRUNING = 12

#: The first multipliers are mixed with equal ones in this share, to begin away from the boundary.
EQUAL_SHARE = 0.05

#: The cells' Gram matrices are kept if they hold no more numbers than this: 800 MB.
MAX_GRAM_NUMBERS = 100_000_000
#: Conjugate gradients stop once the preconditioned residual has shrunk to this share of its first
#: length, or after this many products. The next Newton step makes up for what is left.
RESIDUAL_SHARE = 0.02
MAX_PRODUCTS = 1000
#: A few large eigenvalues can hide the rest of the residual. The share is then multiplied by this,
#: down to the least that rounding allows.
TIGHTENING = 0.03
LEAST_RESIDUAL_SHARE = 1e-10


def wide_obstacle(traits: Traits) -> str | None:
    """Why the two solvers do not apply, or None if they do."""
    if not traits.loss.is_quadratic:
        return "it takes the squared loss alone"
    if not (traits.has_ridge or traits.has_lasso):
        return "it needs a ridge or a lasso penalty"
    if traits.has_cap or traits.has_box or traits.has_constraints:
        return "it takes no cap, bounds or constraints"
    if traits.n_terms > MAX_TERMS:
        return f"it takes {MAX_TERMS:,} groups at most"
    if traits.n_cells * traits.n_features * traits.n_targets > MAX_GRADIENT_NUMBERS:
        return f"it keeps a gradient for each group, of {MAX_GRADIENT_NUMBERS:,} numbers in all"
    if traits.n_rows * traits.n_unpenalised > MAX_UNPENALISED_NUMBERS:
        return f"it takes {MAX_UNPENALISED_NUMBERS:,} numbers at most in columns with no penalty"
    return None


class _FullIterate(NamedTuple):
    """A point on all columns, multipliers, and the dual point that they give."""

    point: Array
    multipliers: Array
    dual: DualPoint
    #: About how far these are from optimal.
    gap: float


def conjugate_gradient(program: WideProgram, search: Search) -> None:
    """Solve by products with the rows alone."""
    columns = np.arange(program.design.shape[0])
    system = ConjugateGradients(program.design, search)
    # NumPy and SciPy each bring a BLAS, whose threads stall each other in short turns.
    with search.polishing(TARGET_GAP), serial_blas():
        _follow_path(program, program, columns, system, _first_iterate(program, search), search)


def working_set(program: WideProgram, search: Search) -> None:
    """Solve on a changing set of columns. With a ridge alone, the set is all of them."""
    iterate: _FullIterate | None = _first_iterate(program, search)
    columns = np.union1d([0], np.flatnonzero(search.candidate.any(axis=1)))
    rounds = 0
    system: System | None = None
    with search.polishing(TARGET_GAP), serial_blas():
        while iterate is not None and not search.closed and search.in_time():
            rounds += 1
            columns = _next_set(program, columns, iterate.dual, rounds)
            search.info["working_set"] = len(columns) - 1
            part = program.on_columns(columns)
            if len(columns) <= MAX_FACTORED:
                system = Cholesky(part.design, columns, system)
            else:
                system = ConjugateGradients(part.design, search)
            iterate = _follow_path(program, part, columns, system, iterate, search)


WIDE_SOLVERS: dict[str, Callable[[WideProgram, Search], None]] = {
    "working-set": working_set,
    "conjugate-gradient": conjugate_gradient,
}


def _first_iterate(program: WideProgram, search: Search) -> _FullIterate:
    """The search's candidate with equal multipliers."""
    multipliers = np.full(len(program.terms), 1 / len(program.terms))
    dual = program.dual_point(multipliers, program.residuals(search.candidate))
    search.prove(program.bound(dual), multipliers)
    return _FullIterate(search.candidate, multipliers, dual, search.value - search.bound)


def _follow_path(
    program: WideProgram,
    part: WideProgram,
    columns: Array,
    system: System,
    start: _FullIterate,
    search: Search,
) -> _FullIterate | None:
    """Step on `part`, the program on `columns`. Return an iterate if other columns are needed."""
    if search.closed:
        return None
    path = CentralPath(part, system, start.point[columns], start.multipliers, start.gap)
    least_gaps, idle_steps = np.full(2, math.inf), 0
    while idle_steps < IDLE_STEPS and search.running(MAX_ITER):
        path.step(LEAST_GAP_SHARE * search.tol * abs(search.value))
        point = np.zeros(program.design.shape)
        point[columns] = path.point
        value = part.value(path.point, path.residuals)
        dual = program.dual_point(path.multipliers, path.residuals)
        bound = program.bound(dual)
        search.offer(point, value)
        search.prove(bound, path.multipliers)

        own_gap = value - part.bound(dual.on_columns(columns))
        gaps = np.array([own_gap, path.duality_gap])
        idle_steps = 0 if (gaps < PROGRESS * least_gaps).any() else idle_steps + 1
        if own_gap > max(LAG * path.duality_gap, SLOW_PROGRESS * least_gaps[0]):
            system.tighten()
        least_gaps = np.minimum(least_gaps, gaps)
        is_solved = own_gap < SET_GAP_SHARE * (value - bound) or idle_steps == IDLE_STEPS
        if is_solved and np.delete(dual.correlations > program.lasso, columns[1:] - 1, 0).any():
            return _FullIterate(point, path.multipliers, dual, value - max(bound, program.floor))
    return None


def _next_set(program: WideProgram, columns: Array, dual: DualPoint, rounds: int) -> Array:
    """The sorted columns of the next working set. The first is the intercept's."""
    if not program.penalty.has_lasso:
        return np.arange(program.design.shape[0])
    correlations = np.append(math.inf, (dual.correlations / program.lasso).max(axis=1))
    is_near = correlations >= NEAR_ACTIVE
    kept = columns[is_near[columns]] if rounds < LAST_PRUNING else columns
    outside = np.setdiff1d(np.flatnonzero(is_near), kept)
    strongest = np.argsort(-correlations[outside], kind="stable")[: max(len(kept), LEAST_GROWTH)]
    # After a first fit to more rows than columns, most of those that are near will be needed.
    is_tall = len(correlations) <= min(len(program.design.Y), MAX_FACTORED)
    expected = outside if is_tall and rounds > 1 else strongest
    if len(kept) + len(expected) > MOST_COLUMNS * len(correlations):
        return np.arange(len(correlations))
    return np.union1d(kept, outside[strongest])


class Equations(NamedTuple):
    """The left side: the cells' weights in H, and D, J and R."""

    cell_weights: Array
    #: Of a point's shape.
    stiffness: Array
    jacobian: Array
    slack_ratios: Array


class Unknowns(NamedTuple):
    """A solution: d_point, d_multipliers and d_level."""

    point: Array
    multipliers: Array
    level: float

    def plus(self, length: float, other: Unknowns) -> Unknowns:
        return Unknowns(
            self.point + length * other.point,
            self.multipliers + length * other.multipliers,
            self.level + length * other.level,
        )


#: From `of_point` and `of_terms` to the solution.
Solve = Callable[[Array, Array], Unknowns]


class System(Protocol):
    """A way to solve the equations."""

    def prepare(self, equations: Equations) -> Solve:
        """Do the work that all right sides share."""

    def tighten(self) -> None:
        """Solve more accurately from now on."""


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


class Cholesky:
    """Solve exactly, with a square matrix whose side is the number of columns."""

    def __init__(self, design: Design, columns: Array, earlier: System | None = None) -> None:
        """`design` holds these `columns` of a larger one. An earlier system may share some."""
        self.design, self.columns, self.grams = design, columns, None
        side, n_cells = design.shape[0], len(design.starts)
        # Mixing the cells' matrices is quicker than a product of the rows, if there are few cells.
        if n_cells * side**2 <= MAX_GRAM_NUMBERS and n_cells < len(design.Y) / 8:
            self.grams = self._cell_grams(earlier)

    def prepare(self, equations: Equations) -> Solve:
        hessian = self._hessian(equations.cell_weights)
        diagonal = hessian.diagonal().copy()
        by_target = []
        for stiffness in equations.stiffness.T:
            np.fill_diagonal(hessian, diagonal + stiffness)
            by_target.append(solver_for(hessian))

        def solve_for_point(right: Array) -> Array:
            return np.stack([solve(right[:, t]) for t, solve in enumerate(by_target)], axis=1)

        return _with_terms(solve_for_point, equations)

    def tighten(self) -> None:
        """The solutions are exact already."""

    def _cell_grams(self, earlier: System | None) -> Array:
        """Each cell's Gram matrix. Where most columns are not new, their products are reused."""
        cells, side = [Z for _, Z in self.design.cells], len(self.columns)
        grams = np.empty((len(cells), side, side))
        known = earlier.grams if isinstance(earlier, Cholesky) else None
        before = earlier.columns if isinstance(earlier, Cholesky) else self.columns[:0]
        new = np.flatnonzero(~np.isin(self.columns, before))
        places = np.searchsorted(before, self.columns).clip(max=len(before) - 1)

        def fill(cell: int) -> None:
            Z = cells[cell]
            if known is None or 2 * len(new) > side:
                grams[cell] = _gram(Z)
                return
            grams[cell] = known[cell][places][:, places]
            grams[cell, new] = to_dense(Z[:, new].T @ Z)
            grams[cell, :, new] = grams[cell, new]

        parallel_map(fill, range(len(cells)))
        return grams

    def _hessian(self, cell_weights: Array) -> Array:
        if self.grams is not None:
            return np.tensordot(2 * cell_weights, self.grams, 1)
        roots = np.sqrt(self.design.row_weights(2 * cell_weights))
        return _gram(scaled_rows(self.design.Z, roots))


class ConjugateGradients:
    """Solve approximately, by products with the rows, for as long as the search has time."""

    def __init__(self, design: Design, search: Search) -> None:
        self.design, self.search = design, search
        self.residual_share = RESIDUAL_SHARE

    def tighten(self) -> None:
        self.residual_share = max(TIGHTENING * self.residual_share, LEAST_RESIDUAL_SHARE)

    def prepare(self, equations: Equations) -> Solve:
        Z, weights = self.design.Z, self.design.row_weights(2 * equations.cell_weights)
        curvatures = 2 * equations.cell_weights @ self.design.column_squares
        diagonal = curvatures[:, None] + equations.stiffness
        diagonal[diagonal == 0] = 1.0  # the column of an absent intercept
        precondition = _with_terms(lambda right: (right.T / diagonal.T).T, equations)
        no_terms = np.zeros(len(equations.slack_ratios))

        def multiply(change: Unknowns) -> Array:
            of_terms = (change.multipliers @ equations.jacobian).reshape(diagonal.shape)
            of_loss = Z.T @ (weights * (Z @ change.point))
            return of_loss + equations.stiffness * change.point + of_terms

        def solve(of_point: Array, of_terms: Array) -> Unknowns:
            solution = precondition(np.zeros_like(of_point), of_terms)
            residual = of_point - multiply(solution)
            direction = precondition(residual, no_terms)
            size = np.vdot(residual, direction.point)
            goal = self.residual_share**2 * size
            for _ in range(MAX_PRODUCTS):
                if size <= goal or not self.search.in_time():
                    break
                product = multiply(direction)
                curvature = np.vdot(direction.point, product)
                if not curvature > 0:  # only rounding is left
                    break
                solution = solution.plus(size / curvature, direction)
                residual -= size / curvature * product
                preconditioned = precondition(residual, no_terms)
                size, previous = np.vdot(residual, preconditioned.point), size
                direction = preconditioned.plus(size / previous, direction)
            return solution

        return solve


def _with_terms(solve_for_point: Callable[[Array], Array], equations: Equations) -> Solve:
    """Eliminate the point, and then the multipliers.

    `solve_for_point` solves with `H + D` for several right sides, which run along a third axis.
    """
    jacobian, shape = equations.jacobian, equations.stiffness.shape
    per_multiplier = solve_for_point(jacobian.T.reshape(*shape, -1)).reshape(-1, len(jacobian))
    solve_for_terms = solver_for(jacobian @ per_multiplier + np.diag(equations.slack_ratios))
    per_level = solve_for_terms(np.ones(len(jacobian)))

    def solve(of_point: Array, of_terms: Array) -> Unknowns:
        base = solve_for_point(of_point[..., None]).ravel()
        multipliers = solve_for_terms(jacobian @ base - of_terms)
        level = multipliers.sum() / per_level.sum()
        multipliers -= level * per_level
        return Unknowns((base - per_multiplier @ multipliers).reshape(shape), multipliers, level)

    return solve


def _gram(Z: Matrix) -> Array:
    return to_dense(Z.T @ Z)
