"""The solver "newton", for the squared loss and for smooth ones such as the logistic.

For the squared loss, each group's loss is a quadratic that its factor gives exactly. So the whole
problem is a small convex QCQP, which `PrimalDual` solves without reading the rows.

The method is a primal-dual interior-point one.
The unknowns are x = (point, level, sizes), where `sizes >= |coefficients|` serve the lasso alone:

    minimise    level + ridge penalty + lasso @ sizes  =  cost @ x + x @ ridge @ x / 2
    subject to  term <= level for each uncapped term, term <= 0 for each capped one,
                G @ x + h <= 0 for the box and the sizes.

Write all constraints as c(x) + slack = 0, with a dual for each. The slacks are the `primal` of
`optim/interior.py`, which steps on "the Lagrangian is stationary, c(x) + slack = 0, and
slack * dual = goal".

The bound. At every step the method's multipliers m are positive, and are scaled to sum to one. A
weighted mean is at most the maximum, so

    optimum >= min over x of  m @ terms(x) + penalty(x),

which is a weighted least-squares problem. With gradient g and Hessian H at the present point, its
minimum is `g @ inverse(H) @ g / 2` below its present value. Along directions where H is singular,
the ball limits the fall instead. The penalty enters through an affine function below it. None of
this needs the iterates to be accurate: see `prove_quadratic` and `Ball.greatest_fall`.

A smooth loss is solved as a sequence of such QCQPs. A step replaces each cell's loss by its
second-order expansion, which yields a direction and the groups' weights at once. A line search on
the true objective follows. The expansion is damped, as in the Levenberg-Marquardt method, because
a logistic loss has next to no curvature where it is sure of itself, rightly or wrongly. Near the
optimum the error is squared at each step, and `prove_smooth` closes the gap.

Boyd and Vandenberghe, "Convex Optimization", 2004, sections 5.1 and 11.7.
Fukushima, Luo and Tseng, "A sequential quadratically constrained quadratic programming method for
differentiable convex minimization", SIAM J. Optimization 13, 2003.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from fairopt.data.threads import WIDE
from fairopt.data.types import Array
from fairopt.optim.ball import MAX_MULTIPLIER
from fairopt.optim.interior import Direction, NewtonSolve, PredictorCorrector, solver_for
from fairopt.optim.search import Search
from fairopt.regression.program import Program, Traits
from fairopt.regression.program.oracles.factors import FactorOracle
from fairopt.regression.program.oracles.rows import RowOracle, expand
from fairopt.regression.program.terms import Measured
from fairopt.regression.solvers.dual_bounds import Duals, prove_quadratic, prove_smooth

MAX_UNKNOWNS = 8000
#: Numbers in the cells' Hessians, which a smooth loss needs at each step: 1.6 GB.
MAX_HESSIAN_NUMBERS = 200_000_000
MAX_ITER = 200
#: The gap to aim for. The last digits cost a step or two, and they settle the coefficients.
TARGET_GAP = 1e-11
#: The method has stalled once its own error is this share of the gap that it aims for.
STALL_SHARE = 1e-3
#: A value nearer to zero counts as this large, so that the accuracy asked for is not zero.
LEAST_VALUE = 1e-12
#: Of very many terms, a round takes in this many for each unknown, and at least the second number.
#: Beyond a share of all terms, leaving out the rest no longer pays.
TERMS_PER_UNKNOWN = 3
LEAST_TERMS = 100
MOST_TERMS_SHARE = 0.4

#: The expanded program is solved to this share of the size of its losses, or for so many steps.
INNER_ACCURACY = 1e-13
INNER_MAX_ITER = 100
#: A proof takes a pass. It is tried when a step promises less than this share of the losses, or
#: less than the tolerance.
PROOF_THRESHOLD = 1e-5

#: The damping is a curvature added to every row's, whose own is at most 1/4 for the logistic loss.
#: It falls after a full step, and rises after a short one.
FIRST_DAMPING = 1e-5
MIN_DAMPING = 1e-16
DAMPING_FACTOR = 100.0

#: The line search shortens a step by this factor, at most so many times.
BACKTRACKING = 0.25
MAX_BACKTRACKS = 12
#: It doubles a step that gains this many times its promise, as on the tail of an exponential
#: (where the ratio is 1.26), at most so many times.
EXTRAPOLATION_RATIO = 1.2
MAX_DOUBLINGS = 3
#: A step that promises less than this share of the losses is lost in their rounding.
LEAST_PROMISE = 1e-15

#: The first slacks are at least this share of the largest term, and at least the second number.
FIRST_SLACK_SHARE = 0.1
LEAST_FIRST_SLACK = 1e-3
#: Once the duality gap is this far below the accuracy, rounding alone explains what else is left.
ROUNDING_MARGIN = 1e-6
#: Where a direction leads away from the box and changes no loss, as a one-hot block's does under
#: `coef >= 0`, the barrier falls for ever along it. So each step is held back by a curvature of
#: this share of the mean `slack * dual`, which vanishes with the gap and so moves no optimum.
PROXIMAL_SHARE = 1e-2


def newton_obstacle(traits: Traits) -> str | None:
    """Why the solver does not apply, or None if it does."""
    if not (traits.loss.is_quadratic or traits.loss.is_smooth):
        return "it takes the squared loss, or a smooth one such as the logistic"
    if traits.has_constraints:
        return "it takes bounds, but not constraints"
    if traits.size > MAX_UNKNOWNS:
        return f"it takes {MAX_UNKNOWNS:,} coefficients at most"
    if not traits.loss.is_quadratic and traits.n_cells * traits.size**2 > MAX_HESSIAN_NUMBERS:
        return f"it keeps a Hessian for each group, of {MAX_HESSIAN_NUMBERS:,} numbers in all"
    return None


def newton(program: Program, search: Search) -> None:
    """Solve by Newton steps on the coefficients and the group weights together."""
    if isinstance(program.oracle, FactorOracle):
        _solve_quadratic(program, program.oracle, search)
    else:
        with search.polishing():
            _solve_smooth(program, search)


def _solve_quadratic(program: Program, quadratics: FactorOracle, search: Search) -> None:
    target_gap = min(TARGET_GAP, search.tol / 10)
    if not (program.terms.n_shared or program.terms.capped.any()):
        _solve_worst_terms(program, quadratics, search, target_gap)
        if search.weights is not None and search.gap <= target_gap:
            return
    method = PrimalDual(program, quadratics, search.candidate)

    def prove() -> None:
        duals = Duals(method.multipliers, method.penalty_slope)
        prove_quadratic(program, search, method.point, duals)

    while search.gap > target_gap and search.step(MAX_ITER):
        program.offer(search, method.point)
        # A proof takes an eigendecomposition, so a wide problem waits until it can succeed.
        if program.size < WIDE or method.duality_gap <= search.tol * abs(search.value):
            prove()
        accuracy = STALL_SHARE * target_gap * max(abs(search.value), LEAST_VALUE)
        if search.gap <= target_gap or method.has_finished(accuracy):
            break
        method.step()
    prove()


def _solve_worst_terms(
    program: Program, quadratics: FactorOracle, search: Search, target_gap: float
) -> None:
    """Among very many terms, solve for the largest alone, and take in more while others are above.

    No more than `size + 1` terms set the optimum. The rest get multipliers of zero in the bound.
    """
    count = max(TERMS_PER_UNKNOWN * program.size, LEAST_TERMS)
    point, kept = search.candidate, np.zeros(0, int)
    while len(kept) + count <= MOST_TERMS_SHARE * len(program.terms) and not search.limited:
        largest = np.argpartition(-program.measure(point).values, count)[:count]
        if np.isin(largest, kept).all():
            return
        kept = np.union1d(kept, largest)
        terms, cells = program.terms.select(kept)
        method = PrimalDual(replace(program, terms=terms), quadratics.on_cells(cells), point)
        accuracy = target_gap * max(abs(search.value), LEAST_VALUE) / 10
        while not method.has_finished(accuracy) and search.step(MAX_ITER):
            method.step()
        point, multipliers = method.point, np.bincount(kept, method.multipliers, len(program.terms))
        program.offer(search, point)
        prove_quadratic(program, search, point, Duals(multipliers, method.penalty_slope))
        if search.gap <= target_gap:
            return


class _Proposal(NamedTuple):
    step: Array
    #: The fall of the objective that the expansion predicts, and the size of the losses.
    promise: float
    magnitude: float
    duals: Duals


def _solve_smooth(program: Program, search: Search) -> None:
    """Minimise until the search stops or no step helps."""
    damping = FIRST_DAMPING
    unproven = None
    while search.running(MAX_ITER):
        point = search.candidate
        proposal = _propose(program, point, damping)
        unproven = point, proposal.duals, proposal.step
        length = _line_search(program, search, proposal)
        if length == 0 or proposal.promise <= max(PROOF_THRESHOLD, search.tol) * proposal.magnitude:
            prove_smooth(program, search, *unproven)
            unproven = None
        if length == 0:
            break
        factor = 1 / DAMPING_FACTOR if length >= 1 else DAMPING_FACTOR
        damping = max(factor * damping, MIN_DAMPING)
    if unproven is not None and not search.closed and search.in_time():
        prove_smooth(program, search, *unproven)


def _propose(program: Program, point: Array, damping: float) -> _Proposal:
    """Solve the program with its losses expanded about a point."""
    oracle, terms = program.oracle, program.terms
    assert isinstance(oracle, RowOracle)
    cell_sizes = oracle.preconditioner.scatter.moments.weights
    expansion = expand(oracle, point).damped(damping * cell_sizes)

    def objective(at: Array) -> float:
        values = terms.measure(expansion.measure(at), power=1).values
        return float(values[~terms.capped].max()) + program.penalty(at)[0]

    before = objective(point)
    magnitude = before + float(terms.offsets[~terms.capped].max())
    method = PrimalDual(program, expansion, point)
    for _ in range(INNER_MAX_ITER):
        if method.has_finished(INNER_ACCURACY * magnitude):
            break
        method.step()
    duals = Duals(method.multipliers, method.penalty_slope)
    return _Proposal(method.point - point, before - objective(method.point), magnitude, duals)


def _line_search(program: Program, search: Search, proposal: _Proposal) -> float:
    """Offer points along the step. Returns the length that was taken, or 0 if none helps."""
    point, before = search.candidate, search.value
    if proposal.promise <= LEAST_PROMISE * proposal.magnitude:
        return 0.0
    length = 1.0
    if program.offer(search, point + proposal.step):
        extrapolate = before - search.value > EXTRAPOLATION_RATIO * proposal.promise
        for _ in range(MAX_DOUBLINGS if extrapolate else 0):
            if search.finished or not program.offer(search, point + 2 * length * proposal.step):
                break
            length *= 2
        return length
    for _ in range(MAX_BACKTRACKS):
        length *= BACKTRACKING
        if search.in_time() and program.offer(search, point + length * proposal.step):
            return length
    return 0.0


class QuadraticLosses(Protocol):
    """The cells' losses, as convex quadratic functions of a flat point."""

    @property
    def n_targets(self) -> int: ...

    def measure(self, point: Array) -> Measured:
        """Each loss and its gradient."""

    def hessian(self, cell_weights: Array) -> Array:
        """The Hessian of a weighted sum of the losses, for one target."""

    def second_order(self, step: Array) -> Array:
        """What a step adds to each loss beyond its linear part."""


class PrimalDual(PredictorCorrector):
    """The method's state. It has the terms and the regulariser of `program`, on `quadratics`."""

    x: Array

    def __init__(self, program: Program, quadratics: QuadraticLosses, start: Array) -> None:
        self.quadratics = quadratics
        self.terms = program.terms
        self.regulariser = program.regulariser
        self.size = program.size
        self._formulate()
        self._start_at(start)

    @property
    def point(self) -> Array:
        return self.x[: self.size]

    @property
    def multipliers(self) -> Array:
        """The terms' duals."""
        return self.dual[: len(self.terms)]

    @property
    def penalty_slope(self) -> Array | None:
        """The slope of the penalty and the box in the scaled coefficients, by their duals."""
        if self.regulariser is None:
            return None
        upper = np.isfinite(self.regulariser.allowed.high)
        lower = np.isfinite(self.regulariser.allowed.low)
        ends = len(self.terms) + np.cumsum([0, upper.sum(), lower.sum()])
        _, of_upper, of_lower, of_sizes = np.split(self.dual, ends)
        slope = 2 * self.regulariser.penalty.ridge * self.regulariser.at(self.point)
        slope[upper] += of_upper
        slope[lower] -= of_lower
        if len(of_sizes):
            positive, negative = np.split(of_sizes, 2)
            slope += positive - negative
        return slope

    def has_finished(self, accuracy: float) -> bool:
        """Whether further steps would change the objective by less than this, or cannot help."""
        at_rounding = self.duality_gap < ROUNDING_MARGIN * accuracy
        # A cap with no slack under it has no finite multiplier, and huge ones prove nothing.
        has_diverged = self.multipliers.max() > MAX_MULTIPLIER
        return self.error < accuracy or at_rounding or has_diverged

    def _factor(self) -> NewtonSolve:
        slack, dual, jacobian = self.primal, self.dual, self.jacobian
        solve_for_x = solver_for(self._hessian() + (jacobian.T * (dual / slack)) @ jacobian)
        gradient = self.cost + self.ridge @ self.x + dual @ jacobian

        def solve(centring: Array, curvature: Array | float) -> Direction:
            infeasibility = self._infeasibility()
            infeasibility[: len(self.terms)] += curvature
            d_x = solve_for_x(-gradient - ((centring + dual * infeasibility) / slack) @ jacobian)
            d_slack = -infeasibility - jacobian @ d_x
            added = self.terms.of_cells(self.quadratics.second_order(d_x[: self.size]))
            return Direction(d_slack, (centring - dual * d_slack) / slack, (d_x,), added)

        return solve

    def _move(self, others: tuple[Array, ...], length: float, dual_length: float) -> None:
        (d_x,) = others
        self.x = self.x + length * d_x
        self._linearise()

    def _infeasibility(self) -> Array:
        return self.constraints + self.primal

    def _hessian(self) -> Array:
        """The Lagrangian's Hessian in x. A flat point holds the targets' coefficients in turn."""
        hessian = self.ridge.copy()
        block = self.quadratics.hessian(self.terms.cell_weights(self.multipliers))
        stride = self.quadratics.n_targets
        for target in range(stride):
            hessian[target : self.size : stride, target : self.size : stride] += block
        hessian[np.diag_indices(self.size)] += self.proximal * self.duality_gap / len(self.dual)
        return hessian

    def _measure(self, point: Array) -> Measured:
        return self.terms.measure(self.quadratics.measure(point), power=1)

    def _linearise(self) -> None:
        """Set c(x) and its Jacobian."""
        values, slopes = self._measure(self.point)
        uncapped = 1.0 * ~self.terms.capped
        of_terms = np.zeros((len(values), len(self.x)))
        of_terms[:, : self.size] = slopes
        of_terms[:, self.size] = -uncapped
        level = self.x[self.size]
        self.constraints = np.append(values - level * uncapped, self.G @ self.x + self.h)
        self.jacobian = np.vstack([of_terms, self.G])

    def _formulate(self) -> None:
        """Set cost, ridge, G and h."""
        regulariser, size = self.regulariser, self.size
        has_lasso = regulariser is not None and regulariser.penalty.has_lasso
        n_sizes = len(regulariser.centre) if regulariser is not None and has_lasso else 0
        n_unknowns = size + 1 + n_sizes
        self.cost = np.zeros(n_unknowns)
        self.cost[size] = 1.0
        self.ridge = np.zeros((n_unknowns, n_unknowns))
        self.G, self.h = np.zeros((0, n_unknowns)), np.zeros(0)
        self.proximal = 0.0
        if regulariser is None:
            return
        matrix, centre = regulariser.matrix, regulariser.centre
        if regulariser.allowed.has_box:  # undoing a unit step's effect on x may take a long step
            self.proximal = PROXIMAL_SHARE / np.abs(matrix).max(initial=1.0) ** 2
        weighted = 2 * regulariser.penalty.ridge[:, None] * matrix
        self.cost[:size] = centre @ weighted
        self.ridge[:size, :size] = matrix.T @ weighted
        box_slopes, self.h = regulariser.box
        self.G = np.pad(box_slopes, ((0, 0), (0, 1 + n_sizes)))
        if has_lasso:
            self.cost[size + 1 :] = regulariser.penalty.lasso
            minus_sizes = -np.eye(n_sizes, n_sizes + 1, 1)
            self.G = np.block([[self.G], [matrix, minus_sizes], [-matrix, minus_sizes]])
            self.h = np.concatenate([self.h, centre, -centre])

    def _start_at(self, point: Array) -> None:
        """Begin well inside, with `slack * dual` equal and the level's duals summing to one."""
        uncapped = ~self.terms.capped
        values = self._measure(point).values[uncapped]
        largest = float(values.max())
        margin = max(FIRST_SLACK_SHARE * abs(largest), largest - values.mean(), LEAST_FIRST_SLACK)
        self.x = np.append(point, largest + margin)
        if self.regulariser is not None and self.regulariser.penalty.has_lasso:
            self.x = np.append(self.x, np.abs(self.regulariser.at(point)) + margin)
        self._linearise()
        self.primal = np.maximum(-self.constraints, margin)
        self.dual = 1 / self.primal
        self.dual /= self.multipliers[uncapped].sum()
