"""Where a table is in a sheet: its header, and what stands above and below its rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fairopt.data.sizes import check_size
from fairopt.errors import InputError, listing, warn
from fairopt.tables.cells import Chunk, Dialect, blank, folded, tidy
from fairopt.tables.numbers import MISSING_WORDS, looks_numeric

MAX_TABLE_COLUMNS = 100_000
SAMPLE = 200  # rows looked at to find the header
NOTE = re.compile(r"^[#*`]|[^\W\d].*[ :]")  # words, unlike a lone ID or label
TOTALS = re.compile(r"(grand |sub)?totals?|sum(me)?|gesamt|average|mean")


class Layout(NamedTuple):
    """`columns` maps names to positions; `empty` positions must hold nothing. Rows count from 0."""

    columns: dict[str, int]
    empty: list[int]
    first: int


def cell_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16:
        return str(int(cell))
    return str(cell).upper() if isinstance(cell, bool) else str(cell)


def matches(row: Sequence[Any], wanted: Sequence[str]) -> int:
    return len({folded(cell_text(cell)) for cell in row} & {*map(folded, wanted)})


def find_layout(
    rows: Sequence[Sequence[Any]], wanted: Sequence[str], dialect: Dialect, source: str
) -> Layout:
    """The header is the row with the most wanted names, or else the last before the numbers."""
    texts = [[tidy(cell_text(cell)) for cell in row] for row in rows]
    counts = [sum(map(bool, row)) for row in texts]
    if not any(counts):
        raise InputError(f"{source} is empty.")
    check_size("columns", max(counts), MAX_TABLE_COLUMNS, "Save the rows as an array instead.")
    full = [i for i, count in enumerate(counts) if 2 * count > max(counts)]
    if dialect.header_row is None:
        top = full[: max(1, min(30, len(full) - 1))]
        numeric = next((i for i in top if any(map(looks_numeric, texts[i][:50]))), top[0])
        hits = {i: matches(texts[i], wanted) for i in top}
        header = max(top, key=lambda i: (hits[i], i < numeric, i if i < numeric else -i))
    elif not 1 <= dialect.header_row <= len(texts):
        raise InputError(f"--header-row must be from 1 to {len(texts)} for {source}.")
    else:
        header = dialect.header_row - 1
    if dialect.header_row is None and (above := [i + 1 for i in range(header) if counts[i]]):
        if any(sum(map(looks_numeric, texts[i - 1])) > max(counts) / 2 for i in above[-2:]):
            raise InputError(
                f"{source} has numbers above row {header + 1}, which looks like its header. "
                "Say which row the header is with --header-row."
            )
        warn(f"{source}: the header is in row {header + 1}; skipped row {listing(above)} above it.")
    below = [i for i, count in enumerate(counts) if count and i > header]
    first = header + 1
    if len(below) > 2 and _is_second_header(texts[below[0]], [texts[i] for i in below[1:20]]):
        first = below[0] + 1
        warn(f"{source}: skipped row {first}, a second header with text above the numbers.")
    return Layout(*_name_columns(texts[header], texts[first:], source), first)


def _is_second_header(row: list[str], data: list[list[str]]) -> bool:
    columns = list(zip(row[:50], *data, strict=False))
    above = [
        cells[0]
        for cells in columns
        if all(map(looks_numeric, filter(None, cells[1:]))) and any(cells[1:])
    ]
    if any(cells[0] and cells[0] in cells[1:] for cells in columns):  # it has a value of the data
        return False
    words = [cell for cell in above if cell.lower() not in MISSING_WORDS]
    alone = len(words) == sum(map(bool, row)) == 1 < len(above)  # a unit for one column only
    return (len(words) >= 2 or alone) and not any(map(looks_numeric, above))


def _name_columns(
    header: list[str], data: list[list[str]], source: str
) -> tuple[dict[str, int], list[int]]:
    if header[0].startswith("#") and header[0][1:2] == " ":  # as numpy.savetxt writes it
        header = [header[0][2:], *header[1:]]
    check_repeats(header, source)
    columns, empty = {}, []
    for position, name in enumerate(header):
        filled = any(row[position] for row in data if position < len(row))
        if position == 0 and filled and name in ("", "Unnamed: 0"):
            warn(f"{source}: left out the first column, which has no name, as a row index.")
        elif name:
            columns[name] = position
        elif filled:
            raise InputError(
                f"{source}: column {position + 1} has values but no name in the header."
            )
        else:
            empty.append(position)
    return columns, empty


def check_repeats(names: Sequence[str], source: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise InputError(f"{source} repeats the column name {listing(repeated)}. Rename one.")


def to_chunk(arrays: Sequence[Any], first_row: int, layout: Layout, source: str) -> Chunk:
    """Name the columns of some rows, and leave out the rows that are empty."""
    rows = np.arange(len(arrays[0])) + first_row + 1
    for position in {*layout.empty, *range(max([*layout.columns.values(), 0]) + 1, len(arrays))}:
        if position < len(arrays) and not (empty := blank(arrays[position])).all():
            raise InputError(
                f"{source}, row {rows[empty.argmin()]} has a value in column {position + 1}, which "
                "has no name in the header. Does a cell hold the delimiter without quotes?"
            )
    chunk = Chunk(
        {name: arrays[position] for name, position in layout.columns.items()}, rows, source
    )
    unused = np.ones(len(rows), bool)
    for cells in chunk.columns.values():
        if not (unused := unused & blank(cells)).any():
            break
    return chunk.only(~unused)


def without_footer(chunks: Iterator[Chunk], skip: int | None) -> Iterator[Chunk]:
    """Leave out `skip` last rows. By default, leave out notes and refuse a row of totals."""
    held: list[Chunk] = []
    for chunk in chunks:
        if len(chunk.rows):
            held.append(chunk)
        while len(held) > 1 and sum(len(later.rows) for later in held[1:]) >= (skip or 20):
            yield held.pop(0)
    left = _notes_at_end(held[-1]) if skip is None and held else skip or 0
    left = sum(len(chunk.rows) for chunk in held) - left
    for chunk in held:
        if left > 0:
            yield chunk.only(np.arange(len(chunk.rows)) < left)
        left -= len(chunk.rows)


def _notes_at_end(chunk: Chunk) -> int:
    for notes, index in enumerate(range(len(chunk.rows) - 1, 0, -1)):
        cells = {
            name: tidy(str(cells[index].as_py() or "")) for name, cells in chunk.columns.items()
        }
        filled = [
            cells[name]
            for name, each in chunk.columns.items()
            if not blank(each[index : index + 1])[0]
        ]
        if len(cells) > 2 and len(filled) == 1 and NOTE.search(filled[0]):
            continue
        for name, text in cells.items():
            others = chunk.columns[name][:index]
            if TOTALS.fullmatch(folded(text).rstrip(":")) and text not in others.to_pylist():
                raise InputError(
                    f"{chunk.cell(name, index)}, which looks like a row of totals. Leave it out "
                    f"with --skip-footer {notes + 1}, or keep it with --skip-footer 0."
                )
        if notes:
            warn(f"{chunk.source}: skipped the notes from row {chunk.rows[index + 1]} on.")
        return notes
    return 0
