"""FairLowRank: the subspace whose worst group is rebuilt best."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from fairopt.arguments import number
from fairopt.data.arrays import as_numbers
from fairopt.data.frames import by_feature, name_order
from fairopt.data.grouped import GroupedData, by_label
from fairopt.data.types import Array, Label
from fairopt.errors import InputError, unknown
from fairopt.lowrank.bases import complete, fix_signs, row_space
from fairopt.lowrank.program import AffineLosses, LowRankProgram, condition
from fairopt.lowrank.reconstruction import Reconstruction
from fairopt.lowrank.solution import LowRankSolution, Proof
from fairopt.lowrank.solvers import AUTOMATIC, SOLVERS, sdp
from fairopt.lowrank.solvers.nested import Frame, RankBound, Ranks, nested
from fairopt.optim.problem import Outcome, Solver
from fairopt.optim.search import Search, relative_gap
from fairopt.optim.solution import Solution


class FairLowRank(Reconstruction[LowRankSolution]):
    """Fair PCA: the k components that minimise the largest group's squared error.

    With A_g the centred rows of group g, and V the components as k orthonormal rows::

        error_g = |A_g - A_g V.T V|²
        minimise over V:  blend * max_g loss_g + (1 - blend) * overall

    `loss_g` is `error_g` on the objective's scale, and `overall` is the mean error of all rows.

    Parameters
    ----------
    data : GroupedData
        The rows and their groups. A target is ignored.
    k : int
        The number of components, from 1 to the number of features.
    objective : {"mean", "total", "regret", "ratio", "relative", "variance"}, default "mean"
        A group's loss is its error per row, its whole error, its error per row beyond that of its
        own PCA, its error over that of its own PCA, or its error over its sum of squares.
        Under "variance" it is minus the variance that it keeps, so the value is negative.
    center : {"pooled", "group", False}, default "pooled"
        Subtract the mean of all rows, each group's own mean, or nothing.
    blend : float, default 1
        From 0, which is ordinary PCA, to 1, where only the worst group counts.

    Attributes
    ----------
    solvers : tuple of str
        Those of "spectral", "branch-and-bound", "nested", "sdp", "polynomial", "bicriteria" and
        "pooled" that apply.
    own_best : ndarray of shape (n_groups,)
        Each group's error under its own PCA of rank k.

    See Also
    --------
    FairPCA : The same as a scikit-learn transformer.

    Examples
    --------
    Ordinary PCA takes the second axis, and leaves the first group a loss of 1.

    >>> data = GroupedData([[1, 0], [-1, 0]] + 3 * [[0, 1], [0, -1]], groups=list("aabbbbbb"))
    >>> solution = FairLowRank(data, 1).solve()
    >>> round(solution.value, 6), str(solution.status)
    (0.5, 'optimal')
    """

    kind = "lowrank"
    registry = SOLVERS
    solution_type = LowRankSolution

    def __init__(
        self,
        data: GroupedData,
        k: int,
        objective: str = "mean",
        center: str | bool = "pooled",
        *,
        blend: float = 1.0,
    ) -> None:
        self.blend = number("blend", blend, 0, 1)
        super().__init__(data, k, objective, center)
        self._arguments["blend"] = self.blend

    @cached_property
    def program(self) -> LowRankProgram:
        """The problem in the coordinates and at the scale that the solvers see."""
        return condition(self.factors, self.group_loss, self.overall_scale, self.k, self.blend)

    def evaluate(self, components: Any) -> dict[Label, float]:
        """Measure any subspace on this problem's rows.

        Parameters
        ----------
        components : LowRankSolution, or array-like of shape (rank, n_features)
            Rows that span the subspace. They need not be orthonormal. The features of a solution,
            a data frame or a dict are matched by name, if the data have names.

        Returns
        -------
        dict
            Each group's loss, by label.
        """
        names, n_features = self.data.feature_names, self.data.n_features
        if isinstance(components, LowRankSolution):
            order = name_order(components.feature_names, names, "The solution's features")
            given = components.components[:, order]
        elif isinstance(components, Solution):
            raise InputError(f"A {type(components).__name__} has no components to evaluate.")
        else:
            given = getattr(components, "components", components)
            given = by_feature(given, names, "components", axis=1)
        rows = np.atleast_2d(as_numbers(given, "components")).astype(float)
        if rows.ndim != 2 or rows.shape[1] != n_features or not np.isfinite(rows).all():
            raise InputError(
                f"components must be finite, of shape (rank, {n_features}); got {rows.shape}."
            )
        return by_label(self.data, self.group_loss(self._errors(row_space(rows))))

    def to_cvxpy(self, form: str = "sdp") -> Any:
        """Write the convex relaxation as a cvxpy problem, in the data's own units.

        Parameters
        ----------
        form : {"sdp"}, default "sdp"
            The only form.

        Returns
        -------
        cvxpy.Problem
            Its variable "projector" stands for ``V.T @ V``, and its optimum is a lower bound.
        """
        if form != "sdp":
            raise unknown("form", form, ["sdp"])
        if obstacle := sdp.too_large(self.data.n_features, self.data.n_groups):
            raise InputError(f"The form 'sdp' does not apply: {obstacle}. Solve with 'spectral'.")
        loss = self.group_loss
        grams = np.array([factor.T @ factor for factor in self.factors])
        covariances = self.blend * loss.scale[:, None, None] * grams
        covariances += (1 - self.blend) * self.overall_scale * grams.sum(axis=0)
        constants = np.einsum("ijj->i", covariances) - self.blend * loss.offset
        return sdp.plain_model(AffineLosses(covariances, constants), self.k)

    def _definition(self) -> dict[str, Any]:
        return super()._definition() | {"blend": self.blend}

    def _cvxpy_value(self, variables: Mapping[str, Array]) -> float:
        """The value of the subspace nearest to the variable of `to_cvxpy`, measured on the data."""
        components = np.linalg.eigh(variables["projector"]).eigenvectors[:, -self.k :].T
        return self._outcome_of(components).value

    def _choose(self, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        return AUTOMATIC, options

    def _quick_answer(self, search: Search) -> Array:
        _, basis = self.program.bound(self.program.equal_weights, self.k)
        return basis

    def _input_of(self, solver: Solver) -> LowRankProgram | Ranks:
        if solver.run is not nested:
            return self.program
        return Ranks(
            self.factors,
            self.overall_scale,
            self.blend,
            group_loss=lambda rank: self._at_rank(rank).group_loss,
            program=lambda rank: self._at_rank(rank).program,
        )

    def _at_rank(self, rank: int) -> FairLowRank:
        """The same problem at a rank up to k. It shares the factors and the own bests."""
        if rank == self.k:
            return self
        other = copy.copy(self)
        vars(other)["k"] = rank
        for cached in ("group_loss", "program"):
            vars(other).pop(cached, None)
        return other

    def _measure(self, search: Search) -> Outcome:
        if isinstance(search.candidate, Frame):
            components = np.ascontiguousarray(fix_signs(search.candidate.components).T)
            search.info["prefixes"] = [
                self._at_rank(rank)._prefix(components[:rank], bound)
                for rank, bound in enumerate(search.candidate.bounds, start=1)
            ]
            return self._outcome_of(components)
        basis = self.program.to_columns(search.candidate)
        # The data may span fewer dimensions than were asked for.
        basis = complete(basis, search.info.get("rank", self.k))
        return self._outcome_of(self._in_order_of_variance(basis), search.info.pop("proof", None))

    def _outcome_of(self, components: Array, proof: Proof | None = None) -> Outcome:
        model = {"components": components, "proof": proof}
        outcome = self._outcome(model, self._errors(components))
        return outcome._replace(value=self._value(outcome.value, outcome.overall))

    def _prefix(self, components: Array, proven: RankBound) -> dict[str, Any]:
        """The certificate of k components, as plain numbers under a solution's names."""
        outcome = self._outcome_of(components)
        bound = min(proven.bound, outcome.value)
        return {
            "rank": self.k,
            "value": outcome.value,
            "lower_bound": bound,
            "gap": relative_gap(outcome.value, bound, self._zero_threshold(outcome, self._noise)),
            "overall": outcome.overall,
            "group_losses": outcome.losses.tolist(),
            "group_weights": None if proven.weights is None else proven.weights.tolist(),
        }

    def _in_order_of_variance(self, basis: Array) -> Array:
        """The principal axes of all the rows inside a subspace, as rows."""
        scores = np.vstack([factor @ basis for factor in self.factors])
        rotation = np.linalg.svd(np.linalg.qr(scores, mode="r")).Vh
        return np.ascontiguousarray(fix_signs(basis @ rotation.T).T)

    def _value(self, worst: float, overall: float) -> float:
        return float(self.blend * worst + (1 - self.blend) * overall)

    def _errors(self, components: Array) -> Array:
        """Each group's squared error on orthonormal rows, from its residuals."""

        def error(factor: Array) -> float:
            residual = factor @ components.T @ components
            residual -= factor
            return float(np.vdot(residual, residual))

        return np.array([error(factor) for factor in self.factors])
