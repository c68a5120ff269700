"""A primal-dual interior-point method for a wide program.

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

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from fairopt.data.arrays import to_dense
from fairopt.data.threads import parallel_map
from fairopt.data.types import Array, Matrix
from fairopt.optim.interior import Direction, NewtonSolve, PredictorCorrector, solver_for
from fairopt.optim.search import Search
from fairopt.regression.program.wide import Design, WideProgram, scaled_rows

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
