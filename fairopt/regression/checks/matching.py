"""Anyone's regression model, as arrays in the order of the data's features and targets."""

from __future__ import annotations

from typing import Any

import numpy as np

from fairopt.data.arrays import as_numbers
from fairopt.data.frames import by_feature, column_names, name_order
from fairopt.data.grouped import GroupedData
from fairopt.data.types import Array
from fairopt.errors import InputError
from fairopt.model.losses import Loss
from fairopt.regression.solution import LogisticSolution, RegressionSolution


def model_arrays(data: GroupedData, loss: Loss, coef: Any, intercept: Any) -> tuple[Array, Array]:
    """Slopes (features, targets) and intercepts, from a solution or from the two themselves."""
    target_shape = data.schema.target_shape or ()
    shape = (data.n_features, *target_shape)
    n_targets = int(np.prod(target_shape))
    coef = getattr(coef, "solution_", coef)  # a fitted estimator
    if isinstance(coef, RegressionSolution):
        _check_kind(data, loss, coef)
        targets = (coef.definition or {}).get("targets")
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
