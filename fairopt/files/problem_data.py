"""The [data] section of a problem file: a table, a built-in set, a generator, or inline rows."""

from __future__ import annotations

import dataclasses
import os
from pathlib import Path
from typing import Any

from fairopt.data.grouped import GroupedData
from fairopt.datasets import BUILTIN, GENERATORS
from fairopt.encoding.loading import load_data
from fairopt.encoding.roles import Roles, checked_options
from fairopt.errors import InputError
from fairopt.files.sections import call_with, checked_keys, choose
from fairopt.model.losses import Loss, Norm

SOURCES = ("file", "builtin", "generator", "blocks")
#: The options for reading a table, but for two: the loss implies one, and the other is for audits.
TABLE_KEYS = [
    field.name
    for field in dataclasses.fields(Roles)
    if field.name not in ("classify", "prediction")
]


def read_data(section: Any, folder: Path, loss: Loss | Norm) -> GroupedData:
    """The data that a section names. `folder` is the problem file's, and `loss` its problem's."""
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
            return _from_file(_table_path(source, folder), keys, loss)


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


def _from_file(path: Path, keys: dict[str, Any], loss: Loss | Norm) -> GroupedData:
    checked_keys(keys, "[data]", TABLE_KEYS, ["groups"])
    roles = Roles(**checked_options(keys), classify=loss.is_binary)
    return load_data(str(path), roles, keep_rows=not loss.is_quadratic)
