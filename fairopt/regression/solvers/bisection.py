"""The paper's (1 + eps) search: bisect on the level of an LP or QCQP feasibility problem."""

from __future__ import annotations

from contextlib import suppress

from fairopt.core.checks import number
from fairopt.core.losses import Loss, Norm, Squared
from fairopt.core.methods.backends import check_backend, run_backend
from fairopt.core.search import Search
from fairopt.errors import SolverError
from fairopt.regression.program.program import Program
from fairopt.regression.solvers.conic import Posed, backends_of
from fairopt.regression.solvers.pooled import pooled

# Near the optimum a backend cannot make a ray exact. A rough one will do, since it is repaired.
ROUGH_RAYS = {"clarabel": {"tol_infeas_rel": 1e-3, "tol_infeas_abs": 1e-12}}


def feasibility_form(loss: Loss | Norm) -> str:
    return "qcqp" if isinstance(loss, Squared) else "lp"


def bisection(
    program: Program, search: Search, *, eps: float | None = None, backend: str = "clarabel"
) -> None:
    """Start from the pooled fit, and stop within `1 + eps` of the bound (by default, at `tol`).

    A feasible level yields a model. An infeasible one yields a ray of duals, which proves a bound.
    """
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
    posed, level = Posed(form, program), cp.Parameter()
    objective, constraints = posed.model.objective, posed.model.constraints
    feasibility = cp.Problem(cp.Minimize(0), [*constraints, objective <= level])
    # A level very near the optimum can be too close to call. Its phase-one form always has an
    # answer: the least violation, which is zero exactly if the level is feasible.
    phase_one = cp.Problem(cp.Minimize(cp.pos(objective - level)), constraints)
    while search.value > factor * search.bound and search.running(200):
        width = search.value - search.bound
        level.value = search.bound + width / 2
        with suppress(SolverError):
            run_backend(feasibility, backend, search, **ROUGH_RAYS.get(backend, {}))
            posed.harvest(search)
        if search.value - search.bound > 0.9 * width and search.in_time():
            search.info["phase_one"] = search.info.get("phase_one", 0) + 1
            run_backend(phase_one, backend, search)
            posed.harvest(search)
            if search.value - search.bound > 0.9 * width:
                return
