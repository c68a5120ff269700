"""Formats that store each column's type: Parquet, Feather, Stata and JSON."""

from __future__ import annotations

import io
import json
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fairopt.errors import InputError, warn
from fairopt.tables.cells import Chunk, Part, Table, distinct_names, tidy
from fairopt.tables.decoding import arrow_copy, detect_encoding, is_packed, opened
from fairopt.tables.frames import CHUNK_CELLS, from_arrow, from_objects, open_frame, stored_index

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
        return wrap(file.read()) if is_packed(file) else path


def open_parquet(path: Path, source: str) -> Table:
    """Each row group is a part."""
    content = _seekable(path, source, arrow_copy)
    with _reading(source, "Parquet"), pq.ParquetFile(content) as file:
        metadata, schema = file.metadata, file.schema_arrow
    names, copies = distinct_names([*map(tidy, schema.names)])
    parts: list[Part] = []
    first_row = 1
    for group in range(metadata.num_row_groups):
        parts.append(partial(_read_row_group, content, source, names, group, first_row))
        first_row += metadata.row_group(group).num_rows
    size = 8 * metadata.num_rows * len(names)
    return Table(names, parts, size, copies=copies, stored_index=stored_index(schema.names, schema))


def _read_row_group(
    content: Any, source: str, names: list[str], group: int, first_row: int
) -> Iterator[Chunk]:
    options = {"buffer_size": 2**16, "pre_buffer": False}  # so that a large group is streamed
    with _reading(source, "Parquet"), pq.ParquetFile(content, **options) as file:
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
            table = pa.ipc.open_stream(arrow_copy(ARROW_STREAM + file.read())).read_all()
        else:
            table = pyarrow.feather.read_table(_seekable(path, source, arrow_copy))
    return open_frame(table, source, first_row=1)


def open_stata(path: Path, source: str) -> Table:
    """Read a Stata file into memory. A value with a label is read as the label."""
    import pandas as pd

    with _reading(source, "a Stata file"):
        try:
            frame = pd.read_stata(_seekable(path, source, io.BytesIO))
        except ValueError:  # pandas refuses two values with one label
            frame = pd.read_stata(_seekable(path, source, io.BytesIO), convert_categoricals=False)
            warn(f"{source}: its value labels cannot be used, so their numbers are read.")
    table = open_frame(frame, source, first_row=1)
    # Stata also labels single values of a measurement, so a label does not make a category.
    labelled = [name for name in table.categorical if _is_fully_labelled(frame[name])]
    index = ["index"] if table.names[:1] == ["index"] else []  # as pandas stores it
    return replace(table, categorical=labelled, stored_index=index)


def _is_fully_labelled(series: Any) -> bool:
    return all(isinstance(category, str) for category in series.cat.categories)


def open_json(path: Path, source: str, stated_encoding: str | None) -> Table:
    """Read JSON objects into memory, one a line or all in a list. An absent key is a gap.

    Arrow's reader is of no use here: it rounds long codes, and refuses a column of mixed types.
    """
    encoding = detect_encoding(path, source, stated_encoding)
    with opened(path, source) as file, io.TextIOWrapper(file, encoding) as text:
        records = _records(text.read().lstrip("\ufeff"), source)
    keys = list(dict.fromkeys(key for record in records.values() for key in record))
    names, copies = distinct_names([*map(tidy, keys)])
    columns = {
        name: from_objects([record.get(key) for record in records.values()])
        for name, key in zip(names, keys, strict=True)
    }
    chunks = [Chunk(columns, np.array([*records]), source)]
    return Table(names, [chunks.__iter__], copies=copies)


def _records(text: str, source: str) -> dict[int, dict[str, Any]]:
    """The objects by their row, which is their line, or their position in the list from 1."""
    if text.lstrip().startswith("["):
        listed = _from_json(text)
        if listed is None:
            raise InputError(f"{source} is not one whole JSON list. {JSON_ADVICE}")
        records = dict(enumerate(listed, 1))
    else:
        lines = enumerate(text.split("\n"), 1)
        records = {row: _from_json(line) for row, line in lines if line.strip()}
    for row, record in records.items():
        if not isinstance(record, dict):
            raise InputError(f"{source}, row {row} is not one whole JSON object. {JSON_ADVICE}")
    if len(records) == 1 and all(isinstance(value, dict | list) for value in record.values()):
        raise InputError(f"{source} is one nested JSON object. {JSON_ADVICE}")
    return records


def _from_json(text: str) -> Any:
    """The value, or None if the text is not JSON."""
    try:
        return json.loads(text.lstrip("\ufeff"))
    except (ValueError, RecursionError):
        return None
