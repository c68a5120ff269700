"""The kinds of feature. Each fits itself to one column, transforms cells, and saves itself."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from fairopt.arguments import check_size
from fairopt.data.labels import reading_order
from fairopt.data.plain import read_number
from fairopt.data.types import Array, Matrix
from fairopt.encoding.parsers import Parser, find_levels
from fairopt.errors import Option, OptionError, listing
from fairopt.tables.cells import Cells, Chunk, is_number, select, spellings
from fairopt.tables.dates import ORDERS, SECONDS_A_DAY, DateOrder, date_text
from fairopt.tables.numbers import read_numbers

MISSING_LEVEL = "(missing)"
UNSEEN, MISSING = -1, -2  # codes of cells that have no level
MAX_AVERAGED = 200_000_000  # entries of the rows that hold every level's share: about 3 GB
SHOWN_DIGITS = 6  # significant digits of a number in words


class Training(NamedTuple):
    """What the passes over a training table found of one column, in the rows that are kept."""

    parser: Parser
    written: Mapping[str, float]  # each spelling's total weight, unless the column is numeric
    has_missing: bool
    median: float | None  # None unless missing values are imputed
    center: float = 0.0
    scale: float = 1.0


class Feature(ABC):
    """How one column of a table becomes `width` columns of the matrix.

    Attributes
    ----------
    column : the column's name in the table.
    levels : the categories, or None for a number.
    center, scale : what is subtracted from a number, and what it is then divided by.
    median : what a missing number is read as, if the model imputes.
    flagged : a number is followed by an indicator of its being missing.
    timestamp : the cell is a date, and its number is the days since 1970.
    date_order : how the training table wrote dates such as 01/02/2024.
    time_span : the training table stored the column as periods or durations.
    """

    column: str
    levels: tuple[str, ...] | None = None
    center: float = 0.0
    scale: float = 1.0
    median: float | None = None
    flagged: bool = False
    timestamp: bool = False
    date_order: DateOrder = None
    time_span: bool = False

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The names of the matrix's columns that this column becomes."""

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of `names`."""

    @classmethod
    @abstractmethod
    def fit(cls, column: str, training: Training) -> Self:
        """The feature for a column of the training table."""

    @abstractmethod
    def parser(self) -> Parser:
        """How to read the column, before a new table has shown its own spelling."""

    @abstractmethod
    def transform(self, chunk: Chunk, parser: Parser, keep: Array, unseen: str) -> Matrix:
        """The features, (rows, width), of the rows in a mask."""

    @abstractmethod
    def recognises(self, cells: Cells) -> bool:
        """Whether `parser` reads these cells as it is, with no need to infer their spelling."""

    def averaged(self, cells: Cells, parser: Parser) -> dict[str, int]:
        """The cells that get the average of the levels, with counts. "" is a missing one."""
        return {}

    @classmethod
    @abstractmethod
    def from_json(cls, item: Mapping[str, Any]) -> Self:
        """The feature that `to_json` wrote. Damage raises KeyError, TypeError or ValueError."""

    @abstractmethod
    def to_json(self) -> dict[str, Any]:
        """The attributes as plain values."""


@dataclass(frozen=True)
class Number(Feature):
    """The number ``(cell - center) / scale``, and perhaps an indicator of its being missing."""

    column: str
    center: float = 0.0
    scale: float = 1.0
    median: float | None = None
    flagged: bool = False
    date_order: DateOrder = None
    time_span: bool = False

    @property
    def names(self) -> list[str]:
        return [self.column, f"{self.column}={MISSING_LEVEL}"][: self.width]

    @property
    def width(self) -> int:
        return 1 + self.flagged

    @classmethod
    def fit(cls, column: str, training: Training) -> Self:
        return cls(
            column,
            center=training.center,
            scale=training.scale,
            median=training.median,
            flagged=training.has_missing and training.median is not None,
            date_order=training.parser.date_order,
            time_span=training.parser.time_span,
        )

    def parser(self) -> Parser:
        return Parser("number", date_order=self.date_order)

    def transform(self, chunk: Chunk, parser: Parser, keep: Array, unseen: str) -> Array:
        values = kept(parser.numbers(chunk.columns[self.column]), keep)
        scaled = filled(values, self.median)
        if (self.center, self.scale) != (0, 1):
            scaled = (scaled - self.center) / self.scale
        return np.column_stack([scaled, np.isnan(values)]) if self.flagged else scaled[:, None]

    def recognises(self, cells: Cells) -> bool:
        return not self.timestamp and is_number(cells) and not read_numbers(cells).bad.any()

    def unscaled(self, encoded: Array | float) -> Array:
        """Values of the matrix's column, such as a grid or a threshold, in the table's units."""
        return np.asarray(encoded) * self.scale + self.center

    def text(self, encoded: float) -> str:
        """One value of the matrix's column, as a person would write it in the table."""
        value = float(self.unscaled(encoded))
        return np.format_float_positional(value, SHOWN_DIGITS, fractional=False, trim="-")

    @classmethod
    def from_json(cls, item: Mapping[str, Any]) -> Self:
        if read_number(item["scale"]) <= 0:
            raise ValueError("a scale must be positive")
        median = item.get("median")
        return cls(
            center=read_number(item["center"]),
            scale=read_number(item["scale"]),
            median=None if median is None else read_number(median),
            flagged=bool(item.get("flagged")),
            **_column_fields(item),
        )

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"levels": None, "timestamp": self.timestamp}


class Timestamp(Number):
    """A date or a time as a `Number`: the days since 1970, in UTC."""

    timestamp = True

    def parser(self) -> Parser:
        return Parser("timestamp", date_order=self.date_order)

    def unscaled(self, encoded: Array | float) -> Array:
        """Values of the matrix's column as datetime64, to the second."""
        seconds = np.round(super().unscaled(encoded) * SECONDS_A_DAY)
        return np.asarray(seconds).astype("datetime64[s]")

    def text(self, encoded: float) -> str:
        return date_text(self.unscaled(encoded).item())


@dataclass(frozen=True)
class Category(Feature):
    """An indicator for each of the `levels`.

    `shares` are the levels' shares of the training rows. A model from version 0.1.0 has none.
    """

    column: str
    levels: tuple[str, ...] = ()
    shares: tuple[float, ...] | None = None
    date_order: DateOrder = None
    time_span: bool = False

    @property
    def names(self) -> list[str]:
        return [f"{self.column}={level}" for level in self.levels]

    @property
    def width(self) -> int:
        return len(self.levels)

    @classmethod
    def fit(cls, column: str, training: Training) -> Self:
        parser = training.parser
        weights: Counter[str] = Counter()
        for cell, weight in training.written.items():
            weights.update({parser.level(cell) or MISSING_LEVEL: weight})
        found = sorted(weights.keys() - {MISSING_LEVEL})
        levels = [found[position] for position in reading_order(found)]
        if MISSING_LEVEL in weights:
            levels.append(MISSING_LEVEL)
        total = weights.total() or 1.0
        shares = tuple(weights[level] / total for level in levels)
        return cls(column, tuple(levels), shares, parser.date_order, parser.time_span)

    def parser(self) -> Parser:
        return Parser("text", date_order=self.date_order)

    def transform(self, chunk: Chunk, parser: Parser, keep: Array, unseen: str) -> Matrix:
        """Sparse indicators. A row with no level holds every level's share.

        A linear model then gives that row the mean effect of the levels over the training rows.
        All zeros would not do: with an intercept, the effects are known only up to a constant.
        """
        codes = self._codes(chunk.columns[self.column], parser)
        if unseen == "error" and (new := keep & (codes == UNSEEN)).any():
            raise OptionError(
                f"{chunk.first(self.column, new)}, a category that the model has not seen. It "
                f"knows {listing(self.levels, 10)}. To give it their average effect, set ",
                Option("unseen", "average"),
                ".",
            )
        codes = kept(codes, keep)
        known = codes >= 0
        row_starts = np.arange(len(codes) + 1, dtype=np.int32)
        entries = (np.asarray(known, float), np.maximum(codes, 0), row_starts)
        indicators = sparse.csr_array(entries, shape=(len(codes), self.width))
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

    def recognises(self, cells: Cells) -> bool:
        return set(spellings(cells)[0]).issubset(self.levels)

    def averaged(self, cells: Cells, parser: Parser) -> dict[str, int]:
        levels, positions = parser.levels(select(cells, self._codes(cells, parser) < 0))
        return dict(zip(levels, np.bincount(positions).tolist(), strict=True))

    @classmethod
    def from_json(cls, item: Mapping[str, Any]) -> Self:
        levels, shares = tuple(map(str, item["levels"])), item.get("shares")
        if not levels or (shares is not None and len(shares) != len(levels)):
            raise ValueError("a column needs levels, and a share for each")
        shares = None if shares is None else tuple(map(read_number, shares))
        if shares is not None and not math.isclose(math.fsum(shares), 1):
            raise ValueError("the shares of a column's levels must sum to one")
        return cls(levels=levels, shares=shares, **_column_fields(item))

    def to_json(self) -> dict[str, Any]:
        lists = {"levels": [*self.levels], "shares": self.shares and [*self.shares]}
        return asdict(self) | lists | {"center": self.center, "scale": self.scale}

    def _codes(self, cells: Cells, parser: Parser) -> Array:
        """Each cell's position among the levels, or else UNSEEN or MISSING."""
        written, indices = spellings(cells)
        is_missing = np.array([*map(parser.is_missing, written)], bool)
        present = [cell for cell in written if not parser.is_missing(cell)]
        missing_code = self.levels.index(MISSING_LEVEL) if MISSING_LEVEL in self.levels else MISSING
        codes = np.full(len(written), missing_code, np.int32)
        codes[~is_missing] = find_levels(present, self.levels, parser.date_order)
        return codes.take(indices)


def fit_feature(column: str, training: Training) -> Feature:
    """The kind of feature that a column's parser calls for."""
    kinds: dict[str, type[Feature]] = {"number": Number, "timestamp": Timestamp}
    return kinds.get(training.parser.kind, Category).fit(column, training)


def load_feature(item: Mapping[str, Any]) -> Feature:
    """The feature of any kind that `to_json` wrote."""
    if item["levels"] is not None:
        return Category.from_json(item)
    return (Timestamp if item.get("timestamp") else Number).from_json(item)


class PickledFeature:
    """Releases up to 0.2.0 pickled one tuple for every kind. Unpickling gives the right kind."""

    FIELDS = (
        *("column", "levels", "center", "scale"),
        *("timestamp", "date_order", "time_span", "median", "flagged", "shares"),
    )

    def __new__(cls, *values: Any) -> Any:
        return load_feature(dict(zip(cls.FIELDS, values, strict=False)))


def kept(values: Array, keep: Array) -> Array:
    """The values in a mask, with no copy if that is all of them."""
    return values if keep.all() else values[keep]


def filled(values: Array, median: float | None) -> Array:
    """Numbers with the median in place of NaN, if there is a median."""
    return values if median is None else np.where(np.isnan(values), median, values)


def _column_fields(item: Mapping[str, Any]) -> dict[str, Any]:
    order, time_span = item.get("date_order"), bool(item.get("time_span"))
    if order not in ORDERS:
        raise ValueError(f"{order!r} is no order of day and month")
    return {"column": str(item["column"]), "date_order": order, "time_span": time_span}
