"""FairRegressor."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import column_or_1d

from fairopt.core.losses import Loss, Norm, Squared
from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData
from fairopt.data.types import Array
from fairopt.estimators.base import FairEstimator
from fairopt.regression.posing.raw_losses import RawLosses
from fairopt.regression.problem import FairRegression


def _one_pass(estimator: FairRegressor) -> bool:
    if estimator.loss != "squared":
        raise AttributeError("partial_fit keeps no rows, so it takes the squared loss alone.")
    return True


class FairRegressor(RegressorMixin, FairEstimator):
    """A linear model that minimises the worst group's loss. See FairRegression for the arguments.

    Attributes
    ----------
    coef_ : (features,), or (targets, features)
    intercept_ : a number, or (targets,)
    solution_ : the solution, with its certificate and each group's loss

    Examples
    --------
    >>> model = FairRegressor().fit([[0.0]] * 4, [0, 0, 0, 4], sensitive_features=list("aaab"))
    >>> model.predict([[0.0]]).round(6)
    array([2.])
    """

    def __init__(
        self,
        loss: str | Loss | Norm = "squared",
        objective: str = "mean",
        *,
        fit_intercept: bool = True,
        ridge: float = 0.0,
        lasso: float = 0.0,
        bounds: Any = None,
        constraints: Callable[[Any], Any] | None = None,
        cap: float | None = None,
        overlapping: bool = False,
        solver: str = "auto",
        tol: float = 1e-6,
        time_limit: float | None = None,
        random_state: int | None = 0,
        solver_options: dict[str, Any] | None = None,
    ) -> None:
        self.loss = loss
        self.objective = objective
        self.fit_intercept = fit_intercept
        self.ridge = ridge
        self.lasso = lasso
        self.bounds = bounds
        self.constraints = constraints
        self.cap = cap
        self.overlapping = overlapping
        self.solver = solver
        self.tol = tol
        self.time_limit = time_limit
        self.random_state = random_state
        self.solver_options = solver_options

    @available_if(_one_pass)  # type: ignore[untyped-decorator]
    def partial_fit(
        self, X: Any, y: Any = None, *, sensitive_features: Any = None, sample_weight: Any = None
    ) -> FairRegressor:
        """Add rows, and solve for all rows so far. Only their statistics are kept."""
        return super().partial_fit(
            X, y, sensitive_features=sensitive_features, sample_weight=sample_weight
        )

    score = FairEstimator.score

    def predict(self, X: Any) -> Array:
        return self._new_rows(X) @ self.coef_.T + self.intercept_

    def _block(self, X: Any, y: Any, groups: Any, weights: Any, reset: bool) -> Block:
        if y is not None and self.loss != "squared":
            y = column_or_1d(y, warn=True)
        return super()._block(X, y, groups, weights, reset)

    def _problem(self, data: GroupedData) -> FairRegression:
        rules = {
            name: getattr(self, name) for name in ("ridge", "lasso", "bounds", "constraints", "cap")
        }
        return FairRegression(data, self.loss, self.objective, self.fit_intercept, **rules)

    def _publish(self) -> None:
        self.coef_, self.intercept_ = self.solution_.coef.T, self.solution_.intercept

    def _mean_errors(self, data: GroupedData) -> Array:
        raw, coef = RawLosses(data, Squared()), np.atleast_2d(self.coef_).T
        return (raw.of(coef, np.atleast_1d(self.intercept_)) / raw.per_row)[:-1]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self.loss == "squared"
        return tags
