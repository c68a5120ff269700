"""The statistics of cells, and how those of separate rows are merged."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fairopt.data.factor import compress
from fairopt.data.labels import check_group_count
from fairopt.data.schema import Alignment, Schema
from fairopt.data.sizes import check_factor_size
from fairopt.data.threads import blas_for
from fairopt.data.types import Array, Key
from fairopt.errors import InputError


@dataclass(frozen=True, eq=False)
class CellMean:
    """The size of a cell, and its mean `shift + delta` over the columns [X, Y].

    `shift` consists of values from the data, so subtracting it is exact where it matters: in a
    constant column, and in one with a large offset.
    """

    count: int
    weight: float
    #: The least weight of a row.
    lightest: float
    shift: Array
    delta: Array


@dataclass(frozen=True, eq=False)
class Cell(CellMean):
    """A cell with its factor. A column that is constant in the cell is exactly zero there."""

    factor: Array


@dataclass(frozen=True, eq=False)
class Summary:
    """The cells of some rows. `weightless` are labels seen on rows of weight zero alone."""

    schema: Schema
    cells: dict[Key, Cell]
    weightless: frozenset[Key] = frozenset()

    def aligned(self, alignment: Alignment) -> Summary:
        """The cells with their columns and labels reordered."""
        order = alignment.columns
        cells = {
            alignment.key(key): replace(
                cell, shift=cell.shift[order], delta=cell.delta[order], factor=cell.factor[:, order]
            )
            for key, cell in self.cells.items()
        }
        return Summary(alignment.schema, cells)


def merge_summaries(summaries: Sequence[Summary]) -> Summary:
    """The summary of all the rows behind several summaries."""
    schema = summaries[0].schema
    for other in summaries[1:]:
        _check_same(schema, other.schema)
    with blas_for(schema.n_features):
        cells = merge_by_key(part for summary in summaries for part in summary.cells.items())
    check_group_count(len(cells))
    check_factor_size(sum(cell.factor.size for cell in cells.values()))
    weightless = frozenset().union(*(summary.weightless for summary in summaries))
    return Summary(schema, cells, weightless - cells.keys())


def _check_same(first: Schema, other: Schema) -> None:
    """Refuse to merge statistics whose columns mean different things."""
    for what, ours, theirs in (
        ("number of columns", first.n_features, other.n_features),
        ("column names", first.feature_names, other.feature_names),
        ("shape of a row of y", first.target_shape, other.target_shape),
        ("label columns", first.label_names, other.label_names),
        ("being sparse", first.sparse, other.sparse),
    ):
        if ours != theirs:
            raise InputError(f"The batches differ in their {what}: {ours} and {theirs}.")


def merge_by_key(parts: Iterable[tuple[Key, Cell]]) -> dict[Key, Cell]:
    """One cell for each key, from parts that hold separate rows."""
    by_key: dict[Key, list[Cell]] = {}
    for key, cell in parts:
        by_key.setdefault(key, []).append(cell)
    return {key: _merge_cells(cells) for key, cells in by_key.items()}


def _merge_cells(cells: Sequence[Cell]) -> Cell:
    """The scatter of a union is the parts' scatters plus the scatter of their means."""
    if len(cells) == 1:
        return cells[0]
    weights = np.array([cell.weight for cell in cells])
    shift = cells[int(weights.argmax())].shift
    means = np.array([(cell.shift - shift) + cell.delta for cell in cells])
    delta = weights @ means / weights.sum()
    between = np.sqrt(weights)[:, None] * (means - delta)
    return Cell(
        count=sum(cell.count for cell in cells),
        weight=float(weights.sum()),
        lightest=min(cell.lightest for cell in cells),
        shift=shift,
        delta=delta,
        factor=compress(np.vstack([*(cell.factor for cell in cells), between])),
    )
