"""`bench`: race solvers on problems, problem files and folders of them."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from fairopt.analysis.race import Heat, Race, Run, Schedule
from fairopt.analysis.race.entrants import parse_entrant, parse_entrants
from fairopt.arguments import check_size, integer, number
from fairopt.errors import InputError
from fairopt.files.problems import ProblemFile
from fairopt.model.specification import DEFAULT_TOL
from fairopt.optim.problem import Problem

DEFAULTS: dict[str, Any] = {"entrants": None, "repeats": 1, "time_limit": 10.0, "tol": DEFAULT_TOL}
#: Problems times repeats. Every run is planned, and kept, in memory.
MAX_REPEATS = 100_000
#: Swept keys that choose the entrant, and leave the problem as it is.
ENTRANT_KEYS = ("solver.name", "solver.backend")


def bench(
    problems: Any,
    time_limit: float | None = None,
    *,
    tol: float | None = None,
    solvers: Any = None,
    repeats: int | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: Callable[[Run], object] | None = None,
) -> Race:
    """Race solvers on problems, each run under an enforced time limit.

    The runs happen in another process, which is killed if a solver overruns. Each run gets its own
    copy of the problem, so none profits from the work of another. An argument that is left out
    comes from the file's [bench] section, or else has its default.

    Parameters
    ----------
    problems : path, Problem, list or dict
        A problem file, a folder of them, a problem, a list of those, or a dict that names them.
        Every combination of a file's [sweep] is a problem.
    time_limit : float, default 10
        Seconds for each run.
    tol : float, default 1e-6
        The relative gap that counts as optimal.
    solvers : list or dict, optional
        The entrants, which a dict also names. By default, every solver and backend that applies.
        Each is text such as "auto", "conic/scs" or "cutting-plane,tol=1e-3"; "cvxpy", for the
        plain model; a dict of the arguments of `solve`; or a solver of your own, as a `Solver`,
        its function, or "FILE.py:NAME".
    repeats : int, default 1
        Runs of each entrant on each problem. Each has the next seed.
    out : str or path, optional
        A CSV file that gets each run as it ends. Runs that it holds already are not made again.
    progress : callable, optional
        Called with each finished run.

    Returns
    -------
    Race
        One run for each problem, repeat and entrant.
    """
    given = {"time_limit": time_limit, "tol": tol, "solvers": solvers, "repeats": repeats}
    return Schedule(heats(problems, **given), out).run(progress)


def heats(problems: Any, **arguments: Any) -> list[Heat]:
    """Each problem with its entrants and limits, from the arguments of `bench`."""
    given = _checked({name: value for name, value in arguments.items() if value is not None})
    named = problems if isinstance(problems, Mapping) else _by_name(problems)
    found = []
    for name, item in named.items():
        if isinstance(item, Problem):
            found.append(Heat(str(name), partial(_as_it_is, item), **DEFAULTS | given))
        else:
            found += _heats_of_file(str(name), ProblemFile(_as_path(item)), given)
    total = sum(heat.repeats for heat in found)
    check_size("runs of each entrant", total, MAX_REPEATS, "Use fewer problems or repeats.")
    return found


def _as_it_is(problem: Problem[Any]) -> Problem[Any]:
    return problem


def _checked(arguments: Mapping[str, Any], may_import: bool = True) -> dict[str, Any]:
    """Some arguments of `bench`, as fields of a heat."""
    checks: dict[str, Callable[[Any], Any]] = {
        "repeats": partial(integer, "repeats"),
        "time_limit": partial(number, "time_limit"),
        "tol": partial(number, "tol", low=0, high=1, closed=False),
    }
    fields = {name: check(arguments[name]) for name, check in checks.items() if name in arguments}
    if "solvers" in arguments:
        fields["entrants"] = parse_entrants(arguments["solvers"], may_import=may_import)
    return fields


def _heats_of_file(name: str, file: ProblemFile, given: dict[str, Any]) -> Iterator[Heat]:
    """A swept limit overrides the call's, which overrides that of [bench]."""
    with file.named_in_errors():
        stated = DEFAULTS | _checked(file.bench, may_import=False) | given
    for swept in file.combinations:
        with file.named_in_errors(swept):
            solver = file.sections(swept).get("solver", {})
            limits = {key: solver[key] for key in ("tol", "time_limit") if f"solver.{key}" in swept}
            fields = stated | _checked(limits)
            if swept.keys() & ENTRANT_KEYS:
                if stated["entrants"] is not None:
                    raise InputError("[sweep] chooses the solvers, so name none beside it.")
                choice = {"solver": solver.get("name", "auto"), "backend": solver.get("backend")}
                fields["entrants"] = [parse_entrant(choice, may_import=False)]
        yield Heat(_full_name(name, swept), partial(file.problem, swept), swept=swept, **fields)


def _full_name(name: str, swept: Mapping[str, Any]) -> str:
    """Such as "l1[groups=8,loss=max]". A key keeps its section only where two would be alike."""
    short = {dotted: dotted.partition(".")[2] for dotted in swept if dotted not in ENTRANT_KEYS}
    counts = Counter(short.values())
    values = [f"{key if counts[key] == 1 else each}={swept[each]}" for each, key in short.items()]
    return f"{name}[{','.join(values)}]" if values else name


def _by_name(problems: Any) -> dict[str, Problem[Any] | Path]:
    """Name a problem by its kind and place, and a file by its stem or else its path."""
    named: dict[str, Problem[Any] | Path] = {}
    items = problems if isinstance(problems, list | tuple) else [problems]
    for place, item in enumerate(items, start=1):
        if isinstance(item, Problem):
            named[f"{item.kind} {place}"] = item
            continue
        for path in _problem_files(_as_path(item)):
            named[str(path) if path.stem in named else path.stem] = path
    return named


def _as_path(item: Any) -> Path:
    if not isinstance(item, str | os.PathLike):
        raise InputError(f"bench takes problems and problem files, not {type(item).__name__}.")
    return Path(item)


def _problem_files(path: Path) -> list[Path]:
    if not os.path.isdir(path):
        return [path]
    if files := sorted(path.glob("*.toml")):
        return files
    raise InputError(f"The folder {path} holds no .toml file.")
