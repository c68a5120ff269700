"""Newton's method for the largest of several smooth losses.

A step replaces each cell's loss by its second-order expansion, and solves that program exactly with
the primal-dual method. This yields a direction and the groups' weights at once. A line search on
the true objective follows. The expansion is damped, as in the Levenberg-Marquardt method, because
a logistic loss has next to no curvature where it is sure of itself, rightly or wrongly.

Near the optimum the error is squared at each step, and `prove_smooth` closes the gap.

Fukushima, Luo and Tseng, "A sequential quadratically constrained quadratic programming method for
differentiable convex minimization", SIAM J. Optimization 13, 2003.
"""

from __future__ import annotations

from typing import NamedTuple

from fairopt.data.types import Array
from fairopt.optim.search import Search
from fairopt.regression.methods.dual_bounds import Duals, prove_smooth
from fairopt.regression.methods.primal_dual import PrimalDual
from fairopt.regression.program.oracles.rows import RowOracle
from fairopt.regression.program.oracles.smooth import expand
from fairopt.regression.program.program import Program

MAX_ITER = 200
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
ROUNDING = 1e-15


class _Proposal(NamedTuple):
    step: Array
    #: The fall of the objective that the expansion predicts, and the size of the losses.
    promise: float
    magnitude: float
    duals: Duals


def damped_newton(program: Program, search: Search) -> None:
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
    if proposal.promise <= ROUNDING * proposal.magnitude:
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
