"""Matching anyone's fitted model to the data, by the names of its features and targets."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fairopt.data.arrays import as_numbers
from fairopt.data.frames import by_feature, column_names, name_order
from fairopt.data.grouped import GroupedData
from fairopt.data.types import Array
from fairopt.errors import InputError, listing, warn
from fairopt.model.losses import Loss
from fairopt.regression.additive import AdditiveSolution
from fairopt.regression.solution import LogisticSolution, RegressionSolution

#: What statsmodels calls a column of ones.
CONSTANT_NAMES = ("const", "Intercept")
#: The prefix and first number of the names that statsmodels, LightGBM, XGBoost and CatBoost make
#: up for the columns of an array.
MADE_UP_NAMES = (("x", 1), ("Column_", 0), ("f", 0), ("", 0))


def model_arrays(data: GroupedData, loss: Loss, coef: Any, intercept: Any) -> tuple[Array, Array]:
    """Slopes (features, targets) and intercepts, from a solution or from the two themselves."""
    target_shape = data.schema.target_shape or ()
    shape = (data.n_features, *target_shape)
    n_targets = int(np.prod(target_shape))
    coef = getattr(coef, "solution_", coef)  # a fitted estimator
    if isinstance(coef, AdditiveSolution):
        raise InputError(
            "A model from fit is not linear in the features, so a linear problem cannot measure "
            "it. Use fairopt.audit(data, model) or fairopt.compare(data, model)."
        )
    if isinstance(coef, RegressionSolution):
        _check_kind(data, loss, coef)
        targets: Sequence[str] | None = coef.specification.targets
        order = name_order(coef.feature_names, data.feature_names, "The solution's features")
        coef, intercept = coef.coef[order], coef.intercept
    else:
        named = column_names(coef)
        targets = named if set(named or ()) == set(data.target_names or ()) else None
        coef = by_feature(coef, data.feature_names, "coef")
        if n_targets > 1:
            intercept = by_feature(intercept, targets or data.target_names, "intercept")

    coef = np.asarray(as_numbers(coef, "coef"), float)
    intercept = np.ravel(as_numbers(intercept, "intercept"))
    if coef.shape != shape or len(intercept) not in (1, n_targets):
        raise InputError(
            f"coef must have shape {shape}, with one intercept for each target; "
            f"got {coef.shape} and {len(intercept)}."
        )
    if not (np.isfinite(coef).all() and np.isfinite(intercept).all()):
        raise InputError("The model has NaN or infinity among its coefficients.")
    coef = coef.reshape(data.n_features, n_targets)
    intercept = intercept + np.zeros(n_targets)
    if n_targets == 1:  # it cannot be out of order
        return coef, intercept
    order = name_order(targets, data.target_names, "The model's targets")
    return coef[:, order], intercept[order]


def fitted_names(model: Any, available: Sequence[str] | None = None) -> tuple[str, ...] | None:
    """The columns that a model was fitted on, in its order, or None if it knows no names.

    `available` are the data's names. They restore the spaces that LightGBM makes underscores of,
    and tell real names from those that a library has made up. A column of ones is left out: see
    `with_constant`. A statsmodels formula picks its own columns, and so has None.
    """
    recorded = _recorded_names(model)
    if recorded is None:
        return None
    known = set(available or ())
    names = [name for name in recorded if name != _constant_name(model) or name in known]
    spellings = {name.replace(" ", "_"): name for name in known}
    names = [name if name in known else spellings.get(name, name) for name in names]
    is_made_up = any(
        names == [f"{prefix}{first + position}" for position in range(len(names))]
        for prefix, first in MADE_UP_NAMES
    )
    return None if is_made_up and not known.issuperset(names) else tuple(names)


def with_constant(model: Any, X: Any) -> Any:
    """An array or a pandas frame, with the column of ones that a statsmodels fit expects."""
    name, recorded = _constant_name(model), _recorded_names(model) or []
    if name is None or X.shape[1] != len(recorded) - 1:
        return X
    if not hasattr(X, "insert"):
        return np.insert(np.asarray(X, float), recorded.index(name), 1.0, axis=1)
    frame = X.copy()
    frame.insert(recorded.index(name), name, 1.0)
    return frame


def _recorded_names(model: Any) -> list[str] | None:
    """A model's record of its columns, wherever its library keeps that."""
    inner = getattr(model, "model", None)  # of a statsmodels result
    if hasattr(inner, "formula"):
        return None
    records = (
        getattr(model, "feature_names_in_", None),  # scikit-learn
        getattr(model, "feature_names", None),  # our solutions, and an XGBoost Booster
        getattr(model, "feature_names_", None),  # CatBoost
        getattr(model, "feature_name", None),  # a LightGBM Booster, where it is a method
        getattr(inner, "exog_names", None),
    )
    names = next((record for record in records if record is not None), None)
    if names is None:
        return None
    # statsmodels lists parameters such as a dispersion after the columns.
    width = np.shape(getattr(inner, "exog", ()))[1:] or (None,)
    return [*map(str, names() if callable(names) else names)][: width[0]]


def _constant_name(model: Any) -> str | None:
    recorded = getattr(getattr(model, "model", None), "exog_names", None) or ()
    return next((name for name in CONSTANT_NAMES if name in recorded), None)


def _check_kind(data: GroupedData, loss: Loss, solution: RegressionSolution) -> None:
    """A score is not a prediction of the target, and its sign depends on the classes' order."""
    if solution.link != loss.link:
        raise InputError(
            f"A model fitted with the loss {solution.loss!r} cannot be measured by {loss.name!r}: "
            f"one gives {solution.link.meaning}, and the other {loss.link.meaning}."
        )
    if isinstance(solution, LogisticSolution) and data.classes not in (None, (0, 1)):
        has_own_names = tuple(solution.classes) != (0, 1)
        if has_own_names and tuple(solution.classes) != data.classes:
            raise InputError(f"The solution's classes are {solution.classes}, not {data.classes}.")


def check_additive(model: AdditiveSolution, data: GroupedData) -> None:
    """Refuse data whose features are not an additive model's, which takes them by position."""
    names = model.feature_names, data.feature_names
    if data.n_features != model.basis.span or (None not in names and names[0] != names[1]):
        raise InputError(
            "The data must have the model's features, in its order. Read the table with "
            "fairopt.read(table, like=model)."
        )
    check_encoding(model.encoding, data.encoding, "The table", "the model")


def check_encoding(trained: Any, given: Any, what: str, trainer: str) -> None:
    """Refuse features that may have a model's names, but stand for other numbers."""
    if trained is None or given is None:
        if _standardises(trained) or _standardises(given):  # arrays may hold either kind
            warn(
                f"{what} and {trainer} are taken to have features on one scale, but only one of "
                "them comes from fairopt.read with standardize=True. If the other has the raw "
                "numbers, the losses are wrong."
            )
        return
    ours, theirs = _meanings(trained), _meanings(given)
    if changed := [name for name in ours if name in theirs and theirs[name] != ours[name]]:
        raise InputError(
            f"{what} encodes {listing(changed)} otherwise than {trainer}, with other categories, "
            "scales or fill values. Read it with fairopt.read(table, like=...)."
        )


def _standardises(encoding: Any) -> bool:
    features = () if encoding is None else encoding.features
    return any((each.center, each.scale) != (0, 1) for each in features)


def _meanings(encoding: Any) -> dict[str, Any]:
    """For each of a table's columns, all that decides the numbers which its cells become."""
    return {
        each.column: (each.levels, each.center, each.scale, each.median if each.flagged else None)
        for each in encoding.features
    }
