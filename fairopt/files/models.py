"""Saved models: versioned JSON that holds the encoding, the model and its certificate."""

from __future__ import annotations

import dataclasses
import json
import operator
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fairopt.columns.solution import ColumnSolution
from fairopt.core.checks import check_version
from fairopt.core.search import Step
from fairopt.core.solution import Solution, Status
from fairopt.data.atomic import replacing
from fairopt.encoding.encoder import Encoding
from fairopt.encoding.features import Feature
from fairopt.encoding.storage import to_json
from fairopt.errors import InputError
from fairopt.files.plain import plain, read_array, read_label, read_number_or_array, write_label
from fairopt.lowrank.solution import LowRankSolution
from fairopt.regression.solution import RegressionSolution
from fairopt.tables.decoding import read_text

FORMAT, VERSION = "fairopt-model", 1
KINDS: dict[str, type[Solution]] = {
    "regression": RegressionSolution,
    "lowrank": LowRankSolution,
    "columns": ColumnSolution,
}
BY_GROUP = ("group_losses", "group_weights", "group_means", "coefficients")


def attributes(solution: Solution) -> dict[str, Any]:
    """What the command line prints as JSON."""
    names = [field.name for field in dataclasses.fields(solution)] + [
        "worst",
        "rank",
        "column_names",
    ]
    shown = [
        name
        for name in names
        if hasattr(solution, name) and name not in ("history", "encoding", "definition")
    ]
    return {name: plain(getattr(solution, name)) for name in shown}


def save(solution: Any, path: str | os.PathLike[str]) -> None:
    """Write a solution, or a fitted estimator's. The file is replaced whole or not at all."""
    solution = getattr(solution, "solution_", solution)
    kind = next((name for name, each in KINDS.items() if isinstance(solution, each)), None)
    if kind is None:
        raise InputError(f"save takes a solution and then a path; got {type(solution).__name__}.")
    labels = [*map(write_label, solution.group_losses)]
    document = {"format": FORMAT, "version": VERSION, "kind": kind, "labels": labels}
    for field in dataclasses.fields(solution):
        value = getattr(solution, field.name)
        if value is not None and field.name in BY_GROUP:
            value = [*value.values()]
        elif isinstance(value, Encoding):
            value = to_json(value)["encoding"]
        document[field.name] = plain(value)
    lines = (
        f" {json.dumps(key)}: {json.dumps(item, allow_nan=False)}" for key, item in document.items()
    )
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    with replacing(path) as file:
        file.write(text.encode())


def _read_feature(item: dict[str, Any]) -> Feature:
    levels = None if item["levels"] is None else tuple(map(str, item["levels"]))
    if not read_number_or_array(item["scale"]) > 0:
        raise ValueError("a scale must be positive")
    return Feature(
        str(item["column"]),
        levels,
        float(read_number_or_array(item["center"])),
        float(item["scale"]),
    )


READERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(
        ("value", "lower_bound", "overall", "seconds", "intercept"), read_number_or_array
    ),
    **dict.fromkeys(("coef", "components", "mean"), read_array),
    **dict.fromkeys(("solver", "objective", "loss"), str),
    "gap": read_number_or_array,
    "status": Status,
    "iterations": int,
    "info": dict,
    "definition": dict,
    "feature_names": lambda names: tuple(map(str, names)),
    "columns": lambda columns: [*map(operator.index, columns)],
    "history": lambda steps: tuple(Step(*step) for step in steps),
    "encoding": lambda items: Encoding(tuple(map(_read_feature, items))),
}
OPTIONAL = ("group_weights", "group_means", "feature_names", "encoding", "definition")


def load(path: str | os.PathLike[str]) -> Any:
    """Read a saved model as the solution that it was. Nothing in the file is executed."""
    try:
        document = json.loads(read_text(Path(path)))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not a saved model: it is not JSON ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a saved model. Make one with --save or fairopt.save.")
    check_version(document.get("version"), VERSION)
    name, fields = "kind", dict[str, Any]()
    try:
        solution_type = KINDS[document[name]]
        labels = [*map(read_label, document[name := "labels"])]
        for name in (field.name for field in dataclasses.fields(solution_type)):
            value = ({"definition": None} | document)[name]
            if value is None and name in OPTIONAL:
                fields[name] = None
            elif name in BY_GROUP:
                fields[name] = dict(zip(labels, map(read_number_or_array, value), strict=True))
            else:
                fields[name] = READERS[name](value)
        name = "model"
        return _consistent(solution_type(**fields))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: its {name!r} is absent or wrong ({error}).") from None


def n_features(solution: Any) -> int:
    return len(solution.coef if isinstance(solution, RegressionSolution) else solution.mean)


def _consistent(solution: Any) -> Any:
    d, names = n_features(solution), solution.feature_names
    if isinstance(solution, RegressionSolution):
        fits = solution.coef.ndim <= 2 and np.shape(solution.intercept) == solution.coef.shape[1:]
    elif isinstance(solution, LowRankSolution):
        fits = solution.components.shape[1:] == solution.mean.shape == (d,)
    else:
        fits = all(0 <= column < d for column in solution.columns)
    named = names is None or len(names) == d
    if not (
        fits and named and (solution.encoding is None or tuple(solution.encoding.names) == names)
    ):
        raise ValueError("the sizes of its parts disagree")
    return solution
