"""From label columns to cells (disjoint) and groups (unions of cells)."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from fairopt.data.sizes import MAX_GROUPS, check_size
from fairopt.data.types import Array, Key, Label
from fairopt.errors import InputError, warn


def label_columns(groups: Any, n_rows: int) -> dict[Hashable, Any]:
    """Split labels in any accepted form into named columns of `n_rows` values."""
    if groups is None:
        return {0: np.broadcast_to(0, n_rows)}
    if isinstance(groups, str) or not hasattr(groups, "__len__"):
        raise InputError(f"Group labels must hold one value a row; got {groups!r}.")
    if isinstance(groups, Mapping):
        columns = dict(groups)
    elif hasattr(groups, "columns"):
        columns = {name: groups[name] for name in groups.columns}
        if len(columns) < len(groups.columns):
            raise InputError("Two label columns have the same name.")
    elif getattr(groups, "ndim", 1) == 2:
        columns = dict(enumerate(np.asarray(groups).T))
    elif isinstance(groups, list | tuple) and groups and all(map(_is_sequence, groups)):
        columns = _nested_columns(groups, n_rows)
    else:
        columns = {column_name(groups, 0): groups}
    if not columns:
        raise InputError("The group labels have no columns.")
    for column in columns.values():
        if len(column) != n_rows:
            raise InputError(f"There are {len(column)} group labels for {n_rows} rows.")
    return columns


def _is_sequence(item: Any) -> bool:
    return hasattr(item, "__len__") and not isinstance(item, str | bytes)


def column_name(column: Any, position: int) -> Hashable:
    name = getattr(column, "name", None)
    return name if isinstance(name, str) and name else position


def _nested_columns(items: Sequence[Any], n_rows: int) -> dict[Hashable, Any]:
    """A list of sequences is a list of rows if it has one entry a row, else a list of columns."""
    lengths = {len(item) for item in items}
    if len(items) == n_rows or lengths != {n_rows}:
        if len(lengths) > 1:
            raise InputError(f"The group labels differ in length: {sorted(lengths)[:5]}.")
        if len(items) == n_rows or isinstance(items[0], tuple):
            return dict(enumerate(zip(*items, strict=True)))
    named = {column_name(column, position): column for position, column in enumerate(items)}
    return named if len(named) == len(items) else dict(enumerate(items))


def encode_cells(columns: Mapping[Hashable, Any], first_row: int = 0) -> tuple[list[Key], Array]:
    """The combinations of labels that occur, and each row's index among them."""
    keys: list[Key] = []
    codes = np.empty(0, np.intp)
    for name, column in columns.items():
        values, column_codes = _encode(column)
        missing = [index for index, value in enumerate(values) if _is_missing(value)]
        if missing:
            row = first_row + int(np.isin(column_codes, missing).argmax())
            where = f" in {name!r}" if isinstance(name, str) else ""
            raise InputError(
                f"A group label is missing (None, NaN or NA){where}, first at row {row}. "
                "Give those rows a label or remove them."
            )
        if keys:
            pairs, codes = _encode(codes * len(values) + column_codes)
            keys = [(*keys[pair // len(values)], values[pair % len(values)]) for pair in pairs]
        else:
            keys, codes = [(value,) for value in values], column_codes
        check_group_count(len(keys))
    return keys, codes


def check_group_count(count: int) -> None:
    """Refuse more cells than the solvers are built for."""
    check_size("groups", count, MAX_GROUPS, "If a label column is continuous, bin it.")


def _encode(column: Any) -> tuple[list[Any], Array]:
    """Distinct values as Python objects, and each row's index among them."""
    if hasattr(column, "factorize"):
        codes, values = column.factorize(use_na_sentinel=False)
        return [_plain(value) for value in values], np.asarray(codes, np.intp)
    if hasattr(column, "to_numpy"):
        column = np.asarray(column)
    if isinstance(column, np.ndarray):
        if column.ndim != 1:
            raise InputError(f"A label column must be one-dimensional; got shape {column.shape}.")
        if column.dtype.kind in "iu" and column.size:
            low, high = int(column.min()), int(column.max())
            if high - low <= 4 * column.size and high < 2**62:
                shifted = column.astype(np.intp, copy=False) - low
                present = np.bincount(shifted) > 0
                codes = shifted if present.all() else (np.cumsum(present) - 1)[shifted]
                return (np.flatnonzero(present) + low).tolist(), codes
        if column.dtype.kind in "biufM":
            values, codes = np.unique(column, return_inverse=True)
            return [_plain(value) for value in values], codes
        column = column.tolist()
    try:
        index = {value: position for position, value in enumerate(dict.fromkeys(column))}
    except TypeError as error:
        raise InputError(f"Group labels must be hashable values: {error}.") from None
    codes = np.fromiter(map(index.__getitem__, column), np.intp, len(column))
    return [_plain(value) for value in index], codes


def _plain(value: Any) -> Any:
    if isinstance(value, np.datetime64):
        return value.astype("datetime64[us]").item()
    return value.item() if isinstance(value, np.generic) else value


def _is_missing(value: Any) -> bool:
    if isinstance(value, tuple):
        return any(map(_is_missing, value))
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas.NA has no truth value
        return True


def sort_keys(keys: Sequence[Key]) -> list[Key]:
    """An order that does not depend on the order of the rows."""
    try:
        return sorted(keys)
    except TypeError:
        return sorted(keys, key=lambda key: [(type(part).__name__, str(part)) for part in key])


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
        fractional = any(value % 1 for value in numbers)
        enough = min(20, max(4, n_rows // 2)) if fractional else max(20, n_rows // 2)
        if len(numbers) > enough:
            column = f"The label column {name!r}" if isinstance(name, str) else "A label column"
            warn(
                f"{column} looks continuous: {len(values)} different values in {n_rows} rows, "
                "and each makes a group. Consider binning it."
            )


def reading_order(labels: Sequence[Label]) -> list[int]:
    """Positions in the order a reader expects: 2 before 10, and "<40" before "40 to <60"."""

    def part_key(part: Any) -> tuple[Any, ...]:
        text = str(part)
        if number := re.match(r"(<?)(-?\d+(?:\.\d+)?)", text):
            return 0, float(number[2]), not number[1], text
        return 1, [int(p) if i % 2 else p for i, p in enumerate(re.split(r"([0-9]{1,18})", text))]

    keys = [[*map(part_key, label if isinstance(label, tuple) else [label])] for label in labels]
    return sorted(range(len(labels)), key=keys.__getitem__)


def label_text(label: Label) -> str:
    """A label for display. Parts that hold the separator are quoted, so that labels stay apart."""
    if not isinstance(label, tuple):
        return str(label)
    parts = [str(part) for part in label]
    return ", ".join(repr(part) if "," in part else part for part in parts)
