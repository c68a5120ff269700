"""What every solve returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, Protocol

from fairopt.core.search import Step
from fairopt.data.block import as_numbers, column_names, find_non_finite
from fairopt.data.types import Array, Label, Matrix
from fairopt.errors import InputError, listing


class Status(StrEnum):
    """How a solve ended."""

    OPTIMAL = "optimal"  # the gap is proven to be at most the tolerance
    APPROXIMATE = "approximate"  # the method finished with a larger gap
    LIMIT = "limit"  # time or iterations ran out


class Encoder(Protocol):
    """How a table's columns become features."""

    def from_frame(self, frame: Any, /) -> Array: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """A model and its certificate: no model does better than `lower_bound`.

    `value`, `overall` and `group_losses` are recomputed from the returned model.
    """

    value: float
    lower_bound: float
    gap: float
    status: Status
    solver: str
    objective: str
    overall: float = field(repr=False)
    group_losses: dict[Label, float] = field(repr=False)
    group_weights: dict[Label, float] | None = field(repr=False)
    feature_names: tuple[str, ...] | None = field(repr=False)
    iterations: int = field(repr=False)
    seconds: float = field(repr=False)
    history: tuple[Step, ...] = field(repr=False)
    info: dict[str, Any] = field(repr=False)
    encoding: Encoder | None = field(repr=False, default=None)
    definition: dict[str, Any] | None = field(repr=False, default=None)

    @property
    def worst(self) -> float:
        """The largest group loss: `value` without any penalty, unless there is a cap."""
        return max(self.group_losses.values())

    def _matrix(self, X: Any, n_features: int) -> Matrix:
        """New rows as finite numbers, with the columns in the order of the training data."""
        names, wanted = column_names(X), self.feature_names
        if names is not None and self.encoding is not None:
            X = self.encoding.from_frame(X)
        elif names is not None and wanted is not None and names != wanted:
            if absent := [name for name in wanted if name not in names]:
                raise InputError(f"X lacks the columns {listing(absent)}.")
            X = X[[X.columns[names.index(name)] for name in wanted]]
        matrix = as_numbers(X, "X")
        if matrix.ndim != 2 or matrix.shape[1] != n_features:
            raise InputError(f"X must have {n_features} columns; got shape {matrix.shape}.")
        if error := find_non_finite(matrix, "X", wanted):
            raise error
        return matrix


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. `solution` holds the best answer so far."""

    def __init__(self, solution: Solution) -> None:
        super().__init__()
        self.solution = solution
