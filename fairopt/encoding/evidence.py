"""The first pass over a table: what each column's cells could be."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from fairopt.data.types import Array
from fairopt.encoding.roles import Columns
from fairopt.tables.cells import Cell, Cells, Chunk, as_text, is_number, stored_integers, tidy
from fairopt.tables.dates import ORDERS, DateOrder, date_orders
from fairopt.tables.messages import Message, Option, OptionError
from fairopt.tables.numbers import Numbers, read_numbers

SAMPLE_NUMBERS = 5000  # of a chunk's column, looked at to see how much its numbers vary
SAMPLE_CELLS = 32  # tried with a decimal comma, before the whole column is
MOST_WORDS = 200_000  # different words that are remembered of a column
FEW_VALUES = 20  # a column with more different numbers is no short list of codes
VARIED_SHARE = 0.1  # different numbers, as a share of the cells, that mark a measurement
COUNTER_RANGE = 1.2  # a row counter spans at most this many times its number of rows
FEWEST_IDS = 10  # fewer different values than this say nothing of what a column is
INFINITY = re.compile(r"[-+]?(inf|Inf|Infinity)")  # as Python, R and Java write it


class Misfits(NamedTuple):
    """The cells that are there, but are not numbers under one decimal mark."""

    total: int = 0
    first: Cell | None = None


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What is known of a column. A *word* is a cell that is neither a number nor a gap."""

    rows: int
    missing: int  # cells that are empty, or hold one of `missing_words`
    missing_words: frozenset[str]  # such as "NA"
    misfits: dict[str, Misfits]  # by decimal mark
    ambiguous: Cell | None  # a number under both marks, but not the same one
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
        """The cells that are no gaps."""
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
    def is_dates(self) -> bool:
        """Whether every cell that is there is a date."""
        return bool(self.date_orders) and self.n_words == self.present > 0


class TableEvidence(NamedTuple):
    """The evidence by column, the target's cells if few differ, and the reader's warnings."""

    columns: dict[str, Evidence]
    target_values: frozenset[str] | None
    notes: tuple[Message, ...]


def gather_evidence(columns: Columns, chunk: Chunk) -> TableEvidence:
    """Look at the columns in use."""
    for copy, first in columns.copies.items():
        _check_copy(chunk, copy, first)
    target = None if columns.target is None else _few_values(chunk.columns[columns.target])
    evidence = {name: _examine(chunk, name) for name in columns.used}
    return TableEvidence(evidence, target, chunk.notes)


def gather_unused(columns: Columns, chunk: Chunk) -> TableEvidence:
    """Look at the other columns."""
    others = chunk.columns.keys() - columns.used
    return TableEvidence({name: _examine(chunk, name) for name in others}, None, ())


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
    return as_text(pc.unique(cells)) if is_number(cells) else pc.unique(as_text(cells))


def _few_values(cells: Cells) -> frozenset[str] | None:
    if len(_different(cells[:SAMPLE_NUMBERS])) > FEW_VALUES:
        return None
    return frozenset(_different(cells).to_pylist())


def _examine(chunk: Chunk, name: str) -> Evidence:
    def misfits(bad: Array) -> Misfits:
        return Misfits(int(bad.sum()), chunk.first(name, bad)) if bad.any() else Misfits()

    cells = chunk.columns[name]
    point = read_numbers(cells)
    comma = _with_decimal_comma(cells, point)
    differ = np.abs(point.values[: len(comma.values)] - comma.values) > 0
    likelier = comma if comma.bad.sum() < point.bad.sum() else point

    sample = likelier.values[:SAMPLE_NUMBERS]
    numbers = np.unique(sample[~np.isnan(sample)])
    whole = not (numbers % 1).any()
    unique = whole and len(numbers) == len(sample) > 0
    dense = len(numbers) >= FEWEST_IDS and np.ptp(numbers) < COUNTER_RANGE * len(numbers)

    missing = point.missing
    n_missing = int(missing.sum())
    markers = _different(cells.filter(missing)).to_pylist() if n_missing > cells.null_count else []
    words = _different(cells.filter(likelier.bad)) if likelier.bad.any() else None
    return Evidence(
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


def _first_padded(cells: Cells) -> str | None:
    if is_number(cells):
        return None
    text = as_text(cells)
    padded = text.filter(pc.match_substring_regex(text, "^0[0-9]+$"))
    return padded[0].as_py() if len(padded) else None


def _with_decimal_comma(cells: Cells, point: Numbers) -> Numbers:
    """The cells under the other mark; just the first ones, if those already rule it out."""
    if is_number(cells):
        return point
    if not point.bad.any() and point.values.size > SAMPLE_CELLS:
        first = read_numbers(cells[:SAMPLE_CELLS], ",")
        if first.bad.any():
            return first
    has_mark = pc.any(pc.match_substring_regex(as_text(cells), "[^0-9A-Za-z -]")).as_py()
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


def _earliest(cells: Iterable[Cell | None]) -> Cell | None:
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
