"""Problem files: versioned TOML that states data, problem and solver. Nothing in it is executed.

In each check of a section's keys, `where` names the section for an error.
"""

from __future__ import annotations

import dataclasses
import inspect
import itertools
import math
import os
import tomllib
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fairopt.analysis.additive.fitting import default_loss, fit
from fairopt.analysis.tune import tune
from fairopt.arguments import check_size, check_version, number
from fairopt.columns.problem import FairColumnSelection
from fairopt.data.grouped import GroupedData
from fairopt.datasets import BUILTIN, GENERATORS
from fairopt.encoding.reading import load_data
from fairopt.encoding.roles import Roles, checked_options
from fairopt.errors import InputError, listing, quietly, spelling_options, unknown
from fairopt.lowrank.problem import FairLowRank
from fairopt.model.losses import parse_loss
from fairopt.model.losses.logistic import DEFAULT_THRESHOLD
from fairopt.optim.problem import Problem, automatic_solver
from fairopt.regression.problem import FairRegression
from fairopt.tables.decoding import read_text

#: Version 1 refuses any key or value that it does not know, so none of today's can be misread.
VERSION = 1
REQUIRED_KEYS = ("version", "data", "problem")
OPTIONAL_KEYS = ("description", "solver", "optimum", "sweep", "bench")
SOLVER_KEYS = ("name", "tol", "time_limit", "seed", "max_iter")
BENCH_KEYS = ("solvers", "repeats", "time_limit", "tol")
SWEPT_SECTIONS = ("data", "problem", "solver")
#: At a second for each of ten entrants, more problems than this would take over a day.
MAX_COMBINATIONS = 10_000

#: Arguments that are functions, which a file cannot hold.
CODE_ARGUMENTS = ("constraints",)
SOURCES = ("file", "builtin", "generator", "blocks")
#: The options for reading a table, but for two: the loss implies one, and the other is for audits.
TABLE_KEYS = [
    field.name
    for field in dataclasses.fields(Roles)
    if field.name not in ("classify", "prediction")
]


def load_problem(path: str | os.PathLike[str]) -> Problem[Any]:
    """Read a problem file.

    Parameters
    ----------
    path : str or path
        A TOML file with the sections [data] and [problem], and optionally [solver] and [optimum].
        A file whose [sweep] makes several problems is for `bench`.

    Returns
    -------
    Problem
        Its `settings` hold the [solver] section, and are the defaults of `solve`. Its `optimum`
        is the value that the file records, if any. With ``blend = "auto"``, its `solve` stands
        for `tune`, and with ``kind = "additive"`` for `fit`.
    """
    return ProblemFile(path).problem()


def load_problem_data(path: str | os.PathLike[str]) -> GroupedData:
    """The data of a problem file, with no problem built on them."""
    return ProblemFile(path).data()


class ProblemFile:
    """A problem file, whose sweep may stand for many problems. Its errors name the file.

    Attributes
    ----------
    combinations : each combination of the sweep, as a dict such as ``{"data.groups": 8}``. A file
        without a sweep has one, which is empty.
    bench : the [bench] section, which holds defaults for `bench`.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        text = read_text(self.path).replace("\r\n", "\n").replace("\r", "\n")
        with self.named_in_errors():
            try:
                document = tomllib.loads(text)
            except (tomllib.TOMLDecodeError, RecursionError) as error:
                raise InputError(f"The file is not valid TOML: {error}.") from None
            check_version(document.get("version", VERSION), VERSION)
            known = REQUIRED_KEYS + OPTIONAL_KEYS
            self._document = checked_keys(document, "the file", known, REQUIRED_KEYS)
            self.bench = checked_keys(document.get("bench", {}), "[bench]", BENCH_KEYS)
            self.combinations = _combinations(document)

    def problem(self, swept: Mapping[str, Any] | None = None) -> Problem[Any]:
        """The problem of one combination, or else the file's only one."""
        with self.named_in_errors(swept):
            return _build(self.sections(swept), self.path.parent)

    def data(self) -> GroupedData:
        """The data of the file's only problem."""
        with self.named_in_errors():
            return _data(self.sections(), self.path.parent)

    def sections(self, swept: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The document with a combination's values put in."""
        if swept is None:
            if len(self.combinations) > 1:
                raise InputError(
                    f"[sweep] makes {len(self.combinations)} problems of this file. "
                    "Race them with bench, or leave [sweep] out."
                )
            (swept,) = self.combinations
        document = dict(self._document)
        for dotted, value in swept.items():
            name, _, key = dotted.partition(".")
            document[name] = as_section(document.get(name, {}), f"[{name}]") | {key: value}
        return document

    @contextmanager
    def named_in_errors(self, swept: Mapping[str, Any] | None = None) -> Iterator[None]:
        """Make an error in the block name the file, and the combination if there is one."""
        values = "".join(f", {key} = {value!r}" for key, value in (swept or {}).items())
        try:
            with spelling_options("problem file"):
                yield
        except (InputError, OverflowError) as error:
            raise InputError(f"{self.path}{values}: {error}") from None


def _combinations(document: dict[str, Any]) -> list[dict[str, Any]]:
    sweep = dict(_swept_lists(as_section(document.get("sweep", {}), "[sweep]")))
    count = math.prod(map(len, sweep.values()))
    check_size("combinations in [sweep]", count, MAX_COMBINATIONS, "List fewer values.")
    if "optimum" in document and not all(key.startswith("solver.") for key in sweep):
        raise InputError("[optimum] is that of one problem, so a [sweep] may vary [solver] alone.")
    return [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]


def _swept_lists(sweep: dict[str, Any]) -> Iterator[tuple[str, list[Any]]]:
    """Each dotted key with its values. Without quotes, TOML reads such a key as a table."""
    pairs = []
    for name, value in sweep.items():
        if isinstance(value, dict) and "." not in name:
            pairs += [(f"{name}.{key}", values) for key, values in value.items()]
        else:
            pairs.append((name, value))
    counts = Counter(dotted for dotted, _ in pairs)
    for dotted, values in pairs:
        name, _, key = dotted.partition(".")
        if name not in SWEPT_SECTIONS or not key:
            raise InputError(
                f"Unknown key in [sweep]: {dotted!r}. It must name a key of [data], [problem] or "
                "[solver], as 'data.groups' does."
            )
        if counts[dotted] > 1:
            raise InputError(f"[sweep] has the key {dotted!r} twice.")
        if not isinstance(values, list) or not values:
            raise InputError(f"{dotted!r} in [sweep] must be a list of one or more values.")
        if len(set(map(str, values))) < len(values):
            raise InputError(f"{dotted!r} in [sweep] lists a value twice.")
        yield dotted, values


def _data(document: dict[str, Any], folder: Path) -> GroupedData:
    stated = as_section(document["problem"], "[problem]")
    if stated.get("kind") == "additive" and "loss" not in stated:
        return read_data(document["data"], folder, None, needs_rows=True)
    loss = parse_loss(stated.get("loss", "squared"))
    needs_rows = stated.get("kind") == "additive" or not loss.is_quadratic
    return read_data(document["data"], folder, loss.is_binary, needs_rows)


def _build(document: dict[str, Any], folder: Path) -> Problem[Any]:
    arguments = as_section(document["problem"], "[problem]")
    problem_class = choose("kind in [problem]:", arguments.pop("kind", None), PROBLEMS)
    if arguments.get("blend") == "auto" and problem_class.kind in TUNED:
        problem_class = TUNED[problem_class.kind]
        del arguments["blend"]
    data = _data(document, folder)
    if problem_class is AdditiveRegression:
        return _additive(document, arguments, data)
    problem: Problem[Any] = call_with(problem_class, "[problem]", arguments, data)
    problem.settings = _solver_settings(document.get("solver", {}), problem)
    if "optimum" in document:
        optimum = checked_keys(document["optimum"], "[optimum]", ("value", "source"), ("value",))
        problem.optimum = number("The optimum's value", optimum["value"], -float("inf"))
    return problem


def _additive(document: dict[str, Any], arguments: Any, data: GroupedData) -> Problem[Any]:
    for name in sorted(document.keys() & {"solver", "optimum"}):
        raise InputError(f"An additive model chooses its own problem and solver, so drop [{name}].")
    problem = AdditiveRegression(data, **arguments_of(fit, "[problem]", arguments, skipped=1))
    problem.settings = {"seed": arguments["seed"]} if "seed" in arguments else {}
    return problem


def _solver_settings(section: Any, problem: Problem[Any]) -> dict[str, Any]:
    """The [solver] section as arguments of `solve`."""
    name = as_section(section, "[solver]").get("name", "auto")
    first = automatic_solver(problem) if name == "auto" else name
    solver = choose("solver", first, problem.registry)
    settings = checked_keys(section, "[solver]", (*SOLVER_KEYS, *solver.options))
    return {"solver": settings.pop("name", "auto"), **settings}


def as_section(section: Any, where: str) -> dict[str, Any]:
    """A copy of a section's keys and values."""
    if not isinstance(section, dict):
        raise InputError(f"{where} must be a table of keys.")
    return dict(section)


def checked_keys(
    section: Any, where: str, known: Collection[str], required: Collection[str] = ()
) -> dict[str, Any]:
    """A copy of a section that has only `known` keys, and all the `required` ones."""
    section = as_section(section, where)
    for key in section:
        if key not in known:
            raise unknown(f"key in {where}:", key, known)
    for key in required:
        if key not in section:
            raise InputError(f"{where} needs the key {key!r}.")
    return section


def choose(what: str, name: Any, choices: Mapping[str, Any]) -> Any:
    """The choice that a file names."""
    if not isinstance(name, str) or name not in choices:
        raise unknown(what, name, choices)
    return choices[name]


def call_with(function: Callable[..., Any], where: str, section: Any, *first: Any) -> Any:
    """Call a function with the arguments `first`, and a section's keys for the others."""
    return function(*first, **arguments_of(function, where, section, len(first)))


def arguments_of(
    function: Callable[..., Any], where: str, section: Any, skipped: int
) -> dict[str, Any]:
    """A section's keys, checked against a function's arguments after the first few."""
    parameters = list(inspect.signature(function).parameters.values())[skipped:]
    known = [each.name for each in parameters if each.name not in CODE_ARGUMENTS]
    required = [each.name for each in parameters if each.default is each.empty]
    return checked_keys(section, where, known, required)


def read_data(section: Any, folder: Path, classify: bool | None, needs_rows: bool) -> GroupedData:
    """The data that a section names. `folder` is the problem file's.

    A table's target is read as classes if `classify` says so. With None, the column decides.
    """
    sources = [key for key in SOURCES if isinstance(section, dict) and key in section]
    if len(sources) != 1:
        raise InputError(f"[data] needs exactly one of the keys {', '.join(SOURCES)}.")
    keys = dict(section)
    source = keys.pop(sources[0])
    match sources[0]:
        case "builtin":
            return call_with(choose("built-in data set", source, BUILTIN), "[data]", keys)
        case "generator":
            return call_with(choose("generator", source, GENERATORS), "[data]", keys)
        case "blocks":
            return _from_blocks(source, keys)
        case _:
            return _from_file(_table_path(source, folder), keys, classify, needs_rows)


def _from_blocks(blocks: Any, keys: dict[str, Any]) -> GroupedData:
    targets = checked_keys(keys, "[data]", ["targets"]).get("targets")
    if not isinstance(blocks, list) or not isinstance(targets, list | None):
        raise InputError("blocks and targets must be lists, with one entry for each group.")
    return GroupedData.from_blocks(blocks, targets)


def _table_path(name: Any, folder: Path) -> Path:
    if not isinstance(name, str):
        raise InputError(f"file must be text; got {name!r}.")
    path = folder.absolute() / name
    if os.path.exists(path):
        return path
    return folder.absolute() / name.replace("\\", "/")  # written on Windows, perhaps


def _from_file(
    path: Path, keys: dict[str, Any], classify: bool | None, needs_rows: bool
) -> GroupedData:
    checked_keys(keys, "[data]", TABLE_KEYS, ["groups"])
    roles = Roles(**checked_options(keys), classify=classify)
    return load_data(str(path), roles, keep_rows=needs_rows)


class SolvedByTuning:
    """Makes a problem's `solve` stand for `tune`. Its `replace` gives an ordinary problem."""

    is_tuned = True
    ordinary_class: Any
    _arguments: dict[str, Any]
    settings: Any

    def replace(self, **changes: Any) -> Any:
        """The same problem without tuning, and with some arguments changed."""
        with quietly():  # this problem has given any warnings already
            ordinary = self.ordinary_class(**self._arguments)
        ordinary.settings = self.settings
        return ordinary.replace(**changes) if changes else ordinary

    def solve(self, solver: str | None = None, *positional: Any, **options: Any) -> Any:
        """Tune, and solve the chosen problem. The arguments are those of `Problem.solve`."""
        options |= dict(zip(("tol", "time_limit", "seed"), positional, strict=False))
        if solver is not None:
            options["solver"] = solver
        if solver == "pooled":  # the ordinary fit has no blend to choose
            return self.replace().solve(**options)
        return tune(self.replace(), **{"seed": self.settings.get("seed", 0)} | options)


class TunedRegression(SolvedByTuning, FairRegression):
    """A regression whose blend is chosen when it is solved."""

    ordinary_class = FairRegression


class TunedLowRank(SolvedByTuning, FairLowRank):
    """A low-rank problem whose blend is chosen when it is solved."""

    ordinary_class = FairLowRank


class AdditiveRegression(SolvedByTuning, FairRegression):
    """The linear problem on some data, whose `solve` gives the additive model of `fit`.

    The arguments are those of `fit`, which has the defaults of the ones in `choices`.
    """

    ordinary_class = FairRegression
    #: `fit` chooses its own.
    solvers = ()

    def __init__(
        self,
        data: GroupedData,
        loss: str | None = None,
        objective: str = "mean",
        threshold: float = DEFAULT_THRESHOLD,
        **choices: Any,
    ) -> None:
        loss = default_loss(data) if loss is None else loss
        with quietly():  # the ridges of `fit` answer the warning about small groups
            super().__init__(data, loss, objective, threshold=threshold)
        self._choices = choices

    def solve(self, solver: str | None = None, *positional: Any, **options: Any) -> Any:
        """Fit. Only the `seed` can be changed, and there are no steps to report to `progress`."""
        if solver == "pooled":
            return super().solve(solver, *positional, **options)
        options |= dict(zip(("tol", "time_limit", "seed"), positional, strict=False))
        options.pop("progress", None)
        if solver not in (None, "auto"):
            options["solver"] = solver
        if others := sorted(options.keys() - {"seed"}):
            raise InputError(
                f"An additive model chooses its own solver and limits. Leave out {listing(others)}."
            )
        choices = self._choices | options
        return fit(self.data, self.loss, self.objective, threshold=self.threshold, **choices)

    def _definition(self) -> dict[str, Any]:
        return super()._definition() | self._choices


PROBLEMS: dict[str, Any] = {
    each.kind: each for each in (FairRegression, FairLowRank, FairColumnSelection)
} | {"additive": AdditiveRegression}
TUNED: dict[str, Any] = {each.kind: each for each in (TunedRegression, TunedLowRank)}
