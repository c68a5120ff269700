"""A solved regression."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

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


def shifted_intercept(origin: Array, coef: Array, intercept: Array | float) -> Array:
    """A model's intercept once `origin` is subtracted from [X, Y]. Large offsets cancel here."""
    wide, d = origin.astype(np.longdouble), len(coef)
    return (intercept + wide[:d] @ coef - wide[d:]).astype(float)
