"""Where a table lies in a sheet or a text file: its header, and the titles, notes and totals
around it.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fairopt.arguments import check_size
from fairopt.errors import InputError, Message, Option, OptionError, advise, listing, warn
from fairopt.tables.cells import Cells, Chunk, Dialect, as_text, blank, distinct_names, folded, tidy
from fairopt.tables.numbers import MISSING_WORDS, looks_numeric

MAX_TABLE_COLUMNS = 100_000
#: A sheet or a JSON file that spans more cells than this must fill the given share of them.
MANY_CELLS, LEAST_SHARE_FILLED = 10_000_000, 0.02
SAMPLE_ROWS = 200  # rows looked at to find the layout
HEADER_ROWS = 30  # the header is sought among this many of them
SAMPLE_COLUMNS = 50  # columns looked at to tell a row of names from a row of numbers
ROWS_BELOW_UNITS = 20  # rows that must hold numbers for the text above them to count as units
INDEX_NAMES = ("", "Unnamed: 0")  # what a row index is called once it was saved, or read back

NOTE = re.compile(r"^[#*`]|[^\W\d].*[ :]")  # words, unlike a lone ID or label
NOTE_START = 200  # characters that tell a note
LONGEST_FOOTER = 20  # rows that are held back, because they may turn out to be notes

TOTALS = re.compile(r"(grand |sub-?)?totals?")
#: These are ordinary categories too, so each counts only where it is likely to head a total.
TOTALS_IN_LAST_ROW = ("sum", "summe", "gesamt", "average", "mean")
TOTALS_FURTHER_UP = ("all",)


class Layout(NamedTuple):
    """Where the columns and the rows are, counted from 0."""

    columns: dict[str, int]  # each name's position
    empty: list[int]  # positions without a name, which must hold nothing
    copies: dict[str, str]  # as in `Table`
    first_row: int


def cell_text(cell: Any) -> str:
    """A cell as a spreadsheet shows it."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16:
        return str(int(cell))
    return str(cell).upper() if isinstance(cell, bool) else str(cell)


def check_columns(count: int, source: str) -> None:
    """Refuse a table that is too wide."""
    advice = "Save the rows as an array instead."
    check_size(f"columns in {source}", count, MAX_TABLE_COLUMNS, advice)


def check_extent(n_rows: int, n_columns: int, n_filled: int, source: str, advice: str) -> None:
    """Refuse a grid that is large and nearly empty, before its empty cells are made."""
    check_columns(n_columns, source)
    if n_rows * n_columns > max(MANY_CELLS, n_filled / LEAST_SHARE_FILLED):
        raise InputError(
            f"{source} spans {n_rows:,} rows and {n_columns:,} columns, but fills {n_filled:,} "
            f"cells. Above {MANY_CELLS:,} cells, {LEAST_SHARE_FILLED:.0%} must be filled. {advice}"
        )


def count_wanted(rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> int:
    """The most wanted names that any of the top rows has."""
    names = {*map(folded, wanted)}
    tops = (set(row[:MAX_TABLE_COLUMNS]) for row in rows[:HEADER_ROWS])
    found = (names & {folded(cell_text(cell)) for cell in row} for row in tops)
    return max(map(len, found), default=0)


def find_layout(
    rows: Sequence[Sequence[Any]], wanted: Sequence[str], dialect: Dialect, source: str
) -> Layout:
    """The layout of a table that should have the `wanted` columns.

    `rows` are its first ones, after those that the dialect skips.
    """
    check_columns(max(map(len, rows), default=0), source)
    texts = [[tidy(cell_text(cell)) for cell in row] for row in rows]
    width = max(map(_count_filled, texts), default=0)
    skipped = dialect.skip_rows or 0
    if not width:
        if skipped:
            raise OptionError(f"{source} is empty after ", Option("skip_rows", skipped), ".")
        raise InputError(f"{source} is empty.")
    if dialect.header_row == 0:
        n_titles = _count_titles(texts, width, source) if dialect.skip_rows is None else 0
        return _numbered_columns(texts[n_titles:], skipped + n_titles)
    if dialect.header_row is None:
        header = _find_header(texts, wanted, width)
        _check_above(texts[: header + 1], wanted, width, source, skipped)
    elif 1 <= dialect.header_row <= len(texts):
        header = dialect.header_row - 1
    else:
        raise OptionError(Option("header_row"), f" must be from 0 to {len(texts)} for {source}.")
    start = header + 1
    below = [i for i in range(start, len(texts)) if any(texts[i])]
    sample = [texts[i] for i in below[1:ROWS_BELOW_UNITS]]
    if len(sample) > 1 and _is_second_header(texts[below[0]], sample, dialect.na_values or ()):
        start = below[0] + 1
        row = skipped + start
        warn(f"{source}: skipped row {row}, a second header with text above the numbers.")
    return _named_columns(texts[header], texts[start:], skipped + start, source)


def _is_note(row: Sequence[str], width: int) -> bool:
    """Whether a row of a table that is wider than two holds one cell of words, and no more."""
    filled = [text for text in row if text]
    return width > 2 and len(filled) == 1 and bool(NOTE.search(filled[0][:NOTE_START]))


def _count_titles(texts: list[list[str]], width: int, source: str) -> int:
    """The rows above the data of a table that has no header."""
    is_data = (any(row) and not _is_note(row, width) for row in texts)
    count = next(i for i, found in enumerate(is_data) if found)
    if titles := [i + 1 for i in range(count) if any(texts[i])]:
        advise(
            f"{source}: skipped row {listing(titles)}, as a title. If it is data, set ",
            Option("skip_rows", 0),
            ".",
        )
    return count


def _count_filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _find_header(texts: list[list[str]], wanted: Sequence[str], width: int) -> int:
    """The row with the most wanted names. In a tie, the last one above the numbers."""
    full = [i for i, row in enumerate(texts) if _count_filled(row) > width / 2]
    candidates = full[:-1][:HEADER_ROWS] or full
    with_numbers = (i for i in candidates if any(map(looks_numeric, texts[i][:SAMPLE_COLUMNS])))
    first_numbers = next(with_numbers, candidates[0])

    def merit(i: int) -> tuple[int, bool, int]:
        return count_wanted([texts[i]], wanted), i < first_numbers, -abs(i - first_numbers)

    return max(candidates, key=merit)


def _check_above(
    texts: list[list[str]], wanted: Sequence[str], width: int, source: str, skipped: int
) -> None:
    """Warn about titles above a detected header, the last of `texts`. Refuse data up there."""

    def is_data(row: list[str]) -> bool:
        return sum(map(looks_numeric, row)) > width / 2

    if wanted and is_data(texts[-1]) and not count_wanted(texts[-1:], wanted):
        raise OptionError(
            f"{source} has no column {listing(wanted)}, and starts with numbers. If it has no "
            "header, set ",
            Option("header_row", 0),
            ": its columns are then named 1, 2, and so on.",
        )
    header = skipped + len(texts)
    above = [i for i, row in enumerate(texts[:-1]) if any(row)]
    if any(is_data(texts[i]) for i in above[-2:]):
        raise OptionError(
            f"{source} has numbers above row {header}, which looks like its header. "
            "Say which row the header is with ",
            Option("header_row"),
            ", or 0 if there is none.",
        )
    if above:
        titles = listing(skipped + i + 1 for i in above)
        warn(f"{source}: the header is in row {header}; skipped row {titles} above it.")


def _is_second_header(row: list[str], data: list[list[str]], na_values: Sequence[str]) -> bool:
    """Whether a row has words, such as units, above columns that otherwise hold numbers."""
    columns = [(top, rest) for top, *rest in zip(row[:SAMPLE_COLUMNS], *data, strict=False)]
    if any(top and top in rest for top, rest in columns):  # it has a value of the data
        return False
    tops = [
        top for top, rest in columns if any(rest) and all(map(looks_numeric, filter(None, rest)))
    ]
    if any(map(looks_numeric, tops)):
        return False
    written = [cell for cell in row if cell.lower() not in MISSING_WORDS and cell not in na_values]
    words = [top for top in tops if top in written]
    one_unit = len(words) == len(written) == 1 and len(tops) > 1
    return len(words) >= 2 or one_unit


def _numbered_columns(texts: list[list[str]], first_row: int) -> Layout:
    """Without a header, a column's name is its position from 1."""
    filled = [position for row in texts for position, cell in enumerate(row) if cell]
    first, last = min(filled), max(filled)
    columns = {str(position + 1): position for position in range(first, last + 1)}
    empty = [*range(first), *range(last + 1, max(map(len, texts)))]
    return Layout(columns, empty, {}, first_row)


def _named_columns(header: list[str], data: list[list[str]], first_row: int, source: str) -> Layout:
    if not any(header):
        raise InputError(f"{source}: the row that should be the header is empty.")
    header = [header[0].removeprefix("# "), *header[1:]]  # numpy.savetxt writes it as a comment
    positions, empty = [], []
    for position, name in enumerate(header):
        filled = any(row[position] for row in data if position < len(row))
        if position == 0 and filled and name in INDEX_NAMES:
            warn(f"{source}: left out the first column, which has no name, as a row index.")
        elif name:
            positions.append(position)
        elif filled:
            raise InputError(
                f"{source}: column {position + 1} has values but no name in the header."
            )
        else:
            empty.append(position)
    names, copies = distinct_names([header[position] for position in positions])
    return Layout(dict(zip(names, positions, strict=True)), empty, copies, first_row)


def to_chunk(arrays: Sequence[Cells], first_row: int, layout: Layout, source: str) -> Chunk:
    """Name the columns of some rows, and leave out the rows that are empty."""
    rows = np.arange(len(arrays[0])) + first_row + 1
    beyond = range(max(layout.columns.values()) + 1, len(arrays))
    for position in sorted({*layout.empty, *beyond}.intersection(range(len(arrays)))):
        empty = blank(arrays[position])
        if not empty.all():
            raise unnamed_value(f"{source}, row {rows[empty.argmin()]}", position)
    columns = {name: arrays[position] for name, position in layout.columns.items()}
    suspects = np.arange(len(rows))  # the rows that are blank in every column so far
    for cells in columns.values():
        if len(suspects):
            suspects = suspects[blank(cells.take(suspects))]
    keep = np.ones(len(rows), bool)
    keep[suspects] = False
    return Chunk(columns, rows, source).only(keep)


def unnamed_value(place: str, position: int) -> InputError:
    """The error for a row with a value in a column that the header lacks."""
    return InputError(
        f"{place} has a value in column {position + 1}, which has no name in the header. Does a "
        "cell hold the delimiter without quotes, or the header lack a name?"
    )


def names_a_total(text: str, *, last_row: bool = False) -> bool:
    """Whether a cell says that its row sums up other rows."""
    word = folded(text).rstrip(":")
    doubtful = TOTALS_IN_LAST_ROW if last_row else TOTALS_FURTHER_UP
    return word in doubtful or bool(TOTALS.fullmatch(word))


def without_footer(chunks: Iterator[Chunk], skip: int | None) -> Iterator[Chunk]:
    """Leave out the last `skip` rows. By default, leave out notes and refuse a row of totals."""
    held: list[Chunk] = []
    for chunk in chunks:
        if len(chunk.rows):
            held.append(chunk)
        while sum(len(later.rows) for later in held[1:]) >= (skip or LONGEST_FOOTER):
            yield held.pop(0)
    if not held:
        return
    if skip is None:
        skip = _count_notes(held[-1])
        last = held[-1]
        if skip:
            note: Message = (f"{last.source}: skipped the notes from row {last.rows[-skip]} on.",)
            held[-1] = last._replace(notes=(*last.notes, note))
    remaining = sum(len(chunk.rows) for chunk in held) - skip
    for chunk in held:
        if remaining > 0:
            yield chunk.only(np.arange(len(chunk.rows)) < remaining)
        remaining -= len(chunk.rows)


def _count_notes(chunk: Chunk) -> int:
    """The rows at the end that hold one cell of words. The row above them must be no total."""
    for count, index in enumerate(range(len(chunk.rows) - 1, 0, -1)):
        row = {name: tidy(chunk.cell(name, index).text) for name in chunk.columns}
        if _is_note([*row.values()], len(row)):
            continue
        for name, text in row.items():
            earlier = chunk.columns[name][:index]
            if names_a_total(text, last_row=True) and text not in as_text(earlier).to_pylist():
                raise OptionError(
                    f"{chunk.cell(name, index)}, which looks like a row of totals. "
                    "Leave it out with ",
                    Option("skip_footer", count + 1),
                    ", or keep it with ",
                    Option("skip_footer", 0),
                    ".",
                )
        return count
    return 0
