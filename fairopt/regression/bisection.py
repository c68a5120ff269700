"""The paper's (1 + eps) search: bisect on the level of an LP or QCQP feasibility problem."""

from __future__ import annotations

from fairopt.core.backends import check_backend, run_backend
from fairopt.core.checks import number
from fairopt.core.losses import Loss, Norm, Squared
from fairopt.core.search import Search
from fairopt.errors import SolverError
from fairopt.regression.convex import Posed, backends_of
from fairopt.regression.pooled import pooled
from fairopt.regression.program import Program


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
    factor = 1.0 if eps is None else 1 + number("eps", eps, closed=False)
    if not program.terms.capped.any():
        pooled(program, search)
        search.iterations = 0
    if search.closed or not search.in_time():
        return
    posed, level = Posed(form, program), cp.Parameter()
    constraints = [*posed.model.constraints, posed.model.objective <= level]
    problem = cp.Problem(cp.Minimize(0), constraints)
    # A level very near the optimum is hard to decide, so after a failure try beside it.
    shares = [0.5, 0.2, 0.8]
    while shares and search.value > factor * search.bound and search.running(200):
        width = search.value - search.bound
        level.value = search.bound + shares.pop(0) * width
        try:
            run_backend(problem, backend, search)
        except SolverError:
            if not shares and search.iterations <= 3:
                raise
            continue
        posed.harvest(search)
        if search.value - search.bound < 0.95 * width:
            shares = [0.5, 0.2, 0.8]
