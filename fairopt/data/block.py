"""A run of rows in memory, checked and indexed by cell."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from fairopt.data.frames import column_names as column_names, name_order, target_names
from fairopt.data.labels import encode_cells, label_columns
from fairopt.data.sizes import MAX_COLUMNS, check_size
from fairopt.data.threads import parallel_map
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

    def block(self, block: Block) -> Block:
        """A block reordered. Only arrays whose order changes are copied."""
        return replace(
            block,
            schema=self.schema,
            X=block.X if isinstance(self.features, slice) else block.X[:, self.features],
            Y=block.Y[:, self.targets],
            cells={self.key(key): rows for key, rows in block.cells.items()},
        )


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
    positions = tuple(range(len(wanted)))
    if positions in (given, wanted) and set(given) != set(wanted):  # one side has no names
        return slice(None)
    return name_order(given, wanted, f"{what}'s label columns")


@dataclass(frozen=True, eq=False)
class Block:
    """The user's arrays, not copied. `cells` maps each key to its rows of positive weight."""

    schema: Schema
    X: Matrix
    Y: Array  # (rows, targets); no columns without y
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
        return int(self.X.shape[1] + self.Y.shape[1])

    @property
    def row_size(self) -> int:
        """The numbers stored for a typical row."""
        return int(self.X.size // max(1, self.X.shape[0]) + self.Y.shape[1] + 1)

    def only(self, keep: Array) -> Block:
        """The same arrays, with the rows outside a mask in no cell."""
        cells = {key: rows[keep[rows]] for key, rows in self.cells.items()}
        return replace(self, cells={key: rows for key, rows in cells.items() if len(rows)})

    def split_by_class(self, classes: tuple[Label, Label]) -> Block:
        """The same arrays, with each cell divided into its rows with y = 0 and with y = 1."""
        cells = {}
        for key, rows in self.cells.items():
            y = self.Y[rows, 0]
            if (other := (y != 0) & (y != 1)).any():
                raise InputError(
                    f"To split groups by class, y must be 0 or 1; "
                    f"row {self.first_row + rows[other][0]} has {y[other][0]:g}."
                )
            for code, name in enumerate(classes):
                if len(members := rows[y == code]):
                    cells[*key, name] = members
        return replace(self, schema=replace(self.schema, split_classes=classes), cells=cells)

    def weights_of(self, rows: Array) -> Array:
        return np.ones(len(rows)) if self.weights is None else self.weights[rows]

    def sorted_rows(self, index: Mapping[Key, int]) -> tuple[Array, Array]:
        """The rows of the cells in `index`, in its order, and each row's cell number."""
        keys = sorted(self.cells.keys() & index.keys(), key=index.__getitem__)
        lists = [self.cells[key] for key in keys]
        owners = np.repeat(np.array([index[key] for key in keys], int), [len(r) for r in lists])
        return np.concatenate([np.zeros(0, int), *lists]), owners

    def residuals(self, origin: Array, coef: Array, level: float) -> Array:
        """y less its prediction, which is `level` above `origin` there."""
        step = max(2**17 // self.row_size, 256)

        def run(start: int) -> Array:
            X, Y = self.take(slice(start, start + step), origin)
            with np.errstate(invalid="ignore"):  # rows of weight zero may hold anything
                return Y[:, 0] - X @ coef - level

        return np.concatenate(parallel_map(run, range(0, len(self.Y), step)))

    def take(self, rows: Array | slice, origin: Array) -> tuple[Matrix, Array]:
        """Float64 copies of some rows of X and of Y, less `origin`."""
        d = self.X.shape[1]
        Y = self.Y[rows] - origin[d:]
        if self.schema.sparse:
            # The origin is a median, so it is zero except in columns that are mostly filled.
            X = self.X[rows].astype(np.float64)
            if origin[:d].any():
                X = X - sparse.csr_array(np.ones((len(Y), 1))) @ sparse.csr_array(origin[None, :d])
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
        for what, values in (("X", self.X), ("y", self.Y)):
            names = self.schema.feature_names if what == "X" else None
            error = find_non_finite(values, what, names, self.first_row)
            if error:
                return error
        return InputError("The data are too large to square in float64. Rescale them.")


def to_dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def find_non_finite(
    values: Matrix, what: str, names: tuple[str, ...] | None, first_row: int = 0
) -> InputError | None:
    """The error that names the first NaN or infinity, if there is one."""
    if sparse.issparse(values) and np.isfinite(values.data).all():
        return None
    step = max(1, 2**20 // max(1, values.shape[1]))
    for start in range(0, values.shape[0], step):
        rows, columns = np.nonzero(~np.isfinite(to_dense(values[start : start + step])))
        if len(rows):
            row, column = start + int(rows[0]), int(columns[0])
            kind = "NaN" if np.isnan(values[row, column]) else "infinity"
            place = f"column {names[column]!r}" if names else f"column {column}"
            return InputError(f"{what} has {kind} in {place}, first at row {first_row + row}.")
    return None


def as_numbers(values: Any, what: str) -> Matrix:
    """An array of real numbers, without a copy where the input already is one."""
    if sparse.issparse(values):
        if values.dtype.kind not in "biuf":
            raise InputError(f"{what} must hold real numbers, not {values.dtype}.")
        return sparse.csr_array(values)
    if hasattr(values, "collect"):
        raise InputError(f"{what} is a lazy frame. Call its collect() first.")
    if hasattr(values, "is_empty") and hasattr(values, "schema"):  # polars makes dates numbers
        for name in (name for name, kind in values.schema.items() if kind.is_temporal()):
            raise InputError(f"{what} has dates or times in column {name!r}. Make them numbers.")
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"The rows of {what} differ in length.") from None
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind not in "OUS" or array.ndim not in (1, 2):
        raise InputError(f"{what} must hold real numbers, not {array.dtype}.")
    if hasattr(values, "isna"):
        array = np.where(np.asarray(values.isna()), np.nan, array)
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError):
        pass
    names = column_names(values)
    for (row, column), value in np.ndenumerate(array.reshape(len(array), -1)):
        try:
            np.float64(value)
        except (TypeError, ValueError):
            place = repr(names[column]) if names else column
            raise InputError(
                f"{what} has {str(value)!r} in column {place}, row {row}, which is not a number. "
                "Encode text as numbers first."
            ) from None
    raise InputError(f"{what} must be a rectangular array of numbers.")


def _targets(y: Any, n_rows: int) -> tuple[Array, tuple[int, ...] | None]:
    if y is None:
        return np.empty((n_rows, 0)), None
    Y = as_numbers(to_dense(y), "y")
    if Y.ndim not in (1, 2) or Y.shape[1:] == (0,):
        raise InputError(f"y must be a vector or a matrix with columns; got shape {Y.shape}.")
    if len(Y) != n_rows:
        raise InputError(f"y has {len(Y)} rows, but X has {n_rows}.")
    return (Y[:, None] if Y.ndim == 1 else Y), Y.shape[1:]


def _weights(sample_weight: Any, n_rows: int, first_row: int) -> Array | None:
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
    order = np.argsort(codes.astype(np.min_scalar_type(len(keys))), kind="stable")
    ends = np.cumsum(np.bincount(codes, minlength=len(keys)))[: len(keys)]
    return dict(zip(keys, np.split(order, ends), strict=False))
