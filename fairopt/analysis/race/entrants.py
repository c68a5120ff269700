"""Who races: a solver with its settings, a user's own, or the plain cvxpy model.

As text, an entrant is ``SOLVER[/BACKEND][,KEY=VALUE...]``, such as ``conic/scs,tol=1e-3``. A user's
own SOLVER is ``FILE.py:NAME`` or ``MODULE:NAME``.
"""

from __future__ import annotations

import importlib
import pkgutil
import re
import runpy
import sys
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from fairopt.arguments import integer, key_and_value, number
from fairopt.data.grouped import GroupedData
from fairopt.errors import InputError, SolverError, listing, unknown
from fairopt.lowrank.problem import FairLowRank
from fairopt.optim.backends import TIME_LIMIT_SETTINGS, check_backend
from fairopt.optim.problem import Problem, Solver, automatic_solver
from fairopt.optim.search import Step
from fairopt.regression.problem import FairRegression

#: The entrant that is no solver of ours: `to_cvxpy()`, solved as it stands.
PLAIN_CVXPY = "cvxpy"
#: The arguments of `solve` that every solver takes.
COMMON_OPTIONS = ("tol", "time_limit", "max_iter", "seed")
#: The steps of a run's history that are kept for plots.
MAX_STEPS = 60


@dataclass(frozen=True)
class Entrant:
    """One way to solve a problem.

    Attributes
    ----------
    name : what the results call it.
    solver : a name in the problem's registry, "auto", "cvxpy", or the name of `own`.
    options : further arguments of `solve`, the backend among them.
    own : a user's solver, which no registry need hold.
    """

    name: str
    solver: str
    options: Mapping[str, Any] = field(default_factory=dict)
    own: Solver | None = None

    def entry(self, problem: Problem[Any]) -> Solver | None:
        """The solver itself, unless this is "auto", "cvxpy" or a name that the problem lacks."""
        return self.own or problem.registry.get(self.solver)

    def obstacle(self, problem: Problem[Any]) -> str | None:
        """Why the entrant does not apply, or None. An option that it lacks is an InputError."""
        if chooses_for_itself(problem):
            is_plain = self.solver == "auto" and self.options.keys() <= {"seed"}
            return None if is_plain else "an additive model chooses its own solver and limits"
        entry = self.entry(problem)
        if entry is not None:
            self._check_options([*entry.options, *COMMON_OPTIONS])
            return None if self.options.keys() & entry.waived_by else entry.obstacle(problem)
        if self.solver == "auto":
            first = problem.registry[automatic_solver(problem)]
            self._check_options([*first.options, *COMMON_OPTIONS])
            return None
        if self.solver == PLAIN_CVXPY:
            self._check_options(["backend", "time_limit"])
            if getattr(problem, "is_tuned", False):
                return "the problem is chosen by tuning, which plain cvxpy does not do"
            if hasattr(problem, "to_cvxpy"):
                return None
        return f"a problem of the kind {problem.kind!r} has no such solver"

    def _check_options(self, known: Sequence[str]) -> None:
        for option in self.options.keys() - known:
            raise unknown(f"option of the solver {self.solver!r}:", option, known)


def chooses_for_itself(problem: Problem[Any]) -> bool:
    """Whether the problem stands for `fit`, which takes no solver, tolerance or time limit."""
    return getattr(problem, "is_tuned", False) and not problem.solvers


def every_entrant(problem: Problem[Any]) -> list[Entrant]:
    """Each solver that applies, on each of its backends."""
    if chooses_for_itself(problem):
        return [parse_entrant("auto")]
    return [
        parse_entrant({"solver": solver, "backend": backend})
        for solver in problem.solvers
        for backend in problem.registry[solver].backends(problem) or (None,)
    ]


def parse_entrants(solvers: Any, *, may_import: bool = True) -> list[Entrant]:
    """The entrants in `solvers=`: one, a list, or a dict that names them."""
    if isinstance(solvers, Mapping) and "solver" not in solvers:
        entrants = [
            replace(parse_entrant(each, may_import), name=str(name))
            for name, each in solvers.items()
        ]
    else:
        several = solvers if isinstance(solvers, list | tuple) else [solvers]
        entrants = [parse_entrant(each, may_import) for each in several]
    if not entrants:
        raise InputError("solvers is empty. Name at least one, or leave it out to race them all.")
    counts = Counter(entrant.name for entrant in entrants)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise InputError(f"Two entrants have one name: {listing(repeated)}.")
    return entrants


def parse_entrant(given: Any, may_import: bool = True) -> Entrant:
    """An entrant from text, a `Solver`, its function, or a dict of the arguments of `solve`."""
    stated = dict(given) if isinstance(given, Mapping) else {"solver": given}
    solver, own = stated.pop("solver", "auto"), None
    if isinstance(solver, str):
        solver, options = _from_text(solver)
        stated = options | stated
        if ":" in solver and not may_import:
            raise InputError(f"A problem file runs no code, so give {solver!r} with --solver.")
        if ":" in solver:
            own = _as_solver(_imported(solver))
            solver = solver.rpartition(":")[2]
    else:
        own = _as_solver(solver)
        solver = getattr(own.run, "__name__", "own")
    options = {key: value for key, value in stated.items() if value is not None}
    _check_values(options, is_own=own is not None)
    name = f"{solver}/{options['backend']}" if "backend" in options else solver
    settings = [f"{key}={value}" for key, value in options.items() if key != "backend"]
    return Entrant(",".join([name, *settings]), solver, options, own)


def _from_text(text: str) -> tuple[str, dict[str, Any]]:
    head, *pairs = re.split(r",(?=[^,=:]*=)", text)
    source, colon, method = head.strip().rpartition(":")
    solver, slash, backend = method.partition("/")
    options = {"backend": backend} if slash else {}
    return source + colon + solver, options | dict(map(key_and_value, pairs))


def _check_values(options: dict[str, Any], is_own: bool) -> None:
    """Refuse now what would make every run fail."""
    if "backend" in options and not is_own:
        options["backend"] = check_backend(options["backend"], tuple(TIME_LIMIT_SETTINGS))
    if "tol" in options:
        number("tol", options["tol"], 0, 1, closed=False)
    number("time_limit", options.get("time_limit", 0))
    for name in ("seed", "max_iter"):
        integer(name, options.get(name, 0), 0)


def _as_solver(given: Any) -> Solver:
    if isinstance(given, Solver):
        return given
    if callable(given):
        return Solver(given)
    raise InputError(f"An entrant is a name, a Solver, a function or a dict; got {given!r}.")


def _imported(reference: str) -> Any:
    """The object at FILE.py:NAME or MODULE:NAME. Its neighbours can be imported meanwhile."""
    source, _, name = reference.rpartition(":")
    is_file = source.endswith(".py")
    folder = str(Path(source).absolute().parent if is_file else Path.cwd())
    sys.path.append(folder)
    try:
        names = runpy.run_path(source) if is_file else vars(pkgutil.resolve_name(f"{source}:"))
    except Exception as error:
        raise InputError(f"Cannot load {source}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(folder)
    if name not in names:
        raise unknown(f"name in {source}:", name, [key for key in names if key[0] != "_"])
    return names[name]


# The rest runs in the worker's process.


def warm_up() -> dict[str, Any]:
    """Solve tiny problems, so that no run's time includes an import or a library's first call."""
    importlib.import_module("pyscipopt")
    rows = np.random.default_rng(0).normal(size=(20, 3))
    data = GroupedData(rows[:, 1:], rows[:, 0], np.arange(len(rows)) % 2)
    for backend in TIME_LIMIT_SETTINGS:
        FairRegression(data, "absolute").solve("lp", backend=backend)
    for loss in ("squared", "absolute"):
        FairRegression(data, loss).solve()
    FairLowRank(data, 1).solve()
    return {}


def run_entrant(
    problem: Problem[Any], solver: str, entry: Solver | None, options: dict[str, Any]
) -> dict[str, Any]:
    """Solve, and return the fields of the run."""
    if entry is None and solver == PLAIN_CVXPY:
        return _run_plain_cvxpy(problem, options.get("backend"), options["time_limit"])
    with _registered(problem, solver, entry):
        started = time.perf_counter()
        solution = problem.solve(solver, **options)
        seconds = time.perf_counter() - started
    columns = getattr(solution, "columns", None)
    # The solution's own clock can start late, as it does after tuning.
    delay = max(0.0, seconds - solution.seconds)
    history = [step._replace(seconds=delay + step.seconds) for step in solution.history]
    return {
        "status": str(solution.status),
        "seconds": seconds,
        "value": float(solution.value),
        "lower_bound": float(solution.lower_bound),
        "gap": float(solution.gap),
        "iterations": int(solution.iterations),
        "rank": getattr(solution, "rank", None) if columns is None else len(columns),
        "history": _thinned(history),
    }


@contextmanager
def _registered(problem: Problem[Any], name: str, entry: Solver | None) -> Iterator[None]:
    """Put the parent's solver in this process's registry, which lacks what a user added there."""
    owner = next(each for each in type(problem).__mro__ if "registry" in vars(each))
    registry = vars(owner)["registry"]
    if entry is not None:
        setattr(owner, "registry", {**registry, name: entry})  # noqa: B010
    try:
        yield
    finally:
        setattr(owner, "registry", registry)  # noqa: B010


def _thinned(history: Sequence[Step]) -> tuple[Step, ...]:
    """The first and last steps, and some between that are evenly spaced on a log scale."""
    if len(history) <= MAX_STEPS:
        return tuple(history)
    positions = np.unique(np.geomspace(1, len(history), MAX_STEPS).round().astype(int))
    return tuple(history[position - 1] for position in positions)


def _run_plain_cvxpy(problem: Any, backend: str | None, time_limit: float) -> dict[str, Any]:
    """Build and solve the model with default settings. It proves nothing, so it has no bound."""
    backend = backend or "clarabel"
    started = time.perf_counter()
    model = problem.to_cvxpy()
    limit = {TIME_LIMIT_SETTINGS[backend]: time_limit} if backend in TIME_LIMIT_SETTINGS else {}
    model.solve(solver=backend.upper(), **limit)
    seconds = time.perf_counter() - started
    variables = {variable.name(): variable.value for variable in model.variables()}
    if any(value is None for value in variables.values()):
        raise SolverError(f"cvxpy ended with {model.status!r} and no point.")
    return {
        "status": "limit" if seconds >= time_limit else "approximate",
        "seconds": seconds,
        "value": float(problem._cvxpy_value(variables)),
        "iterations": model.solver_stats.num_iters,
        "rank": getattr(problem, "k", None),
    }
