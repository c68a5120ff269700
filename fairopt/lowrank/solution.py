"""A solved low-rank problem."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from fairopt.core.solution import Solution
from fairopt.data.types import Array, Label
from fairopt.errors import InputError


@dataclass(frozen=True, eq=False, kw_only=True)
class CentredSolution(Solution):
    """`mean` is the pooled mean, or zero without centring. `group_means` go with center="group"."""

    mean: Array = field(repr=False)
    group_means: dict[Label, Array] | None = field(repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class LowRankSolution(CentredSolution):
    """`components` is (rank, features), with orthonormal rows in order of pooled variance."""

    components: Array = field(repr=False)

    @property
    def rank(self) -> int:
        return len(self.components)

    def transform(self, X: Any) -> Array:
        """Coordinates of rows, about `mean`. A data frame's columns are matched by name."""
        matrix = self._matrix(X, len(self.mean))
        if sparse.issparse(matrix):
            return matrix @ self.components.T - self.components @ self.mean
        return (matrix - self.mean) @ self.components.T

    def inverse_transform(self, scores: Any) -> Array:
        scores = np.asarray(scores, float)
        if scores.ndim != 2 or scores.shape[1] != self.rank:
            raise InputError(f"The scores must have {self.rank} columns; got shape {scores.shape}.")
        return scores @ self.components + self.mean
