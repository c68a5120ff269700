"""How the cells of one column are read: as numbers, or as levels."""

from __future__ import annotations

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from fairopt.data.types import Array
from fairopt.encoding.categories import date_level, level_of
from fairopt.tables.cells import Cells, spellings, tidy
from fairopt.tables.dates import DateOrder, read_days
from fairopt.tables.numbers import missing_numbers, read_numbers

#: A "timestamp" is read as one number, the days since 1970. A "date" is a level, as "text" is.
Kind: TypeAlias = Literal["number", "timestamp", "date", "text"]


class Parser(NamedTuple):
    """A column's kind, and how it is written in one table.

    Among levels, an empty cell is a gap, and so are the `missing_words`. Among numbers, every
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
        """The cells of a numeric column, with NaN at a gap."""
        if self.kind == "timestamp":
            return read_days(cells, self.date_order).values
        return read_numbers(cells, self.decimal).values

    def is_gap(self, cell: str) -> bool:
        """Whether one cell of a column of levels is missing."""
        text = tidy(cell)
        return not text or text in self.missing_words

    def level(self, cell: str) -> str:
        """One cell as a category, or "" if it is a gap."""
        if self.is_gap(cell):
            return ""
        if self.kind in ("timestamp", "date"):
            return date_level(cell, self.date_order)
        return level_of(cell)

    def levels(self, cells: Cells) -> tuple[list[str], Array]:
        """The different levels of some cells, and each cell's position among them."""
        written, indices = spellings(cells)
        positions: dict[str, int] = {}
        merged = [positions.setdefault(self.level(cell), len(positions)) for cell in written]
        return [*positions], np.array(merged, int)[indices]

    def gaps(self, cells: Cells) -> Array:
        """Which cells are missing."""
        if self.is_numeric:
            return missing_numbers(cells)
        written, indices = spellings(cells)
        return np.array([*map(self.is_gap, written)], bool)[indices]
