"""Running a cvxpy problem on a named backend. Nothing that a backend reports is trusted."""

from __future__ import annotations

import math
from typing import Any

from fairopt.errors import InputError, SolverError, unknown
from fairopt.optim.search import Search

#: The backends that we know, and what each calls its time limit.
TIME_LIMIT_SETTINGS = {"clarabel": "time_limit", "highs": "time_limit", "scs": "time_limit_secs"}
#: A backend's time limit is kept in this range of seconds. SCS reads zero as no limit.
MIN_SECONDS = 1e-3
MAX_SECONDS = 1e9

#: Repairing a dual point costs some of its bound, so a backend is asked for this share of the
#: tolerance, though for no more than it can deliver and no less than its own default.
ACCURACY_SHARE = 1e-5
BEST_ACCURACY = 1e-12
WORST_ACCURACY = 1e-8
#: SCS is a first-order method, and is allowed this many times the error.
SCS_ALLOWANCE = 100
#: The tightest feasibility tolerance that HiGHS accepts.
HIGHS_ACCURACY = 1e-10
CLARABEL_MAX_ITER = 400


def check_backend(backend: Any, able: tuple[str, ...]) -> str:
    """The backend's name, if it is installed and not known to be unfit for the problem."""
    import cvxpy as cp

    name = str(backend).lower()
    if name in TIME_LIMIT_SETTINGS and name not in able:
        raise InputError(f"The backend {name!r} cannot take this form. Use {' or '.join(able)}.")
    if name not in TIME_LIMIT_SETTINGS:
        installed = [solver.lower() for solver in cp.installed_solvers()]
        if name not in installed:
            raise unknown("backend", backend, installed)
    return name


def run_backend(problem: Any, backend: str, search: Search, **settings: Any) -> None:
    """Solve within the search's time. Variables and duals hold whatever the backend left.

    These are the steps of `problem.solve`, without its warning about accuracy: the caller measures
    that itself, and a warning filter would change the whole process.
    """
    import cvxpy as cp

    search.info["backend"] = backend
    settings = _accuracy(backend, search.tol) | _time_limit(backend, search) | settings
    try:
        data, chain, inverse = problem.get_problem_data(backend.upper(), solver_opts=settings)
        result = chain.solve_via_data(problem, data, solver_opts=settings)
        if backend == "scs" and "interrupted" in result["info"]["status"]:
            raise KeyboardInterrupt  # SCS takes the signal for itself
        solution = chain.invert(result, inverse)
        if solution.status in cp.settings.ERROR:
            raise cp.SolverError(f"its status is {solution.status!r}.")
        problem.unpack(solution)
    except (cp.SolverError, ValueError) as error:  # cvxpy raises ValueError on some HiGHS exits
        if search.in_time():
            raise SolverError(f"The backend {backend!r} failed: {error}") from error
    search.in_time()


def _accuracy(backend: str, tol: float) -> dict[str, Any]:
    accuracy = min(max(ACCURACY_SHARE * tol, BEST_ACCURACY), WORST_ACCURACY)
    if backend == "clarabel":
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy)
        return tolerances | {"max_iter": CLARABEL_MAX_ITER, "accept_unknown": True}
    if backend == "scs":
        return dict.fromkeys(("eps_abs", "eps_rel"), SCS_ALLOWANCE * accuracy)
    if backend == "highs":
        names = "primal_feasibility_tolerance", "dual_feasibility_tolerance"
        return dict.fromkeys(names, HIGHS_ACCURACY)
    return {}


def _time_limit(backend: str, search: Search) -> dict[str, Any]:
    if not math.isfinite(search.deadline):
        return {}
    if backend not in TIME_LIMIT_SETTINGS:
        known = ", ".join(TIME_LIMIT_SETTINGS)
        raise InputError(f"A time limit needs one of the backends {known}.")
    return {TIME_LIMIT_SETTINGS[backend]: min(max(search.seconds_left, MIN_SECONDS), MAX_SECONDS)}
