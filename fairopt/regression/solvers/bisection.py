"""The solver "bisection": the paper's (1 + eps) search on the level of a feasibility problem.

Each step asks a backend whether an LP or a QCQP with the objective at most a level is feasible. If
so, its point is a candidate. If not, its certificate of infeasibility is a ray of duals, which
proves a bound like any other duals (see `dual_bounds.py`).

Song, Vakilian, Woodruff and Zhou, "On Socially Fair Low-Rank Approximation and Column Subset
Selection". See docs/paper.md.
"""

from __future__ import annotations

from contextlib import suppress

from fairopt.arguments import number
from fairopt.errors import SolverError
from fairopt.model.losses import Loss
from fairopt.optim.backends import check_backend, run_backend
from fairopt.optim.search import Search
from fairopt.regression.program import Program, Traits
from fairopt.regression.solvers.conic import ConicModel, backends_of, form_obstacle
from fairopt.regression.solvers.pooled import pooled

MAX_ITER = 200
#: Near the optimum a backend cannot make a ray exact. A rough one will do, since it is repaired.
ROUGH_RAYS = {"clarabel": {"tol_infeas_rel": 1e-3, "tol_infeas_abs": 1e-12}}
#: A step should halve the gap. One that leaves more than this share of it has failed.
FAILED_SHARE = 0.9


def feasibility_form(loss: Loss) -> str:
    """The form of the feasibility problems."""
    return "qcqp" if loss.is_quadratic else "lp"


def bisection_obstacle(traits: Traits) -> str | None:
    """Why the solver does not apply, or None if it does."""
    form = feasibility_form(traits.loss)
    if form not in traits.loss.forms:
        return "it takes the squared, absolute, quantile and max losses alone"
    return form_obstacle(form, traits)


def bisection(
    program: Program, search: Search, *, eps: float | None = None, backend: str = "clarabel"
) -> None:
    """Start from the pooled fit, and stop within `1 + eps` of the bound (by default, at `tol`)."""
    import cvxpy as cp

    form = feasibility_form(program.loss)
    backend = check_backend(backend, backends_of(form))
    search.info["backend"] = backend
    factor = 1.0 if eps is None else 1 + number("eps", eps, closed=False)
    if not program.terms.capped.any():
        pooled(program, search)
        search.iterations = 0
    if search.closed or not search.in_time():
        return

    model = ConicModel(form, program)
    objective, constraints = model.formulation.objective, model.formulation.constraints
    level = cp.Parameter()
    feasibility = cp.Problem(cp.Minimize(0), [*constraints, objective <= level])
    # A level very near the optimum can be too close to call. Its phase-one form always has an
    # answer: the least violation, which is zero exactly if the level is feasible.
    phase_one = cp.Problem(cp.Minimize(cp.pos(objective - level)), constraints)

    def width() -> float:
        return search.value - search.bound

    while search.value > factor * search.bound and search.running(MAX_ITER):
        before = width()
        level.value = search.bound + before / 2
        with suppress(SolverError):
            run_backend(feasibility, backend, search, **ROUGH_RAYS.get(backend, {}))
            model.report(search)
        if width() > FAILED_SHARE * before and search.in_time():
            search.info["phase_one"] = search.info.get("phase_one", 0) + 1
            run_backend(phase_one, backend, search)
            model.report(search)
            if width() > FAILED_SHARE * before:
                return
