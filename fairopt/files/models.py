"""Saved models: versioned JSON that holds the model, its certificate and its encoding."""

from __future__ import annotations

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

from fairopt.arguments import check_version
from fairopt.data.atomic import replacing
from fairopt.encoding import storage
from fairopt.errors import InputError
from fairopt.files.model_fields import BY_GROUP, KINDS, read_solution
from fairopt.files.plain import plain, write_label
from fairopt.optim.solution import Solution
from fairopt.tables.decoding import read_text

FORMAT = "fairopt-model"
NEWEST_VERSION = 3
#: `--json` leaves out the fields that are long, and adds these properties.
UNPRINTED_FIELDS = ("history", "encoding", "definition")
PRINTED_PROPERTIES = ("worst", "rank", "column_names")


def save(solution: Any, path: str | os.PathLike[str]) -> None:
    """Write a model as JSON, with its certificate and all that `verify` needs to check it.

    The file holds no row of the data, and no code.

    Parameters
    ----------
    solution : Solution
        A fitted estimator stands for its ``solution_``.
    path : str or path
        The file, which is replaced whole or not at all.
    """
    solution = getattr(solution, "solution_", solution)
    kind = next((name for name, each in KINDS.items() if isinstance(solution, each)), None)
    if kind is None:
        raise InputError(f"save takes a solution and then a path; got {type(solution).__name__}.")
    entries = _document(solution, kind).items()
    lines = (f" {json.dumps(key)}: {json.dumps(item, allow_nan=False)}" for key, item in entries)
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    with replacing(path) as file:
        file.write(text.encode())


def load(path: str | os.PathLike[str]) -> Any:
    """Read a saved model. Nothing in the file is executed.

    Parameters
    ----------
    path : str or path
        A file from `save` or from ``--save``, of any version up to this release's.

    Returns
    -------
    Solution
        The solution as it was saved, of its own class.
    """
    try:
        document = json.loads(read_text(Path(path)))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not a saved model: it is not JSON ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a saved model. Make one with --save or fairopt.save.")
    try:
        check_version(document.get("version"), NEWEST_VERSION)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return read_solution(document, str(path))


def attributes(solution: Solution) -> dict[str, Any]:
    """What the command line prints as JSON."""
    fields = [field.name for field in dataclasses.fields(solution)]
    names = [name for name in (*fields, *PRINTED_PROPERTIES) if name not in UNPRINTED_FIELDS]
    return {name: plain(getattr(solution, name)) for name in names if hasattr(solution, name)}


def _document(solution: Any, kind: str) -> dict[str, Any]:
    # A file gets the lowest version whose readers make the right predictions from it.
    misread_by_version_1 = kind == "logistic" or storage.needs_version_2(solution.encoding)
    misread_by_version_2 = (
        (kind == "regression" and solution.link != "identity")
        or (kind == "logistic" and solution.threshold != 0.5)
        or isinstance((solution.definition or {}).get("ridge"), list)
    )
    document = {
        "format": FORMAT,
        "version": 3 if misread_by_version_2 else 2 if misread_by_version_1 else 1,
        "kind": kind,
        "labels": [*map(write_label, solution.group_losses)],
    }
    for name in (field.name for field in dataclasses.fields(solution)):
        value = getattr(solution, name)
        if name == "encoding":
            document |= storage.to_json(value)
        elif name == "classes":
            document[name] = [*map(write_label, value)]
        elif name in BY_GROUP and value is not None:
            document[name] = plain([value[label] for label in solution.group_losses])
        else:
            document[name] = plain(value)
    return document
