"""Problem files: versioned TOML that states data, problem and solver. Nothing in it is executed."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fairopt.arguments import check_version, number
from fairopt.columns.problem import FairColumnSelection
from fairopt.data.grouped import GroupedData
from fairopt.errors import InputError
from fairopt.files.problem_data import read_data
from fairopt.files.sections import as_section, call_with, checked_keys, choose
from fairopt.files.tuned_problems import TUNED
from fairopt.lowrank.problem import FairLowRank
from fairopt.model.losses import parse_loss
from fairopt.optim.problem import Problem, automatic_solver
from fairopt.regression.problem import FairRegression
from fairopt.tables.decoding import read_text
from fairopt.tables.messages import spelling_options

#: Version 1 refuses any key or value that it does not know, so none of today's can be misread.
VERSION = 1
PROBLEMS: dict[str, Any] = {
    each.kind: each for each in (FairRegression, FairLowRank, FairColumnSelection)
}
REQUIRED_KEYS = ("version", "data", "problem")
OPTIONAL_KEYS = ("description", "solver", "optimum")
SOLVER_KEYS = ("name", "tol", "time_limit", "seed", "max_iter")


def load_problem(path: str | os.PathLike[str]) -> Problem[Any]:
    """Read a problem file.

    Parameters
    ----------
    path : str or path
        A TOML file with the sections [data] and [problem], and optionally [solver] and [optimum].

    Returns
    -------
    Problem
        Its `settings` hold the [solver] section, and are the defaults of `solve`. Its `optimum`
        is the value that the file records, if any. With ``blend = "auto"``, its `solve` stands
        for `tune`.
    """
    with _opened(path) as document:
        return _build(document, Path(path).parent)


def load_problem_data(path: str | os.PathLike[str]) -> GroupedData:
    """The data of a problem file, with no problem built on them."""
    with _opened(path) as document:
        return _data(document, Path(path).parent)


@contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[dict[str, Any]]:
    """The file's sections. An error that is raised while they are in use names the file."""
    text = read_text(Path(path)).replace("\r\n", "\n").replace("\r", "\n")
    try:
        with spelling_options("problem file"):
            document = tomllib.loads(text)
            check_version(document.get("version", VERSION), VERSION)
            yield checked_keys(document, "the file", REQUIRED_KEYS + OPTIONAL_KEYS, REQUIRED_KEYS)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    except (InputError, OverflowError) as error:
        raise InputError(f"{path}: {error}") from None


def _data(document: dict[str, Any], folder: Path) -> GroupedData:
    loss = as_section(document["problem"], "[problem]").get("loss", "squared")
    return read_data(document["data"], folder, parse_loss(loss))


def _build(document: dict[str, Any], folder: Path) -> Problem[Any]:
    arguments = as_section(document["problem"], "[problem]")
    problem_class = choose("kind in [problem]:", arguments.pop("kind", None), PROBLEMS)
    if arguments.get("blend") == "auto" and problem_class.kind in TUNED:
        problem_class = TUNED[problem_class.kind]
        del arguments["blend"]
    data = _data(document, folder)
    problem: Problem[Any] = call_with(problem_class, "[problem]", arguments, data)
    problem.settings = _solver_settings(document.get("solver", {}), problem)
    if "optimum" in document:
        optimum = checked_keys(document["optimum"], "[optimum]", ("value", "source"), ("value",))
        problem.optimum = number("The optimum's value", optimum["value"], -float("inf"))
    return problem


def _solver_settings(section: Any, problem: Problem[Any]) -> dict[str, Any]:
    """The [solver] section as arguments of `solve`."""
    name = as_section(section, "[solver]").get("name", "auto")
    first = automatic_solver(problem) if name == "auto" else name
    solver = choose("solver", first, problem.registry)
    settings = checked_keys(section, "[solver]", (*SOLVER_KEYS, *solver.options))
    return {"solver": settings.pop("name", "auto"), **settings}
