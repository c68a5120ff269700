"""How the lines of a text table split into cells, and how to find that out."""

from __future__ import annotations

import csv
import itertools
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from fairopt.errors import InputError
from fairopt.tables.layout import HEADER_ROWS, count_wanted
from fairopt.tables.numbers import looks_numeric

DELIMITERS = "\t;|,"  # in a tie the earlier wins, because commas also occur inside numbers
SPACES = " "  # as a delimiter: any run of spaces and tabs
LONGEST_CELL = 2**31 - 1  # the largest limit that the csv module takes on every platform
WIDEST_ALIGNED = 10_000  # characters in a line of a table that is aligned for reading

_CELL_LIMIT_LOCK = threading.RLock()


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
    if len(widths) <= 1:
        return by_spaces
    spans = _aligned_spans(lines(), has_header=header_row != 0)
    # Lines that merely start alike have a few common gaps too, but far fewer than they have cells.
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
