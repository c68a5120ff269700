"""The minimum of an ordinary weighted fit, between a lower bound and the value of an actual model.

Only the upper end can refute a certificate, so a solver that stops short never fails an honest one.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from fairopt.data.types import Array
from fairopt.verification.fitting.convex import cvxpy_step
from fairopt.verification.fitting.lasso import lasso_step
from fairopt.verification.fitting.newton import newton_step
from fairopt.verification.fitting.problem import WeightedFit
from fairopt.verification.result import CannotCheck
from fairopt.verification.tolerances import OPTIMUM_TOL, SOLVER_TOL

WIDE_LASSO = 300  # features, beyond which a lasso is left to coordinate descent
NEWTON_STEPS = 60  # separable classes gain only a factor of e with each
HALVINGS = 60  # of a step, until it helps
CVXPY_ROUNDS = 9
KEPT_ROWS, KEPT_ROWS_A_COLUMN = 500, 2  # the rows left unmerged at first; each round doubles them
THINNING = 4  # a long table's sample has one row in this many
SETTLED = 0.1  # the share of the tolerance that the two ends may be apart


class Minimum(NamedTuple):
    """`lower <= minimum <= upper`, where `upper` is the value of `model`, give or take `error`."""

    lower: float
    upper: float
    error: float
    model: Array

    @property
    def settled(self) -> bool:
        """Whether the two ends meet."""
        return self.upper - self.lower <= SETTLED * (OPTIMUM_TOL * self.upper + self.error)


def minimum(fit: WeightedFit, start: Array) -> Minimum:
    """Improve on a model until the two ends meet, or the methods are used up."""
    if not (fit.loss.has_curvature or fit.loss.has_atom):
        raise CannotCheck("a loss of the user's own cannot be minimised by a plain model")
    start = fit.rules.nearest(start)
    best = Minimum(0.0, fit.value(start), fit.error(start), start)  # no value is negative
    if fit.loss.has_curvature:
        best = _by_newton(fit, best)
    return _by_cvxpy(fit, best) if fit.loss.has_atom else best


def _by_newton(fit: WeightedFit, best: Minimum) -> Minimum:
    is_wide_lasso = fit.rules.lasso and not fit.rules.bounded and fit.X.shape[1] > WIDE_LASSO
    # Coordinate descent stalls on rows with no curvature, which a loss with straight parts has.
    step = lasso_step if is_wide_lasso and not fit.loss.has_atom else newton_step
    for _ in range(NEWTON_STEPS):
        if best.settled:
            break
        before = best.upper
        best = _moved(fit, best, *step(fit, best.model, best.upper))
        if best.upper == before:
            break
    return best


def _by_cvxpy(fit: WeightedFit, best: Minimum) -> Minimum:
    n_kept = KEPT_ROWS + KEPT_ROWS_A_COLUMN * fit.X.shape[1]
    for attempt in range(CVXPY_ROUNDS):
        if best.settled:
            break
        if attempt == 1 and fit.loss.sums_rows and len(fit.y) > THINNING * n_kept:
            # The start was poor. A sample of the rows gives a better one for less work.
            rows = slice(None, None, THINNING)
            sample = replace(fit, X=fit.X[rows], y=fit.y[rows], w=THINNING * fit.w[rows])
            best = _moved(fit, best, minimum(sample, best.model).model - best.model, 0.0)
        best = _moved(fit, best, *cvxpy_step(fit, best.model, best.upper, n_kept))
        n_kept *= 2
    return best


def _moved(fit: WeightedFit, best: Minimum, step: Array, lower: float) -> Minimum:
    """Take a step, halved until it helps, and keep the better lower bound."""
    lower = max(lower, best.lower)
    for halvings in range(HALVINGS):
        model = fit.rules.nearest(best.model + step / 2**halvings)
        if (value := fit.value(model)) < best.upper:
            return Minimum(min(lower, value), value, fit.error(model), model)
        if lower >= (1 - 2 * SOLVER_TOL) * best.upper:  # there is nothing left to gain
            break
    return best._replace(lower=min(lower, best.upper))
