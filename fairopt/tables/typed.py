"""Formats that store each column's type: Parquet, Feather, Stata and JSON."""

from __future__ import annotations

import base64
import io
import json
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fairopt.errors import InputError, warn
from fairopt.tables.cells import (
    Cells,
    Chunk,
    Part,
    Table,
    as_text,
    distinct_names,
    paired,
    tidy,
)
from fairopt.tables.decoding import (
    arrow_copy,
    bounded_lines,
    detect_encoding,
    is_packed,
    opened,
    read_whole,
)
from fairopt.tables.frames import (
    CHUNK_CELLS,
    from_arrow,
    from_objects,
    from_series,
    open_frame,
    stored_index,
)
from fairopt.tables.layout import check_extent
from fairopt.tables.numbers import DOUBTFUL_WORDS, read_as_written

#: What Arrow and pandas raise on a damaged file.
DAMAGE = (
    pa.ArrowException,
    OSError,
    ValueError,
    TypeError,
    LookupError,
    StopIteration,
    struct.error,
)
ARROW_STREAM = b"\xff\xff\xff\xff"  # the start of Arrow's format without an index of its batches
PARQUET_OPTIONS = {
    "buffer_size": 2**16,  # with the next, so that a large row group is streamed
    "pre_buffer": False,
    "coerce_int96_timestamp_unit": "us",  # in nanoseconds, Spark's 9999-12-31 would overflow
}
JSON_ADVICE = "Save the table as JSON Lines, with one row a line, or as one list of rows."


@contextmanager
def _reading(source: str, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"Cannot read {source} as {kind}: {error}") from None


def _seekable(path: Path, source: str, wrap: Callable[[bytes], Any]) -> Any:
    """The path, or the unpacked bytes of a compressed file in the form that `wrap` gives them."""
    with opened(path, source) as file:
        return wrap(read_whole(file, source)) if is_packed(file) else path


def open_parquet(path: Path, source: str) -> Table:
    """Each row group is a part."""
    content = _seekable(path, source, arrow_copy)
    with _reading(source, "Parquet"), pq.ParquetFile(content) as file:
        metadata, schema = file.metadata, file.schema_arrow
        categorical = _categorical_columns(metadata, schema)
    names, copies = distinct_names([*map(tidy, schema.names)])
    parts: list[Part] = []
    first_row = 1
    for group in range(metadata.num_row_groups):
        parts.append(partial(_read_row_group, content, source, names, group, first_row))
        first_row += metadata.row_group(group).num_rows
    size = 8 * metadata.num_rows * len(names)
    return Table(
        names,
        parts,
        size,
        copies=copies,
        stored_index=stored_index(schema.names, schema),
        categorical=[name for name in names if copies.get(name, name) in categorical],
    )


def _categorical_columns(metadata: Any, schema: Any) -> set[str]:
    """Parquet has no categorical type, and Arrow restores it for text alone. Writers record it."""
    recorded = (schema.pandas_metadata or {}).get("columns", [])
    names = [str(each["name"]) for each in recorded if each.get("pandas_type") == "categorical"]
    if encoded := (metadata.metadata or {}).get(b"ARROW:schema"):
        schema = pa.ipc.read_schema(arrow_copy(base64.b64decode(encoded)))
    names += [field.name for field in schema if pa.types.is_dictionary(field.type)]
    return {*map(tidy, names)}


def _read_row_group(
    content: Any, source: str, names: list[str], group: int, first_row: int
) -> Iterator[Chunk]:
    with _reading(source, "Parquet"), pq.ParquetFile(content, **PARQUET_OPTIONS) as file:
        for batch in file.iter_batches(max(CHUNK_CELLS // len(names), 1), [group]):
            cells = map(from_arrow, batch.columns, batch.schema)
            rows = np.arange(len(batch)) + first_row
            yield Chunk(dict(zip(names, cells, strict=True)), rows, source)
            first_row += len(batch)


def open_feather(path: Path, source: str) -> Table:
    """Read a Feather file, which is Arrow's own format, into memory."""
    import pyarrow.feather

    with _reading(source, "Feather"), opened(path, source) as file:
        if file.read(len(ARROW_STREAM)) == ARROW_STREAM:
            table = pa.ipc.open_stream(
                arrow_copy(ARROW_STREAM + read_whole(file, source))
            ).read_all()
        else:
            table = pyarrow.feather.read_table(_seekable(path, source, arrow_copy))
    return open_frame(table, source, first_row=1)


def open_stata(path: Path, source: str) -> Table:
    """Read a Stata file into memory. A value with a label is read as the label."""
    import pandas as pd

    with _reading(source, "a Stata file"):
        codes = pd.read_stata(_seekable(path, source, io.BytesIO), convert_categoricals=False)
    try:
        frame = pd.read_stata(_seekable(path, source, io.BytesIO))
    except DAMAGE:  # such as two values with one label, or stray bytes after the rows
        frame = codes
        warn(f"{source}: its value labels cannot be used, so their numbers are read.")
    # Stata also labels single values of a measurement, so a label does not make a category.
    columns, categorical = {}, []
    for name, series in frame.items():
        is_labelled = series.dtype.name == "category"
        if is_labelled and not all(isinstance(each, str) for each in series.cat.categories):
            columns[name] = _partly_labelled(series, codes[name])
        else:
            columns[name] = from_series(series)
            categorical += [name] * is_labelled
    chunks = [Chunk(columns, np.arange(len(frame)) + 1, source)]
    index = ["index"] if [*columns][:1] == ["index"] else []  # as pandas stores it
    return Table([*columns], [chunks.__iter__], stored_index=index, categorical=categorical)


def _partly_labelled(labelled: Any, codes: Any) -> Cells:
    """A measurement's numbers, with a label such as "refused" in place of its code.

    The label "None" would pass for missing. On zero it means zero. On another code it could mean
    anything, so it is made a word that the user must explain.
    """
    numbers = from_arrow(pa.array(codes, from_pandas=True))
    texts, values = as_text(numbers).to_pylist(), read_as_written(numbers).tolist()
    for row, label in enumerate(labelled):
        if not isinstance(label, str):
            continue
        is_doubtful = tidy(label).lower() in DOUBTFUL_WORDS
        if is_doubtful and values[row] == 0:
            texts[row] = label
        else:
            texts[row] = f"{label} (the label of {texts[row]})" if is_doubtful else label
            values[row] = None
    return paired(pa.array(texts, pa.string()), pa.array(values, pa.float64()))


def open_json(path: Path, source: str, stated_encoding: str | None, is_list: bool) -> Table:
    """Read JSON objects into memory, one a line or all in a list. An absent key is missing.

    Arrow's reader is of no use here: it rounds long codes, and refuses a column of mixed types.
    """
    encoding = detect_encoding(path, source, stated_encoding)
    with opened(path, source) as file:
        records = _listed(file, encoding, source) if is_list else _by_line(file, encoding, source)
    _check_records(records, source)
    keys = list(dict.fromkeys(key for record in records.values() for key in record))
    n_filled = sum(map(len, records.values()))
    check_extent(len(records), len(keys), n_filled, source, "Give its objects the same keys.")
    names, copies = distinct_names([*map(tidy, keys)])
    columns = {
        name: from_objects([record.get(key) for record in records.values()])
        for name, key in zip(names, keys, strict=True)
    }
    chunks = [Chunk(columns, np.array([*records]), source)]
    return Table(names, [chunks.__iter__], copies=copies)


def _listed(file: IO[bytes], encoding: str, source: str) -> dict[int, Any]:
    """The values of a list, by their position from 1."""
    listed = _from_json(read_whole(file, source).decode(encoding))
    if listed is None:
        raise InputError(f"{source} is not one whole JSON list. {JSON_ADVICE}")
    return dict(enumerate(listed, 1))


def _by_line(file: IO[bytes], encoding: str, source: str) -> dict[int, Any]:
    """Each line's value, by the line's number."""
    with io.TextIOWrapper(file, encoding) as text:
        lines = enumerate(bounded_lines(text, source), 1)
        return {row: _from_json(line) for row, line in lines if line.strip("\ufeff \t\n")}


def _check_records(records: dict[int, Any], source: str) -> None:
    for row, record in records.items():
        if not isinstance(record, dict):
            raise InputError(f"{source}, row {row} is not one whole JSON object. {JSON_ADVICE}")
    if len(records) == 1 and all(isinstance(value, dict | list) for value in record.values()):
        raise InputError(f"{source} is one nested JSON object. {JSON_ADVICE}")


def _from_json(text: str) -> Any:
    """The value, or None if the text is not JSON."""
    try:
        return json.loads(text.lstrip("\ufeff"))
    except (ValueError, RecursionError):
        return None
