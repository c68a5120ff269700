"""CSV, TSV and their kin. Arrow parses the regular stretches, and the csv module the others."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.csv

from fairopt.errors import InputError
from fairopt.tables.cells import Cells, Chunk, Dialect, Table
from fairopt.tables.decoding import detect_encoding, is_packed, opened
from fairopt.tables.footer import without_footer
from fairopt.tables.formats.buffers import arrow_copy
from fairopt.tables.formats.splitting import (
    SPACES,
    Splitter,
    detect_delimiter,
    long_cells,
    space_splitter,
)
from fairopt.tables.layout import (
    HEADER_ROWS,
    SAMPLE_ROWS,
    Layout,
    count_wanted,
    find_layout,
    to_chunk,
)
from fairopt.tables.messages import Message, Option, OptionError

STRETCH = 2**23  # characters parsed at a time
LONGEST_QUOTE = 2**26  # characters searched for a closing quote, beyond the end of a stretch
COMPRESSION_RATIO = 5  # typical of a table of numbers
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACES}
EXCEL_HINT = re.compile(r'"?sep=(.)"?\n')  # a first line that names the delimiter


def open_delimited(path: Path, source: str, wanted: Sequence[str], dialect: Dialect) -> Table:
    """Find the encoding, the delimiter and the header from the file's first lines."""
    encoding = detect_encoding(path, source, dialect.encoding)
    with opened(path, source) as file:
        size = path.stat().st_size * (COMPRESSION_RATIO if is_packed(file) else 1)
    read_lines = partial(_lines, path, source, encoding)
    lines = list(itertools.islice(read_lines(), SAMPLE_ROWS + (dialect.header_row or 0)))
    stated = _stated_delimiter(dialect.delimiter)
    has_hint = bool(lines and EXCEL_HINT.fullmatch(lines[0]))
    if has_hint:
        stated = stated or EXCEL_HINT.sub(r"\1", lines[0])
        lines[0] = "\n"
    delimiter = stated or detect_delimiter(lines, wanted)
    splitter = Splitter(delimiter)
    if delimiter == SPACES:
        splitter = space_splitter(read_lines, dialect.header_row, source)
    rows = splitter.sample(lines)
    if stated is None:
        _check_split(rows, wanted, source)
    if splitter == Splitter(SPACES) and dialect.header_row != 0:
        _align_header(rows)
    layout = find_layout(rows, wanted, dialect, source)
    layout = layout._replace(first_row=max(layout.first_row, has_hint))
    reader = _Reader(path, source, encoding, splitter, layout, dialect.skip_footer)
    decimal = None if delimiter == ";" else "."  # semicolons go with decimal commas
    return Table([*layout.columns], [reader], size, decimal, layout.copies)


def _text(file: IO[bytes], encoding: str) -> io.TextIOWrapper:
    """The file as text. A byte-order mark is dropped even where the user says plain UTF-8."""
    is_utf8 = re.fullmatch(r"utf[-_]?8", encoding, re.IGNORECASE)
    return io.TextIOWrapper(file, "utf-8-sig" if is_utf8 else encoding)


def _lines(path: Path, source: str, encoding: str) -> Iterator[str]:
    with opened(path, source) as file, _text(file, encoding) as text:
        for line in text:
            yield line.lstrip("\ufeff")


def _stated_delimiter(stated: str | None) -> str | None:
    if stated is None:
        return None
    delimiter = DELIMITER_NAMES.get(stated, stated)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise OptionError(
            Option("delimiter"), f" must be one character, 'tab' or 'space'; got {stated!r}."
        )
    return delimiter


def _check_split(rows: list[list[str]], wanted: Sequence[str], source: str) -> None:
    """Refuse a header that holds the wanted names, but all in one cell."""
    if count_wanted(rows, wanted):
        return
    for row in rows[:HEADER_ROWS]:
        if len(row) == 1 and sum(name in row[0] for name in wanted) > 1:
            raise OptionError(
                f"{source} has one column only, {row[0][:60]!r}. If it is a table, name its "
                "separator with ",
                Option("delimiter"),
                ".",
            )


def _align_header(rows: list[list[str]]) -> None:
    """Mend the two headers that, split at spaces, differ in width from the rows below."""
    if len(rows) < 2:
        return
    header = rows[0]
    widths = {len(row) for row in rows[1:] if row}
    firsts = [row[0] for row in rows[1:] if row]
    if header[:1] == ["#"] and widths == {len(header) - 1}:  # numpy.savetxt's comment sign
        del header[0]
    elif widths == {len(header) + 1} and len(set(firsts)) == len(firsts):
        header.insert(0, "")  # R's write.table gives the row names, which all differ, no name


@dataclass(frozen=True)
class _Reader:
    """Reads the rows of one file, at every call."""

    path: Path
    source: str
    encoding: str
    splitter: Splitter
    layout: Layout
    skip_footer: int | None

    def __call__(self) -> Iterator[Chunk]:
        return without_footer(self._chunks(), self.skip_footer)

    def _chunks(self) -> Iterator[Chunk]:
        row = self.layout.first_row
        with opened(self.path, self.source) as file, _text(file, self.encoding) as text:
            with long_cells():
                list(itertools.islice(self.splitter.rows(text), row))
            while stretch := _next_stretch(text):
                notes: list[Message] = []
                arrays = self._regular(stretch) or self._irregular(stretch, row, notes)
                yield to_chunk(arrays, row, self.layout, self.source)._replace(notes=tuple(notes))
                row += len(arrays[0])

    def _regular(self, stretch: str) -> list[Cells] | None:
        """The columns, if every line is one whole row."""
        delimiter = self.splitter.delimiter
        spaced_quote = '"' in stretch and ' "' in stretch  # Arrow would keep such a quote
        if spaced_quote or delimiter == SPACES or not delimiter.isascii():
            return None
        width = max([*self.layout.columns.values(), *self.layout.empty]) + 1
        names = [str(position) for position in range(width)]
        data = arrow_copy(stretch.encode())
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(column_names=names, block_size=len(data) + 1),
                pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()),
                    null_values=[""],
                    strings_can_be_null=True,
                    check_utf8=False,  # it has just been encoded
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != stretch.count("\n") + (not stretch.endswith("\n")):
            return None
        return [column.combine_chunks() for column in table.columns]

    def _irregular(self, stretch: str, first_row: int, notes: list[Message]) -> list[Cells]:
        """The columns of any rows. Doubts about them are added to `notes`."""
        rows: list[list[str]] = []
        width = max(self.layout.columns.values()) + 1
        delimiter = self.splitter.delimiter

        def place() -> str:
            return f"{self.source}, row {first_row + len(rows) + 1}"

        def holds_rows(cell: str) -> bool:
            return "\n" in cell and cell.count(delimiter) >= max(width - 1, 2)

        try:
            with long_cells():
                for row in self.splitter.rows(io.StringIO(stretch), strict=_is_open(stretch)):
                    self._check_width(row, width, place())
                    if not notes and any(map(holds_rows, row)):
                        doubt = (
                            f"{place()} has a quoted cell that runs over lines which look like "
                            "rows. If a quote is stray, those rows are being lost."
                        )
                        notes.append((doubt,))
                    rows.append(row)
        except csv.Error as error:
            raise InputError(f"{place()} has a stray quote ({error}).") from None
        # The added row makes sure that there are `width` columns.
        columns = itertools.zip_longest(*rows, [""] * width, fillvalue="")
        return [pa.array(column[:-1], pa.string()) for column in columns]

    def _check_width(self, row: list[str], width: int, place: str) -> None:
        """A short row is refused, unless it holds one cell at most, which may be a note."""
        if len(row) < width and sum(bool(cell.strip()) for cell in row) > 1:
            raise InputError(f"{place} has {len(row)} cells, but the header has {width}.")


def _is_open(text: str) -> bool:
    """Whether the text has an odd number of quotes."""
    return '"' in text and text.count('"') % 2 == 1


def _next_stretch(text: io.TextIOWrapper) -> str:
    """The next whole lines, running on to the end of a quoted cell. Empty at the file's end."""
    pieces = [text.read(STRETCH) + text.readline()]
    if not pieces[0]:
        return ""
    allowance = LONGEST_QUOTE if _is_open(pieces[0]) else 0
    while allowance > 0 and (line := text.readline()):
        pieces.append(line)
        allowance = 0 if _is_open(line) else allowance - len(line)
    return "".join(pieces).rstrip("\x1a\0") or "\n"  # old programs pad the end with these
