"""The data as plain arrays, in the order of a solution's features and groups."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fairopt.data.block import Block
from fairopt.data.frames import name_order
from fairopt.data.grouped import GroupedData
from fairopt.data.labels import label_text
from fairopt.data.types import Array, Key, Label, Matrix
from fairopt.errors import InputError, listing
from fairopt.verification.result import CannotCheck

MAX_NUMBERS = 250_000_000  # in one dense array: 2 GB
BLOCK_NUMBERS = 2_000_000  # in a temporary array that is made for some rows at a time


class OtherData(Exception):
    """The data's columns or groups are not the solution's. The message says how."""


class TrainingRows(NamedTuple):
    """The rows of positive weight. `groups` holds each group's row numbers, and may overlap."""

    X: Matrix
    Y: Array  # (rows, targets)
    weights: Array
    groups: list[Array]


@dataclass(frozen=True, eq=False)
class LazyMatrix:
    """The matrix `expand(source)`, which is too large to hold, and is made some rows at a time.

    A slice of its rows is an array. An array of row numbers gives another `LazyMatrix`.
    """

    source: Matrix
    expand: Callable[[Matrix], Array]
    n_columns: int
    _last_product: list[Array] = field(default_factory=list, init=False)  # its factor, and itself

    @property
    def shape(self) -> tuple[int, int]:
        """As an array's."""
        return self.source.shape[0], self.n_columns

    def __getitem__(self, rows: Array | slice) -> Any:
        source = self.source[rows]
        return self.expand(source) if isinstance(rows, slice) else replace(self, source=source)

    def __matmul__(self, other: Array) -> Array:
        if not (self._last_product and np.array_equal(self._last_product[0], other)):
            product = np.concatenate([self[rows] @ other for rows in row_blocks(self)])
            self._last_product[:] = other.copy(), product
        return self._last_product[1].copy()

    @cached_property
    def peaks(self) -> Array:
        """The largest size of an entry in each column."""
        return np.max([abs(self[rows]).max(axis=0) for rows in row_blocks(self)], axis=0)


def rows_for(solution: Any, data: GroupedData, n_features: int) -> TrainingRows:
    """Bring all rows into memory. Features and groups are matched by name."""
    try:
        features = name_order(data.feature_names, solution.feature_names, "its columns")
    except InputError as error:
        raise OtherData(str(error).rstrip(".")) from None
    if data.n_features != n_features:
        raise OtherData(f"there are {data.n_features} features, and the model has {n_features}")
    order = _group_order(data.labels, [*solution.group_losses])
    if data.rows.why_not_local and not data.schema.sparse:
        check_size(data.n_rows, n_features)

    parts = data.rows.fold(partial(_rows_of_block, data.moments.index), _chained)
    X, Y, weights, cells = zip(*parts, strict=True)
    stacked = sparse.vstack(X, "csr") if any(map(sparse.issparse, X)) else np.vstack(X)
    members = sparse.csr_array(data.membership[order][:, np.concatenate(cells)]).sorted_indices()
    groups = np.split(members.indices, members.indptr[1:-1])
    if not isinstance(features, slice) and np.array_equal(features, np.arange(n_features)):
        features = slice(None)  # which spares a copy
    return TrainingRows(stacked[:, features], np.vstack(Y), np.concatenate(weights), groups)


def dense(X: Matrix) -> Array:
    """A matrix as a dense array, if memory allows."""
    if isinstance(X, np.ndarray):
        return X
    check_size(*X.shape)
    return X.toarray() if sparse.issparse(X) else X[:]


def column_sums(X: Matrix, by_row: Array) -> Array:
    """`X.T @ by_row`."""
    if not isinstance(X, LazyMatrix):
        return X.T @ by_row
    return np.sum([X[rows].T @ by_row[rows] for rows in row_blocks(X)], axis=0)


def row_blocks(X: Matrix, stays_sparse: bool = True) -> Iterator[slice]:
    """Runs of rows that are small as dense arrays, or all rows if they are and stay sparse."""
    n_rows, n_columns = X.shape
    size = n_rows if stays_sparse and sparse.issparse(X) else BLOCK_NUMBERS // (n_columns + 1) + 1
    return (slice(first, first + size) for first in range(0, n_rows, size))


def check_size(n_rows: int, n_columns: int, most: int = MAX_NUMBERS) -> None:
    """Give up where a dense array of this shape would be too large."""
    if n_rows * n_columns > most:
        raise CannotCheck(f"a table of {n_rows:,} by {n_columns:,} is too large for this check")


def _group_order(found: Sequence[Label], wanted: Sequence[Label]) -> list[int]:
    """Labels are compared as text if need be, because a file gives 1 as "1"."""
    if set(found) != set(wanted):
        found, wanted = [*map(label_text, found)], [*map(label_text, wanted)]
    position = {label: i for i, label in enumerate(found)}
    if absent := [label for label in wanted if label not in position]:
        raise OtherData(f"no row is in group {listing(absent)}; the groups are {listing(found)}")
    if len(found) > len(set(wanted)):
        raise OtherData(f"the model has no group {listing(sorted({*found} - {*wanted}, key=str))}")
    return [position[label] for label in wanted]


def _rows_of_block(cell_numbers: dict[Key, int], block: Block) -> list[tuple[Any, ...]]:
    cells = np.full(len(block.Y), -1)
    for key, rows in block.cells.items():
        if len(rows):  # a cell whose weights are all zero has none
            cells[rows] = cell_numbers[key]
    rows = np.flatnonzero(cells >= 0)
    X, Y = (each[rows].astype(float, copy=False) for each in (block.X, block.Y))
    return [(X, Y, block.weights_of(rows), cells[rows])]


def _chained(lists: Sequence[list[Any]]) -> list[Any]:
    return [*itertools.chain.from_iterable(lists)]
