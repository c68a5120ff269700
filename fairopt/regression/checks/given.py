"""From what a user hands over as predictions, numbers or a fitted object, to a mean for each row.

A *mean* is the expected target. With two classes it is the probability of the positive one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from fairopt.data.arrays import as_numbers, find_non_finite, unmasked
from fairopt.data.frames import (
    column_labels,
    column_names,
    name_order,
    offers,
    row_index,
    select_columns,
    series_name,
    warn_if_reordered,
)
from fairopt.data.grouped import GroupedData, local_block
from fairopt.data.labels import sort_keys
from fairopt.data.types import Array, Label
from fairopt.encoding.parsers import find_levels
from fairopt.errors import InputError, listing, warn
from fairopt.model.links import IDENTITY, LOG, LOGIT, Link
from fairopt.model.losses import Loss, parse_loss
from fairopt.model.losses.logistic import DEFAULT_THRESHOLD, above_threshold
from fairopt.optim.solution import Solution
from fairopt.regression.checks.matching import check_encoding, fitted_names, with_constant
from fairopt.regression.solution import RegressionSolution

#: The two classes' probabilities may have been rounded to a few digits.
SUM_TOLERANCE = 0.02
#: The reverse reading fits far better if it does so by this many standard errors.
CLEARLY_REVERSED = 2.5
#: Where scikit-learn's classifiers, and ours, keep the probability above which they say yes.
THRESHOLD_NAMES = ("best_threshold_", "threshold")
INSTEAD = "Pass its predictions instead."


def given_or_read(data: GroupedData, predictions: Any, need: str) -> Any:
    """The predictions, or else the column that `read` was given as `prediction`."""
    if predictions is None:
        predictions = getattr(data.source, "predictions", None)
    if predictions is None:
        raise InputError(f"{need}, or its predictions for the rows.")
    return predictions


def loss_for(data: GroupedData, predictions: Any, loss: str | Loss | None = None) -> Loss:
    """The loss that was named, or else the one that the target or the fitted object calls for."""
    if loss is not None:
        return parse_loss(loss)
    if data.classes is not None or (is_fitted(predictions) and _is_classifier(predictions)):
        return parse_loss("logistic")
    solution = getattr(predictions, "solution_", predictions) if is_fitted(predictions) else None
    has_link = isinstance(solution, RegressionSolution) and solution.link is not IDENTITY
    return parse_loss(solution.loss if solution is not None and has_link else "squared")


def means_for(data: GroupedData, predictions: Any, loss: Loss, old: Array | None = None) -> Array:
    """Checked means, of shape (rows, targets), in the order of the data's rows.

    A row of weight zero may have been given anything, and gets the mean of a score of 0. A repaired
    model is also given the `old` model's means.
    """
    block = local_block(data, "Judging predictions")
    if not block.Y.shape[1]:
        raise InputError("To judge predictions, the data need a target.")
    if is_fitted(predictions) and loss.is_binary and _is_classifier(predictions):
        values = _positive_probability(predictions, data, old)
    else:
        if is_fitted(predictions):
            predictions = _ask(predictions, "predict", data, old)
        else:
            warn_if_reordered(_row_index(data, predictions), predictions=predictions)
        values = _by_target(predictions, data)
        values = by_class(values, data.classes) if loss.is_binary else values
    values = _for_kept_rows(np.asarray(unmasked(values)), data, len(block.Y))
    means = as_means(values, loss.link, data.classes, block.used_rows, data.target_names)
    if means.shape != block.Y.shape:
        raise InputError(
            f"There are {means.shape[1]} predictions a row, for {block.Y.shape[1]} target "
            "column(s). Probabilities need the loss 'logistic', and two classes."
        )
    if loss.link is LOG and (count := ((means == 0) & (block.Y > 0))[block.used_rows].sum()):
        warn(
            f"Some predictions are 0 where the target is positive: {count:,} in all. Their "
            "deviance is infinite, so the model's losses, and any gains over them, are "
            "arbitrary. Raise such predictions to the least mean that you would act on."
        )
    return means


def _row_index(data: GroupedData, predictions: Any) -> Any:
    """The pandas index of the rows that the predictions are for, or None."""
    whole = None if data.source is None else row_index(data.source.frame)
    theirs = row_index(predictions)
    if whole is None or theirs is None:
        return data.row_index
    return whole if len(theirs) == len(whole) else whole[data.source.kept_rows]


def as_means(
    values: Any,
    link: Link,
    classes: Sequence[Label] | None = None,
    used: Array | slice = slice(None),
    names: tuple[str, ...] | None = None,
) -> Array:
    """Predictions as means, (rows, targets), of which the `used` rows are in the link's range.

    Under the logit link they may also be predicted labels, or what `by_class` returns.
    """
    given = np.asarray(unmasked(values))
    _check_axes(given)
    taken = _positive_share(given[used], classes) if link is LOGIT else given[used]
    taken = as_numbers(taken, "predictions")
    means = link.mean(np.zeros((len(given), taken.shape[1] if taken.ndim == 2 else 1)))
    means[used] = taken.reshape(len(taken), means.shape[1])
    if error := find_non_finite(means, "predictions", names):
        raise error
    low, high = link.range
    if (outside := np.flatnonzero((means < low) | (means > high))).size:
        found = f"row {outside[0] // means.shape[1]} has {means.flat[outside[0]]:g}"
        if link is LOGIT:
            raise InputError(
                f"Under the logistic loss, predictions are probabilities from 0 to 1; {found}. "
                "Divide percentages by 100, pass log odds through scipy.special.expit, and "
                "turn a rank or a risk score into a probability first."
            )
        raise InputError(
            f"Under this loss, predictions are means, which cannot be negative; {found}. Pass "
            "logarithms through numpy.exp first."
        )
    return means


def misreading(data: GroupedData, means: Array) -> str | None:
    """Why the means are probably not what they were taken for, if the target has two values."""
    block = local_block(data, "Judging predictions")
    rows = block.used_rows
    target = block.Y[rows].astype(float)
    low, high = target.min(), target.max()
    if target.shape[1] > 1 or low == high or not np.isin(target, (low, high)).all():
        return None
    outcome = (target[:, 0] - low) / (high - low)
    chance = (means[rows, 0] - low) / (high - low)
    errors = (outcome - chance) ** 2
    if errors.mean() <= outcome.var():  # no worse than a constant
        return None
    if chance.min() < 0 or chance.max() > 1:
        return (
            f"The target is {low:g} or {high:g}, but the predictions run from "
            f"{means[rows].min():.5g} to {means[rows].max():.5g}, and do worse than a constant. "
            "If they are scores or ranks, turn them into probabilities first."
        )
    excess = errors - (outcome - (1 - chance)) ** 2
    is_clear = excess.mean() * np.sqrt(len(rows)) > CLEARLY_REVERSED * excess.std()
    ranks_backwards = chance[outcome == 1].mean() < chance[outcome == 0].mean()
    if not (is_clear and ranks_backwards):
        return None
    classes = data.classes or (float(low), float(high))
    negative, positive = (f"{c:g}" if isinstance(c, float) else repr(c) for c in classes)
    return (
        f"The predictions seem reversed: they were read as probabilities of {positive}, but fit "
        f"far better as those of the other class, {negative}. If that is what they are, read the "
        f"table with positive={negative}, or --positive on the command line."
    )


def own_threshold(model: Any, data: GroupedData, probabilities: Array) -> float:
    """The threshold at which a fitted object says yes, and one half for anything else.

    A stated threshold may be on a score, be for the other class, or count a tie as a yes. So it
    is checked against the object's own decisions on these rows.
    """
    if isinstance(model, Solution):
        threshold = float(getattr(model, "threshold", DEFAULT_THRESHOLD))
        is_reversed = _positions(getattr(model, "classes", ()), data.classes) == [1, 0]
        return 1 - threshold if is_reversed else threshold
    if not (is_fitted(model) and _is_classifier(model) and hasattr(model, "predict")):
        return DEFAULT_THRESHOLD
    rows = local_block(data, "Judging predictions").used_rows
    decisions = np.ravel(_ask(model, "predict", data))[rows]
    classes = [*getattr(model, "classes_", ())]
    if len(classes) != 2 or not np.isin(decisions, classes).all():
        return DEFAULT_THRESHOLD
    says_yes = decisions == classes[_positive_column(model, data)]
    chance = probabilities[rows]
    stated = [getattr(model, name, None) for name in THRESHOLD_NAMES]
    candidates = [each for t in stated if isinstance(t, float) for each in (t, 1 - t)]
    between = (chance[~says_yes].max(initial=0) + chance[says_yes].min(initial=1)) / 2
    scores = LOGIT.score(chance)
    for threshold in (*candidates, DEFAULT_THRESHOLD, between):
        if 0 < threshold < 1 and np.array_equal(above_threshold(scores, threshold), says_yes):
            return float(threshold)
    warn(
        f"No threshold on its probabilities gives the decisions of {type(model).__name__}.predict, "
        "so the rates are at one half. For the rates of those decisions, audit them as labels."
    )
    return DEFAULT_THRESHOLD


def _check_axes(values: Array) -> None:
    if values.ndim not in (1, 2):
        raise InputError(
            "predictions must be one number a row, or a fitted object with a method predict; "
            f"got an array of shape {values.shape}."
        )


def _for_kept_rows(values: Array, data: GroupedData, n_rows: int) -> Array:
    """One prediction for each row of the data. Those for rows that were dropped are left out."""
    _check_axes(values)
    source = data.source
    if len(values) == n_rows:
        return values
    if source is not None and source.kept_rows is not None and len(values) == source.rows.read:
        return values[source.kept_rows]
    raise InputError(f"There are {len(values)} predictions, but the data have {n_rows} rows.")


def _by_target(predictions: Any, data: GroupedData) -> Any:
    """A table of predictions for several targets, with its columns in the order of theirs."""
    labels = column_labels(predictions)
    if labels is None or len(data.target_names or ()) < 2 or labels == [*range(len(labels))]:
        return predictions
    order = name_order([*map(str, labels)], data.target_names, "The predictions' columns")
    return np.asarray(predictions)[:, order]


def _positions(names: Sequence[Any], classes: Sequence[Label] | None) -> list[int]:
    """Each name's position among the classes, or -1. So 1, 1.0 and "1" are one class."""
    levels = [str(each) for each in classes or (0, 1)]
    truths = {"False": "0", "True": "1"} if {*levels} == {"0", "1"} else {}
    written = [truths.get(str(name), str(name)) for name in names]
    return find_levels(written, levels, None).tolist()


def by_class(values: Any, classes: Sequence[Label] | None) -> Any:
    """Columns of probabilities in the order of the classes, if they are named after them."""
    labels = column_labels(values) or [series_name(values)]
    if labels == [None] or labels == [*range(len(labels))]:
        return _by_position(values, classes)
    names = [*map(str, labels)]
    if len(names) == 1:
        numbers = np.asarray(unmasked(values))
        is_negative = classes is not None and names[0] == classes[0] and numbers.dtype.kind == "f"
        return 1 - numbers if is_negative else values
    # The classes may follow any prefix that the names share, as in "p_paid" and "p_prepaid".
    for start in range(len(names[0])):
        if len({name[:start] for name in names}) > 1:
            break
        positions = _positions([name[start:].rstrip(")]") for name in names], classes)
        if sorted(positions) == [0, 1]:
            return np.asarray(values)[:, positions]
    return _by_position(values, classes)


def _by_position(values: Any, classes: Sequence[Label] | None) -> Any:
    """scikit-learn sorts its columns, and we put the positive class last. The two must agree."""
    keys: list[Any] = [(each,) for each in classes or ()]
    if classes is not None and sort_keys(keys) != keys and np.shape(values)[1:] == (2,):
        raise InputError(
            f"Either of the two columns of predictions could be that of {classes[1]!r}, the "
            "positive class. Pass its column alone, or name the columns after the classes."
        )
    return values


def _positive_share(values: Array, classes: Sequence[Label] | None) -> Array:
    """The positive class's probability, from both classes' or from predicted labels."""
    if values.shape[1:] == (2,):
        both = as_numbers(values, "predictions")
        if (np.abs(both.sum(axis=1) - 1) > SUM_TOLERANCE).any():
            raise InputError("Two columns of predictions must be probabilities that sum to 1.")
        return both[:, 1]
    comparable = values.astype(str) if values.dtype == object else values
    distinct, codes = np.unique(comparable, return_inverse=True)
    if len(distinct) > 2:
        return values
    positions = np.array(_positions(distinct.tolist(), classes), int)
    return positions[codes].reshape(values.shape) if (positions >= 0).all() else values


def is_fitted(predictions: Any) -> bool:
    """Whether this is a model, and not its output. A frame may have a column named "predict"."""
    can_predict = hasattr(predictions, "predict") or _is_classifier(predictions)
    return isinstance(predictions, Solution) or (can_predict and not offers(predictions, "iloc"))


def _is_classifier(model: Any) -> bool:
    return hasattr(model, "predict_proba")


def _positive_probability(model: Any, data: GroupedData, old: Array | None) -> Array:
    """A classifier's probabilities, with their columns in the order of the data's classes."""
    both = np.asarray(_ask(model, "predict_proba", data, old))
    return both[:, ::-1] if both.shape[1:] == (2,) and _positive_column(model, data) == 0 else both


def _positive_column(model: Any, data: GroupedData) -> int:
    """Which of a classifier's two classes is the data's positive one."""
    theirs = [*getattr(model, "classes_", getattr(model, "classes", ()))]
    positions = _positions(theirs, data.classes)
    if sorted(positions) == [0, 1]:
        return positions.index(1)
    if data.classes is None or len(theirs) != 2 or _positions(theirs, None) == [0, 1]:
        return 1  # one side has only 0 and 1, so `misreading` is the check that is left
    raise InputError(
        f"The model's classes are {listing(map(str, theirs))}, but the data's are "
        f"{listing(data.classes)}."
    )


def _ask(model: Any, method: str, data: GroupedData, old: Array | None = None) -> Any:
    """Call a model's method on the data, with the columns that the model was fitted on."""
    if isinstance(model, Solution) and not isinstance(model, RegressionSolution):
        raise InputError("audit judges predictions of a target, and this solution makes none.")
    inputs, options = _raw_columns(model, data), {}
    if inputs is None:
        inputs = _features(model, data)
    elif isinstance(model, Solution) and data.source.unseen == "average":
        options = {"unseen": "average"}
    arguments = [with_constant(model, inputs), *([] if old is None else [old])]
    try:
        return getattr(model, method)(*arguments, **options)
    except Exception as error:  # anyone's model may raise anything
        reason = str(error).rstrip(".")
        if isinstance(model, Solution) and 'unseen="average"' in reason:
            raise InputError(f"{reason} in fairopt.read.") from error
        raise InputError(f"{type(model).__name__}.{method} failed: {reason}. {INSTEAD}") from error


def _has_formula(model: Any) -> bool:
    return hasattr(getattr(model, "model", None), "formula")


def _takes_arrays(model: Any, available: Sequence[str] | None) -> bool:
    """Whether a model is known to have been fitted without names."""
    records = ("n_features_in_", "feature_names", "feature_names_", "feature_name", "params")
    would_record = any(hasattr(model, name) for name in records) and not _has_formula(model)
    return would_record and fitted_names(model, available) is None


def _raw_columns(model: Any, data: GroupedData) -> Any:
    """The kept rows of the frame that `read` was given, or None if the model wants features."""
    frame = None if data.source is None else data.source.frame
    available = column_names(frame)
    if frame is None or _takes_arrays(model, available):
        return None
    # A model that names no columns may count them by position, so it must not get the target.
    wanted: Sequence[str] | None = fitted_names(model, available) or data.encoding.columns
    if _has_formula(model) or (isinstance(model, Solution) and model.encoding is not None):
        wanted = None  # it picks and encodes its columns by itself
    if not set(wanted or ()) <= set(available or ()):
        return None
    frame, rows = select_columns(frame, wanted), data.source.kept_rows
    return frame.take(rows) if offers(frame, "take") else frame[rows]  # the latter for polars


def _features(model: Any, data: GroupedData) -> Any:
    """The features as the model was fitted on them: in its order, and named if it knows names."""
    X = local_block(data, "Judging predictions").X
    encoding = model.encoding if isinstance(model, Solution) else None
    by_position = data.feature_names is None or _takes_arrays(model, data.feature_names)
    if encoding is not None or by_position:
        check_encoding(encoding, data.encoding, "The audited table", "the model")
    if data.feature_names is None or by_position:
        return X
    wanted = fitted_names(model, data.feature_names) or data.feature_names
    position = {name: column for column, name in enumerate(data.feature_names)}
    if absent := [name for name in wanted if name not in position]:
        raise InputError(
            f"The model needs the columns {listing(absent)}, which are not among the data's "
            f"features, {listing(data.feature_names)}. {INSTEAD}"
        )
    if data.encoding is not None and encoding is None:
        _refuse_altered(data.encoding.columns if _has_formula(model) else wanted, data.encoding)
    X = X[:, [position[name] for name in wanted]]
    if isinstance(model, Solution) or sparse.issparse(X):
        return X
    import pandas as pd

    return pd.DataFrame(X, columns=[*wanted])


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
