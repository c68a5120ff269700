"""Parquet files, a row group at a time."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fairopt.errors import InputError
from fairopt.tables.cells import Chunk, Table, is_number, tidy
from fairopt.tables.layout import check_repeats

BATCH = 2**21  # cells read at a time


def open_parquet(path: Path, source: str) -> Table:
    try:
        with pq.ParquetFile(path) as file:
            meta, stored = file.metadata, file.schema_arrow.names
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"Cannot read {source} as Parquet: {error}") from None
    stored = [name for name in stored if not name.startswith("__index_level_")]
    check_repeats([*map(tidy, stored)], source)
    firsts = np.cumsum([1, *(meta.row_group(i).num_rows for i in range(meta.num_row_groups))])
    parts: list[Any] = [
        partial(_read, path, source, stored, i, int(first)) for i, first in enumerate(firsts[:-1])
    ]
    return Table([*map(tidy, stored)], parts, 8 * meta.num_rows * len(stored))


def _read(path: Path, source: str, names: list[str], group: int, first: int) -> Iterator[Chunk]:
    try:
        with pq.ParquetFile(path, buffer_size=2**16, pre_buffer=False) as file:
            for batch in file.iter_batches(max(BATCH // len(names), 1), [group]):
                columns = {tidy(name): plain(batch[name]) for name in names}
                yield Chunk(columns, np.arange(len(batch)) + first, source)
                first += len(batch)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"Cannot read {source} as Parquet: {error}") from None


def plain(cells: Any) -> Any:
    """Any Arrow array as numbers or as text."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pa.types.is_decimal(cells.type) or pa.types.is_float16(cells.type):
        return cells.cast(pa.float64())
    if is_number(cells):
        return cells
    try:
        return cells.cast(pa.string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        return pa.array(
            [None if cell is None else str(cell) for cell in cells.to_pylist()], pa.string()
        )
