"""Numbering the cells: the combinations of labels that occur."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from fairopt.data.frames import offers
from fairopt.data.sizes import MAX_GROUPS, check_size
from fairopt.data.types import Array, Key
from fairopt.errors import InputError

#: Integers are counted, not sorted, if their range is at most this many times their number.
COUNTING_RANGE = 4
#: The rows of a text array that are sampled to find its common labels.
TEXT_SAMPLE = 1000


def encode_cells(columns: Mapping[Hashable, Any], first_row: int = 0) -> tuple[list[Key], Array]:
    """The combinations of labels that occur, and each row's index among them."""
    keys: list[Key] = []
    codes = np.empty(0, np.intp)
    for name, column in columns.items():
        values, column_codes = _encode_checked(name, column, first_row)
        if keys:
            # Number each pair of an earlier key and a value, and keep the pairs that occur.
            pairs, codes = _encode(codes * len(values) + column_codes)
            positions = (divmod(pair, len(values)) for pair in pairs)
            keys = [(*keys[earlier], values[value]) for earlier, value in positions]
        else:
            keys, codes = [(value,) for value in values], column_codes
        check_group_count(len(keys))
    return keys, codes


def check_group_count(count: int) -> None:
    """Refuse more cells than the solvers are built for."""
    check_size("groups", count, MAX_GROUPS, "If a label column is continuous, bin it.")


def sort_keys(keys: Sequence[Key]) -> list[Key]:
    """An order that does not depend on the order of the rows."""
    try:
        return sorted(keys)
    except TypeError:
        return sorted(keys, key=lambda key: [(type(part).__name__, str(part)) for part in key])


def _encode_checked(name: Hashable, column: Any, first_row: int) -> tuple[list[Any], Array]:
    """Encode a user's column, refusing labels that are missing or cannot be compared."""
    where = f" in {name!r}" if isinstance(name, str) else ""
    try:
        values, codes = _encode(column)
    except (TypeError, NotImplementedError) as error:  # the second is Arrow's, for nested types
        raise InputError(
            f"Group labels{where} must be hashable values, such as text or numbers, and not lists "
            f"or dicts ({error})."
        ) from None
    missing = [index for index, value in enumerate(values) if _is_missing(value)]
    if missing:
        row = first_row + int(np.isin(codes, missing).argmax())
        raise InputError(
            f"A group label is missing (None, NaN, NA or masked){where}, first at row {row}. "
            "Give those rows a label or remove them."
        )
    return values, codes


def _encode(column: Any) -> tuple[list[Any], Array]:
    """Distinct values as Python objects, and each row's index among them."""
    if offers(column, "factorize"):
        return _encode_pandas(column)
    if offers(column, "null_count") and offers(column, "to_pandas") and offers(column, "type"):
        return _encode_pandas(column.to_pandas())  # Arrow's own conversion loses a category's nulls
    if np.ma.is_masked(column):
        return _encode_objects(column.tolist())  # with None for what is masked
    if offers(column, "to_numpy") or np.ma.isMaskedArray(column):
        column = np.asarray(column)
    return _encode_array(column) if isinstance(column, np.ndarray) else _encode_objects(column)


def _encode_pandas(column: Any) -> tuple[list[Any], Array]:
    """pandas gives a missing value the code -1. It becomes a last value, None."""
    codes, distinct = column.factorize()
    values = [_plain(value) for value in distinct]
    if codes.min(initial=0) < 0:
        return [*values, None], np.where(codes < 0, len(values), codes)
    return values, np.asarray(codes, np.intp)


def _encode_array(column: Array) -> tuple[list[Any], Array]:
    """Count small integers, sort other numbers and dates, and hash the rest."""
    if column.ndim != 1:
        raise InputError(f"A label column must be one-dimensional; got shape {column.shape}.")
    if column.dtype.kind in "iu" and column.size:
        low, high = int(column.min()), int(column.max())
        if high - low <= COUNTING_RANGE * column.size and high <= np.iinfo(np.intp).max:
            shifted = column.astype(np.intp, copy=False) - low
            present = np.bincount(shifted) > 0
            codes = shifted if present.all() else (np.cumsum(present) - 1)[shifted]
            return (np.flatnonzero(present) + low).tolist(), codes
    if column.dtype.kind in "biufMm":
        values, codes = np.unique(column, return_inverse=True)
        return [_plain(value) for value in values], codes
    if column.dtype.kind in "US" and column.size:
        return _encode_text(column)
    return _encode_objects(column.tolist())


def _encode_text(column: Array) -> tuple[list[Any], Array]:
    """Look each row up among a sample's labels, which spares a Python object for each."""
    common = np.unique(column[:: 1 + len(column) // TEXT_SAMPLE])
    codes = np.searchsorted(common[:-1], column)
    is_rare = common[codes] != column
    rare, rare_codes = _encode_objects(column[is_rare].tolist())
    codes[is_rare] = len(common) + rare_codes
    return [*common.tolist(), *rare], codes


def _encode_objects(column: Sequence[Any]) -> tuple[list[Any], Array]:
    """Number the values in the order in which they first appear."""
    index = {value: position for position, value in enumerate(dict.fromkeys(column))}
    codes = np.fromiter(map(index.__getitem__, column), np.intp, len(column))
    return [_plain(value) for value in index], codes


def _plain(value: Any) -> Any:
    """A NumPy or pandas scalar as the Python object that a user would write.

    Python's times end at microseconds. A finer one stays as it is, or two labels would merge. So
    does one with a time zone, because Python takes the hour that a clock repeats for the same.
    """
    if isinstance(value, np.datetime64 | np.timedelta64):
        rounded = value.astype(f"{value.dtype.kind}8[us]")
        return rounded.item() if np.isnat(value) or rounded == value else value
    if offers(value, "to_pydatetime") and value.nanosecond == 0 and value.tzinfo is None:
        return value.to_pydatetime()
    if offers(value, "to_pytimedelta") and value.nanoseconds == 0:
        return value.to_pytimedelta()
    return value.item() if isinstance(value, np.generic) else value


def _is_missing(value: Any) -> bool:
    """Whether a label, or a part of one, is None, NaN, NaT or pandas.NA."""
    if isinstance(value, tuple):
        return any(map(_is_missing, value))
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA has no truth value
        return True
