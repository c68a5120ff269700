"""The regression solvers by name, and when each applies."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from fairopt.core.losses import Kinked, Squared
from fairopt.core.problem import Solver
from fairopt.regression.methods.formulations import FORMS
from fairopt.regression.solvers.bisection import bisection, feasibility_form
from fairopt.regression.solvers.conic import backends_of, solve_form
from fairopt.regression.solvers.cutting_plane import cutting_plane
from fairopt.regression.solvers.interior_point import (
    MAX_TERMS,
    beats_cutting_planes,
    interior_point,
)
from fairopt.regression.solvers.newton import MAX_UNKNOWNS, newton
from fairopt.regression.solvers.pooled import pooled

if TYPE_CHECKING:
    from fairopt.regression.problem import FairRegression

MAX_SDP = 120  # the side of the lifted matrix; an interior-point step costs its sixth power
MAX_DENSE = 50_000_000  # numbers in the whitened design that a solver holds in one piece


def _newton_obstacle(problem: FairRegression) -> str | None:
    if not isinstance(problem.loss, Squared):
        return "it takes the squared loss alone"
    if problem.rules is not None and problem.rules.constraints is not None:
        return "it takes bounds, but not constraints"
    if problem.size > MAX_UNKNOWNS:
        return f"it takes {MAX_UNKNOWNS:,} coefficients at most"
    return None


def rows_obstacle(problem: FairRegression) -> str | None:
    data = problem.data
    if isinstance(problem.loss, Squared):
        return None
    if data.rows.elsewhere:
        return f"it needs all rows in one place, but {data.rows.elsewhere}"
    if data.n_rows * problem.size > MAX_DENSE:
        return f"it holds the rows as a dense matrix, of {MAX_DENSE:,} numbers at most"
    return None


def _interior_obstacle(problem: FairRegression) -> str | None:
    if not isinstance(problem.loss, Kinked):
        return "it takes the absolute and quantile losses alone"
    if problem.rules is not None:
        return "it takes no penalties, bounds or constraints"
    if problem.data.n_groups > MAX_TERMS:
        return f"it takes {MAX_TERMS:,} groups at most"
    return rows_obstacle(problem)


def form_obstacle(form: str, problem: FairRegression) -> str | None:
    if not FORMS[form].takes(problem.loss):
        return f"it takes the {FORMS[form].losses} losses alone"
    if form == "lp" and problem.rules is not None and problem.rules.ridge.any():
        return "a ridge penalty is not linear"
    side = sum(problem.frame.shape)
    if form == "sdp" and (side > MAX_SDP or side**2 * len(problem.data.moments.keys) > MAX_DENSE):
        return f"the SDP is too large, with a matrix of side {side} (the limit is {MAX_SDP})"
    return rows_obstacle(problem)


def _bisection_obstacle(problem: FairRegression) -> str | None:
    if not any(FORMS[form].takes(problem.loss) for form in ("lp", "qcqp")):
        return "it takes the squared, absolute, quantile and max losses alone"
    return form_obstacle(feasibility_form(problem.loss), problem)


def _form_solver(form: str) -> Solver:
    return Solver(
        partial(solve_form, form), partial(form_obstacle, form), lambda _: backends_of(form)
    )


SOLVERS = {
    "pooled": Solver(pooled, lambda p: None if p.cap is None else "it cannot hold a cap"),
    "newton": Solver(newton, _newton_obstacle),
    "cutting-plane": Solver(cutting_plane),
    "interior-point": Solver(interior_point, _interior_obstacle),
    **{form: _form_solver(form) for form in FORMS},
    "bisection": Solver(
        bisection, _bisection_obstacle, lambda p: backends_of(feasibility_form(p.loss))
    ),
}


def _conic_is_quick(problem: FairRegression) -> bool:
    small = problem.data.n_rows * problem.size <= 100_000
    return small and not isinstance(problem.loss, Squared) and not form_obstacle("conic", problem)


def second_choice(problem: FairRegression, first: str) -> str | None:
    """Interior-point methods and cutting planes stall on different problems."""
    if first == "cutting-plane":
        return "conic" if _conic_is_quick(problem) else None
    return "cutting-plane" if problem.size <= 100 else None


def choose(problem: FairRegression) -> str:
    """The fastest solver that gives a tight answer."""
    data = problem.data
    few_rows = beats_cutting_planes(problem.loss, data.n_rows, problem.size, data.n_groups)
    if few_rows and not data.schema.sparse and not _interior_obstacle(problem):
        return "interior-point"
    if problem.rules is not None and problem.size > 30 and _conic_is_quick(problem):
        return "conic"
    if not isinstance(problem.loss, Squared) or problem.size > MAX_UNKNOWNS:
        return "cutting-plane"
    if not _newton_obstacle(problem):
        return "newton"
    # Along directions that the data leave free, only the cuts' slopes cancel well enough to prove.
    return "cutting-plane" if problem.frame.loose else "socp"
