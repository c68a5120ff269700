"""FairColumnSelection: the k columns from which the worst group is rebuilt best."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fairopt.arguments import integer
from fairopt.columns.program import ColumnProgram, Shape, stack
from fairopt.columns.solution import ColumnSolution
from fairopt.columns.solvers import SOLVERS, choose
from fairopt.columns.solvers.greedy import Selection
from fairopt.data.frames import column_names, name_order
from fairopt.data.grouped import GroupedData, by_label
from fairopt.data.types import Label
from fairopt.errors import InputError, listing, unknown
from fairopt.lowrank.reconstruction import Reconstruction
from fairopt.optim.problem import Outcome
from fairopt.optim.search import Search
from fairopt.optim.solution import Solution

#: A column is inside a span if less than this share of its length is outside, beyond the rounding
#: error of the data. It is about the cut-off of `numpy.linalg.lstsq` on a few hundred rows.
DEPENDENT = 1e-13


class FairColumnSelection(Reconstruction[ColumnSolution]):
    """The k columns from which the worst group is rebuilt best.

    With A_g the centred rows of group g, each group fits its own coefficients B_g::

        error_g = min over B_g of |A_g - A_g[:, S] B_g|²
        minimise over the sets S of k columns:  max_g loss_g

    `loss_g` is `error_g` on the objective's scale.

    Parameters
    ----------
    data : GroupedData
        The rows and their groups. A target is ignored.
    k : int
        The number of columns to choose, those in `include` among them.
    objective : {"mean", "total", "regret", "ratio", "relative", "variance"}, default "mean"
        A group's loss is its error per row, its whole error, its error per row beyond that of its
        own PCA, its error over that of its own PCA, or its error over its sum of squares.
        Under "variance" it is minus the variance that is rebuilt, so the value is negative.
    center : {"pooled", "group", False}, default "pooled"
        Subtract the mean of all rows, each group's own mean, or nothing.
    include, exclude : iterable of int or str, optional
        Columns, by index or name, that must or must not be chosen. All columns are rebuilt.

    Attributes
    ----------
    solvers : tuple of str
        "pooled", "greedy", "exact" and "bicriteria".
    own_best : ndarray of shape (n_groups,)
        Each group's error under its own PCA of rank k, which no k columns can beat.

    See Also
    --------
    FairFeatureSelector : The same as a scikit-learn transformer.

    Examples
    --------
    Only the last column is of use to both groups.

    >>> data = GroupedData(3 * [[3, 0, 1]] + 3 * [[0, 2, 1]], groups=list("aaabbb"))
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

    @cached_property
    def program(self) -> ColumnProgram:
        """The problem at the scale that the solvers see, where no error is much above one."""
        loss, lengths = self.group_loss, self._column_lengths
        largest = float((loss.scale * (lengths**2).sum(axis=1)).max())
        unit = math.ldexp(1.0, math.frexp(largest)[1])  # a power of two scales without rounding
        roots = np.sqrt(loss.scale / unit)[:, None]
        blocks = stack(self.factors)
        blocks *= roots[:, :, None]
        resolution = (DEPENDENT * lengths + self._column_noise) * roots
        return ColumnProgram(
            blocks=blocks,
            resolution=np.where(resolution > 0, resolution, 1.0),
            offsets=loss.offset / unit,
            overall_weights=self.overall_scale / loss.scale,
            include=tuple(self.include),
            free=np.setdiff1d(np.arange(self.data.n_features), self.include + self.exclude),
            unit=unit,
        )

    def evaluate(self, columns: Any) -> dict[Label, float]:
        """Measure any set of columns on this problem's rows.

        Parameters
        ----------
        columns : ColumnSolution, data frame, or iterable of int or str
            The columns, by index or name. Those of a solution or a frame are matched by name, if
            the data have names. Each group's coefficients are fitted afresh.

        Returns
        -------
        dict
            Each group's loss, by label.
        """
        if isinstance(columns, Solution):
            columns = self._columns_of(columns)
        chosen = self._indices(column_names(columns) or columns)
        return by_label(self.data, self._outcome_of(chosen, {}).losses)

    def _definition(self) -> dict[str, Any]:
        return super()._definition() | {"include": [*self.include], "exclude": [*self.exclude]}

    def _choose(self, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        n_candidates = self.data.n_features - len(self.include) - len(self.exclude)
        return choose(Shape.of(self.factors), n_candidates, self.k - len(self.include), options)

    def _quick_answer(self, search: Search) -> list[int]:
        return Selection(self.program).fill(self.k, self.program.merit, search)

    def _measure(self, search: Search) -> Outcome:
        columns = search.candidate
        span = self.program.span(columns)
        fits = span.inverse.mT @ (span.basis.mT @ self.program.blocks)
        fits[:, :, columns] = np.eye(len(columns))
        coefficients = dict(zip(self.data.labels, fits, strict=True))
        return self._outcome_of(columns, {"columns": columns, "coefficients": coefficients})

    def _outcome_of(self, columns: list[int], model: dict[str, Any]) -> Outcome:
        scaled_errors = self.program.unit * self.program.errors(columns)
        outcome = self._outcome(model, scaled_errors / self.group_loss.scale)
        # A small regret is a difference of large numbers. Dividing by the scale and multiplying
        # again would round it differently from the bound, and open a gap that is not there.
        losses = replace(self.group_loss, scale=np.ones(1))(scaled_errors)
        return outcome._replace(losses=losses, value=float(losses.max()))

    def _indices(self, columns: Any) -> list[int]:
        """The sorted positions of columns that are given by index or name."""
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
