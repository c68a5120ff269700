"""A solved column selection."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from fairopt.data.types import Array, Label, Matrix
from fairopt.lowrank.solution import CentredSolution


@dataclass(frozen=True, eq=False, kw_only=True)
class ColumnSolution(CentredSolution):
    """A group's centred rows A are rebuilt as `A[:, columns] @ coefficients[label]`."""

    columns: list[int]
    coefficients: dict[Label, Array] = field(repr=False)

    @property
    def column_names(self) -> list[str] | None:
        names = self.feature_names
        return None if names is None else [names[column] for column in self.columns]

    def transform(self, X: Any) -> Matrix:
        """The chosen columns. A data frame's columns are matched by name."""
        return self._matrix(X, len(self.mean))[:, self.columns]
