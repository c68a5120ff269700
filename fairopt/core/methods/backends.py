"""Running a cvxpy problem on a named backend. Nothing that a backend reports is trusted."""

from __future__ import annotations

import math
import warnings
from typing import Any

from fairopt.core.search import Search
from fairopt.errors import InputError, SolverError, unknown

_TIME_LIMIT = {"clarabel": "time_limit", "highs": "time_limit", "scs": "time_limit_secs"}


def _accuracy(backend: str, tol: float) -> dict[str, Any]:
    """Settings well inside `tol`, because repairing a dual point costs some of its bound."""
    tight = min(max(1e-5 * tol, 1e-12), 1e-8)
    if backend == "clarabel":
        tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tight)
        return tolerances | {"max_iter": 400, "accept_unknown": True}
    if backend == "scs":
        return {"eps_abs": 100 * tight, "eps_rel": 100 * tight}
    if backend == "highs":
        return {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    return {}


def check_backend(backend: Any, able: tuple[str, ...]) -> str:
    """The backend's name, if it is installed and not known to be unfit for the problem."""
    import cvxpy as cp

    name = str(backend).lower()
    if name in _TIME_LIMIT and name not in able:
        raise InputError(f"The backend {name!r} cannot take this form. Use {' or '.join(able)}.")
    if name not in _TIME_LIMIT:
        installed = [solver.lower() for solver in cp.installed_solvers()]
        if name not in installed:
            raise unknown("backend", backend, installed)
    return name


def run_backend(problem: Any, backend: str, search: Search, **settings: Any) -> None:
    """Solve within the search's time. Variables and duals hold whatever the backend left."""
    import cvxpy as cp

    search.info["backend"] = backend
    settings = _accuracy(backend, search.tol) | settings
    if math.isfinite(search.deadline):
        if backend not in _TIME_LIMIT:
            raise InputError(f"A time limit needs one of the backends {', '.join(_TIME_LIMIT)}.")
        settings[_TIME_LIMIT[backend]] = max(search.seconds_left, 1e-3)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about accuracy, which the caller measures itself
            data, chain, inverse = problem.get_problem_data(backend.upper(), solver_opts=settings)
            result = chain.solve_via_data(problem, data, solver_opts=settings)
            if backend == "scs" and "interrupted" in result["info"]["status"]:
                raise KeyboardInterrupt  # SCS takes the signal for itself
            problem.unpack_results(result, chain, inverse)
    except (cp.SolverError, ValueError) as error:  # cvxpy raises ValueError on some HiGHS exits
        if search.in_time():
            raise SolverError(f"The backend {backend!r} failed: {error}") from error
    search.in_time()
