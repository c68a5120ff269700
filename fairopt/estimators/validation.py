"""scikit-learn's checks of X and y, and those that it leaves out."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from fairopt.data.arrays import find_faulty_cell, refuse_dates, unmasked
from fairopt.data.frames import column_names, offers
from fairopt.errors import InputError, listing, warn

FLOATS = (np.float64, np.float32)

# scikit-learn's checks save and restore the process's warning filters, which goes wrong if two
# threads overlap.
WARNING_FILTERS_LOCK = threading.RLock()


def checked_arrays(estimator: Any, X: Any, *y: Any, reset: bool, **target_checks: Any) -> Any:
    """X as floats, or X and y if y is given. With `reset`, the estimator records X's columns.

    scikit-learn would read dates as counts of their unit, and masked values as what the mask hides.
    """
    refuse_dates(X, "X")
    X = with_visible_names(X)
    if not reset:
        check_order(estimator, X)
    arrays = map(unmasked, (X, *y))
    try:
        with WARNING_FILTERS_LOCK:
            return validate_data(
                estimator,
                *arrays,
                accept_sparse="csr",
                dtype=FLOATS,
                reset=reset,
                ensure_all_finite=not reset,  # a fit's own pass finds a NaN, and names its place
                **target_checks,
            )
    except ValueError:
        # scikit-learn reports text, NaN and infinity without saying where they are.
        fault = find_faulty_cell(X, "X")
        if fault is None and target_checks.get("y_numeric"):
            fault = find_faulty_cell(y[0], "y")
        if fault is None:
            raise
        raise fault from None


def with_visible_names(X: Any) -> Any:
    """An Arrow record batch as a table, because scikit-learn sees only a table's column names."""
    if offers(X, "column_names") and offers(X, "to_struct_array"):
        import pyarrow

        return pyarrow.table(X)
    return X


def check_order(estimator: Any, X: Any) -> None:
    """Check the column names that scikit-learn ignores, such as numbers."""
    given = column_names(X)
    wanted = estimator._column_names
    if hasattr(estimator, "feature_names_in_") or given is None or wanted is None:
        return
    if given != wanted and set(given) == set(wanted):
        raise InputError(f"X's columns must be in the same order as in fit: {listing(wanted)}.")
    if given != wanted and len(given) == len(wanted):
        warn(f"X's columns {listing(given)} are taken for those in fit, {listing(wanted)}.")
