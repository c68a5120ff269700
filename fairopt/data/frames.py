"""Matching by name: the one rule for named features, targets and label columns.

Where both sides have names, they are matched by name, and a name that only one side has is an
error. Where either side has none, they are matched by position. Rows are always matched by
position.

pandas, polars and pyarrow objects are recognised by what their classes offer, so that none of
those libraries is imported here.
"""

from __future__ import annotations

import numbers
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from fairopt.errors import InputError, listing, warn

#: A longer list of labels holds one label a row, not one column an item.
MAX_LABEL_COLUMNS = 100


def offers(value: Any, attribute: str) -> bool:
    """Whether the value's class has an attribute. A pandas object also answers for its labels."""
    return hasattr(type(value), attribute)


def is_dask(value: Any) -> bool:
    """Whether a value is a Dask array, frame or series."""
    return offers(value, "__dask_graph__") and offers(value, "to_delayed")


def column_labels(table: Any) -> list[Hashable] | None:
    """A table's column names as it holds them, or None for anything but a table."""
    if offers(table, "collect"):
        raise InputError("A lazy frame has no rows yet. Call its collect() first.")
    if offers(table, "column_names"):  # pyarrow's `columns` are the values
        return list(table.column_names)
    if offers(table, "columns") and getattr(table, "ndim", 2) == 2:
        return list(table.columns)
    return None


def row_as_frame(value: Any) -> Any:
    """A dict or a pandas Series as a data frame of one row, and anything else as it is."""
    is_dict = isinstance(value, Mapping) and not offers(value, "tocsr")  # a sparse matrix may be
    if not is_dict and not (offers(value, "iloc") and value.ndim == 1):
        return value
    import pandas as pd

    row = dict(value.items())
    if len(row) < len(value):
        raise InputError("A Series is one row, so each column's name must come once in its index.")
    if several := [name for name, cell in row.items() if pd.api.types.is_list_like(cell)]:
        raise InputError(
            f"A dict or a Series is one row, but it has several values for {listing(several)}. "
            "For several rows, make a data frame."
        )
    return pd.DataFrame([row])


def column_names(table: Any) -> tuple[str, ...] | None:
    """A table's column names as text, or None for anything but a table."""
    labels = column_labels(table)
    return None if labels is None else tuple(map(str, labels))


def series_name(column: Any) -> str | None:
    """The name of a single column, if it has one."""
    if offers(column, "chunks"):  # a Dask array's name is a key in its task graph
        return None
    name = getattr(column, "name", None)
    return name if isinstance(name, str) and name else None


def target_names(y: Any) -> tuple[str, ...] | None:
    """The names of the target columns, if they have any."""
    name = series_name(y)
    return column_names(y) or (None if name is None else (name,))


def name_order(
    given: Sequence[Hashable] | None, wanted: Sequence[Hashable] | None, what: str
) -> list[int] | slice:
    """The index that puts values named `given` into the order of `wanted`.

    Parameters
    ----------
    given, wanted : sequence of names, or None
        If either is None, or the two are equal, the index is ``slice(None)``. Without names,
        the caller must check the number of values.
    what : str
        The values' name in an error, such as "The solution's features".

    Raises
    ------
    InputError
        If the two differ in more than their order.

    Examples
    --------
    >>> np.array([2.0, 1.0])[name_order(["b", "a"], ["a", "b"], "coef")]
    array([1., 2.])
    """
    if given is None or wanted is None or tuple(given) == tuple(wanted):
        return slice(None)
    positions = _positions(given, wanted, what)
    if len(positions) < len(given):
        known = set(wanted)
        extra = [name for name in given if name not in known]
        raise InputError(f"{what}: found {listing(extra)}, not among {listing(wanted)}.")
    return positions


def _positions(given: Sequence[Hashable], wanted: Sequence[Hashable], what: str) -> list[int]:
    """Where each wanted name is among the given ones."""
    position = {name: index for index, name in enumerate(given)}
    if absent := [name for name in wanted if name not in position]:
        raise InputError(f"{what}: found no {listing(absent)} among {listing(given)}.")
    counts = Counter(given) | Counter(wanted)
    if repeated := [name for name in dict.fromkeys(wanted) if counts[name] > 1]:
        raise InputError(f"{what}: cannot match by name, as {listing(repeated)} occurs twice.")
    return [position[name] for name in wanted]


def select_columns(table: Any, names: Sequence[str] | None) -> Any:
    """The named columns of a table, in that order. Its other columns are left out.

    Anything but a table is returned as it is, and so is a table if `names` is None.
    """
    given = column_names(table)
    if given is None or names is None or given == tuple(names):
        return table
    present = set(given)
    if absent := [name for name in names if name not in present]:
        raise InputError(f"X lacks the columns {listing(absent)}.")
    positions = _positions(given, names, "X")
    if offers(table, "iloc"):
        return table.iloc[:, positions]
    return table.select([given[position] for position in positions])


def shallow_copy(table: Any) -> Any:
    """A table that shares its cells, but keeps its rows and columns if the original's change."""
    if offers(table, "iloc"):
        return table.copy(deep=False)
    return table.clone() if offers(table, "clone") else table  # a pyarrow table cannot change


def by_feature(
    values: Any, names: Sequence[str] | None, what: str, *, axis: int = 0, fill: Any = None
) -> Any:
    """Put named coefficients, components or bounds into the features' order.

    Parameters
    ----------
    values : dict, pandas Series or table
        A table may have the names on its rows or on its columns. Values without names, such
        as an array or a Series with a plain integer index, are returned as they are.
    names : sequence of str, or None
        The features' names.
    what : str
        The values' name in an error.
    axis : {0, 1}, default 0
        The axis along which the features run in a matrix that is returned.
    fill : optional
        The value for a feature that a dict or Series leaves out. By default that is an error.

    Examples
    --------
    >>> by_feature({"b": 2.0}, ["a", "b"], "bounds", fill=0.0)
    [0.0, 2.0]
    """
    if column_labels(values) is not None:
        return values if names is None else _table_by_feature(values, names, what, axis)
    if isinstance(values, Mapping):
        if names is None:
            raise InputError(f"{what} is given by name, but the features have no names.")
        labels, items = list(values), list(values.values())
    elif names is not None and offers(values, "iloc") and _are_names(values.index, names):
        labels, items = list(values.index), list(values)
    else:
        return values
    given = [str(label) for label in labels]
    if fill is not None:
        present = set(given)
        left_out = [name for name in names if name not in present]
        given += left_out
        items += [fill] * len(left_out)
    order = name_order(given, names, what)
    ordered = items if isinstance(order, slice) else [items[position] for position in order]
    return np.transpose(ordered) if axis else ordered


def _table_by_feature(table: Any, names: Sequence[str], what: str, axis: int) -> Any:
    """A table's values, with the features along `axis`."""
    row_labels = list(table.index) if offers(table, "iloc") else range(len(table))
    header = column_labels(table) or []
    along, across = (header, row_labels) if axis else (row_labels, header)
    is_transposed = _same_names(across, names) and not _same_names(along, names)
    if not is_transposed and not _are_names(along, names):
        return table
    given = [str(label) for label in (across if is_transposed else along)]
    matrix = np.asarray(table).T if is_transposed else np.asarray(table)
    order = name_order(given, names, what)
    return matrix[:, order] if axis else matrix[order]


def _same_names(labels: Sequence[Hashable], names: Sequence[str]) -> bool:
    """Whether the labels are the names, in any order."""
    return set(map(str, labels)) == set(names)


def _are_names(labels: Sequence[Hashable], names: Sequence[str]) -> bool:
    """Integers are mere positions, unless the features are named by those same integers."""
    integers = all(isinstance(label, numbers.Integral) for label in labels)
    return not integers or _same_names(labels, names)


def row_index(*arguments: Any) -> Any:
    """The index of the first pandas object among the arguments, or None."""
    indexed = (each for each in arguments if offers(each, "iloc") and not is_dask(each))
    return next((each.index for each in indexed), None)


def warn_if_reordered(X: Any, **others: Any) -> None:
    """Warn if pandas arguments have one index in two orders, which is probably a mistake.

    `X` may be a pandas index itself, such as ``data.row_index``.
    """
    indexes = [("X", X)] if offers(X, "get_indexer") else []
    for what, value in {"X": X, **others}.items():
        found = map(row_index, columns_in(value))
        indexes += [(what, index) for index in found if index is not None]
    for what, index in indexes[1:]:
        first_name, first = indexes[0]
        if _is_reordered(index, first):
            warn_of_other_order(what, first_name)


def warn_of_other_order(what: str, other: str) -> None:
    """Say that two arguments' rows seem to be out of line."""
    warn(f"{what} has {other}'s index in another order. Rows are matched by position.")


def columns_in(argument: Any) -> Sequence[Any]:
    """The columns in a dict or a short list, or else the argument alone."""
    if isinstance(argument, Mapping):
        return list(argument.values())
    if isinstance(argument, list | tuple) and len(argument) <= MAX_LABEL_COLUMNS:
        return argument
    return [argument]


def _is_reordered(index: Any, other: Any) -> bool:
    """Whether two pandas indexes name the same rows, but not in the same order."""
    if len(index) != len(other) or index.nlevels != other.nlevels:
        return False
    if index.nlevels > 1 and index.names != other.names and set(index.names) == set(other.names):
        index = index.reorder_levels(other.names)
    return not index.equals(other) and bool(index.isin(other).all())
