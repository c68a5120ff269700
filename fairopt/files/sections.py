"""Checks on the sections of a TOML file. In each, `where` names the section for an error."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

from fairopt.errors import InputError, unknown

#: Arguments that are functions, which a file cannot hold.
CODE_ARGUMENTS = ("constraints",)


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
    parameters = list(inspect.signature(function).parameters.values())[len(first) :]
    known = [each.name for each in parameters if each.name not in CODE_ARGUMENTS]
    required = [each.name for each in parameters if each.default is each.empty]
    return function(*first, **checked_keys(section, where, known, required))
