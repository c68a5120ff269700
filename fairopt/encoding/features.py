"""How a table's columns become a matrix of features. It is saved with the model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse

from fairopt.data.block import to_dense
from fairopt.data.types import Array, Matrix
from fairopt.encoding.categories import level_of, spellings
from fairopt.encoding.survey import decimal_marks, survey
from fairopt.errors import InputError, listing
from fairopt.tables.cells import Chunk, blank, find_column, tidy
from fairopt.tables.conversion import from_arrow
from fairopt.tables.numbers import read_numbers


class Feature(NamedTuple):
    """One indicator for each of `levels`, or else the number `(cell - center) / scale`."""

    column: str
    levels: tuple[str, ...] | None = None
    center: float = 0.0
    scale: float = 1.0

    @property
    def names(self) -> list[str]:
        if self.levels is None:
            return [self.column]
        return [f"{self.column}={level}" for level in self.levels]


@dataclass(frozen=True)
class Encoding:
    features: tuple[Feature, ...]

    @property
    def names(self) -> list[str]:
        return [name for feature in self.features for name in feature.names]

    @property
    def numeric(self) -> list[str]:
        return [feature.column for feature in self.features if feature.levels is None]

    @property
    def is_sparse(self) -> bool:
        return len(self.names) > max(200, 10 * len(self.features))

    def matrix(self, chunk: Chunk, marks: Mapping[str, str]) -> Matrix:
        """The features of rows with no missing cell. Mostly indicators make a sparse matrix."""
        n, count, width = len(chunk.rows), len(self.features), len(self.names)
        values, places, first = np.ones((count, n)), np.zeros((count, n), np.int32), 0
        for j, feature in enumerate(self.features):
            cells = chunk.columns[feature.column]
            if feature.levels is None:
                numbers = read_numbers(cells, marks[feature.column]).values
                values[j], places[j] = (numbers - feature.center) / feature.scale, first
            else:
                places[j] = first + _codes(chunk, feature.column, feature.levels)
            first += len(feature.names)
        if width == count:
            return np.ascontiguousarray(values.T)
        matrix = sparse.csr_array(
            (values.T.ravel(), places.T.ravel(), count * np.arange(n + 1)), (n, width)
        )
        return matrix if self.is_sparse else matrix.toarray()

    def from_frame(self, frame: Any, /) -> Array:
        """The features of a data frame that has the table's columns."""
        by_name = {tidy(str(name)): name for name in frame.columns}
        columns = {}
        for feature in self.features:
            cells = list(frame[by_name[find_column(feature.column, [*by_name])]])
            try:
                columns[feature.column] = from_arrow(pa.array(cells, from_pandas=True))
            except pa.ArrowException:
                columns[feature.column] = pa.array(map(str, cells), pa.string())
        chunk = Chunk(columns, np.arange(len(frame)), "X")
        marks = decimal_marks(survey(self.numeric, chunk), None, ".")
        gaps(chunk, [*columns], marks, "")
        return to_dense(self.matrix(chunk, marks))


def _codes(chunk: Chunk, name: str, levels: tuple[str, ...]) -> Array:
    written, indices = spellings(chunk.columns[name])
    known = {tidy(level): code for code, level in enumerate(levels)}
    for level, code in [*known.items()]:
        if level.lower() in ("true", "false"):  # each program has its own spelling
            known = dict.fromkeys((level.lower(), level.upper(), level.title()), code) | known
    codes = np.array([known.get(level_of(cell), -1) for cell in written], int)[indices]
    if (codes < 0).any():
        raise InputError(
            f"{chunk.cell(name, int(codes.argmin()))}, a category that the model has not seen. "
            f"It knows {listing(levels, 10)}."
        )
    return codes


def gaps(chunk: Chunk, names: list[str], marks: Mapping[str, str], advice: str | None) -> Array:
    """The rows that miss a value. Given `advice`, any such row is an error that ends with it.

    Columns in `marks` are numbers. In the others only an empty cell is missing, and "NA" is a name.
    """
    lacking = np.zeros(len(chunk.rows), bool)
    for name in names:
        cells = chunk.columns[name]
        absent = (
            np.isnan(read_numbers(cells, marks[name]).values) if name in marks else blank(cells)
        )
        if advice is not None and absent.any():
            raise InputError(f"{chunk.first(name, absent).place} has a missing value.{advice}")
        lacking |= absent
    return lacking
