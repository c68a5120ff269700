"""Checks that come before any work: of scalar arguments, and of sizes against their limits."""

from __future__ import annotations

import math
import numbers
import tomllib
from contextlib import suppress
from typing import Any

import numpy as np

from fairopt.errors import InputError

MAX_GROUPS = 100_000
MAX_COLUMNS = 1_000_000
MAX_STATISTICS = 1_000_000_000  # numbers in all groups' factors together: 8 GB


def number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, closed: bool = True
) -> float:
    """A finite float between `low` and `high`; the ends are allowed if `closed`."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if real and math.isfinite(value):
        in_range = low <= value <= high if closed else low < value < high
        if in_range:
            return float(value)
    wanted = f" {'of at least' if closed else 'above'} {low:g}" if low > -math.inf else ""
    if high < math.inf:
        wanted += f" and {'at most' if closed else 'below'} {high:g}"
    raise InputError(f"{name} must be a finite number{wanted}; got {value!r}.")


def check_version(found: Any, newest: int) -> None:
    """Refuse a file format that this release does not know."""
    if integer("The format's version", found) > newest:
        raise InputError(f"This fairopt reads format version {newest}, not {found}. Upgrade it.")


def flag(name: str, value: Any) -> bool:
    """True or False, and nothing that merely has a truth value."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise InputError(f"{name} must be True or False; got {value!r}.")


def integer(name: str, value: Any, low: int = 1, high: float = math.inf, why: str = "") -> int:
    """A whole number from `low` to `high`; `why` says where the upper end comes from."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if whole and low <= value <= high:
        return int(value)
    wanted = f"from {low} to {high}{why}" if high < math.inf else f"of at least {low}"
    raise InputError(f"{name} must be a whole number {wanted}; got {value!r}.")


def key_and_value(pair: str) -> tuple[str, Any]:
    """The name and the value in KEY=VALUE, as a user types a solver's option."""
    key, _, text = pair.partition("=")
    name = key.strip().replace("-", "_")
    for read in (int, float, _toml_value):
        with suppress(ValueError):
            return name, read(text)
    return name, text.strip()


def _toml_value(text: str) -> Any:
    return tomllib.loads(f"value = {text.lower()}")["value"]


def check_size(what: str, size: int, limit: int, advice: str) -> None:
    """Refuse a size above its limit, saying what to do instead."""
    if size > limit:
        raise InputError(f"Too many {what}: {size:,}, and the limit is {limit:,}. {advice}")


def check_factor_size(size: int) -> None:
    """Refuse to form factors that together hold `size` numbers, if that is too many."""
    check_size(
        "numbers in the groups' statistics (columns times the lesser of rows and columns, "
        "for each group)",
        size,
        MAX_STATISTICS,
        "Use fewer columns or fewer groups. A regression on rows in memory with the squared loss "
        "and a ridge or lasso penalty needs no such statistics.",
    )
