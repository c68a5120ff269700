"""A solved column selection."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from fairopt.data.types import Array, Label, Matrix
from fairopt.lowrank.solution import CentredSolution


@dataclass(frozen=True, eq=False, kw_only=True)
class ColumnSolution(CentredSolution):
    """Some columns and their certificate, as `FairColumnSelection.solve` returns them.

    It has all the attributes of `Solution` too.

    Attributes
    ----------
    columns : list of int
        The chosen columns, in rising order.
    column_names : list of str or None
        Their names, if the data had any.
    coefficients : dict
        By label, an array of shape (len(columns), n_features). A group's centred rows A are
        rebuilt as ``A[:, columns] @ coefficients[label]``.
    mean : ndarray of shape (n_features,)
        The mean of all training rows, or zero with ``center=False``.
    group_means : dict or None
        With ``center="group"``, each group's own mean, by label.
    """

    columns: list[int]
    coefficients: dict[Label, Array] = field(repr=False)

    @property
    def column_names(self) -> list[str] | None:
        """The chosen columns' names, if the data had any."""
        names = self.feature_names
        return None if names is None else [names[column] for column in self.columns]

    def transform(self, X: Any) -> Matrix:
        """Keep the chosen columns of some rows.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_rows, n_features)
            A frame's columns are matched by name.

        Returns
        -------
        ndarray or sparse matrix of shape (n_rows, len(columns))
            The columns as they were given, not centred.
        """
        return self._matrix(X, len(self.mean))[:, self.columns]
