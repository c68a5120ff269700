"""CSV, TSV and their kin. Arrow parses the regular stretches, and the csv module the others."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.csv

from fairopt.errors import InputError, warn
from fairopt.tables.cells import Chunk, Dialect, Table
from fairopt.tables.decoding import detect_encoding, opened
from fairopt.tables.layout import (
    SAMPLE,
    Layout,
    find_layout,
    matches,
    to_chunk,
    without_footer,
)

DELIMITERS = "\t;|,"  # in a tie the earlier wins, because commas also occur inside numbers
STRETCH = 2**23  # characters parsed at a time


def open_delimited(path: Path, source: str, wanted: Sequence[str], dialect: Dialect) -> Table:
    encoding = detect_encoding(path, source, dialect.encoding)
    with opened(path, source) as file:
        text = io.TextIOWrapper(file, encoding)
        count = SAMPLE + max(dialect.header_row or 0, 0)
        lines = list(itertools.islice(iter(partial(text.readline, STRETCH), ""), count))
        packed = not isinstance(file, io.BufferedReader)
    lines[:1] = [line.lstrip("\ufeff") for line in lines[:1]]
    stated = {"tab": "\t", "\\t": "\t"}.get(dialect.delimiter or "", dialect.delimiter)
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?\n', lines[0])):  # Excel's own hint
        stated, lines[0] = stated or hint[1], "\n"
    if stated is not None and (len(stated) != 1 or stated in '"\r\n'):
        raise InputError(f"--delimiter must be one character, or 'tab'; got {stated!r}.")
    samples = {each: _sample(lines, each) for each in stated or DELIMITERS}
    delimiter = max(samples, key=lambda each: _fit(samples[each], wanted))
    rows = samples[delimiter]
    if stated is None and not _fit(rows, wanted)[0]:
        for row in rows[:30]:
            if len(row) == 1 and sum(name in row[0] for name in wanted) > 1:
                raise InputError(
                    f"{source} has one column only, {row[0][:60]!r}. If it is a table, name its "
                    "separator with --delimiter."
                )
    layout = find_layout(rows, wanted, dialect, source)
    read = partial(_read, path, source, encoding, delimiter, layout, dialect.skip_footer)
    size = path.stat().st_size * (5 if packed else 1)
    return Table([*layout.columns], [read], size, None if delimiter == ";" else ".")


def _sample(lines: list[str], delimiter: str) -> list[list[str]]:
    try:
        return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [[line[:100]] for line in lines]


def _fit(rows: list[list[str]], wanted: Sequence[str]) -> tuple[int, int]:
    """A delimiter is good if it shows the wanted names, and then if the rows agree on a width."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max((matches(row, wanted) for row in rows[:30]), default=0), max(
        widths.values(), default=0
    )


def _read(
    path: Path, source: str, encoding: str, delimiter: str, layout: Layout, skip_footer: int | None
) -> Iterator[Chunk]:
    def chunks() -> Iterator[Chunk]:
        width, row = max([*layout.columns.values(), *layout.empty]) + 1, layout.first
        with opened(path, source) as file:
            text = io.TextIOWrapper(file, encoding)
            for _ in itertools.islice(
                csv.reader(text, delimiter=delimiter, skipinitialspace=True), row
            ):
                pass
            while stretch := text.read(STRETCH) + text.readline():
                for _ in range(1000 if stretch.count('"') % 2 else 0):  # finish a quoted cell
                    line = text.readline()
                    stretch += line
                    if not line or line.count('"') % 2:
                        break
                stretch = stretch.rstrip("\x1a\0") or "\n"
                arrays = _regular(stretch, delimiter, width) or _irregular(
                    stretch, delimiter, layout, row, source
                )
                yield to_chunk(arrays, row, layout, source)
                row += len(arrays[0])

    return without_footer(chunks(), skip_footer)


def _regular(stretch: str, delimiter: str, width: int) -> list[Any] | None:
    """The columns, if every line is one whole row."""
    if ' "' in stretch or not delimiter.isascii() or delimiter == " ":
        return None
    names, data = [str(position) for position in range(width)], stretch.encode()
    with suppress(pa.ArrowInvalid):
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, block_size=len(data) + 1),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
        if len(table) == stretch.count("\n") + (stretch[-1] != "\n"):
            return [column.combine_chunks() for column in table.columns]
    return None


def _irregular(stretch: str, delimiter: str, layout: Layout, first: int, source: str) -> list[Any]:
    rows: list[list[str]] = []
    needed, strict = max(layout.columns.values()) + 1, bool(stretch.count('"') % 2)
    try:
        for row in csv.reader(
            io.StringIO(stretch), delimiter=delimiter, skipinitialspace=True, strict=strict
        ):
            if len(row) < needed and sum(bool(cell.strip()) for cell in row) > 1:
                raise InputError(
                    f"{source}, row {first + len(rows) + 1} has {len(row)} cells, but the header "
                    f"has {needed}."
                )
            if any("\n" in cell and cell.count(delimiter) >= max(needed - 1, 2) for cell in row):
                warn(
                    f"{source}, row {first + len(rows) + 1} has a quoted cell that runs over lines "
                    "which look like rows. If a quote is stray, those rows are being lost."
                )
            rows.append(row)
    except csv.Error as error:
        raise InputError(
            f"{source}, row {first + len(rows) + 1} has a stray quote ({error})."
        ) from None
    padded = itertools.zip_longest(*rows, [""] * needed, fillvalue="")
    return [pa.array(column[:-1], pa.string()) for column in padded]
