"""Every solver and backend that applies, each in a process that is killed if it overruns."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from fairopt.core.checks import number
from fairopt.core.grid import Grid, Printed
from fairopt.core.problem import Problem
from fairopt.errors import SolverError

START_SECONDS = 120  # for a worker to import the solvers, or to take in a problem


class Run(NamedTuple):
    """`status` is a solution's, or "killed" or "failed". `error` is relative to the optimum."""

    problem: str
    solver: str
    backend: str | None
    status: str
    seconds: float | None = None
    value: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    error: float | None = None
    message: str | None = None

    @property
    def method(self) -> str:
        return self.solver if self.backend is None else f"{self.solver}/{self.backend}"


class Race(Printed, tuple[Run, ...]):
    """One run for each problem, solver and backend."""

    def grid(self) -> Grid:
        return Grid(Run._fields, self, names=4)

    def parts(self) -> list[Grid | str]:
        def short(run: Run) -> list[Any]:
            rough = (None if x is None else f"{x:.1e}" for x in (run.gap, run.error))
            seconds = None if run.seconds is None else f"{run.seconds:.3f}"
            return [run.problem, run.method, run.status, seconds, run.value, *rough]

        headers = ["problem", "solver", "status", "seconds", "value", "gap", "error"]
        notes = [f"{run.problem}, {run.method}: {run.message}" for run in self if run.message]
        return [Grid(headers, [*map(short, self)], names=3), *notes]

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each run."""
        import pandas as pd

        return pd.DataFrame(list(self), columns=Run._fields)


class _Worker:
    """A process that solves on request, and is replaced once it is stopped."""

    def __init__(self) -> None:
        self.process: subprocess.Popen[bytes] | None = None
        self.reader = ThreadPoolExecutor(1)

    def ask(self, request: Any, seconds: float) -> Any:
        message = cloudpickle.dumps(request)
        if self.process is None:
            paths = os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, sys.path)])
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", "fairopt.analysis.race_worker"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": paths},
            )
        assert self.process.stdin is not None and self.process.stdout is not None
        try:
            self.process.stdin.write(message)
            self.process.stdin.flush()
            self.reader.submit(cloudpickle.load, self.process.stdout).result(START_SECONDS)
            return self.reader.submit(cloudpickle.load, self.process.stdout).result(seconds)
        except TimeoutError:
            self.stop()
            raise
        except (EOFError, OSError):
            self.stop()
            raise SolverError("The solver's process died.") from None

    def stop(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.communicate()
            self.process = None


def _entrants(problem: Problem[Any]) -> Iterator[tuple[str, str | None]]:
    for solver in problem.solvers:
        for backend in problem.registry[solver].backends(problem) or (None,):
            yield solver, backend


def race(
    problems: Mapping[str, Problem[Any]],
    time_limit: float,
    tol: float,
    progress: Callable[[Run], object] | None = None,
) -> Race:
    """A solver that has not returned soon after its time limit is killed."""
    time_limit, tol = number("time_limit", time_limit), number("tol", tol, 0, 1, closed=False)
    patience, worker, runs = time_limit + max(0.5, 0.1 * time_limit), _Worker(), []
    try:
        for name, problem in problems.items():
            for solver, backend in _entrants(problem):
                settings = {"solver": solver, "tol": tol, "time_limit": time_limit}
                settings |= {"backend": backend} if backend else {}
                try:
                    result = worker.ask((problem, settings), patience)
                except TimeoutError:
                    result = {"status": "killed", "seconds": patience}
                except Exception as error:  # one solver's failure is a row
                    result = {"status": "failed", "message": str(error)}
                if "value" in result and problem.optimum is not None:
                    result["error"] = (result["value"] - problem.optimum) / (
                        abs(problem.optimum) or 1
                    )
                runs.append(Run(name, solver, backend, **result))
                if progress is not None:
                    progress(runs[-1])
    finally:
        worker.stop()
        worker.reader.shutdown()
    return Race(runs)
