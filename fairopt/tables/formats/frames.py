"""Tables that are in memory already: those of pandas, polars and pyarrow."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from fairopt.data.frames import column_labels, offers
from fairopt.errors import InputError
from fairopt.tables.cells import Cells, Chunk, Table, distinct_names, folded, tidy
from fairopt.tables.conversion import from_arrow, from_objects

CHUNK_CELLS = 2**21  # cells converted at a time


class _Column(NamedTuple):
    name: str
    convert: Callable[[slice], Cells]  # some of its rows as cells
    is_categorical: bool


def open_frame(
    frame: Any, source: str, first_row: int = 0, only: Collection[str] | None = None
) -> Table:
    """A data frame as a table. Given `only`, just those columns are converted."""
    if offers(frame, "compute"):
        raise InputError("A Dask frame cannot be encoded. Name its files, or call its compute().")
    if column_labels(frame) is None:
        raise InputError(
            f"Expected a path, or a pandas, polars or pyarrow table; got {type(frame).__name__}."
        )
    if offers(frame, "iloc"):
        columns, levels = _pandas_columns(frame)
        index = stored_index([column.name for column in columns])
    else:
        frame = frame.to_arrow() if offers(frame, "to_arrow") else pa.table(frame)
        columns, levels = _arrow_columns(frame), []
        index = stored_index(frame.column_names, frame.schema)
    columns += levels
    names, copies = distinct_names([column.name for column in columns])
    by_name = dict(zip(names, columns, strict=True))
    if only is not None:
        wanted = {*map(folded, only)}
        by_name = {
            name: column
            for name, column in by_name.items()
            if folded(name) in wanted or folded(column.name) in wanted
        }
    step = max(CHUNK_CELLS // max(len(by_name), 1), 1)
    rows = np.arange(len(frame)) + first_row
    chunks = [
        Chunk({name: column.convert(span) for name, column in by_name.items()}, rows[span], source)
        for span in (slice(start, start + step) for start in range(0, len(frame) or 1, step))
    ]
    return Table(
        names,
        [chunks.__iter__],
        copies=copies,
        stored_index=index,
        frame_index=[level.name for level in levels],
        categorical=[name for name, column in by_name.items() if column.is_categorical],
    )


def with_numbered_columns(frame: Any) -> Any:
    """pandas numbers the columns of a file with no header from 0, where we do so from 1."""
    labels = column_labels(frame) or []
    if offers(frame, "iloc") and all(isinstance(label, int) for label in labels):
        return frame.rename(columns=lambda label: label + 1)
    return frame


def stored_index(names: Sequence[str], schema: Any = None) -> list[str]:
    """The columns that hold a row index: an unnamed first one, and those that pandas recorded."""
    recorded = (getattr(schema, "pandas_metadata", None) or {}).get("index_columns", [])
    return [
        tidy(name)
        for position, name in enumerate(names)
        if name in recorded or (position == 0 and not name)
    ]


def _arrow_columns(table: Any) -> list[_Column]:
    return [
        _Column(
            tidy(field.name),
            partial(_convert_arrow, column, field),
            pa.types.is_dictionary(field.type),
        )
        for field, column in zip(table.schema, table.columns, strict=True)
    ]


def _convert_arrow(column: Any, field: Any, rows: slice) -> Cells:
    return from_arrow(column[rows], field)


def _pandas_columns(frame: Any) -> tuple[list[_Column], list[_Column]]:
    """The columns, and the index's levels that have a name of their own."""

    def column(name: Any, series: Any) -> _Column:
        is_categorical = series.dtype.name == "category"
        return _Column(
            tidy(str(name)), lambda rows: _from_series(series.iloc[rows]), is_categorical
        )

    columns = [column(name, series) for name, series in frame.items()]
    taken = {each.name for each in columns}
    levels = [
        column(name, frame.index.get_level_values(position).to_series())
        for position, name in enumerate(frame.index.names)
        if name is not None and tidy(str(name)) not in taken
    ]
    return columns, levels


def _from_series(series: Any) -> Cells:
    if series.dtype.name == "category":
        codes = series.cat.codes.to_numpy()
        return _from_series(series.cat.categories.to_series()).take(pa.array(codes, mask=codes < 0))
    if not series.dtype.name.startswith("interval"):  # Arrow would lose their spelling, (0, 1]
        try:
            return from_arrow(pa.array(series, from_pandas=True))
        except (pa.ArrowException, OverflowError, TypeError):  # a mix of types, or an odd one
            pass
    pairs = zip(series, series.isna(), strict=True)
    return from_objects([None if is_missing else item for item, is_missing in pairs])
