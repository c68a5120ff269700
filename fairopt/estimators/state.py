"""An estimator's state in a form that skops can store.

skops writes a dict's keys as JSON keys. Group labels may be tuples, booleans or dates, which do
not survive that, so a dict with such keys travels as a list of pairs. pandas' times travel as text.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fairopt.data.frames import offers
from fairopt.data.summary import Summary
from fairopt.model.links import Link
from fairopt.optim.solution import Solution, Status

ENUMERATIONS: dict[str, Callable[[str], str]] = {"status": Status, "link": Link}


@dataclass
class Pairs:
    """The items of a dict whose keys are not all text."""

    items: list[tuple[Any, Any]]


@dataclass
class StoredTime:
    """A pandas Timestamp, which skops would store but could not load, and its zone's name."""

    text: str
    zone: str | None


def packed(value: Any) -> Any:
    """A copy of a state, in which each dict has only text for keys."""
    if type(value) is dict and not all(isinstance(key, str) for key in value):
        return Pairs([(packed(key), packed(item)) for key, item in value.items()])
    if offers(value, "tz_convert") and offers(value, "isoformat"):
        return StoredTime(value.isoformat(), getattr(value.tz, "key", None))
    return _map_inside(packed, value)


def unpacked(value: Any) -> Any:
    """The state that was packed. One that was not is returned with the same content."""
    if isinstance(value, Pairs):
        return {unpacked(key): unpacked(item) for key, item in value.items}
    if isinstance(value, StoredTime):
        from pandas import Timestamp

        time = Timestamp(value.text)
        return time if value.zone is None else time.tz_convert(value.zone)
    restored = _map_inside(unpacked, value)
    if isinstance(restored, Solution):  # skops keeps only the text of an enumeration
        for name in vars(restored).keys() & ENUMERATIONS:
            vars(restored)[name] = ENUMERATIONS[name](getattr(restored, name))
    return restored


def _map_inside(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply a function to the values of a dict, a tuple, a solution or a summary."""
    if type(value) is tuple:
        return tuple(map(function, value))
    if type(value) is dict:
        return {key: function(item) for key, item in value.items()}
    if isinstance(value, Solution | Summary):
        duplicate = copy.copy(value)
        vars(duplicate).update(function(vars(value)))
        return duplicate
    return value
