"""How one column becomes features: a number, or an indicator for each of its levels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fairopt.data.sizes import check_size
from fairopt.data.types import Array, Matrix
from fairopt.encoding.parsers import Parser, find_levels
from fairopt.tables.cells import Cells, spellings
from fairopt.tables.dates import DateOrder

MISSING_LEVEL = "(missing)"
UNSEEN, GAP = -1, -2  # codes of cells that have no level
MAX_AVERAGED = 200_000_000  # entries of the rows that hold every level's share: about 3 GB


class Feature(NamedTuple):
    """One indicator for each of `levels`, or else the number ``(cell - center) / scale``.

    Attributes
    ----------
    timestamp : the cell is a date, and its number is the days since 1970.
    date_order : how the training table wrote dates such as 01/02/2024.
    time_span : the training table stored the column as periods or durations.
    median : what a missing number is read as, if the model imputes.
    flagged : the number is followed by an indicator of its being missing.
    shares : each level's share of the training rows. A model from version 0.1.0 has none.
    """

    column: str
    levels: tuple[str, ...] | None = None
    center: float = 0.0
    scale: float = 1.0
    timestamp: bool = False
    date_order: DateOrder = None
    time_span: bool = False
    median: float | None = None
    flagged: bool = False
    shares: tuple[float, ...] | None = None

    @property
    def names(self) -> list[str]:
        """The names of the matrix columns that this column becomes."""
        if self.levels is not None:
            return [f"{self.column}={level}" for level in self.levels]
        return [self.column, f"{self.column}={MISSING_LEVEL}"][: self.width]

    @property
    def width(self) -> int:
        """The number of `names`."""
        return 1 + self.flagged if self.levels is None else len(self.levels)

    def filled(self, values: Array) -> Array:
        """Numbers with the median in their gaps, if there is a median."""
        return values if self.median is None else np.where(np.isnan(values), self.median, values)

    def from_numbers(self, values: Array) -> Array:
        """The features, (rows, width), of a numeric column."""
        scaled = (self.filled(values) - self.center) / self.scale
        return np.column_stack([scaled, np.isnan(values)]) if self.flagged else scaled[:, None]

    def codes(self, cells: Cells, parser: Parser) -> Array:
        """Each cell's position among the levels, or else UNSEEN or GAP."""
        levels = self.levels or ()
        written, indices = spellings(cells)
        is_gap = np.array([*map(parser.is_gap, written)], bool)
        present = [cell for cell, gap in zip(written, is_gap, strict=True) if not gap]
        codes = np.full(
            len(written), levels.index(MISSING_LEVEL) if MISSING_LEVEL in levels else GAP
        )
        codes[~is_gap] = find_levels(present, levels, parser.date_order)
        return codes[indices]

    def from_codes(self, codes: Array) -> Matrix:
        """Sparse indicators, (rows, width). A row with no level holds every level's share.

        A linear model then gives that row the mean effect of the levels over the training rows.
        All zeros would not do: with an intercept, the effects are known only up to a constant.
        """
        known = codes >= 0
        row_starts = np.append(0, np.cumsum(known))
        shape = (len(codes), self.width)
        indicators = sparse.csr_array((np.ones(row_starts[-1]), codes[known], row_starts), shape)
        if known.all():
            return indicators
        check_size(
            f"numbers for the rows with a new category in {self.column!r}",
            int((~known).sum()) * self.width,
            MAX_AVERAGED,
            "Give fewer rows at a time.",
        )
        shares = np.array([self.shares or [1 / self.width] * self.width])
        return indicators + sparse.csr_array(~known[:, None] * 1.0) @ sparse.csr_array(shares)
