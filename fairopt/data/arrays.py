"""From a user's arrays and tables to real numbers, with errors that name the faulty cell."""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from fairopt.data.frames import column_labels, offers, target_names
from fairopt.data.types import Array, Matrix
from fairopt.errors import InputError

#: NumPy's codes for booleans, integers and floats; for objects and text; for dates and durations.
REAL_KINDS = "biuf"
CONVERTIBLE_KINDS = "OUST"
TEMPORAL_KINDS = "Mm"
TEMPORAL_TYPES = (np.datetime64, np.timedelta64, datetime.date, datetime.time, datetime.timedelta)
#: Numbers that are searched for a NaN at a time, which bounds the memory that it takes.
SEARCH_SIZE = 2**20


def to_dense(matrix: Matrix) -> Array:
    """A sparse matrix as an array, and anything else as it is."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def side_by_side(widths: Iterable[int]) -> list[slice]:
    """The columns that each of some matrices of these widths has, once they are joined."""
    ends = itertools.accumulate(widths, initial=0)
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]


def as_numbers(values: Any, what: str) -> Matrix:
    """An array of real numbers, without a copy where the input already is one.

    Missing and masked values become NaN. `what` names the values in an error.
    """
    if _is_sparse_frame(values):
        values = values.sparse.to_coo()
    if sparse.issparse(values):
        if values.dtype.kind not in REAL_KINDS:
            raise InputError(f"{what} must hold real numbers, not {values.dtype}.")
        return sparse.csr_array(values)
    if offers(values, "collect"):
        raise InputError(f"{what} is a lazy frame. Call its collect() first.")
    _refuse_date_columns(values, what)
    array = _as_array(values, what)
    if array.dtype.kind in REAL_KINDS:
        return array
    _refuse_date_values(array, what)
    if array.dtype.kind not in CONVERTIBLE_KINDS or array.ndim not in (1, 2):
        raise InputError(f"{what} must hold real numbers, not {array.dtype}.")
    if offers(values, "isna"):
        array = np.where(np.asarray(values.isna()), np.nan, array)
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError):
        raise _not_a_number(array, what, target_names(values)) from None


def _is_sparse_frame(values: Any) -> bool:
    """Whether each column of a pandas frame is sparse, and leaves out zeros."""
    if not offers(values, "iloc") or values.ndim != 2 or not len(values.columns):
        return False
    fills = [getattr(dtype, "fill_value", None) for dtype in set(values.dtypes)]
    return all(isinstance(fill, int | float | np.number) and fill == 0 for fill in fills)


def _as_array(values: Any, what: str) -> Array:
    """The values as one array, of any type."""
    if offers(values, "iloc") and not offers(values, "compute") and values.ndim == 2:
        dtypes = set(values.dtypes)
        # NumPy would make a Python object of each value, if floats stand beside booleans.
        if len(dtypes) > 1 and all(dtype.kind in REAL_KINDS for dtype in dtypes):
            return values.to_numpy(np.float64, na_value=np.nan)
    try:
        return np.asarray(unmasked(values))
    except ValueError:
        raise InputError(f"The rows of {what} differ in length.") from None


def unmasked(values: Any) -> Any:
    """Values that NumPy can convert without losing what is missing.

    A masked array gets NaN for what is masked. An Arrow dictionary is decoded, because NumPy would
    read its nulls as one of its values.
    """
    if offers(values, "column_names") and any(map(_is_dictionary, values.columns)):
        return type(values).from_arrays([*map(unmasked, values.columns)], values.column_names)
    if _is_dictionary(values):
        return values.cast(values.type.value_type)
    if not np.ma.isMaskedArray(values):
        return values
    if not np.ma.is_masked(values) or values.dtype.kind in TEMPORAL_KINDS:
        return values.data
    present = values.data if values.dtype.kind in REAL_KINDS else values.data.astype(object)
    return np.where(values.mask, np.nan, present)


def _is_dictionary(column: Any) -> bool:
    return offers(column, "null_count") and hasattr(getattr(column, "type", None), "index_type")


def refuse_dates(values: Any, what: str) -> None:
    """Refuse dates and durations, which would be read as counts of an arbitrary unit."""
    if column_labels(values) is not None:
        _refuse_date_columns(values, what)
    elif not sparse.issparse(values):
        _refuse_date_values(_as_array(values, what), what)


def _refuse_date_columns(table: Any, what: str) -> None:
    """Look at the types of a table's columns, before a conversion can hide them."""
    names = column_labels(table)
    if names is None:
        return
    if offers(table, "column_names"):
        import pyarrow

        temporal = [pyarrow.types.is_temporal(kind) for kind in table.schema.types]
    else:
        dtypes = list(getattr(table, "dtypes", ()))
        temporal = [_is_temporal(dtype) for dtype in dtypes]
        if offers(table, "iloc"):
            for position in (i for i, dtype in enumerate(dtypes) if str(dtype) == "object"):
                temporal[position] = _holds_dates(table.iloc[:, position].to_numpy())
    if any(temporal):
        name = names[temporal.index(True)]
        raise InputError(f"{what} has dates or times in column {name!r}. Make them numbers.")


def _is_temporal(dtype: Any) -> bool:
    """Whether a polars or pandas type holds dates or durations, perhaps as categories."""
    if offers(dtype, "is_temporal"):
        return bool(dtype.is_temporal())
    if offers(dtype, "ordered") and dtype.categories is not None:
        dtype = dtype.categories.dtype
    is_period = offers(dtype, "freq")
    return is_period or getattr(dtype, "kind", "O") in TEMPORAL_KINDS


def _holds_dates(array: Array) -> bool:
    """Whether an array holds dates or durations, perhaps among other objects."""
    types = set(map(type, array.flat)) if array.dtype.kind == "O" else {array.dtype.type}
    return any(issubclass(kind, TEMPORAL_TYPES) for kind in types)


def _refuse_date_values(array: Array, what: str) -> None:
    """NumPy turns its own dates into numbers without a word, even among other objects."""
    if _holds_dates(array):
        raise InputError(f"{what} must hold real numbers, not dates or times. Make them numbers.")


def _not_a_number(array: Array, what: str, names: tuple[str, ...] | None) -> InputError:
    """The error that names the first value that is not a number."""
    for (row, column), value in np.ndenumerate(array.reshape(len(array), -1)):
        try:
            np.float64(value)
        except (TypeError, ValueError):
            place = repr(names[column]) if names else column
            return InputError(
                f"{what} has {str(value)!r} in column {place}, row {row}, which is not a number. "
                "Encode text as numbers first."
            )
    return InputError(f"{what} must be a rectangular array of numbers.")


def find_non_finite(
    values: Matrix, what: str, names: tuple[str, ...] | None, first_row: int = 0
) -> InputError | None:
    """The error that names the first NaN or infinity, if there is one."""
    if sparse.issparse(values) and np.isfinite(values.data).all():
        return None
    step = max(1, SEARCH_SIZE // max(1, values.shape[1]))
    for start in range(0, values.shape[0], step):
        piece = values[start : start + step]
        if np.isfinite(piece.data if sparse.issparse(piece) else piece).all():
            continue
        rows, columns = np.nonzero(~np.isfinite(to_dense(piece)))
        row, column = start + int(rows[0]), int(columns[0])
        kind = "NaN" if np.isnan(values[row, column]) else "infinity"
        place = f"column {names[column]!r}" if names else f"column {column}"
        return InputError(f"{what} has {kind} in {place}, first at row {first_row + row}.")
    return None


def find_faulty_cell(values: Any, what: str) -> InputError | None:
    """The error that names the first text, NaN or infinity in a user's table, if there is one."""
    if values is None:
        return None
    array = values if sparse.issparse(values) else _as_array(values, what)
    if array.dtype.kind not in REAL_KINDS + CONVERTIBLE_KINDS or array.ndim not in (1, 2):
        return None
    try:
        numbers = as_numbers(values, what)
    except InputError as error:
        return error
    matrix = numbers if numbers.ndim == 2 else to_dense(numbers)[:, None]
    return find_non_finite(matrix, what, target_names(values))
