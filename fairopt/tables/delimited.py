"""CSV, TSV and their kin. Arrow parses the regular stretches, and the csv module the others."""

from __future__ import annotations

import csv
import io
import itertools
import re
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from fairopt.errors import InputError, Message, Option, OptionError
from fairopt.tables.cells import Cells, Chunk, Dialect, Table
from fairopt.tables.decoding import (
    LONGEST_LINE,
    arrow_copy,
    bounded_line,
    bounded_lines,
    detect_encoding,
    is_packed,
    opened,
)
from fairopt.tables.layout import (
    HEADER_ROWS,
    SAMPLE_COLUMNS,
    SAMPLE_ROWS,
    Layout,
    check_columns,
    count_wanted,
    find_layout,
    to_chunk,
    unnamed_value,
    without_footer,
)
from fairopt.tables.numbers import looks_numeric

STRETCH = 2**23  # characters parsed at a time
#: Arrow is quicker on blocks of this many bytes, unless the table has more columns than this.
ARROW_BLOCK, WIDEST_IN_BLOCKS = 2**20, 200
LONGEST_QUOTE = 2**26  # characters searched for a closing quote, beyond the end of a stretch
COMPRESSION_RATIO = 5  # typical of a table of numbers
EXCEL_HINT = re.compile(r'"?sep=(.)"?\n')  # a first line that names the delimiter

DELIMITERS = "\t;|,"  # in a tie the earlier wins, because commas also occur inside numbers
SPACES = " "  # as a delimiter: any run of spaces and tabs
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACES}
LONGEST_CELL = 2**31 - 1  # the largest limit that the csv module takes on every platform
WIDEST_ALIGNED = 10_000  # characters in a line of a table that is aligned for reading

_CELL_LIMIT_LOCK = threading.RLock()


def open_delimited(path: Path, source: str, wanted: Sequence[str], dialect: Dialect) -> Table:
    """Find the encoding, the delimiter and the header from the file's first lines."""
    encoding = detect_encoding(path, source, dialect.encoding)
    with opened(path, source) as file:
        size = path.stat().st_size * (COMPRESSION_RATIO if is_packed(file) else 1)
    skipped = dialect.skip_rows or 0
    read_lines = partial(_lines, path, source, encoding, skipped)
    lines = _first_lines(read_lines(), dialect.header_row or 0)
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
    if not splitter.cuts and dialect.header_row != 0:
        top = (dialect.header_row or 1 + has_hint) - 1
        _align_header(rows[top:], delimiter, "".join(lines[top : top + 1]).startswith('"'))
    layout = find_layout(rows, wanted, dialect, source)
    layout = layout._replace(first_row=max(layout.first_row, skipped + has_hint))
    reader = _Reader(path, source, encoding, splitter, layout, skipped, dialect.skip_footer)
    decimal = None if delimiter == ";" else "."  # semicolons go with decimal commas
    return Table([*layout.columns], [reader], size, decimal, layout.copies)


def _text(file: IO[bytes], encoding: str) -> io.TextIOWrapper:
    """The file as text. A byte-order mark is dropped even where the user says plain UTF-8."""
    is_utf8 = re.fullmatch(r"utf[-_]?8", encoding, re.IGNORECASE)
    return io.TextIOWrapper(file, "utf-8-sig" if is_utf8 else encoding)


def _lines(path: Path, source: str, encoding: str, skipped: int) -> Iterator[str]:
    with opened(path, source) as file, _text(file, encoding) as text:
        for line in itertools.islice(bounded_lines(text, source), skipped, None):
            yield line.lstrip("\ufeff")


def _first_lines(lines: Iterator[str], header_row: int) -> list[str]:
    """The lines from which the layout is found. If they are very long, they are fewer."""
    sample: list[str] = []
    length = 0
    for line in itertools.islice(lines, SAMPLE_ROWS + header_row):
        sample.append(line)
        length += len(line)
        if length > LONGEST_LINE and len(sample) > header_row + 1:
            break
    return sample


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


def _align_header(rows: list[list[str]], delimiter: str, is_quoted: bool) -> None:
    """Mend the two headers that differ in width from the rows below."""
    if len(rows) < 2:
        return
    header, data = rows[0], [row for row in rows[1:] if row]
    widths = {len(row) for row in data}
    if delimiter == SPACES and header[:1] == ["#"] and widths == {len(header) - 1}:
        del header[0]  # numpy.savetxt's comment sign
    elif widths == {len(header) + 1} and _has_row_names(data, delimiter == "," and not is_quoted):
        header.insert(0, "")  # R's write.table gives the row names no name


def _has_row_names(rows: list[list[str]], may_cut_numbers: bool) -> bool:
    """Whether rows with one cell too many start with names, which all differ.

    A delimiter at the end of each row would add a cell too, and so would a decimal comma.
    """
    if len({row[0] for row in rows}) < len(rows) or not any(row[-1].strip() for row in rows):
        return False
    columns = itertools.islice(zip(*rows, strict=True), 1, None)
    is_digits = [all(cell.lstrip("-").isdigit() for cell in column) for column in columns]
    return not (may_cut_numbers and any(map(all, itertools.pairwise(is_digits))))


@dataclass(frozen=True)
class _Reader:
    """Reads the rows of one file, at every call."""

    path: Path
    source: str
    encoding: str
    splitter: Splitter
    layout: Layout
    skip_rows: int
    skip_footer: int | None

    @property
    def width(self) -> int:
        """The cells in a row, with those that the header has but does not name."""
        return max([*self.layout.columns.values(), *self.layout.empty]) + 1

    def __call__(self) -> Iterator[Chunk]:
        # A row of the wrong width is a fault only once it is known not to be in the footer.
        misfits: list[tuple[int, InputError]] = []
        for chunk in without_footer(self._chunks(misfits), self.skip_footer):
            if misfits and misfits[0][0] <= chunk.rows[-1]:
                raise misfits[0][1]
            yield chunk

    def _chunks(self, misfits: list[tuple[int, InputError]]) -> Iterator[Chunk]:
        row = self.layout.first_row
        with opened(self.path, self.source) as file, _text(file, self.encoding) as text:
            lines = bounded_lines(text, self.source)
            for _ in range(self.skip_rows):  # as lines, because a title may hold a stray quote
                next(lines, None)
            with long_cells():
                list(itertools.islice(self.splitter.rows(lines), row - self.skip_rows))
            while stretch := _next_stretch(text, self.source):
                notes: list[Message] = []
                arrays = self._regular(stretch) or self._irregular(stretch, row, notes, misfits)
                yield to_chunk(arrays, row, self.layout, self.source)._replace(notes=tuple(notes))
                row += len(arrays[0])

    def _regular(self, stretch: str) -> list[Cells] | None:
        """The columns, if every line is one whole row."""
        delimiter = self.splitter.delimiter
        spaced_quote = '"' in stretch and ' "' in stretch  # Arrow would keep such a quote
        if spaced_quote or delimiter == SPACES or not delimiter.isascii():
            return None
        names = [str(position) for position in range(self.width)]
        data = arrow_copy(stretch.encode())
        # Arrow cuts its input into blocks at any line's end, even one inside quotes.
        in_blocks = '"' not in stretch and self.width <= WIDEST_IN_BLOCKS
        block_size = ARROW_BLOCK if in_blocks else len(data) + 1
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(column_names=names, block_size=block_size),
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
        if '"' in stretch and len(table) != stretch.count("\n") + (not stretch.endswith("\n")):
            return None
        return [column.combine_chunks() for column in table.columns]

    def _irregular(
        self,
        stretch: str,
        first_row: int,
        notes: list[Message],
        misfits: list[tuple[int, InputError]],
    ) -> list[Cells]:
        """The columns of any rows. It adds to the `notes`, and to the rows of the wrong width."""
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
                    if error := _width_error(row, width, place()):
                        if not (self.skip_footer and any(map(str.strip, row[:width]))):
                            raise error
                        misfits.append((first_row + len(rows) + 1, error))
                    if not notes and any(map(holds_rows, row)):
                        note = (
                            f"{place()} has a quoted cell that runs over lines which look like "
                            "rows. If a quote is stray, those rows are being lost."
                        )
                        notes.append((note,))
                    rows.append(row[:width])
        except csv.Error as error:
            raise InputError(f"{place()} has a stray quote ({error}).") from None
        # The added row makes sure that there are `width` columns.
        columns = itertools.zip_longest(*rows, [""] * width, fillvalue="")
        return [pa.array(column[:-1], pa.string()) for column in columns]


def _width_error(row: list[str], width: int, place: str) -> InputError | None:
    """That of a long row, and of a short one unless it holds one cell, which may be a note."""
    if len(row) < width and sum(bool(cell.strip()) for cell in row) > 1:
        return InputError(f"{place} has {len(row)} cells, but the header has {width}.")
    for position, cell in enumerate(row[width:], width):
        if cell.strip():
            return unnamed_value(place, position)
    return None


def _is_open(text: str) -> bool:
    """Whether the text has an odd number of quotes."""
    return '"' in text and text.count('"') % 2 == 1


def _next_stretch(text: io.TextIOWrapper, source: str) -> str:
    """The next whole lines, running on to the end of a quoted cell. Empty at the file's end."""
    start = text.read(STRETCH)
    if not start:
        return ""
    pieces = [start, bounded_line(text, source, len(start) - start.rfind("\n") - 1)]
    allowance = LONGEST_QUOTE if _is_open(pieces[0]) != _is_open(pieces[1]) else 0
    while allowance > 0 and (line := bounded_line(text, source)):
        pieces.append(line)
        allowance = 0 if _is_open(line) else allowance - len(line)
    return "".join(pieces).rstrip("\x1a\0") or "\n"  # old programs pad the end with these


@contextmanager
def long_cells() -> Iterator[None]:
    """Lift the csv module's limit on a cell. It belongs to the whole process, so put it back."""
    with _CELL_LIMIT_LOCK:
        before = csv.field_size_limit(LONGEST_CELL)
        try:
            yield
        finally:
            csv.field_size_limit(before)


class Splitter(NamedTuple):
    """Cells end at a `delimiter`, or else at the fixed positions `cuts`."""

    delimiter: str
    cuts: tuple[int, ...] = ()

    def rows(self, lines: Iterable[str], strict: bool = False) -> Iterator[list[str]]:
        """The rows of some lines. Consume them inside `long_cells`."""
        if self.cuts:
            return map(self._cut, lines)
        if self.delimiter == SPACES:
            lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=strict)

    def sample(self, lines: Iterable[str]) -> list[list[str]]:
        """The rows of a file's first lines, which may be no table under this splitter."""
        try:
            with long_cells():
                return list(self.rows(lines))
        except csv.Error:
            return [[line] for line in lines]

    def _cut(self, line: str) -> list[str]:
        line = line.expandtabs()
        spans = itertools.pairwise((0, *self.cuts, None))
        return [line[start:stop].strip() for start, stop in spans]


def detect_delimiter(lines: Sequence[str], wanted: Sequence[str]) -> str:
    """The delimiter that shows the most wanted names, and then gives the most rows one width."""
    samples = {each: Splitter(each).sample(lines) for each in DELIMITERS + SPACES}
    found = {each: count_wanted(rows, wanted) for each, rows in samples.items()}
    best = max(DELIMITERS, key=lambda each: (found[each], _commonest_width(samples[each])[1]))
    # Spaces occur inside cells of any table, so they must do strictly better.
    if found[best] or found[SPACES]:
        return SPACES if found[SPACES] > found[best] else best
    return SPACES if _count_numbers(samples[SPACES]) > _count_numbers(samples[best]) else best


def _commonest_width(rows: Sequence[Sequence[str]]) -> tuple[int, int]:
    """The commonest number of cells above one, and the number of rows that have it."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return widths.most_common(1)[0] if widths else (1, 0)


def _count_numbers(rows: Sequence[Sequence[str]]) -> int:
    """The numeric cells of the top rows, where those have the commonest width."""
    width, count = _commonest_width(rows)
    if count < len(rows) / 2:
        return 0
    width = min(width, SAMPLE_COLUMNS)
    return sum(looks_numeric(cell) for row in rows[:HEADER_ROWS] for cell in row[:width])


def space_splitter(
    read_lines: Callable[[], Iterator[str]], header_row: int | None, source: str
) -> Splitter:
    """Split at runs of spaces, unless cells are empty or hold spaces, and the columns line up."""
    by_spaces = Splitter(SPACES)
    skipped = max((header_row or 0) - 1, 0)

    def lines() -> Iterator[str]:
        return filter(str.strip, itertools.islice(read_lines(), skipped, None))

    try:
        with long_cells():
            widths = {len(row) for row in by_spaces.rows(lines())}
    except csv.Error as error:
        raise InputError(f"Cannot split {source} at its spaces: {error}.") from None
    check_columns(max(widths, default=0), source)
    if len(widths) <= 1:
        return by_spaces
    spans = _aligned_spans(lines(), has_header=header_row != 0)
    # Lines that merely start alike share a few blanks too, but far fewer than they have cells.
    if len(spans) < max(2, min(widths) - len(spans) + 1, max(widths) / 3):
        return by_spaces
    return Splitter(SPACES, tuple(start for start, _ in spans[1:]))


def _aligned_spans(lines: Iterator[str], has_header: bool) -> list[tuple[int, int]]:
    """The (start, stop) of each column: the stretches between positions that are always blank."""
    in_header, in_rows = np.zeros((2, WIDEST_ALIGNED), bool)
    rows_are_numbered = True
    for number, line in enumerate(lines):
        line = line.expandtabs().rstrip()
        if len(line) > WIDEST_ALIGNED or line.startswith('"'):
            return []
        filled = np.frombuffer(line.encode("utf-32-le"), np.uint32) != ord(" ")
        if number == 0:
            in_header[: len(line)] = filled
        if number > 0 or not has_header:
            in_rows[: len(line)] |= filled
            rows_are_numbered &= line.lstrip().partition(" ")[0].isdigit()
    edges = np.flatnonzero(np.diff(in_header | in_rows, prepend=False, append=False)).tolist()
    spans = list(zip(edges[::2], edges[1::2], strict=True))
    if not has_header:
        return spans
    # pandas and R print the row numbers first, with no name above them.
    n_index = int(rows_are_numbered and bool(spans) and not in_header[: spans[0][1]].any())
    return spans[:n_index] + _join_fragments(spans[n_index:], in_header, in_rows)


def _join_fragments(
    spans: list[tuple[int, int]], in_header: np.ndarray, in_rows: np.ndarray
) -> list[tuple[int, int]]:
    """Join each span that lacks a name or values to a neighbour that is one space away.

    Such a span is a word of a name like "body mass", or of a value like "New York". Between two
    such neighbours it is joined only if the columns are aligned right, and then to the next.
    """
    spans = list(spans)
    names = [in_header[start:stop] for start, stop in spans if in_header[start:stop].any()]
    aligned_right = all(name[-1] for name in names) and not all(name[0] for name in names)
    position = 0
    while position < len(spans):
        start, stop = spans[position]
        whole = in_header[start:stop].any() and in_rows[start:stop].any()
        near_left = position > 0 and spans[position - 1][1] == start - 1
        near_right = position + 1 < len(spans) and spans[position + 1][0] == stop + 1
        near_left &= not (near_right and aligned_right)
        if whole or near_left == near_right:
            position += 1
            continue
        position -= near_left
        spans[position : position + 2] = [(spans[position][0], spans[position + 1][1])]
    return spans
