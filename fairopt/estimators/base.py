"""What the three estimators share: checking input, fitting in one go or in parts, and scoring."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from fairopt.core.problem import Problem
from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData, assemble, check_labels
from fairopt.data.sources.partitions import InMemory, Partitions
from fairopt.data.sources.streaming import Streamed, spent
from fairopt.data.summary import Summary, merge_summaries, summarise
from fairopt.data.types import Array, Matrix
from fairopt.errors import warn

FLOATS = (np.float64, np.float32)


class FairEstimator(BaseEstimator):
    """Subclasses say how to pose the problem, and copy the model out of `solution_`."""

    __metadata_request__fit: ClassVar = {"sensitive_features": True}
    __metadata_request__partial_fit: ClassVar = {"sensitive_features": True}
    __metadata_request__score: ClassVar = {"sensitive_features": True}

    overlapping: bool
    solver: str
    tol: float
    time_limit: float | None
    random_state: int | None
    solver_options: dict[str, Any] | None

    def fit(
        self, X: Any, y: Any = None, *, sensitive_features: Any = None, sample_weight: Any = None
    ) -> Self:
        """Fit. `sensitive_features` holds the group labels: one column or several."""
        block = self._block(X, y, sensitive_features, sample_weight, reset=True)
        return self._solve(InMemory([block]), summarise(block), sensitive_features is None)

    def partial_fit(
        self, X: Any, y: Any = None, *, sensitive_features: Any = None, sample_weight: Any = None
    ) -> Self:
        """Add rows, and solve for all rows so far. Only their statistics are kept."""
        earlier = [self._summary] if hasattr(self, "_summary") else []
        block = self._block(X, y, sensitive_features, sample_weight, reset=not earlier)
        summary = merge_summaries([*earlier, summarise(block)])
        return self._solve(Streamed(spent), summary, sensitive_features is None)

    def _solve(self, rows: Partitions[Block], summary: Summary, unlabelled: bool) -> Self:
        if unlabelled:
            warn("No sensitive_features were given, so all rows form one group: the ordinary fit.")
        names = getattr(self, "feature_names_in_", None)
        data = assemble(rows, summary, self.overlapping, names)
        check_labels(data)
        self.solution_ = self._problem(data).solve(
            self.solver, self.tol, self.time_limit, self.random_state, **self.solver_options or {}
        )
        self._summary: Summary = summary
        self._publish()
        return self

    def _block(self, X: Any, y: Any, groups: Any, weights: Any, reset: bool) -> Block:
        checks = {"accept_sparse": "csr", "dtype": FLOATS, "reset": reset}
        if self.__sklearn_tags__().target_tags.required:
            X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **checks)
        else:
            X, y = validate_data(self, X, **checks), None
        return Block.of(X, y, groups, weights)

    def _new_rows(self, X: Any) -> Matrix:
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse="csr", dtype=FLOATS, reset=False)

    def score(
        self, X: Any, y: Any = None, sample_weight: Any = None, *, sensitive_features: Any = None
    ) -> float:
        """One less the worst group's mean squared error over the variance of all rows.

        Without labels, that is the usual R².
        """
        check_is_fitted(self)
        block = self._block(X, y, sensitive_features, sample_weight, reset=False)
        data = assemble(InMemory([block]), None, self.overlapping)
        d = data.n_features
        rows = data.moments.about(data.moments.mean)[0]
        total = (
            (rows[:, d:] if rows.shape[1] > d else rows) ** 2
        ).sum() / data.moments.weights.sum()
        error = float(self._mean_errors(data).max())
        return 1 - error / total if total else float(error == 0)

    def _problem(self, data: GroupedData) -> Problem[Any]:
        raise NotImplementedError

    def _publish(self) -> None:
        raise NotImplementedError

    def _mean_errors(self, data: GroupedData) -> Array:
        raise NotImplementedError

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "solution_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
