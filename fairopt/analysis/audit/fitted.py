"""Asking a fitted object for its predictions, with the columns that it was fitted on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from fairopt.analysis.compare.matching import check_encoding
from fairopt.data.frames import column_names, name_order, offers, select_columns
from fairopt.data.grouped import GroupedData
from fairopt.data.types import Matrix
from fairopt.errors import InputError, listing
from fairopt.optim.solution import Solution
from fairopt.regression.solution import RegressionSolution

INSTEAD = "Pass its predictions instead."


def is_fitted_object(predictions: Any) -> bool:
    """Whether this is a model, and not its output. A frame may have a column named "predict"."""
    can_predict = hasattr(predictions, "predict") or hasattr(predictions, "predict_proba")
    return isinstance(predictions, Solution) or (can_predict and not offers(predictions, "iloc"))


def ask(model: Any, data: GroupedData, X: Matrix, binary: bool) -> Any:
    """A model's predictions for the data, whose features are X.

    If `binary`, they are probabilities where the model has any, in the order of the data's classes.
    """
    if isinstance(model, Solution) and not isinstance(model, RegressionSolution):
        raise InputError("audit judges predictions of a target, and this solution makes none.")
    method = "predict_proba" if binary and hasattr(model, "predict_proba") else "predict"
    inputs = _raw_columns(model, data)
    if inputs is None:
        inputs = _features(model, data, X)
    try:
        output = getattr(model, method)(inputs)
    except Exception as error:  # anyone's model may raise anything
        reason = str(error).rstrip(".")
        raise InputError(f"{type(model).__name__}.{method} failed: {reason}. {INSTEAD}") from error
    if method == "predict_proba" and _has_reversed_classes(model, data):
        return np.asarray(output)[:, ::-1]
    return output


def _known_columns(model: Any) -> Sequence[str] | None:
    """The names of the columns that a model was fitted on, if it recorded them."""
    is_solution = isinstance(model, Solution)
    names = model.feature_names if is_solution else getattr(model, "feature_names_in_", None)
    return None if names is None else [*map(str, names)]


def _takes_arrays(model: Any) -> bool:
    """Whether a model is known to have been fitted without names."""
    records_names = isinstance(model, Solution) or hasattr(model, "n_features_in_")
    return records_names and _known_columns(model) is None


def _raw_columns(model: Any, data: GroupedData) -> Any:
    """The kept rows of the frame that `read` was given, or None if the model wants features."""
    frame = None if data.source is None else data.source.frame
    if frame is None or _takes_arrays(model):
        return None
    # A model that names no columns may count them by position, so it must not get the target.
    wanted: Sequence[str] | None = _known_columns(model) or data.encoding.columns
    if isinstance(model, Solution) and model.encoding is not None:
        wanted = None  # it picks and encodes its columns by itself
    if not set(wanted or ()) <= set(column_names(frame) or ()):
        return None
    frame, rows = select_columns(frame, wanted), data.source.kept_rows
    return frame.take(rows) if offers(frame, "take") else frame[rows]  # the latter for polars


def _features(model: Any, data: GroupedData, X: Matrix) -> Any:
    """The features as the model was fitted on them: in its order, and named if it knows names."""
    encoding = model.encoding if isinstance(model, Solution) else None
    by_position = data.feature_names is None or _takes_arrays(model)
    if encoding is not None or by_position:
        check_encoding(encoding, data.encoding, "The audited table", "the model")
    if data.feature_names is None or by_position:
        return X
    wanted = _known_columns(model) or data.feature_names
    position = {name: column for column, name in enumerate(data.feature_names)}
    if absent := [name for name in wanted if name not in position]:
        raise InputError(
            f"The model needs the columns {listing(absent)}, which are not among the data's "
            f"features, {listing(data.feature_names)}. {INSTEAD}"
        )
    if data.encoding is not None and encoding is None:
        _refuse_altered(wanted, data.encoding)
    X = X[:, [position[name] for name in wanted]]
    if isinstance(model, Solution) or sparse.issparse(X):
        return X
    import pandas as pd

    return pd.DataFrame(X, columns=wanted)


def _refuse_altered(wanted: Sequence[str], encoding: Any) -> None:
    """A model that names only the table's own columns may expect their numbers as they were."""
    features = {feature.column: feature for feature in encoding.features}
    if not set(wanted) <= features.keys():
        return
    used = [features[name] for name in wanted]
    if altered := [f.column for f in used if f.flagged or (f.center, f.scale) != (0, 1)]:
        raise InputError(
            f"The model takes the columns {listing(altered)}, which the data hold standardised or "
            f"imputed. {INSTEAD}"
        )


def _has_reversed_classes(model: Any, data: GroupedData) -> bool:
    """Whether a classifier's two classes are the data's in the other order."""
    theirs = [*getattr(model, "classes_", getattr(model, "classes", ()))]
    if data.classes is None or len(theirs) != 2 or theirs == [0, 1]:
        return False
    order = name_order([*map(str, theirs)], [*map(str, data.classes)], "The model's classes")
    return not isinstance(order, slice)
