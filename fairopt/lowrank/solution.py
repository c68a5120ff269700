"""A solved low-rank problem."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fairopt.data.types import Array, Label
from fairopt.errors import InputError
from fairopt.optim.solution import Solution


class Split(NamedTuple):
    """A node of a proof, whose children have one entry of the projector below and above `at`."""

    row: int
    column: int
    at: float


class Leaf(NamedTuple):
    """A node of a proof, with the group weights and the cuts' multipliers that bound it."""

    weights: Array
    multipliers: Array


class Proof(NamedTuple):
    """The tree behind a bound of "branch-and-bound", whose module explains the terms.

    Attributes
    ----------
    axes : ndarray of shape (n_axes, n_features)
        They take a row to its first coordinates, in which the projector is written.
    taken : list of int
        The axes that the relaxation takes.
    nodes : list of Split and Leaf
        The tree, depth first: a split, all that is below `at`, and then all that is above.
    """

    axes: Array
    taken: list[int]
    nodes: list[Split | Leaf]


@dataclass(frozen=True, eq=False, kw_only=True)
class CentredSolution(Solution):
    """A solution for centred rows: the base of `LowRankSolution` and `ColumnSolution`.

    Attributes
    ----------
    mean : ndarray of shape (n_features,)
        The mean of all training rows, or zero with ``center=False``.
    group_means : dict or None
        With ``center="group"``, each group's own mean, by label.
    """

    mean: Array = field(repr=False)
    group_means: dict[Label, Array] | None = field(repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class LowRankSolution(CentredSolution):
    """A subspace and its certificate, as `FairLowRank.solve` returns it.

    It has all the attributes of `Solution` too.

    Attributes
    ----------
    components : ndarray of shape (rank, n_features)
        Orthonormal rows, from the most variance of all rows to the least. The solver "nested"
        orders them so that the first few are fair too.
    rank : int
        The number of components. It is k, unless a solver's option allowed more.
    mean : ndarray of shape (n_features,)
        The mean of all training rows, or zero with ``center=False``.
    group_means : dict or None
        With ``center="group"``, each group's own mean, by label.
    proof : tuple or None
        What `verify` needs to check a bound of "branch-and-bound" that `group_weights` alone do
        not prove.

    Examples
    --------
    >>> import fairopt as fo
    >>> data = fo.GroupedData([[1, 0], [-1, 0], [2, 0], [-2, 0]], groups=list("aabb"))
    >>> solution = fo.FairLowRank(data, 1).solve()
    >>> solution.transform([[3, 4]])
    array([[3.]])
    """

    components: Array = field(repr=False)
    proof: Proof | None = field(repr=False, default=None)

    @property
    def rank(self) -> int:
        """The number of components."""
        return len(self.components)

    def transform(self, X: Any) -> Array:
        """Give rows their coordinates in the subspace.

        Parameters
        ----------
        X : array-like, sparse matrix or data frame of shape (n_rows, n_features)
            A frame's columns are matched by name.

        Returns
        -------
        ndarray of shape (n_rows, rank)
            ``(X - mean) @ components.T``.
        """
        matrix = self._matrix(X, len(self.mean))
        if sparse.issparse(matrix):
            return matrix @ self.components.T - self.components @ self.mean
        return (matrix - self.mean) @ self.components.T

    def inverse_transform(self, scores: Any) -> Array:
        """Rebuild rows from their coordinates.

        Parameters
        ----------
        scores : array-like of shape (n_rows, rank)
            Coordinates, as from `transform`.

        Returns
        -------
        ndarray of shape (n_rows, n_features)
            ``scores @ components + mean``.
        """
        scores = np.asarray(scores, float)
        if scores.ndim != 2 or scores.shape[1] != self.rank:
            raise InputError(f"The scores must have {self.rank} columns; got shape {scores.shape}.")
        return scores @ self.components + self.mean
