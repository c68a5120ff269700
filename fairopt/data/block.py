"""A run of rows in memory, checked and indexed by cell, and the schema of its columns."""

from __future__ import annotations

import math
import zlib
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from fairopt.arguments import MAX_COLUMNS, check_size
from fairopt.data.arrays import as_numbers, find_non_finite, to_dense
from fairopt.data.frames import column_names, name_order, target_names
from fairopt.data.labels import encode_cells, label_columns
from fairopt.data.types import Array, Key, Label, Matrix
from fairopt.errors import InputError, warn


@dataclass(frozen=True)
class Schema:
    """What all blocks of one data set have in common."""

    n_features: int
    #: None without y, () for a vector, (m,) for m columns.
    target_shape: tuple[int, ...] | None
    feature_names: tuple[str, ...] | None
    #: Each label column's name, or its position if it has none.
    label_names: tuple[Hashable, ...]
    sparse: bool
    target_names: tuple[str, ...] | None = None
    #: Whether group labels were given. None in a pickle that does not record it.
    labelled: bool | None = None
    #: The two classes, if the groups are split by class. Each key then ends with one of them.
    split_classes: tuple[Label, Label] | None = None


@dataclass(frozen=True, eq=False)
class Alignment:
    """How to put one data set's features, targets and label columns in the order of another's."""

    #: The schema after reordering.
    schema: Schema
    features: list[int] | slice
    targets: list[int] | slice
    labels: list[int] | slice

    @classmethod
    def of(cls, given: Schema, wanted: Schema, what: str) -> Alignment:
        """Match by name, or refuse. `what` names the given data in an error."""
        if {given.labelled, wanted.labelled} == {True, False}:
            raise InputError(f"{what}: give group labels for all of the data, or for none of it.")
        features = name_order(given.feature_names, wanted.feature_names, f"{what}'s column names")
        for quantity, found, expected in (
            ("number of columns", given.n_features, wanted.n_features),
            ("shape of a row of y", given.target_shape, wanted.target_shape),
            ("number of label columns", len(given.label_names), len(wanted.label_names)),
        ):
            if found != expected:
                raise InputError(f"{what} differs in the {quantity}: {found}, not {expected}.")
        return cls(
            replace(wanted, sparse=given.sparse, split_classes=given.split_classes),
            features,
            _target_order(given.target_names, wanted.target_names, what),
            _label_order(given.label_names, wanted.label_names, what),
        )

    @property
    def columns(self) -> Array:
        """The order of the columns of [X, Y]."""
        d, shape = self.schema.n_features, self.schema.target_shape
        n_targets = 0 if shape is None else math.prod(shape)
        return np.append(np.arange(d)[self.features], d + np.arange(n_targets)[self.targets])

    def key(self, key: Key) -> Key:
        """A cell's key with its labels reordered. A class stays last."""
        if isinstance(self.labels, slice):
            return key
        return (*(key[position] for position in self.labels), *key[len(self.labels) :])


def _target_order(
    given: tuple[str, ...] | None, wanted: tuple[str, ...] | None, what: str
) -> list[int] | slice:
    """A single target cannot be out of order, so another name for it draws only a warning."""
    if given and wanted and len(wanted) == 1 and given != wanted:
        warn(f"{what}'s target is named {given[0]!r}, and is taken for {wanted[0]!r}.")
        return slice(None)
    return name_order(given, wanted, f"{what}'s target columns")


def _label_order(
    given: tuple[Hashable, ...], wanted: tuple[Hashable, ...], what: str
) -> list[int] | slice:
    """Label columns without names go by position."""
    positions = tuple(range(len(wanted)))
    if positions in (given, wanted) and set(given) != set(wanted):  # one side has no names
        return slice(None)
    return name_order(given, wanted, f"{what}'s label columns")


@dataclass(frozen=True, eq=False)
class Block:
    """The user's arrays, not copied, and the rows of each cell.

    Attributes
    ----------
    schema : Schema
        What the columns are.
    X : ndarray or csr_array of shape (rows, features)
        Real numbers of any type, in any memory order.
    Y : ndarray of shape (rows, targets)
        It has no columns if there is no target.
    weights : ndarray of shape (rows,), or None
        The sample weights.
    cells : dict of ndarray
        For each combination of labels, its rows of positive weight.
    first_row : int
        The number of rows in earlier blocks, for errors that name a row.
    """

    schema: Schema
    X: Matrix
    Y: Array
    weights: Array | None
    cells: dict[Key, Array]
    first_row: int = 0

    @classmethod
    def of(cls, X: Any, y: Any, groups: Any, sample_weight: Any, first_row: int = 0) -> Block:
        """Check the shapes and types of a user's arguments, and index the rows by cell."""
        names = column_names(X)
        matrix = as_numbers(X, "X")
        if matrix.ndim != 2:
            raise InputError(
                f"X must have rows and columns; got shape {matrix.shape}. "
                "For one feature, pass X.reshape(-1, 1)."
            )
        n_rows, width = matrix.shape
        check_size("columns", width, MAX_COLUMNS, "Remove or hash some features.")
        Y, target_shape = _targets(y, n_rows)
        weights = _weights(sample_weight, n_rows, first_row)
        columns = label_columns(groups, n_rows)
        cells = _index_cells(*encode_cells(columns, first_row), weights)
        schema = Schema(
            n_features=width,
            target_shape=target_shape,
            feature_names=names,
            label_names=tuple(columns),
            sparse=sparse.issparse(matrix),
            target_names=target_names(y),
            labelled=groups is not None,
        )
        return cls(schema, matrix, Y, weights, cells, first_row)

    @property
    def width(self) -> int:
        """The number of columns of [X, Y]."""
        return int(self.X.shape[1] + self.Y.shape[1])

    @property
    def row_size(self) -> int:
        """The numbers stored for a typical row."""
        return int(self.X.size // max(1, self.X.shape[0]) + self.Y.shape[1] + 1)

    @property
    def used_rows(self) -> Array:
        """In order, the rows in some cell: not those of weight zero, or withheld by a fold."""
        return np.sort(np.concatenate([np.zeros(0, int), *self.cells.values()]))

    def rng(self, seed: int, row: Array) -> np.random.Generator:
        """A generator that is this block's own, and the same at every pass.

        A Dask block does not know its place, so one `row` of it tells it from the other blocks.
        """
        fingerprint = zlib.crc32(self.dense(row).tobytes())
        return np.random.default_rng([seed, self.first_row, fingerprint])

    def only(self, keep: Array) -> Block:
        """The same arrays, with the rows outside a mask in no cell."""
        cells = {key: rows[keep[rows]] for key, rows in self.cells.items()}
        return replace(self, cells={key: rows for key, rows in cells.items() if len(rows)})

    def with_features(self, X: Matrix) -> Block:
        """The same rows and cells with other features, which have no names."""
        schema = replace(
            self.schema, n_features=X.shape[1], feature_names=None, sparse=sparse.issparse(X)
        )
        return replace(self, schema=schema, X=X)

    def aligned(self, alignment: Alignment) -> Block:
        """The columns and labels reordered. Only arrays whose order changes are copied."""
        features = alignment.features
        return replace(
            self,
            schema=alignment.schema,
            X=self.X if isinstance(features, slice) else self.X[:, features],
            Y=self.Y[:, alignment.targets],
            cells={alignment.key(key): rows for key, rows in self.cells.items()},
        )

    def split_by_class(self, classes: tuple[Label, Label]) -> Block:
        """The same arrays, with each cell divided into its rows with y = 0 and with y = 1."""
        cells = {}
        for key, rows in self.cells.items():
            y = self.Y[rows, 0]
            is_neither = (y != 0) & (y != 1)
            if is_neither.any():
                raise InputError(
                    f"To split groups by class, y must be 0 or 1; "
                    f"row {self.first_row + rows[is_neither][0]} has {y[is_neither][0]:g}."
                )
            for code, name in enumerate(classes):
                if len(members := rows[y == code]):
                    cells[*key, name] = members
        return replace(self, schema=replace(self.schema, split_classes=classes), cells=cells)

    def weights_of(self, rows: Array) -> Array:
        """The sample weights of some rows, which are 1 if none were given."""
        return np.ones(len(rows)) if self.weights is None else self.weights[rows]

    def sorted_rows(self, index: Mapping[Key, int]) -> tuple[Array, Array]:
        """The rows of the cells in `index`, in its order, and each row's cell number."""
        keys = sorted(self.cells.keys() & index.keys(), key=index.__getitem__)
        lists = [self.cells[key] for key in keys]
        numbers = np.array([index[key] for key in keys], int)
        owners = np.repeat(numbers, [len(rows) for rows in lists])
        return np.concatenate([np.zeros(0, int), *lists]), owners

    def take(self, rows: Array | slice, origin: Array) -> tuple[Matrix, Array]:
        """Float64 copies of some rows of X and of Y, less `origin`."""
        d = self.X.shape[1]
        Y = self.Y[rows] - origin[d:]
        if self.schema.sparse:
            # The origin is a median, so it is zero except in columns that are mostly filled.
            X = self.X[rows].astype(np.float64)
            if origin[:d].any():
                ones = sparse.csr_array(np.ones((len(Y), 1)))
                X = X - ones @ sparse.csr_array(origin[None, :d])
            return X, Y
        if isinstance(rows, slice):
            return self.X[rows] - origin[:d], Y
        X = self.features(rows).astype(np.float64, copy=False)
        X -= origin[:d]
        return X, Y

    def features(self, rows: Array) -> Array:
        """A copy of some rows of a dense X."""
        # ndarray.take is the faster gather, but it would copy all of a strided array first.
        return self.X.take(rows, axis=0) if self.X.flags.c_contiguous else self.X[rows]

    def dense(self, rows: Array) -> Array:
        """A few rows of [X, Y] as one float64 array."""
        return np.hstack([to_dense(self.X[rows]), self.Y[rows]], dtype=np.float64)

    def non_finite_error(self) -> InputError:
        """The error for a block whose statistics are not finite."""
        return (
            find_non_finite(self.X, "X", self.schema.feature_names, self.first_row)
            or find_non_finite(self.Y, "y", self.schema.target_names, self.first_row)
            or InputError("The data are too large to square in float64. Rescale them.")
        )


def _targets(y: Any, n_rows: int) -> tuple[Array, tuple[int, ...] | None]:
    """The targets as a matrix, and the shape that a row of them was given in."""
    if y is None:
        return np.empty((n_rows, 0)), None
    Y = as_numbers(to_dense(y), "y")
    if Y.ndim not in (1, 2) or Y.shape[1:] == (0,):
        raise InputError(f"y must be a vector or a matrix with columns; got shape {Y.shape}.")
    if len(Y) != n_rows:
        raise InputError(f"y has {len(Y)} rows, but X has {n_rows}.")
    return (Y[:, None] if Y.ndim == 1 else Y), Y.shape[1:]


def _weights(sample_weight: Any, n_rows: int, first_row: int) -> Array | None:
    """The sample weights, checked."""
    if sample_weight is None:
        return None
    weights = np.asarray(as_numbers(sample_weight, "sample_weight"), np.float64)
    if weights.shape != (n_rows,):
        raise InputError(f"sample_weight has shape {weights.shape}, but there are {n_rows} rows.")
    bad = ~(np.isfinite(weights) & (weights >= 0))
    if bad.any():
        row = int(bad.argmax())
        raise InputError(
            f"sample_weight must be finite and not negative; row {first_row + row} "
            f"has {weights[row]}."
        )
    return weights


def _index_cells(keys: list[Key], codes: Array, weights: Array | None) -> dict[Key, Array]:
    """Each key's rows, in their original order. Rows of weight zero belong to no cell."""
    if weights is not None:
        codes = np.where(weights > 0, codes, len(keys))
    # NumPy sorts 8- and 16-bit integers by radix, in linear time.
    short_codes = codes.astype(np.min_scalar_type(len(keys)))
    order = np.argsort(short_codes, kind="stable")
    counts = np.bincount(codes, minlength=len(keys))
    ends = np.cumsum(counts[: len(keys)])
    return dict(zip(keys, np.split(order, ends), strict=False))
