"""A solved regression."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from fairopt.core.solution import Solution
from fairopt.data.types import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionSolution(Solution):
    """`coef` is (features,), or (features, targets) with one `intercept` for each target."""

    loss: str
    coef: Array = field(repr=False)
    intercept: float | Array = field(repr=False)

    def predict(self, X: Any) -> Array:
        """`X @ coef + intercept`. A data frame's columns are matched by name."""
        return self._matrix(X, len(self.coef)) @ self.coef + self.intercept
