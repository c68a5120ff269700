"""Group labels: the forms in which users give them, their cells and groups, and their display.

A *cell* is the set of rows with one combination of labels, which is its *key*. Cells are disjoint.
A *group* is one cell, or a union of cells if groups overlap.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from fairopt.arguments import MAX_GROUPS, check_size
from fairopt.data.frames import column_labels, is_dask, offers, series_name
from fairopt.data.types import Array, Key, Label
from fairopt.errors import InputError, warn

#: Integers are counted, not sorted, if their range is at most this many times their number.
COUNTING_RANGE = 4
#: The rows of a text array that are sampled to find its common labels.
TEXT_SAMPLE = 1000

#: More different numbers than this look like a measurement, if any has a fraction.
MANY_VALUES = 20
#: So few different numbers never do.
FEW_VALUES = 4

LEADING_NUMBER = re.compile(r"(?P<below><?)(?P<number>-?\d+(?:\.\d+)?)")
DIGITS = re.compile(r"([0-9]{1,18})")


def label_columns(groups: Any, n_rows: int) -> dict[Hashable, Any]:
    """Labels in this process as columns of `n_rows` values. No labels make one group."""
    if groups is None:
        return {0: np.broadcast_to(0, n_rows)}
    columns = split_labels(groups, n_rows)
    for name, column in columns.items():
        if not _is_sequence(column):
            raise InputError(
                f"The label column {name!r} must hold one value a row; got {column!r}."
            )
        if len(column) != n_rows:
            raise InputError(f"There are {len(column)} group labels for {n_rows} rows.")
    return columns


def split_labels(groups: Any, n_rows: int) -> dict[Hashable, Any]:
    """Labels in any accepted form as columns, by name or else by position. None is computed."""
    if offers(groups, "get_level_values") and groups.nlevels > 1:  # a pandas MultiIndex
        columns = _named([groups.get_level_values(level) for level in range(groups.nlevels)])
    elif (names := column_labels(groups)) is not None:
        if len(set(names)) < len(names):
            raise InputError("Two label columns have the same name.")
        columns = {name: groups[name] for name in names}
    elif not _is_sequence(groups):
        raise InputError(f"Group labels must hold one value a row; got {groups!r}.")
    elif isinstance(groups, Mapping):
        columns = dict(groups)
    elif getattr(groups, "ndim", 1) == 2:
        columns = _matrix_columns(groups)
    elif isinstance(groups, list | tuple) and groups and all(map(_is_sequence, groups)):
        columns = _nested_columns(groups, n_rows)
    else:
        columns = _named([groups])
    if not columns:
        raise InputError("The group labels have no columns.")
    return columns


def _is_sequence(item: Any) -> bool:
    """Whether an item holds several values in order. Text is one value, and so is a set."""
    is_scalar = isinstance(item, str | bytes | set | frozenset) or getattr(item, "ndim", 1) == 0
    return hasattr(item, "__len__") and not is_scalar


def _matrix_columns(matrix: Any) -> dict[Hashable, Any]:
    """The columns of a two-dimensional array, with any mask."""
    if not is_dask(matrix) and not np.ma.isMaskedArray(matrix):
        matrix = np.asarray(matrix)
    if matrix.ndim != 2:
        raise InputError("Group labels cannot be a sparse matrix. Give each row's label.")
    return {position: matrix[:, position] for position in range(matrix.shape[1])}


def _nested_columns(items: Sequence[Any], n_rows: int) -> dict[Hashable, Any]:
    """A list of sequences is a list of rows if it has one entry a row, else a list of columns."""
    if isinstance(items[0], Mapping):
        raise InputError(
            "Group labels must be hashable values, such as text or numbers, and not dicts. "
            "Make a data frame of them."
        )
    if any(map(is_dask, items)):
        return _named(items)
    lengths = {len(item) for item in items}
    if len(items) == n_rows or lengths != {n_rows}:
        if len(lengths) > 1:
            raise InputError(f"The group labels differ in length: {sorted(lengths)[:5]}.")
        if len(items) == n_rows or isinstance(items[0], tuple):
            return dict(enumerate(zip(*items, strict=True)))
    return _named(items)


def _named(columns: Sequence[Any]) -> dict[Hashable, Any]:
    """Columns by their names. If a name occurs twice, they all go by position."""
    named = {series_name(column) or position: column for position, column in enumerate(columns)}
    return dict(named.items() if len(named) == len(columns) else enumerate(columns))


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


def form_groups(
    names: Sequence[Hashable], keys: Sequence[Key], overlapping: bool
) -> tuple[tuple[Label, ...], sparse.csr_array]:
    """The groups' labels, and the 0/1 matrix (groups x cells) of the cells in each.

    A key holds a value for each of the label columns `names`. If it holds a class after them,
    that class ends the label of each group that the cell is in.
    """
    if not overlapping or len(names) == 1:
        return tuple(map(label_of, keys)), sparse.eye_array(len(keys), format="csr")
    index: dict[Label, int] = {}
    groups = []
    for position, name in enumerate(names):
        values = [(key[position], *key[len(names) :]) for key in keys]
        for value in sort_keys(list(set(values))):
            index[name, *value] = len(index)
        groups += [index[name, *value] for value in values]
    cells = np.tile(np.arange(len(keys)), len(names))
    return tuple(index), sparse.csr_array((np.ones(len(groups)), (groups, cells)))


def label_of(key: Key) -> Label:
    """A cell's label as users see it: the value alone, if there is one label column."""
    return key if len(key) > 1 else key[0]


def warn_if_continuous(names: Sequence[Hashable], keys: Sequence[Key], n_rows: int) -> None:
    """Warn about a numeric label column that has nearly as many values as a measurement would."""
    for position, name in enumerate(names):
        values = {key[position] for key in keys}
        numbers = [value for value in values if isinstance(value, int | float)]
        if any(value % 1 for value in numbers):
            most = min(MANY_VALUES, max(FEW_VALUES, n_rows // 2))
        else:  # whole numbers are often codes, so they must nearly all differ
            most = max(MANY_VALUES, n_rows // 2)
        if len(numbers) > most:
            column = f"The label column {name!r}" if isinstance(name, str) else "A label column"
            warn(
                f"{column} looks continuous: {len(values)} different values in {n_rows} rows, "
                "and each makes a group. Consider binning it."
            )


def reading_order(labels: Sequence[Label]) -> list[int]:
    """Positions in the order a reader expects: 2 before 10, and "<40" before "40 to <60"."""
    parts = [label if isinstance(label, tuple) else (label,) for label in labels]
    keys = [[_sort_key(str(part)) for part in each] for each in parts]
    return sorted(range(len(labels)), key=keys.__getitem__)


def _sort_key(text: str) -> tuple[Any, ...]:
    """Numbers and ranges come first, by value. In other text, runs of digits count as numbers."""
    if match := LEADING_NUMBER.match(text):
        return 0, float(match["number"]), not match["below"], text
    pieces = DIGITS.split(text)
    return 1, [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


def label_text(label: Label) -> str:
    """A label for display. Parts that hold the separator are quoted, so that labels stay apart."""
    if not isinstance(label, tuple):
        return str(label)
    parts = [str(part) for part in label]
    return ", ".join(repr(part) if "," in part else part for part in parts)
