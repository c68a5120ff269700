"""What each command does. Those that solve return the solution's status."""

from __future__ import annotations

import dataclasses
import json
import sys
import tomllib
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from fairopt.analysis.compare import Comparison, compare
from fairopt.analysis.frontier import frontier
from fairopt.cli.progress import backends_to_stderr, bar
from fairopt.core.grid import Grid, render
from fairopt.core.losses import Squared, parse_loss
from fairopt.core.objectives import OBJECTIVES
from fairopt.core.problem import Problem
from fairopt.core.solution import Interrupted, Solution
from fairopt.data.atomic import replacing
from fairopt.data.sources.distributed import require_dask
from fairopt.datasets import load_diabetes
from fairopt.encoding.features import Encoding
from fairopt.encoding.loading import load_table
from fairopt.encoding.roles import Roles, split_columns
from fairopt.errors import InputError, unknown
from fairopt.files import models, problems
from fairopt.files.predictions import predict_table, write_tables
from fairopt.regression.problem import FairRegression
from fairopt.report import html, plots, text
from fairopt.tables.cells import Dialect
from fairopt.tables.opening import SUFFIXES


@dataclasses.dataclass(frozen=True)
class Request:
    """How to solve, and what to make of the answer."""

    solver: str | None
    options: Sequence[str]
    tol: float | None
    time_limit: float | None
    seed: int | None
    cv: int | None
    as_json: bool
    save: str | None
    report: str | None

    def __post_init__(self) -> None:
        for name in filter(None, (self.save, self.report)):
            if Path(name).suffix.lower() in (*SUFFIXES, ".toml"):
                raise InputError(f"Cannot write {name}: a model is .json, and a report is .html.")

    @property
    def settings(self) -> dict[str, Any]:
        stated = {name: getattr(self, name) for name in ("solver", "tol", "time_limit", "seed")}
        return dict(map(_option, self.options)) | {k: v for k, v in stated.items() if v is not None}


def _option(pair: str) -> tuple[str, Any]:
    key, equals, value = pair.partition("=")
    if not equals or key in ("progress", "self"):
        raise InputError(f"--option takes a solver's KEY=VALUE, such as backend=scs; got {pair!r}.")
    try:
        return key.replace("-", "_"), tomllib.loads(f"value = {value.lower()}")["value"]
    except tomllib.TOMLDecodeError:
        return key.replace("-", "_"), value


def _take(record: Any, settings: dict[str, Any]) -> Any:
    """Move a dataclass's fields out of the command's settings."""
    return record(
        **{f.name: settings.pop(f.name) for f in dataclasses.fields(record) if f.name in settings}
    )


def _check_outputs(inputs: Sequence[str], *outputs: str | None) -> None:
    """Before any work: each output has a folder to go in, and would overwrite no file in use."""
    taken = {Path(name).resolve() for name in inputs}
    for name in filter(None, outputs):
        path = Path(name).resolve()
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"Cannot write {name}: it must be a file in a folder that exists.")
        if path in taken or (path.exists() and taken.intersection(path.parents)):
            raise InputError(
                f"Cannot write {name}: this command uses that file for something else."
            )
        taken.add(path)


def _cluster(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    require_dask()
    from distributed import Client

    try:
        return Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None


def demo(**settings: Any) -> str:
    request = Request(**settings)
    _check_outputs([], request.save, request.report)
    if not request.as_json:
        print("Diabetes progression in 442 patients, by sex and age. Losses are MSEs.\n")
    return _answer(FairRegression(load_diabetes()), request)


def fit(kind: str, file: str, scheduler: str | None, **settings: Any) -> str:
    request, roles = _take(Request, settings), _take(Roles, settings)
    _check_outputs([file], request.save, request.report)
    if settings["objective"] not in OBJECTIVES:
        raise unknown("objective", settings["objective"], OBJECTIVES)
    rereads = request.cv is not None or parse_loss(settings.get("loss", "squared")) != Squared()
    with _cluster(scheduler):
        with bar("reading") as shown:
            data, encoding = load_table(
                file,
                roles,
                keep_rows=rereads,
                on_dask=scheduler is not None,
                progress=shown.reading,
            )
            if settings.get("center") == "none":
                settings["center"] = False
            for key in {"include", "exclude"} & settings.keys():
                settings[key] = _encoded(settings[key], encoding)
            problem = problems.PROBLEMS[kind](data, **settings)
        problem.encoding = encoding
        return _answer(problem, request)


def _encoded(texts: Sequence[str], encoding: Encoding) -> list[str]:
    """Features by name. A text column stands for all its indicators."""
    names = {name: [name] for name in encoding.names} | {
        f.column: f.names for f in encoding.features
    }
    return [name for found in split_columns(texts, [*names]) for name in names[found]]


def solve(path: str, **settings: Any) -> str:
    request = Request(**settings)
    _check_outputs([path], request.save, request.report)
    return _answer(problems.load_problem(path), request)


def _answer(problem: Problem[Any], request: Request) -> str:
    settings, solution, comparison = request.settings, None, None
    stated = {**problem.settings, **settings}
    try:
        with bar("solving") as shown, backends_to_stderr():
            solution = problem.solve(
                progress=partial(shown.solving, stated.get("tol", 1e-6)), **settings
            )
            if request.save:
                models.save(solution, request.save)
            # The comparison takes further solves, so it is left out where time is short or dear.
            cheap = "time_limit" not in stated and (
                problem.loss == Squared() or not problem.data.rows.elsewhere
            )
            if request.cv is not None or request.report or (cheap and not request.as_json):
                shown.say("comparing")
                comparison = compare(problem, solution, cv=request.cv, **settings)
            if request.report and comparison:
                points = frontier(problem, 12) if problem.kind != "columns" and cheap else None
                html.write_report(comparison, request.report, points)
    except KeyboardInterrupt as stop:
        if solution is None and isinstance(stop, Interrupted):
            solution = stop.solution
        if solution is not None:
            if request.save:
                models.save(solution, request.save)
            _show(problem, solution, None, request.as_json)
        raise
    _show(problem, solution, comparison, request.as_json)
    return str(solution.status)


def _show(
    problem: Problem[Any], solution: Solution, comparison: Comparison | None, as_json: bool
) -> None:
    if as_json:
        document = models.attributes(solution)
        if comparison is not None and (held := comparison.held_out) is not None:
            table = {
                name: dict(zip(held.sizes, column, strict=True))
                for name, column in held.columns().items()
            }
            document["held_out"] = models.plain(
                table | {"gain": held.gain, "gain_interval": held.gain_interval}
            )
        print(json.dumps(document, indent=2, allow_nan=False))
        return
    parts: list[Grid | str] = [text.title(solution), text.model_grid(solution)]
    parts += comparison.parts() if comparison else [text.group_grid(solution)]
    if problem.optimum is not None:
        parts.append(f"The file records the optimum {problem.optimum:.8g}.")
    print(render([*parts, *text.certificate(solution)]))


def predict(
    model: str, file: str, out: str | None, keep: Sequence[str], missing: str, **dialect: Any
) -> None:
    _check_outputs([model, file], out)
    suffix = Path(out or "").suffix.lower()
    if suffix in (".xlsx", ".xls", ".gz", ".json"):
        raise InputError(f"--out writes .csv, .tsv or .parquet, not {suffix}.")
    tables = predict_table(models.load(model), file, Dialect(**dialect), keep, missing == "drop")
    with nullcontext(sys.stdout.buffer) if out in (None, "-") else replacing(out or "") as target:
        write_tables(tables, target, suffix)


def bench(
    paths: Sequence[str],
    time_limit: float,
    tol: float,
    as_csv: bool,
    as_json: bool,
    plot: str | None,
) -> None:
    _check_outputs(paths, plot)
    kind = Path(plot or ".png").name.rpartition(".")[2].lower()
    if kind not in ("png", "svg", "pdf") or (as_csv and as_json):
        raise InputError("--plot takes a .png, .svg or .pdf file, and --csv excludes --json.")
    with bar("racing") as shown:
        race = problems.bench(
            paths, time_limit, tol=tol, progress=lambda r: shown.say(f"{r.problem}: {r.method}")
        )
    if as_json:
        print(json.dumps(models.plain([run._asdict() for run in race]), indent=2, allow_nan=False))
    else:
        print(race.grid().csv().rstrip("\n") if as_csv else race)
    if plot:
        with replacing(plot) as file:
            file.write(html.picture(plots.plot_profile, race, 5.0, kind))
