"""Every solver and backend that applies, each in a process that is killed if it overruns."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from typing import Any

import cloudpickle

from fairopt.analysis.race.results import Race as Race, Run as Run
from fairopt.analysis.race.worker import Worker
from fairopt.arguments import number
from fairopt.errors import quietly
from fairopt.optim.problem import Problem

#: Solvers look at the clock only between steps, so each may overrun by the larger of these.
GRACE_SECONDS = 0.5
GRACE_SHARE = 0.1


def race(
    problems: Mapping[str, Problem[Any]],
    time_limit: float,
    tol: float,
    progress: Callable[[Run], object] | None = None,
) -> Race:
    """Run the solvers on named problems. `progress` is called with each finished run."""
    limits = {
        "time_limit": number("time_limit", time_limit),
        "tol": number("tol", tol, 0, 1, closed=False),
    }
    runs = []
    with closing(Worker()) as worker:
        for name, problem in problems.items():
            for solver, backend in _entrants(problem):
                settings = {"solver": solver, **limits} | ({"backend": backend} if backend else {})
                runs.append(Run(name, solver, backend, **_run(worker, problem, settings)))
                if progress is not None:
                    progress(runs[-1])
    return Race(runs)


def _entrants(problem: Problem[Any]) -> Iterator[tuple[str, str | None]]:
    for solver in problem.solvers:
        for backend in problem.registry[solver].backends(problem) or (None,):
            yield solver, backend


def _run(worker: Worker, problem: Problem[Any], settings: dict[str, Any]) -> dict[str, Any]:
    """The fields of one run. A solver's failure is a row of the result, and the race goes on."""
    time_limit = settings["time_limit"]
    patience = time_limit + max(GRACE_SECONDS, GRACE_SHARE * time_limit)
    try:
        result = worker.solve(_pickled(problem), settings, patience)
    except TimeoutError:
        return {"status": "killed", "seconds": patience}
    except Exception as error:
        return {"status": "failed", "message": str(error)}
    if "value" in result and problem.optimum is not None:
        result["error"] = (result["value"] - problem.optimum) / (abs(problem.optimum) or 1)
    return result


def _pickled(problem: Problem[Any]) -> bytes:
    """A problem that has been solved can hold a backend's state, which a fresh copy lacks."""
    try:
        return cloudpickle.dumps(problem)
    except (TypeError, pickle.PicklingError):
        with quietly():
            return cloudpickle.dumps(problem.replace())
