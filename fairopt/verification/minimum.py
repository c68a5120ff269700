"""The minimum of an ordinary weighted fit, between a lower bound and the value of an actual model.

Only the upper end can refute a certificate, so a solver that stops short never fails an honest one.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fairopt.data.types import Array
from fairopt.verification import newton
from fairopt.verification.conic import conic_step
from fairopt.verification.result import CannotCheck
from fairopt.verification.rows import LazyMatrix, dense
from fairopt.verification.tolerances import OPTIMUM_TOL, SOLVER_TOL
from fairopt.verification.weighted_fit import MOST_FEATURES, WeightedFit

WIDE_LASSO, WIDE_RIDGE = 300, 1000  # features, beyond which an iterative method is tried first
NEWTON_STEPS = 60  # separable classes gain only a factor of e with each
FEW_NEWTON_STEPS = 15  # where another method can take over
HALVINGS = 60  # of a step, until it helps
CONIC_ROUNDS = 9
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
    start = fit.penalty.nearest(start)
    best = Minimum(0.0, fit.value(start), fit.error(start), start)  # no value is negative
    if not np.isfinite(best.upper + best.error):
        raise CannotCheck("the weighted loss is too large for floating point")
    if fit.loss.has_curvature:
        for method, n_steps in _newton_methods(fit):
            best = _by_newton(fit, best, method, n_steps)
    return _by_conic_steps(fit, best) if fit.loss.has_atom else best


def _newton_methods(fit: WeightedFit) -> list[tuple[newton.Method, int]]:
    """The ways to take a Newton step, in the order to try them, and the most steps with each."""
    penalty, n_features = fit.penalty, fit.X.shape[1]
    direct = newton.by_linear_algebra if penalty.smooth else newton.by_quadratic_program
    iterative: newton.Method
    if isinstance(fit.X, LazyMatrix):
        return [(direct, NEWTON_STEPS)]
    if penalty.smooth and np.count_nonzero(fit.ridges) > WIDE_RIDGE:
        iterative = newton.by_conjugate_gradients
    # Rows with no curvature, which a loss with straight parts has, would stall FISTA.
    elif penalty.lasso and n_features > WIDE_LASSO and not (penalty.bounded or fit.loss.has_atom):
        iterative = newton.by_proximal_gradients
    else:
        return [(direct, FEW_NEWTON_STEPS if fit.loss.has_atom else NEWTON_STEPS)]
    if n_features > MOST_FEATURES:
        return [(iterative, NEWTON_STEPS)]
    return [(iterative, FEW_NEWTON_STEPS), (direct, NEWTON_STEPS)]


def _by_newton(fit: WeightedFit, best: Minimum, method: newton.Method, n_steps: int) -> Minimum:
    for _ in range(n_steps):
        if best.settled:
            break
        before = best.upper
        best = _moved(fit, best, *method(fit, newton.Quadratic.at(fit, best.model, best.upper)))
        if best.upper == before:
            break
    return best


def _by_conic_steps(fit: WeightedFit, best: Minimum) -> Minimum:
    if isinstance(fit.X, LazyMatrix) and not best.settled:
        fit = replace(fit, X=dense(fit.X))
    n_kept = KEPT_ROWS + KEPT_ROWS_A_COLUMN * fit.X.shape[1]
    for attempt in range(CONIC_ROUNDS):
        if best.settled:
            break
        if attempt == 1 and fit.loss.sums_rows and len(fit.y) > THINNING * n_kept:
            # The start was poor. A sample of the rows gives a better one for less work.
            rows = slice(None, None, THINNING)
            sample = replace(fit, X=fit.X[rows], y=fit.y[rows], w=THINNING * fit.w[rows])
            best = _moved(fit, best, minimum(sample, best.model).model - best.model, 0.0)
        before = best.upper
        best = _moved(fit, best, *conic_step(fit, best.model, best.upper, n_kept))
        if best.upper == before and 2 * n_kept >= len(fit.y):  # the next round would be the same
            break
        n_kept *= 2
    return best


def _moved(fit: WeightedFit, best: Minimum, step: Array, lower: float) -> Minimum:
    """Take a step, halved until it helps, and keep the better lower bound."""
    bounds = [0.0, best.lower, lower]
    for halvings in range(HALVINGS):
        model = fit.penalty.nearest(best.model + step / 2**halvings)
        if (value := fit.value(model)) < best.upper:
            best = Minimum(0.0, value, fit.error(model), model)
            break
        if lower >= (1 - 2 * SOLVER_TOL) * best.upper:  # there is nothing left to gain
            break
    # A bound above an actual model's value comes from a solve that went wrong, and proves nothing.
    highest = (1 + OPTIMUM_TOL) * best.upper + best.error
    lower = max(bound for bound in bounds if bound <= highest)
    return best._replace(lower=min(lower, best.upper))
