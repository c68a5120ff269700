"""FairPCA and FairFeatureSelector."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_array, check_is_fitted

from fairopt.columns.problem import FairColumnSelection
from fairopt.data.grouped import GroupedData
from fairopt.data.types import Array
from fairopt.errors import FairoptWarning
from fairopt.estimators.base import FairEstimator
from fairopt.lowrank.problem import FairLowRank


class FairPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, FairEstimator):
    """Components that minimise the worst group's error. See FairLowRank for the arguments.

    `n_components` is 2 by default, or 1 for a single feature.

    Attributes
    ----------
    components_ : (components, features)
    mean_ : (features,), what `transform` subtracts: the pooled mean, or zero without centring
    solution_ : the solution, with its certificate and each group's loss
    """

    def __init__(
        self,
        n_components: int | None = None,
        objective: str = "mean",
        *,
        center: str | bool = "pooled",
        overlapping: bool = False,
        solver: str = "auto",
        tol: float = 1e-6,
        time_limit: float | None = None,
        random_state: int | None = 0,
        solver_options: dict[str, Any] | None = None,
    ) -> None:
        self.n_components = n_components
        self.objective = objective
        self.center = center
        self.overlapping = overlapping
        self.solver = solver
        self.tol = tol
        self.time_limit = time_limit
        self.random_state = random_state
        self.solver_options = solver_options

    def transform(self, X: Any) -> Array:
        rows = self._new_rows(X)
        return self.solution_.transform(rows)

    def inverse_transform(self, X: Any) -> Array:
        check_is_fitted(self)
        return self.solution_.inverse_transform(check_array(X))

    def _problem(self, data: GroupedData) -> FairLowRank:
        k = min(2, data.n_features) if self.n_components is None else self.n_components
        return FairLowRank(data, k, self.objective, self.center)

    def _publish(self) -> None:
        self.components_, self.mean_ = self.solution_.components, self.solution_.mean
        self.n_components_ = self._n_features_out = len(self.components_)

    def _mean_errors(self, data: GroupedData) -> Array:
        rows, starts = data.moments.about(self.mean_ - data.moments.origin)
        lost = ((rows - rows @ self.components_.T @ self.components_) ** 2).sum(axis=1)
        return data.membership @ np.add.reduceat(lost, starts) / [*data.sizes.values()]


class FairFeatureSelector(SelectorMixin, FairEstimator):
    """Features from which the worst group is rebuilt best. See FairColumnSelection.

    `n_features` is half of them by default.

    Attributes
    ----------
    support_ : (features,), true where a feature is chosen
    solution_ : the solution, with its certificate and each group's loss and coefficients
    """

    def __init__(
        self,
        n_features: int | None = None,
        objective: str = "mean",
        *,
        center: str | bool = "pooled",
        include: Any = None,
        exclude: Any = None,
        overlapping: bool = False,
        solver: str = "auto",
        tol: float = 1e-6,
        time_limit: float | None = None,
        random_state: int | None = 0,
        solver_options: dict[str, Any] | None = None,
    ) -> None:
        self.n_features = n_features
        self.objective = objective
        self.center = center
        self.include = include
        self.exclude = exclude
        self.overlapping = overlapping
        self.solver = solver
        self.tol = tol
        self.time_limit = time_limit
        self.random_state = random_state
        self.solver_options = solver_options

    def _problem(self, data: GroupedData) -> FairColumnSelection:
        k = max(1, data.n_features // 2) if self.n_features is None else self.n_features
        forced = {"include": self.include, "exclude": self.exclude}
        return FairColumnSelection(data, k, self.objective, self.center, **forced)

    def _publish(self) -> None:
        self.support_ = np.isin(np.arange(self.n_features_in_), self.solution_.columns)

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return self.support_

    def _mean_errors(self, data: GroupedData) -> Array:
        columns = self.solution_.columns
        with warnings.catch_warnings(action="ignore", category=FairoptWarning):
            problem = FairColumnSelection(data, len(columns), "mean", self.center)
        return np.array([*problem.evaluate(columns).values()])
