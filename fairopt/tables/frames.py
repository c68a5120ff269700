"""Data frames of pandas, polars and pyarrow, and their many types as cells."""

from __future__ import annotations

import json
import math
import numbers
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairopt.data.frames import column_labels, offers
from fairopt.errors import InputError
from fairopt.tables.cells import (
    Cells,
    Chunk,
    Table,
    as_text,
    distinct_names,
    encodable,
    folded,
    is_number,
    paired,
    tidy,
)

CHUNK_CELLS = 2**21  # cells converted at a time

PERIOD = "pandas.period"  # the name of the Arrow extension type
TICKS_A_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
EXACT_UP_TO = 2**53  # float64 holds every whole number below this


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
        for span in (slice(start, start + step) for start in range(0, len(rows) or 1, step))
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
        return _Column(tidy(str(name)), lambda rows: from_series(series.iloc[rows]), is_categorical)

    columns = [column(name, series) for name, series in frame.items()]
    taken = {each.name for each in columns}
    levels = [
        column(name, frame.index.get_level_values(position).to_series())
        for position, name in enumerate(frame.index.names)
        if name is not None and tidy(str(name)) not in taken
    ]
    return columns, levels


def from_series(series: Any) -> Cells:
    """Any pandas column as cells."""
    if series.dtype.name == "category":
        codes = series.cat.codes.to_numpy()
        return from_series(series.cat.categories.to_series()).take(pa.array(codes, mask=codes < 0))
    if not series.dtype.name.startswith("interval"):  # Arrow would lose their spelling, (0, 1]
        # Arrow refuses most mixes of types, some odd types, and half of a surrogate pair.
        with suppress(pa.ArrowException, OverflowError, TypeError, ValueError):
            array = pa.array(series, from_pandas=True)
            if not (pa.types.is_temporal(array.type) and _is_mixed(series)):
                return from_arrow(array)
    pairs = zip(series, series.isna(), strict=True)
    return from_objects([None if is_missing else item for item, is_missing in pairs])


def _is_mixed(series: Any) -> bool:
    """Arrow would force each time into the first one's type, and so cut a datetime to its day."""
    if series.dtype.name != "object":
        return False
    return len({(type(item), getattr(item, "tzinfo", None)) for item in series.dropna()}) > 1


def from_arrow(array: Any, field: Any = None) -> Cells:
    """Any Arrow array as cells. Its `field` in a schema may say that its integers are periods."""
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if pa.types.is_dictionary(array.type):
        return from_arrow(array.dictionary).take(array.indices)
    if pa.types.is_run_end_encoded(array.type):
        return from_arrow(pc.run_end_decode(array))
    if frequency := _period_frequency(array, field):
        return _periods(getattr(array, "storage", array), frequency)
    if pa.types.is_decimal(array.type):
        return _decimals(array)
    if pa.types.is_duration(array.type):
        ticks = array.cast(pa.int64())
        seconds = pc.divide(ticks.cast(pa.float64(), safe=False), TICKS_A_SECOND[array.type.unit])
        return paired(as_text(seconds), seconds, stored=ticks)
    if pa.types.is_float16(array.type):
        return array.cast(pa.float64())
    if is_number(array):
        return array
    try:
        text = array.cast(pa.string())
        text.validate(full=True)  # a file can hold text that is not UTF-8
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return pa.array([_spelled(array, row) for row in range(len(array))], pa.string())
    return text


def _spelled(array: Any, row: int) -> str | None:
    """One value that Arrow cannot cast to text, such as a list."""
    try:
        item = array[row].as_py()
    except UnicodeDecodeError as error:
        return error.object.decode(errors="backslashreplace")
    except (pa.ArrowException, ValueError, LookupError, OverflowError):  # Python has no such time
        return " ".join(array[row : row + 1].to_string().split())[1:-1].strip()
    return None if item is None else str(item)


def _period_frequency(array: Any, field: Any) -> str | None:
    """Arrow knows the type only once pandas has registered it; until then it is in the field."""
    if getattr(array.type, "extension_name", None) == PERIOD:
        return json.loads(array.type.__arrow_ext_serialize__())["freq"]
    metadata = getattr(field, "metadata", None) or {}
    if metadata.get(b"ARROW:extension:name") == PERIOD.encode():
        return json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    return None


def _periods(ordinals: Any, frequency: str) -> Cells:
    """Periods as pandas writes them in a CSV file, such as 2020-01."""
    import pandas as pd

    coded = ordinals.dictionary_encode()
    names = [str(pd.Period(ordinal=each, freq=frequency)) for each in coded.dictionary.to_pylist()]
    text = pa.array(names, pa.string()).take(coded.indices)
    return paired(text, pa.nulls(len(text), pa.float64()), stored=ordinals)


def _decimals(array: Any) -> Cells:
    """Every digit is kept in the text. The number is read from it, which rounds correctly."""
    text = array.cast(pa.string())
    if pc.any(pc.match_substring(text, "E")).as_py():
        digits = [None if item is None else format(item, "f") for item in array.to_pylist()]
        text = pa.array(digits, pa.string())
    return paired(text, text.cast(pa.float64()))


def from_objects(items: Sequence[Any]) -> Cells:
    """Python values of any mix of types as cells. None and "" are empty."""
    stored = [item if _is_real(item) else None for item in items]
    number = pa.array([None if item is None else _float(item) for item in stored], pa.float64())
    is_empty = [item is None or (isinstance(item, str) and not item) for item in items]
    has_text = number.null_count > sum(is_empty)
    if not has_text and not any(map(_is_long_integer, stored)):
        return number
    text = [
        None
        if empty
        else encodable(str(item))
        if real is None or _is_long_integer(real)
        else digits
        for item, real, empty, digits in zip(
            items, stored, is_empty, as_text(number).to_pylist(), strict=True
        )
    ]
    cells = pa.array(text, pa.string())
    return cells if number.null_count == len(items) else paired(cells, number)


def _is_real(item: Any) -> bool:
    if isinstance(item, str | bool | np.timedelta64):
        return False
    return isinstance(item, float | numbers.Real)


def _is_long_integer(item: Any) -> bool:
    return isinstance(item, int | np.integer) and abs(int(item)) >= EXACT_UP_TO


def _float(item: Any) -> float:
    try:
        return float(item)
    except OverflowError:
        return math.inf
