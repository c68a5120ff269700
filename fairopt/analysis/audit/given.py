"""From what a user hands to `audit`, numbers or a fitted object, to a prediction for each row."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import logit

from fairopt.analysis.audit.fitted import ask, is_fitted_object
from fairopt.data.arrays import as_numbers, find_non_finite
from fairopt.data.block import Block
from fairopt.data.frames import column_labels, name_order, warn_if_reordered
from fairopt.data.grouped import GroupedData
from fairopt.data.types import EPS, Array
from fairopt.errors import InputError

#: The two classes' probabilities may have been rounded to a few digits.
SUM_TOLERANCE = 0.02


def predictions_for(
    data: GroupedData, block: Block, predictions: Any, binary: bool
) -> tuple[Array, Array]:
    """The rows of positive weight, and predictions (rows, targets) in the order of the block.

    If `binary`, a prediction is the probability of the second class.
    """
    rows = np.sort(block.sorted_rows(data.moments.index)[0])
    if is_fitted_object(predictions):
        predictions = ask(predictions, data, block.X, binary)
    else:
        warn_if_reordered(data.row_index, predictions=predictions)
    values = _for_kept_rows(np.asarray(_by_target(predictions, data)), data, len(block.Y))
    if binary:
        values = _second_class(values, data)
    values = as_numbers(values, "predictions").astype(float).reshape(len(values), -1)
    if values.shape != block.Y.shape:
        raise InputError(
            f"There are {values.shape[1]} predictions a row, for {block.Y.shape[1]} target "
            "column(s). Probabilities need the loss 'logistic', and two classes."
        )
    used = np.zeros_like(values)
    used[rows] = values[rows]  # a row of weight zero may hold anything
    if error := find_non_finite(used, "predictions", data.target_names):
        raise error
    if binary and (outside := np.flatnonzero((used < 0) | (used > 1))).size:
        raise InputError(
            f"Under the logistic loss, predictions are probabilities from 0 to 1; row {outside[0]} "
            f"has {used[outside[0], 0]:g}. Pass scores through scipy.special.expit first."
        )
    return rows, used


def scores_of(probabilities: Array) -> Array:
    """Log odds. A probability of 0 or 1 is moved just inside, so that its log loss is finite."""
    return logit(np.clip(probabilities, EPS, 1 - EPS))


def _by_target(predictions: Any, data: GroupedData) -> Any:
    """A table of predictions for several targets, with its columns in the order of theirs."""
    labels = column_labels(predictions)
    if labels is None or len(data.target_names or ()) < 2 or labels == [*range(len(labels))]:
        return predictions
    order = name_order([*map(str, labels)], data.target_names, "The predictions' columns")
    return np.asarray(predictions)[:, order]


def _for_kept_rows(values: Array, data: GroupedData, n_rows: int) -> Array:
    """One prediction for each row of the data. Those for rows that were dropped are left out."""
    if values.ndim not in (1, 2):
        raise InputError(
            "predictions must be one number a row, or a fitted object with a method predict; "
            f"got an array of shape {values.shape}."
        )
    source = data.source
    if len(values) == n_rows:
        return values
    if source is not None and source.kept_rows is not None and len(values) == source.rows.read:
        return values[source.kept_rows]
    raise InputError(f"There are {len(values)} predictions, but the data have {n_rows} rows.")


def _second_class(values: Array, data: GroupedData) -> Array:
    """The second class's probability, from both classes' or from predicted labels."""
    if values.ndim == 2 and values.shape[1] == 2:
        both = as_numbers(values, "predictions")
        if (np.abs(both.sum(axis=1) - 1) > SUM_TOLERANCE).any():
            raise InputError("Two columns of predictions must be probabilities that sum to 1.")
        return both[:, 1]
    if data.classes is not None:
        first, second = (values.astype(str) == str(label) for label in data.classes)
        if (first | second).all():
            return second
    return values
