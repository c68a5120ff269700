"""FairColumnSelection: the k columns from which the worst group is rebuilt best."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from fairopt.columns.bicriteria import bicriteria
from fairopt.columns.bounds import root_bound
from fairopt.columns.exact import auto_budget, exact
from fairopt.columns.greedy import greedy, pooled
from fairopt.columns.solution import ColumnSolution
from fairopt.columns.table import NULL, Table, squares
from fairopt.core.checks import integer
from fairopt.core.problem import Outcome, Solver
from fairopt.core.search import Search
from fairopt.core.solution import Solution
from fairopt.data.frames import column_names, name_order
from fairopt.data.grouped import GroupedData, by_label
from fairopt.data.types import Array, Label
from fairopt.errors import InputError, listing, unknown
from fairopt.lowrank.reconstruction import Reconstruction

SOLVERS = {
    "pooled": Solver(pooled),
    "greedy": Solver(greedy),
    "exact": Solver(exact),
    "bicriteria": Solver(bicriteria),
}


class FairColumnSelection(Reconstruction[ColumnSolution]):
    """Choose k columns that minimise the largest group's squared error in rebuilding all columns.

    Each group has its own coefficients.

    Parameters
    ----------
    data : GroupedData; a target is ignored.
    k : the number of columns, those in `include` among them.
    objective : "mean", "total", "regret", "ratio" or "relative".
    center : subtract the "pooled" mean, each "group"'s own, or nothing (False).
    include, exclude : columns, by index or name, that must or must not be chosen.

    Examples
    --------
    >>> data = GroupedData([[3, 0, 1], [3, 0, 1], [0, 2, 1], [0, 2, 1]], groups=list("aabb"))
    >>> FairColumnSelection(data, 1, center=False).solve().columns
    [2]
    """

    kind = "columns"
    registry = SOLVERS
    solution_type = ColumnSolution

    def __init__(
        self,
        data: GroupedData,
        k: int,
        objective: str = "mean",
        center: str | bool = "pooled",
        *,
        include: Iterable[int | str] | None = None,
        exclude: Iterable[int | str] | None = None,
    ) -> None:
        super().__init__(data, k, objective, center)
        self.include, self.exclude = self._indices(include), self._indices(exclude)
        self._arguments |= {"include": self.include, "exclude": self.exclude}
        if both := sorted(set(self.include) & set(self.exclude)):
            names = data.feature_names or range(data.n_features)
            raise InputError(f"Both included and excluded: {listing(names[j] for j in both)}.")
        if not len(self.include) <= self.k <= data.n_features - len(self.exclude):
            raise InputError(
                f"{self.k} columns cannot be chosen from {data.n_features}, with "
                f"{len(self.include)} included and {len(self.exclude)} excluded."
            )

    def _definition(self) -> dict[str, Any]:
        return super()._definition() | {"include": [*self.include], "exclude": [*self.exclude]}

    def _indices(self, columns: Any) -> list[int]:
        if columns is None:
            return []
        names, found = self.data.feature_names or (), set()
        for column in [columns] if np.isscalar(columns) else columns:
            if not isinstance(column, str):
                found.add(integer("A column's index", column, 0, self.data.n_features - 1))
            elif column in names:
                found.add(names.index(column))
            else:
                raise unknown("column", column, names)
        return sorted(found)

    @cached_property
    def _scaled(self) -> tuple[Table, float]:
        loss, blocks = self.group_loss, Table.stack(self.factors)
        lengths = squares(blocks)
        unit = float((loss.scale * lengths.sum(axis=1)).max()) or 1.0
        roots = np.sqrt(loss.scale / unit)[:, None]
        blocks *= roots[:, :, None]
        sizes = (np.sqrt(lengths) + self._column_noise / NULL) * roots
        free = np.setdiff1d(np.arange(self.data.n_features), self.include + self.exclude)
        table = Table(
            blocks,
            np.where(sizes > 0, sizes, 1.0),
            loss.offset / unit,
            self.overall_scale / loss.scale,
            tuple(self.include),
            free,
        )
        return table, unit

    def _choose(self, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        budget = auto_budget(self._scaled[0])
        if budget < 100 or "restarts" in options:
            return "greedy", options
        return "exact", {"budget": budget} | options

    def _run(self, name: str, solver: Solver, search: Search, options: dict[str, Any]) -> None:
        table, search.unit = self._scaled
        search.noise = float(self.group_loss.noise.max()) / search.unit
        search.prove(max(self.group_loss.floor / search.unit, root_bound(table, self.k)))
        solver.run(table, self.k, search, **options)

    def _measure(self, search: Search) -> Outcome:
        table, candidate = self._scaled[0], search.candidate
        basis, _, inverse = table.span(candidate)
        fits = inverse.mT @ (basis.mT @ table.blocks)
        fits[:, :, candidate] = np.eye(len(candidate))
        model = {
            "columns": candidate,
            "coefficients": dict(zip(self.data.labels, fits, strict=True)),
        }
        return self._outcome(model, self._errors(candidate))

    def _errors(self, columns: list[int]) -> Array:
        table, unit = self._scaled
        return table.errors(columns) * unit / self.group_loss.scale

    def evaluate(self, columns: Any) -> dict[Label, float]:
        """The group losses of a solution, or of any columns, by index or name."""
        if isinstance(columns, Solution):
            columns = self._columns_of(columns)
        chosen = self._indices(column_names(columns) or columns)
        return by_label(self.data, self.group_loss(self._errors(chosen)))

    def _columns_of(self, solution: Solution) -> list[int]:
        """Where a solution's columns are among this problem's features."""
        if not isinstance(solution, ColumnSolution):
            raise InputError(f"A {type(solution).__name__} has no columns to evaluate.")
        names, n_features = self.data.feature_names, self.data.n_features
        order = name_order(solution.feature_names, names, "The solution's features")
        if len(solution.mean) != n_features:
            raise InputError(f"The solution has {len(solution.mean)} features, not {n_features}.")
        is_chosen = np.isin(np.arange(n_features), solution.columns)
        return np.flatnonzero(is_chosen[order]).tolist()
