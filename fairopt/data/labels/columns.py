"""The forms in which users give group labels."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from fairopt.data.frames import column_labels, is_dask, offers, series_name
from fairopt.errors import InputError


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
