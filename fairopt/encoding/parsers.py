"""How the cells of one column are read: as numbers, as levels or as bins.

Two spellings of one number, date or truth value are one level.
"""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from fairopt.data.types import Array
from fairopt.errors import InputError, listing, warn
from fairopt.tables.cells import Cells, find_column, folded, spellings, tidy
from fairopt.tables.dates import DateOrder, date_text, parse_date, read_days
from fairopt.tables.numbers import missing_numbers, read_as_written, read_numbers

WHOLE_WITH_ZEROS = re.compile(r"^(-?[0-9]+)[.,]00?$")  # three zeros could be thousands
PLAIN_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?(e[-+]?[0-9]+)?")
TIME_WITH_ZEROS = re.compile(r"^(\d\d:\d\d:\d\d)\.0+$")
MONTH_OR_QUARTER = re.compile(r"\d{4}(-\d\d|-?[Qq][1-4])")
FLOAT_DIGITS = 15  # significant digits that survive a trip through float64
EXACT_DIGITS = 17  # significant digits that tell any two float64 apart
MOST_WARNINGS = 5  # about the spellings in one column

#: A "timestamp" is read as one number, the days since 1970. A "date" is a level, as "text" is.
Kind: TypeAlias = Literal["number", "timestamp", "date", "text"]


def level_of(cell: str) -> str:
    """A cell as a category. One program writes 1.0 where another writes 1."""
    return WHOLE_WITH_ZEROS.sub(r"\1", tidy(cell))


def date_level(cell: str, order: DateOrder) -> str:
    """A date as a category, in ISO 8601. A month or a quarter keeps its spelling."""
    level = level_of(cell)
    moment = None if MONTH_OR_QUARTER.fullmatch(level) else parse_date(level, order)
    return level if moment is None else date_text(moment)


def _meaning(level: str, order: DateOrder, digits: int) -> object:
    """What two spellings of one number, date, time or truth value have in common."""
    lower = level.lower()
    if lower in ("true", "false"):
        return lower
    if PLAIN_NUMBER.fullmatch(lower):
        return f"{float(lower):.{digits}g}"
    return parse_date(level, order) or TIME_WITH_ZEROS.sub(r"\1", level)


def find_levels(written: Sequence[str], levels: Sequence[str], order: DateOrder) -> Array:
    """Each spelling's position among a model's levels, or -1. The same spelling comes first."""
    by_spelling = {tidy(level): position for position, level in enumerate(levels)}
    found = np.array([by_spelling.get(level_of(cell), -1) for cell in written], int)
    for digits in (EXACT_DIGITS, FLOAT_DIGITS):
        if (found >= 0).all():
            break
        # A long code must agree in every digit, which a float cannot tell.
        by_meaning = {
            _meaning(level, order, digits): position
            for level, position in by_spelling.items()
            if not (level.lstrip("-").isdigit() and len(level) > FLOAT_DIGITS)
        }
        for index in np.flatnonzero(found < 0).tolist():
            found[index] = by_meaning.get(_meaning(level_of(written[index]), order, digits), -1)
    return found


def warn_about_spellings(name: str, written: Iterable[str]) -> None:
    """Warn about cells of a column that were probably meant to be the same."""
    alike: dict[str, list[str]] = {}
    for cell in sorted(written):
        key = folded(level_of(cell)).replace(" ", "").removesuffix(".")
        alike.setdefault(key, []).append(cell)
    doubtful = [cells for key, cells in alike.items() if key and len(cells) > 1]
    for cells in doubtful[:MOST_WARNINGS]:
        levels = {*map(level_of, cells)}
        outcome = f"all read as {levels.pop()!r}" if len(levels) == 1 else "kept apart"
        has_point = len({tidy(cell).endswith(".") for cell in cells}) > 1
        how = "case, spaces or a final point" if has_point else "case or spaces"
        warn(f"In the column {name!r}, {listing(cells)} differ only in {how}. They are {outcome}.")


class Grouping(NamedTuple):
    """A label column. With `edges` it is a number, cut into bins that include their lower edge."""

    column: str
    edges: tuple[float, ...] = ()

    @classmethod
    def parse(cls, text: str, names: Sequence[str]) -> Grouping:
        """The grouping that "sex" or "age:40,60" states, among a table's columns."""
        column, colon, cuts = text.rpartition(":")
        if not colon or folded(text) in map(folded, names):
            return cls(find_column(text, names))
        try:
            edges = tuple(map(float, cuts.split(",")))
        except ValueError:
            edges = (math.nan,)
        if not all(a < b for a, b in itertools.pairwise((-math.inf, *edges, math.inf))):
            raise InputError(f"The bins in {text!r} must be rising numbers, as in 'age:40,60'.")
        return cls(find_column(column, names), edges)

    def __str__(self) -> str:
        cuts = ",".join(repr(edge).removesuffix(".0") for edge in self.edges)
        return f"{self.column}:{cuts}" if cuts else self.column

    def bins(self, values: Array) -> tuple[list[str], Array]:
        """The bins' names, then "" for NaN, and each value's position among them."""
        edges = [f"{edge:.12g}" for edge in self.edges]
        between = [f"{low} to <{high}" for low, high in itertools.pairwise(edges)]
        names = [f"<{edges[0]}", *between, f"{edges[-1]}+", ""]
        positions = np.searchsorted(self.edges, values, "right")
        return names, np.where(np.isnan(values), len(names) - 1, positions)


class Parser(NamedTuple):
    """A column's kind, and how it is written in one table.

    Among levels, an empty cell is missing, and so are the `missing_words`. Among numbers, every
    word for a missing value is. `time_span` says that the file stores periods or durations.
    """

    kind: Kind
    decimal: str = "."
    date_order: DateOrder = None
    missing_words: frozenset[str] = frozenset()
    time_span: bool = False

    @property
    def is_numeric(self) -> bool:
        """Whether the column is read as numbers."""
        return self.kind in ("number", "timestamp")

    def numbers(self, cells: Cells) -> Array:
        """The cells of a numeric column, with NaN where one is missing."""
        if self.kind == "timestamp":
            return read_days(cells, self.date_order).values
        return read_numbers(cells, self.decimal).values

    def as_written(self, cells: Cells) -> Array:
        """The `numbers`, for comparing with a bin's edge or a class."""
        return read_as_written(cells, self.decimal)

    def is_missing(self, cell: str) -> bool:
        """Whether one cell of a column of levels is missing."""
        text = tidy(cell)
        return not text or text in self.missing_words

    def level(self, cell: str) -> str:
        """One cell as a category, or "" if it is missing."""
        if self.is_missing(cell):
            return ""
        if self.kind in ("timestamp", "date"):
            return date_level(cell, self.date_order)
        return level_of(cell)

    def levels(self, cells: Cells) -> tuple[list[str], Array]:
        """The different levels of some cells, and each cell's position among them."""
        written, indices = spellings(cells)
        positions: dict[str, int] = {}
        merged = [positions.setdefault(self.level(cell), len(positions)) for cell in written]
        return [*positions], np.array(merged, int).take(indices)

    def missing_mask(self, cells: Cells) -> Array:
        """Which cells are missing."""
        if self.is_numeric:
            return missing_numbers(cells)
        written, indices = spellings(cells)
        return np.array([*map(self.is_missing, written)], bool).take(indices)
