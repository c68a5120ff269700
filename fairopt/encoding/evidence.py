"""The first pass over a table: what each column's cells could be.

The pass parses every cell, so it may keep what it parsed, and spare the later passes that work.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairopt.data.sources import InMemory, Partitions
from fairopt.data.threads import parallel_map
from fairopt.data.types import Array
from fairopt.encoding.roles import Columns
from fairopt.errors import Message, Option, OptionError
from fairopt.tables.cells import (
    Cells,
    Chunk,
    Excerpt,
    as_text,
    coded,
    is_coded,
    is_number,
    is_text,
    select,
    stored_integers,
    tidy,
)
from fairopt.tables.dates import ORDERS, DateOrder, date_orders
from fairopt.tables.numbers import Numbers, read_numbers

SAMPLE_NUMBERS = 5000  # of a chunk's column, looked at to see how much its numbers vary
HOLD_UP_TO = 2**30  # bytes of parsed cells that are kept for the later passes
SAMPLE_TEXTS = 1000  # looked at to see whether a column's cells repeat
SAMPLE_CELLS = 32  # tried with a decimal comma, before the whole column is
MOST_WORDS = 200_000  # different words that are remembered of a column
FEW_VALUES = 20  # a column with more different numbers is no short list of codes
VARIED_SHARE = 0.1  # different numbers, as a share of the cells, that mark a measurement
COUNTER_RANGE = 1.2  # a row counter spans at most this many times its number of rows
FEWEST_IDS = 10  # fewer different values than this say nothing of what a column is
INFINITY = re.compile(r"[-+]?(inf|Inf|Infinity)")  # as Python, R and Java write it
#: Threads pay from this many rows in a chunk.
THREADED_ROWS = 10_000

T = TypeVar("T")


class Misfits(NamedTuple):
    """The cells that are there, but are not numbers under one decimal mark."""

    total: int = 0
    first: Excerpt | None = None


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What is known of a column. A *word* is a cell that is neither a number nor missing."""

    rows: int
    missing: int  # cells that are empty, or hold one of `missing_words`
    missing_words: frozenset[str]  # such as "NA"
    misfits: dict[str, Misfits]  # by decimal mark
    ambiguous: Excerpt | None  # a number under both marks, but not the same one
    varied: bool  # it holds many different numbers
    whole: bool  # its numbers are whole
    unique: bool  # its first numbers are whole, and all differ
    counter: bool  # they also run on with hardly a jump
    padded: str | None  # one of its first numbers that has a leading zero, such as "01234"
    words: frozenset[str] | None  # None if there are more than MOST_WORDS
    n_different_words: int  # if `words` is None, the sum over chunks
    date_orders: frozenset[DateOrder]  # under which every word is a date
    time_span: bool  # the file stores periods or durations

    @property
    def present(self) -> int:
        """The cells that are not missing."""
        return self.rows - self.missing

    @property
    def n_words(self) -> int:
        """The cells that are words, under the likelier mark."""
        return min(misfits.total for misfits in self.misfits.values())

    @property
    def likelier_mark(self) -> str | None:
        """The decimal mark under which more cells are numbers."""
        point, comma = self.misfits["."].total, self.misfits[","].total
        if point == comma:
            return None
        return "." if point < comma else ","

    @property
    def is_text(self) -> bool:
        """Mostly words. A column with half its cells numbers, or many different ones, is not."""
        only_infinities = self.words is not None and all(map(INFINITY.fullmatch, self.words))
        return 2 * self.n_words > self.present and not self.varied and not only_infinities

    @property
    def is_settled(self) -> bool:
        """Whether these cells have one reading, as numbers, whatever the column's others hold.

        Being `varied`, the column is no text. If other cells call for the other decimal mark, that
        is an error or makes no difference here.
        """
        has_one_value = self.ambiguous is None or self.likelier_mark is not None
        return self.varied and not self.n_words and has_one_value

    @property
    def is_dates(self) -> bool:
        """Whether every cell that is there is a date."""
        return bool(self.date_orders) and self.n_words == self.present > 0


class TableEvidence(NamedTuple):
    """The evidence by column, the target's cells if few differ, and the reader's warnings."""

    columns: dict[str, Evidence]
    target_values: frozenset[str] | None
    notes: tuple[Message, ...]


def first_pass(
    columns: Columns, chunks: Partitions[Chunk], measured: Collection[str], hold: bool
) -> tuple[TableEvidence, Partitions[Chunk]]:
    """The evidence on the columns in use, and the chunks for the later passes.

    With `hold`, and if they fit, those are parsed and in memory: text that repeats is coded, and
    each `measured` column is numbers wherever its spelling can no longer matter.
    """
    found, parsed = chunks.fold(partial(_gather, columns, measured, hold), _merge_gathered)
    return found, chunks if parsed is None else InMemory([chunk for chunk, _ in parsed])


#: The evidence of some rows, and their parsed chunks with each one's bytes, if those are kept.
_Gathered: TypeAlias = tuple[TableEvidence, list[tuple[Chunk, int]] | None]


def _gather(columns: Columns, measured: Collection[str], hold: bool, chunk: Chunk) -> _Gathered:
    for copy, first in columns.copies.items():
        _check_copy(chunk, copy, first)
    cells = _by_column(lambda name: _coded_if_repeating(chunk.columns[name]), chunk, columns.used)
    parsed = dict(zip(columns.used, cells, strict=True))
    chunk = chunk._replace(columns=chunk.columns | parsed)
    target = None if columns.target is None else _few_values(chunk.columns[columns.target])
    evidence, originals = {}, dict(chunk.originals)
    for name, found_in_column, values in _examine_all(chunk, columns.used):
        evidence[name] = found_in_column
        if hold and name in measured and found_in_column.is_settled and not is_number(parsed[name]):
            parsed[name] = pa.array(values)
            if found_in_column.missing_words:  # an error may quote one
                lacking = pa.array(np.isnan(values))
                originals[name] = coded(pc.if_else(lacking, as_text(chunk.as_written(name)), ""))
    found = TableEvidence(evidence, target, chunk.notes)
    if not hold:
        return found, None
    chunk = chunk._replace(columns=chunk.columns | parsed, originals=originals)
    size = sum(cells.nbytes for cells in (*chunk.columns.values(), *chunk.originals.values()))
    return found, [(chunk, size)]


def _merge_gathered(parts: Sequence[_Gathered]) -> _Gathered:
    found = merge_evidence([evidence for evidence, _ in parts])
    if any(parsed is None for _, parsed in parts):
        return found, None
    together = [item for _, parsed in parts for item in parsed or ()]
    return found, together if sum(size for _, size in together) <= HOLD_UP_TO else None


def _coded_if_repeating(cells: Cells) -> Cells:
    if not is_text(cells):
        return cells
    sample = cells[:SAMPLE_TEXTS]
    return coded(cells) if 2 * len(pc.unique(sample)) <= len(sample) else cells


def gather_unused(columns: Columns, chunk: Chunk) -> TableEvidence:
    """Look at the other columns."""
    others = _examine_all(chunk, [*chunk.columns.keys() - columns.used])
    return TableEvidence({name: evidence for name, evidence, _ in others}, None, ())


def _check_copy(chunk: Chunk, copy: str, first: str) -> None:
    differs = pc.not_equal(as_text(chunk.columns[copy]), as_text(chunk.columns[first]))
    if pc.any(differs).as_py():
        row = chunk.rows[pc.index(differs, True).as_py()]
        raise OptionError(
            f"{chunk.source} repeats the column name {first!r}, and the two differ in row {row}. "
            f"The later one is called {copy!r}: rename it, or leave it out with ",
            Option("drop", copy),
            ".",
        )


def _different(cells: Cells) -> Cells:
    return as_text(pc.unique(cells)) if is_number(cells) else coded(cells).dictionary


def _few_values(cells: Cells) -> frozenset[str] | None:
    if len(_different(select(cells, np.arange(len(cells)) < SAMPLE_NUMBERS))) > FEW_VALUES:
        return None
    return frozenset(_different(cells).to_pylist())


def _examine_all(chunk: Chunk, names: Sequence[str]) -> list[tuple[str, Evidence, Array]]:
    """Each column's evidence, and its numbers under the likelier mark."""
    # Arrow compiles a pattern at each call, so the first cells of all columns are read in one.
    texts = [name for name in names if is_text(chunk.columns[name])]
    starts = [as_text(chunk.columns[name][:SAMPLE_CELLS]) for name in texts]
    with_comma = {}
    if texts:
        values, bad = read_numbers(pa.concat_arrays(starts), ",")
        by_column = map(Numbers, np.split(values, len(texts)), np.split(bad, len(texts)))
        with_comma = dict(zip(texts, by_column, strict=True))

    def examine(name: str) -> tuple[str, Evidence, Array]:
        return name, *_examine(chunk, name, with_comma.get(name))

    return _by_column(examine, chunk, names)


def _by_column(function: Callable[[str], T], chunk: Chunk, names: Sequence[str]) -> list[T]:
    """A function of each named column. Arrow's work on long columns can share the cores."""
    is_long = len(chunk.rows) >= THREADED_ROWS
    return parallel_map(function, names) if is_long else [*map(function, names)]


def _examine(chunk: Chunk, name: str, start_with_comma: Numbers | None) -> tuple[Evidence, Array]:
    def misfits(bad: Array) -> Misfits:
        total = int(np.count_nonzero(bad))
        return Misfits(total, chunk.first(name, bad) if total else None)

    cells = chunk.columns[name]
    point = read_numbers(cells)
    comma = _with_decimal_comma(cells, point, start_with_comma)
    differ = np.zeros(0, bool)
    if comma is not point:
        differ = np.abs(point.values[: len(comma.values)] - comma.values) > 0
    likelier = comma if np.count_nonzero(comma.bad) < np.count_nonzero(point.bad) else point

    sample = likelier.values[:SAMPLE_NUMBERS]
    numbers = np.unique(sample[~np.isnan(sample)])
    whole = not (numbers % 1).any()
    unique = whole and len(numbers) == len(sample) > 0
    dense = len(numbers) >= FEWEST_IDS and np.ptp(numbers) < COUNTER_RANGE * len(numbers)

    missing = point.missing
    n_missing = int(np.count_nonzero(missing))
    markers = _different(select(cells, missing)).to_pylist() if n_missing > cells.null_count else []
    words = _different(select(cells, likelier.bad)) if likelier.bad.any() else None
    evidence = Evidence(
        rows=len(cells),
        missing=n_missing,
        missing_words=frozenset(map(tidy, markers)) - {""},
        misfits={".": misfits(point.bad), ",": misfits(comma.bad)},
        ambiguous=chunk.first(name, differ) if differ.any() else None,
        varied=len(numbers) > max(FEW_VALUES, VARIED_SHARE * len(sample)),
        whole=whole,
        unique=unique,
        counter=unique and dense,
        padded=_first_padded(cells[:SAMPLE_NUMBERS]) if whole else None,
        words=frozenset() if words is None else frozenset(words.to_pylist()),
        n_different_words=0 if words is None else len(words),
        date_orders=frozenset(ORDERS) if words is None else date_orders(words),
        time_span=stored_integers(cells) is not None,
    )
    return evidence, likelier.values


def _first_padded(cells: Cells) -> str | None:
    if is_number(cells):
        return None
    text = as_text(cells)
    padded = text.filter(pc.match_substring_regex(text, "^0[0-9]+$"))
    return padded[0].as_py() if len(padded) else None


def _with_decimal_comma(cells: Cells, point: Numbers, start: Numbers | None) -> Numbers:
    """The cells under the other mark; just the first ones, if those already rule it out."""
    if is_number(cells):
        return point
    if not point.bad.any() and point.values.size > SAMPLE_CELLS:
        start = start or read_numbers(cells[:SAMPLE_CELLS], ",")
        if start.bad.any():
            return start
    text = cells.dictionary if is_coded(cells) else as_text(cells)
    has_mark = pc.any(pc.match_substring_regex(text, "[^0-9A-Za-z -]")).as_py()
    return read_numbers(cells, ",") if has_mark else point


def merge_evidence(parts: Sequence[TableEvidence]) -> TableEvidence:
    """The evidence of several runs of rows, which are in the table's order."""
    columns = {
        name: _merge_column([part.columns[name] for part in parts])
        for name in parts[0].columns
        if all(name in part.columns for part in parts)
    }
    target_values = _union([part.target_values for part in parts], FEW_VALUES)
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    return TableEvidence(columns, target_values, notes)


def _union(sets: Sequence[frozenset[str] | None], limit: int) -> frozenset[str] | None:
    """None stands for a set with more members than the limit."""
    if None in sets:
        return None
    union = frozenset[str]().union(*filter(None, sets))
    return union if len(union) <= limit else None


def _earliest(cells: Iterable[Excerpt | None]) -> Excerpt | None:
    return next(filter(None, cells), None)


def _merge_column(parts: Sequence[Evidence]) -> Evidence:
    def misfits(mark: str) -> Misfits:
        found = [part.misfits[mark] for part in parts]
        return Misfits(sum(each.total for each in found), _earliest(each.first for each in found))

    words = _union([part.words for part in parts], MOST_WORDS)
    by_chunk = sum(part.n_different_words for part in parts)
    return Evidence(
        rows=sum(part.rows for part in parts),
        missing=sum(part.missing for part in parts),
        missing_words=frozenset[str]().union(*(part.missing_words for part in parts)),
        misfits={mark: misfits(mark) for mark in ".,"},
        ambiguous=_earliest(part.ambiguous for part in parts),
        varied=any(part.varied for part in parts),
        whole=all(part.whole for part in parts),
        unique=parts[0].unique,
        counter=parts[0].counter,
        padded=parts[0].padded,
        words=words,
        n_different_words=by_chunk if words is None else len(words),
        date_orders=frozenset(ORDERS).intersection(*(part.date_orders for part in parts)),
        time_span=any(part.time_span for part in parts),
    )
