"""FairLowRank: the subspace whose worst group is rebuilt best."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from fairopt.core.checks import number
from fairopt.core.problem import Outcome, Solver
from fairopt.core.search import Search
from fairopt.data.block import as_numbers
from fairopt.data.grouped import GroupedData, by_label
from fairopt.data.types import Array, Label
from fairopt.errors import InputError, unknown
from fairopt.lowrank import polynomial, sdp
from fairopt.lowrank.bicriteria import bicriteria
from fairopt.lowrank.pooled import pooled
from fairopt.lowrank.reconstruction import Reconstruction
from fairopt.lowrank.solution import LowRankSolution
from fairopt.lowrank.space import Quadrics, Space, complete, fix_signs
from fairopt.lowrank.spectral import spectral

SOLVERS = {
    "pooled": Solver(pooled),
    "spectral": Solver(spectral),
    "sdp": Solver(
        sdp.sdp,
        lambda p: sdp.too_large(p.space.width, p.data.n_groups),
        lambda p: tuple(b for b in sdp.BACKENDS if not sdp.too_large(p.space.width, 1, b)),
    ),
    "bicriteria": Solver(bicriteria),
    "polynomial": Solver(
        polynomial.polynomial,
        lambda p: polynomial.too_large(p.space.width, p.k),
        waived_by=("sketch", "eps"),
    ),
}


class FairLowRank(Reconstruction[LowRankSolution]):
    """Find k orthonormal components that minimise the largest group's squared error.

    Parameters
    ----------
    data : GroupedData; a target is ignored.
    k : the number of components.
    objective : "mean", "total", "regret", "ratio" or "relative".
    center : subtract the "pooled" mean, each "group"'s own, or nothing (False).
    blend : minimise `blend * worst + (1 - blend) * overall`.

    Examples
    --------
    >>> data = GroupedData([[1, 0], [0, 1], [0, 1], [0, 1]], groups=[0, 1, 2, 3])
    >>> solution = FairLowRank(data, 1, center=False).solve()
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

    def _definition(self) -> dict[str, Any]:
        return super()._definition() | {"blend": self.blend}

    @cached_property
    def space(self) -> Space:
        return Space.of(self.factors, self.group_loss, self.overall_scale, self.k, self.blend)

    def _choose(self, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        return "spectral", options

    def _run(self, name: str, solver: Solver, search: Search, options: dict[str, Any]) -> None:
        space = self.space
        search.unit = space.unit
        search.noise = (
            self._blended(self.group_loss.noise.max(), self.overall_scale * (self.grain**2).sum())
            / space.unit
        )
        search.prove(self.blend * self.group_loss.floor / space.unit)
        solver.run(space, self.k, search, **options)

    def _measure(self, search: Search) -> Outcome:
        # The data may span fewer dimensions than were asked for.
        candidate = complete(
            self.space.to_columns(search.candidate), search.info.get("rank", self.k)
        )
        scores = np.vstack([factor @ candidate for factor in self.factors])
        turn = np.linalg.svd(np.linalg.qr(scores, mode="r"))[2]
        components = np.ascontiguousarray(fix_signs(candidate @ turn.T).T)
        outcome = self._outcome({"components": components}, self._errors(components))
        return outcome._replace(value=self._blended(outcome.value, outcome.overall))

    def _blended(self, worst: float, overall: float) -> float:
        return float(self.blend * worst + (1 - self.blend) * overall)

    def _errors(self, candidate: Array) -> Array:
        def error(factor: Array) -> float:
            residual = factor @ candidate.T @ candidate
            residual -= factor
            return float(np.vdot(residual, residual))

        return np.array([*map(error, self.factors)])

    def evaluate(self, components: Any) -> dict[Label, float]:
        """The group losses of a solution, or of the span of any rows (rank, features)."""
        rows = getattr(components, "components", components)
        rows, d = np.atleast_2d(as_numbers(rows, "components")).astype(float), self.data.n_features
        if rows.ndim != 2 or rows.shape[1] != d or not np.isfinite(rows).all():
            raise InputError(f"components must be finite, of shape (rank, {d}); got {rows.shape}.")
        if not np.allclose(rows @ rows.T, np.eye(len(rows)), rtol=0, atol=1e-13):
            _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
            rows = axes[sizes > 1e-13 * sizes.max(initial=0)]
        return by_label(self.data, self.group_loss(self._errors(rows)))

    def to_cvxpy(self, form: str = "sdp") -> Any:
        """The Fantope relaxation in the data's own units, with the variable "projector"."""
        if form != "sdp":
            raise unknown("form", form, ["sdp"])
        if obstacle := sdp.too_large(self.data.n_features, self.data.n_groups):
            raise InputError(f"The form 'sdp' does not apply: {obstacle}. Solve with 'spectral'.")
        loss = self.group_loss
        grams = np.array([factor.T @ factor for factor in self.factors]) * loss.scale[:, None, None]
        overall = np.tensordot(self.overall_scale / loss.scale, grams, 1)
        grams = self.blend * grams + (1 - self.blend) * overall
        constants = np.einsum("ijj->i", grams) - self.blend * loss.offset
        return sdp.plain_fantope(Quadrics(grams, constants), self.k)
