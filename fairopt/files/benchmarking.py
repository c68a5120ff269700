"""`bench`: race the solvers on problems, problem files and folders of them."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from fairopt.analysis.race import Race, Run, race
from fairopt.errors import InputError
from fairopt.files.problems import load_problem
from fairopt.optim.problem import Problem
from fairopt.optim.search import DEFAULT_TOL


def bench(
    problems: Any,
    time_limit: float = 10.0,
    *,
    tol: float = DEFAULT_TOL,
    progress: Callable[[Run], object] | None = None,
) -> Race:
    """Run every solver and backend that applies, each under an enforced time limit.

    The runs happen in another process, which is killed if a solver overruns. Each run gets its own
    copy of the problem, so none profits from the work of another.

    Parameters
    ----------
    problems : path, Problem, list or dict
        A problem file, a folder of them, a problem, a list of those, or a dict that names them.
    time_limit : float, default 10
        Seconds for each run.
    tol : float, default 1e-6
        The relative gap that counts as optimal.
    progress : callable, optional
        Called with each finished run.

    Returns
    -------
    Race
        One run for each problem, solver and backend.
    """
    named = problems if isinstance(problems, Mapping) else _by_name(problems)
    loaded = {
        name: each if isinstance(each, Problem) else load_problem(_as_path(each))
        for name, each in named.items()
    }
    return race(loaded, time_limit, tol, progress)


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
