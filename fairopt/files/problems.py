"""Problem files: versioned TOML that states data, problem and solver. Nothing in it is executed."""

from __future__ import annotations

import dataclasses
import inspect
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from fairopt.analysis.race import Race, Run, race
from fairopt.columns.problem import FairColumnSelection
from fairopt.core.checks import check_version, flag, integer, number
from fairopt.core.problem import Problem, automatic_solver
from fairopt.data.grouped import GroupedData
from fairopt.datasets.builtin import BUILTIN
from fairopt.datasets.generators import GENERATORS
from fairopt.encoding.features import Encoding
from fairopt.encoding.loading import load_table
from fairopt.encoding.roles import Roles
from fairopt.errors import InputError, unknown
from fairopt.lowrank.problem import FairLowRank
from fairopt.regression.problem import FairRegression
from fairopt.tables.decoding import read_text

VERSION = 1
PROBLEMS: dict[str, Any] = {
    each.kind: each for each in (FairRegression, FairLowRank, FairColumnSelection)
}
SOURCES = ("file", "builtin", "generator", "blocks")
SETTINGS = ("tol", "time_limit", "seed", "max_iter")


def load_problem(path: str | os.PathLike[str]) -> Problem[Any]:
    """The problem in a file. Its [solver] table gives the defaults of `solve()`."""
    text = read_text(Path(path)).replace("\r\n", "\n").replace("\r", "\n")
    try:
        return _build(tomllib.loads(text), Path(path).parent)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    except InputError as error:
        # A table's options have the same names here as on the command line.
        message = re.sub(r"(?<= )--([a-z-]+)", _as_key, str(error))
        raise InputError(f"{path}: {message}") from None


def _as_key(option: re.Match[str]) -> str:
    return "[data] " + {"group": "groups"}.get(option[1], option[1].replace("-", "_"))


def _table(table: Any, where: str) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table of keys.")
    return dict(table)


def _check_keys(
    table: Any, where: str, known: Iterable[str], required: Iterable[str] = ()
) -> dict[str, Any]:
    table = _table(table, where)
    for key in table.keys() - {*known}:
        raise unknown(f"key in {where}:", key, known)
    for key in {*required} - table.keys():
        raise InputError(f"{where} needs the key {key!r}.")
    return table


def _choice(what: str, name: Any, choices: Mapping[str, Any]) -> Any:
    if not isinstance(name, str) or name not in choices:
        raise unknown(what, name, choices)
    return choices[name]


def _call(function: Callable[..., Any], where: str, table: dict[str, Any], *given: Any) -> Any:
    """Call with a table's keys as arguments."""
    parameters = list(inspect.signature(function).parameters.values())[len(given) :]
    known = [each.name for each in parameters if each.name != "constraints"]
    required = [each.name for each in parameters if each.default is each.empty]
    return function(*given, **_check_keys(table, where, known, required))


def _build(document: dict[str, Any], folder: Path) -> Problem[Any]:
    check_version(document.get("version", VERSION), VERSION)
    sections = ("version", "data", "problem")
    _check_keys(document, "the file", (*sections, "description", "solver", "optimum"), sections)
    stated = _table(document["problem"], "[problem]")
    kind = _choice("kind in [problem]:", stated.pop("kind", None), PROBLEMS)
    data, encoding = _data(document["data"], folder, stated.get("loss", "squared") != "squared")
    problem: Problem[Any] = _call(kind, "[problem]", stated, data)
    problem.encoding, problem.settings = encoding, _settings(document.get("solver", {}), problem)
    if "optimum" in document:
        optimum = _check_keys(document["optimum"], "[optimum]", ("value", "source"), ("value",))
        problem.optimum = number("The optimum's value", optimum["value"], -float("inf"))
    return problem


def _settings(table: Any, problem: Problem[Any]) -> dict[str, Any]:
    name = _table(table, "[solver]").get("name", "auto")
    chosen = automatic_solver(problem) if name == "auto" else name
    options = _choice("solver", chosen, problem.registry).options
    settings = _check_keys(table, "[solver]", ("name", *SETTINGS, *options))
    return {"solver": settings.pop("name", "auto"), **settings}


def _data(table: Any, folder: Path, keep_rows: bool) -> tuple[GroupedData, Encoding | None]:
    sources = [key for key in SOURCES if isinstance(table, dict) and key in table]
    if len(sources) != 1:
        raise InputError(f"[data] needs exactly one of the keys {', '.join(SOURCES)}.")
    rest = dict(table)
    source = rest.pop(sources[0])
    if sources[0] == "builtin":
        return _call(_choice("built-in data set", source, BUILTIN), "[data]", rest), None
    if sources[0] == "generator":
        return _call(_choice("generator", source, GENERATORS), "[data]", rest), None
    if sources[0] == "blocks":
        targets = _check_keys(rest, "[data]", ["targets"]).get("targets")
        if not isinstance(source, list) or not isinstance(targets, list | None):
            raise InputError("blocks and targets must be lists, with one entry for each group.")
        return GroupedData.from_blocks(source, targets), None
    _check_keys(rest, "[data]", [field.name for field in dataclasses.fields(Roles)], ["groups"])
    roles = Roles(**{key: _role(key, value) for key, value in rest.items()})
    path = folder.absolute() / _role("file", source)
    if not path.exists():  # written on Windows, perhaps
        path = folder.absolute() / source.replace("\\", "/")
    return load_table(str(path), roles, keep_rows=keep_rows)


def _role(key: str, value: Any) -> Any:
    if key in ("standardize", "overlapping"):
        return flag(key, value)
    if key in ("header_row", "skip_footer"):
        return integer(key, value, 0)
    if key in ("groups", "features", "drop", "categorical"):
        return [
            _role(f"Each of {key}", each)
            for each in (value if isinstance(value, list) else [value])
        ]
    if not isinstance(value, str) and not (key == "sheet" and isinstance(value, int)):
        raise InputError(f"{key} must be text; got {value!r}.")
    return str(value)


def bench(
    problems: Any,
    time_limit: float = 10.0,
    *,
    tol: float = 1e-6,
    progress: Callable[[Run], object] | None = None,
) -> Race:
    """Run every solver and backend that applies, each under an enforced time limit.

    `problems` is a problem file, a folder of them, a problem, a list of those, or a dict that
    names them. `progress` is called with each finished run.
    """
    if isinstance(problems, Mapping):
        items = list(problems.items())
    else:
        items = []
        for i, item in enumerate(problems if isinstance(problems, list | tuple) else [problems]):
            if isinstance(item, Problem):
                items.append((f"{item.kind} {i + 1}", item))
                continue
            paths = sorted(Path(item).glob("*.toml")) if Path(item).is_dir() else [Path(item)]
            if not paths:
                raise InputError(f"The folder {item} holds no .toml file.")
            items += [(str(p) if p.stem in dict(items) else p.stem, p) for p in paths]
    loaded = {
        name: each if isinstance(each, Problem) else load_problem(each) for name, each in items
    }
    return race(loaded, time_limit, tol, progress)
