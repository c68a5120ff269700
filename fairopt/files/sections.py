"""The sections of a problem file: checks on their keys, and the data that [data] names.

In each check, `where` names the section for an error.
"""

from __future__ import annotations

import dataclasses
import inspect
import os
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from fairopt.data.grouped import GroupedData
from fairopt.datasets import BUILTIN, GENERATORS
from fairopt.encoding.loading import load_data
from fairopt.encoding.roles import Roles, checked_options
from fairopt.errors import InputError, unknown

#: Arguments that are functions, which a file cannot hold.
CODE_ARGUMENTS = ("constraints",)
SOURCES = ("file", "builtin", "generator", "blocks")
#: The options for reading a table, but for two: the loss implies one, and the other is for audits.
TABLE_KEYS = [
    field.name
    for field in dataclasses.fields(Roles)
    if field.name not in ("classify", "prediction")
]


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
