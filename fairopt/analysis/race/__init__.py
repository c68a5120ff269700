"""A race: entrants on problems, each run in a process that is killed if it overruns.

A race may write a CSV file as it goes, from which a later call resumes.
"""

from __future__ import annotations

import copy
import csv
import hashlib
import io
import json
import os
import pickle
import platform
import re
import typing
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from importlib import import_module, metadata
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import cloudpickle
from threadpoolctl import threadpool_info

from fairopt.analysis.race.entrants import (
    PLAIN_CVXPY,
    Entrant,
    chooses_for_itself,
    every_entrant,
    run_entrant,
    warm_up,
)
from fairopt.analysis.race.results import Race as Race, Run as Run, cells_of, column_names, measured
from fairopt.analysis.race.worker import Worker
from fairopt.arguments import integer
from fairopt.data.atomic import replacing
from fairopt.errors import InputError, Warned, keeps_warnings, quietly, unknown
from fairopt.grid import Grid, inert
from fairopt.optim.problem import Problem
from fairopt.optim.search import Step

#: Solvers look at the clock only between steps, so each may overrun by the larger of these.
GRACE_SECONDS = 0.5
GRACE_SHARE = 0.1
#: The libraries whose versions a run records.
LIBRARIES = ("numpy", "scipy", "cvxpy", "clarabel", "scs", "highspy", "pyscipopt")
DIGEST_LENGTH = 10

#: What tells one run from another: the problem, the entrant and the repeat.
Key: TypeAlias = tuple[str, str, int]

#: The type in each column of single values.
TYPES = {
    name: (typing.get_args(hint) or (hint,))[0]
    for name, hint in typing.get_type_hints(Run).items()
    if name not in ("swept", "history")
}


@dataclass(frozen=True)
class Heat:
    """One problem of a race, and how it is to be run.

    `build` makes the problem, so that a suite holds only one in memory at a time. Without
    `entrants`, every solver and backend that applies runs.
    """

    name: str
    build: Callable[[], Problem[Any]]
    entrants: Sequence[Entrant] | None
    repeats: int
    time_limit: float
    tol: float
    swept: Mapping[str, Any] = field(default_factory=dict)


class Planned(NamedTuple):
    """A run with the fields that are known beforehand, and the arguments of its solve."""

    run: Run
    entrant: Entrant
    options: dict[str, Any]


class Schedule(Warned):
    """Every run of a race. Making it checks each problem and entrant, before anything is solved.

    With `out`, the runs that the file holds already are not made again.
    """

    @keeps_warnings
    def __init__(self, heats: Sequence[Heat], out: str | os.PathLike[str] | None = None) -> None:
        known = dict.fromkeys(["auto", PLAIN_CVXPY])
        environment = {"versions": _versions(), "machine": _machine()}
        self._plans = []
        for heat in heats:
            # What a solver's obstacle computes stays with the copy, and so is timed in each run.
            problem = copy.copy(heat.build())
            known |= dict.fromkeys(problem.registry)
            self._plans.append((heat, _plan(heat, problem, environment)))
        for _, plans in self._plans:
            for plan in plans:
                if plan.entrant.own is None and plan.entrant.solver not in known:
                    raise unknown("solver", plan.entrant.solver, known)
        self._planned = [plan.run for _, plans in self._plans for plan in plans]
        self._log = None if out is None else Log(out, self._planned)
        self._done = {} if self._log is None else _resumed(self._log, self._planned)

    @property
    def n_missing(self) -> int:
        """The number of runs that are still to be made."""
        return sum(_key(run) not in self._done for run in self._planned)

    @keeps_warnings
    def run(self, progress: Callable[[Run], object] | None = None) -> Race:
        """Make the missing runs. `progress` is called with each."""
        self._save()
        try:
            with closing(Worker(warm_up)) as worker:
                for heat, plans in self._plans:
                    self._run_heat(worker, heat, plans, progress)
        finally:
            self._save()
        runs = {_key(run): run for run in measured([*self._done.values()])}
        return Race(runs[_key(run)]._replace(swept=run.swept) for run in self._planned)

    def _run_heat(
        self,
        worker: Worker,
        heat: Heat,
        plans: Sequence[Planned],
        progress: Callable[[Run], object] | None,
    ) -> None:
        missing = [plan for plan in plans if _key(plan.run) not in self._done]
        if not missing:
            return
        with quietly():  # the problem gave its warnings when it was checked
            problem = heat.build()
        for plan in missing:
            run = plan.run
            if run.status != "skipped":
                run = run._replace(**_outcome(worker, problem, plan, heat.time_limit))
            self._done[_key(run)] = run
            if self._log is not None:
                self._log.append(run)
            if progress is not None:
                progress(*measured([run]))

    def _save(self) -> None:
        """Write all runs afresh, since a later one can raise the bound that measures an earlier."""
        if self._log is not None:
            self._log.rewrite(measured([*self._done.values()]))


def _key(run: Run) -> Key:
    return run.problem, run.method, run.repeat


def _plan(heat: Heat, problem: Problem[Any], environment: dict[str, Any]) -> list[Planned]:
    """The entrants take turns in each repeat, so that a slow spell does not fall on one alone."""
    data = problem.data
    template = Run(
        heat.name,
        solver="",
        backend=None,
        status="planned",
        rows=int(data.n_rows),
        columns=data.n_features,
        groups=data.n_groups,
        loss=problem.loss.name,
        swept=heat.swept,
        kind=problem.kind,
        k=getattr(problem, "k", None),
        tuned=getattr(problem, "is_tuned", False),
        optimum=problem.optimum,
        tol=heat.tol,
        time_limit=heat.time_limit,
        **environment,
    )
    fingerprint = _fingerprint(problem, heat)
    entrants = heat.entrants or every_entrant(problem)
    obstacles = [entrant.obstacle(problem) for entrant in entrants]
    limits = {} if chooses_for_itself(problem) else {"tol": heat.tol, "time_limit": heat.time_limit}
    first_seed = integer("seed", problem.settings.get("seed") or 0, 0)
    plans = []
    for repeat in range(heat.repeats):
        for entrant, obstacle in zip(entrants, obstacles, strict=True):
            seed = entrant.options.get("seed", first_seed) + repeat
            settings = _digest(entrant.solver, entrant.options, problem.settings)
            run = template._replace(
                solver=entrant.solver,
                backend=entrant.options.get("backend"),
                entrant=entrant.name,
                repeat=repeat,
                seed=seed,
                fingerprint=f"{fingerprint}/{settings}",
            )
            if obstacle:
                run = run._replace(status="skipped", message=f"It does not apply: {obstacle}.")
            plans.append(Planned(run, entrant, {**limits, **entrant.options, "seed": seed}))
    return plans


def _fingerprint(problem: Problem[Any], heat: Heat) -> str:
    """A digest of the problem, its data's sizes and means, and the limits of the race."""
    moments = problem.data.moments
    # The last digits are left out, since they differ from machine to machine.
    numbers = [f"{each:.6g}" for each in (*moments.weights, *(moments.origin + moments.mean))]
    return _digest(problem.kind, problem._definition(), heat.tol, heat.time_limit, numbers)


def _digest(*facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:DIGEST_LENGTH]


def _resumed(log: Log, planned: Sequence[Run]) -> dict[Key, Run]:
    """The file's runs. Wherever a name agrees with one of this race, so must what it stands for."""
    by_key = {_key(run): run for run in planned}
    by_problem = {run.problem: run for run in planned}
    done = {}
    for run in log.runs:
        same_problem = by_problem.get(run.problem, run)
        is_same = str(run.fingerprint).startswith(str(same_problem.fingerprint)[:DIGEST_LENGTH])
        if not is_same or run.fingerprint != by_key.get(_key(run), run).fingerprint:
            raise InputError(
                f"{log.path} holds runs of {run.problem!r} with other data, settings or limits. "
                "Name another file, or delete this one to start again."
            )
        done[_key(run)] = run._replace(optimum=same_problem.optimum)
    return done


def _outcome(
    worker: Worker, problem: Problem[Any], plan: Planned, race_limit: float
) -> dict[str, Any]:
    """The fields of one run. A solver's failure is a row of the result, and the race goes on."""
    time_limit = plan.entrant.options.get("time_limit", race_limit)
    patience = time_limit + max(GRACE_SECONDS, GRACE_SHARE * time_limit)
    try:
        return worker.call(_request(problem, plan), patience)
    except TimeoutError:
        return {"status": "killed", "seconds": patience}
    except Exception as error:
        return {"status": "failed", "message": str(error)}


def _request(problem: Problem[Any], plan: Planned) -> bytes:
    """The pickled call. A solved problem can hold a backend's state, which a fresh copy lacks."""
    arguments = plan.entrant.solver, plan.entrant.entry(problem), plan.options
    try:
        return cloudpickle.dumps(partial(run_entrant, problem, *arguments))
    except (TypeError, pickle.PicklingError):
        with quietly():
            return cloudpickle.dumps(partial(run_entrant, problem.replace(), *arguments))


def _versions() -> str:
    own = import_module("fairopt").__version__  # the package stands above every layer
    versions = {"fairopt": own, "Python": platform.python_version()}
    for name in LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return ", ".join(f"{name} {version}" for name, version in versions.items())


def _machine() -> str:
    processor = platform.processor()
    with suppress(OSError, ValueError):  # on Linux, only this file names the model
        processor, *_ = re.findall(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    blas = [f"{pool['internal_api']} on {pool['num_threads']} threads" for pool in pools[:1]]
    system = f"{platform.system()} {platform.machine()}"
    return ", ".join(filter(None, [processor, f"{os.cpu_count()} cores", *blas, system]))


class Log:
    """The runs in a file. `planned` are runs to come, whose swept keys need columns."""

    def __init__(self, path: str | os.PathLike[str], planned: Sequence[Run]) -> None:
        self.path = Path(path)
        self.runs = self._read() if os.path.exists(path) else []
        self._headers = column_names([*self.runs, *planned])

    def rewrite(self, runs: Sequence[Run]) -> None:
        """Replace the file, whole or not at all."""
        with replacing(self.path) as file:
            file.write(self._lines(runs))

    def append(self, run: Run) -> None:
        """Add a line, so that the run survives whatever becomes of this process."""
        line = self._lines([run]).removeprefix(self._lines([]))
        try:
            with self.path.open("ab") as file:
                file.write(line)
        except OSError as error:
            raise InputError(f"Cannot write {self.path}: {error.strerror}.") from None

    def _lines(self, runs: Sequence[Run]) -> bytes:
        rows = [[*map(_as_cell, cells_of(run, self._headers))] for run in runs]
        return Grid(self._headers, rows).csv().encode(errors="backslashreplace")

    def _read(self) -> list[Run]:
        if not self.path.is_file():
            raise InputError(f"Cannot write {self.path}: the runs need an ordinary file.")
        try:
            text = self.path.read_bytes().decode("utf-8-sig")
            if not text.strip():
                return []
            headers, *lines = filter(None, csv.reader(io.StringIO(text, newline="")))
            if not TYPES.keys() <= set(headers):
                raise ValueError("it has other columns")
            runs = [_as_run(headers, line) for line in lines[:-1]]
            with suppress(ValueError):  # a crash can cut the last line short, so it is run again
                runs += [_as_run(headers, line) for line in lines[-1:]]
        except (OSError, ValueError, TypeError, csv.Error) as error:
            raise InputError(
                f"{self.path} exists, but holds no runs to resume ({error}). Name another file."
            ) from None
        return runs


def _as_cell(value: Any) -> Any:
    return json.dumps(value, default=str) if isinstance(value, tuple | list | dict) else value


def _as_run(headers: Sequence[str], line: Sequence[str]) -> Run:
    if len(line) != len(headers):
        raise ValueError(f"a line has {len(line)} cells, and the header {len(headers)}")
    cells = dict(zip(headers, map(_as_text, line), strict=True))
    history = tuple(Step(*step) for step in json.loads(cells.pop("history", "[]")))
    fields = {name: _typed(cells.pop(name), kind) for name, kind in TYPES.items()}
    swept = {key: _swept_value(text) for key, text in cells.items() if text}
    return Run(**fields, swept=swept, history=history)


def _typed(text: str, kind: type) -> Any:
    """pandas and spreadsheets, with which people delete runs, write 7 as 7.0 and True as TRUE."""
    if kind is bool:
        return text.lower() == "true"
    if not text:
        return None
    return int(text.removesuffix(".0")) if kind is int else kind(text)


def _as_text(cell: str) -> str:
    """Without the mark that keeps a spreadsheet from running it."""
    return cell[1:] if inert(cell[1:]) == cell else cell


def _swept_value(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text
