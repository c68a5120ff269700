"""The solver "newton", for the squared loss and for smooth ones such as the logistic.

For the squared loss, each group's loss is a quadratic that its factor gives exactly. So the whole
problem is a small convex QCQP, which `methods/primal_dual.py` solves without reading the rows.

The bound. At every step the method's multipliers m are positive, and are scaled to sum to one. A
weighted mean is at most the maximum, so

    optimum >= min over x of  m @ terms(x) + penalty(x),

which is a weighted least-squares problem. With gradient g and Hessian H at the present point, its
minimum is `g @ inverse(H) @ g / 2` below its present value. Along directions where H is singular,
the ball limits the fall instead. The penalty enters through an affine function below it. None of
this needs the iterates to be accurate: see `prove_quadratic` and `Ball.greatest_fall`.

A smooth loss is solved as a sequence of such QCQPs, in `methods/damped_newton.py`. Its bound is in
`prove_smooth`.

Boyd and Vandenberghe, "Convex Optimization", 2004, sections 5.1 and 11.7.
"""

from __future__ import annotations

from fairopt.data.threads import WIDE
from fairopt.optim.search import Search
from fairopt.regression.methods.damped_newton import damped_newton
from fairopt.regression.methods.dual_bounds import Duals, prove_quadratic
from fairopt.regression.methods.primal_dual import PrimalDual
from fairopt.regression.program.oracles.factors import FactorOracle
from fairopt.regression.program.program import Program
from fairopt.regression.program.traits import Traits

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
            damped_newton(program, search)


def _solve_quadratic(program: Program, quadratics: FactorOracle, search: Search) -> None:
    method = PrimalDual(program, quadratics, search.candidate)
    target_gap = min(TARGET_GAP, search.tol / 10)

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
