"""What low rank and column selection share: centred factors, and squared errors of rebuilding."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from fairopt.core.checks import integer
from fairopt.core.losses import Squared
from fairopt.core.objectives import group_loss
from fairopt.core.problem import Outcome, Problem
from fairopt.data.factor import compress
from fairopt.data.grouped import GroupedData, cells_of
from fairopt.data.threads import blas_for, parallel_map
from fairopt.data.types import EPS, Array
from fairopt.errors import InputError
from fairopt.lowrank.solution import CentredSolution

C = TypeVar("C", bound=CentredSolution)


def rank_errors(factors: Sequence[Array], rank: int) -> Array:
    """For each factor, the least squared error of any approximation of this rank."""
    each = partial(_rank_error, rank)
    return np.array(parallel_map(each, factors) if len(factors[0]) > 100 else [*map(each, factors)])


def _rank_error(rank: int, factor: Array) -> float:
    if rank >= min(factor.shape):
        return 0.0
    gram = factor @ factor.T if len(factor) < factor.shape[1] else factor.T @ factor
    values = np.linalg.eigvalsh(gram)[::-1]
    if values[rank:].sum() < 1e-3 * values[0]:  # squaring has cost too many of its digits
        values = np.linalg.svd(factor, compute_uv=False) ** 2
    return float(values[rank:].sum())


class Reconstruction(Problem[C]):
    """`factors[i]` has the same Gram matrix as group i's weighted, centred rows."""

    loss = Squared()

    def __init__(self, data: GroupedData, k: int, objective: str, center: str | bool) -> None:
        super().__init__(data, objective, k=k, center=center)
        d, moments = data.n_features, data.moments
        self.k = integer("k, the rank or count,", k, 1, d, ", the number of columns")
        if not isinstance(center, bool | str) or center not in ("pooled", "group", True, False):
            raise InputError(f"center must be 'pooled', 'group' or False; got {center!r}.")
        self.center = "pooled" if center is True else center
        self.sizes = data.membership @ moments.weights
        own = data.membership @ (moments.weights[:, None] * moments.means) / self.sizes[:, None]
        common = moments.mean if center else -moments.origin
        centres = own if center == "group" else np.broadcast_to(common, own.shape)
        self.mean = (moments.origin + common)[:d]
        self.group_means = (moments.origin + own)[:, :d]
        with blas_for(d):
            self.factors = [self._factor(group, centre) for group, centre in enumerate(centres)]
            norms = np.array([np.linalg.norm(factor, axis=0) for factor in self.factors])
            #: The rounding error in each group's columns.
            self.grain = EPS * (30 * norms + 2 * np.sqrt(self.sizes)[:, None] * np.abs(self.mean))
            self.group_loss = group_loss(
                objective,
                data.labels,
                self.sizes,
                (self.grain**2).sum(axis=1),
                lambda: self.own_best,
                lambda: (norms**2).sum(axis=1),
            )
        # With overlapping groups every row is in the same number of them.
        rows = moments.weights.sum()
        self.overall_scale = (rows if objective == "total" else 1.0) / self.sizes.sum()
        self._warn_about_small_groups()

    def _definition(self) -> dict[str, Any]:
        return super()._definition() | {"k": self.k, "center": self.center}

    def _factor(self, group: int, centre: Array) -> Array:
        cells = cells_of(self.data, group)
        rows = self.data.moments.subset(cells).about(centre)[0][:, : self.data.n_features]
        return rows if len(cells) == 1 or not rows.any() else compress(rows)

    @cached_property
    def own_best(self) -> Array:
        return rank_errors(self.factors, self.k)

    def _outcome(self, model: dict[str, Any], raw: Array) -> Outcome:
        losses, means = self.group_loss(raw), None
        if self.center == "group":
            means = dict(zip(self.data.labels, self.group_means, strict=True))
        overall = float(self.overall_scale * raw.sum())
        model = model | {"mean": self.mean, "group_means": means}
        return Outcome(model, losses, overall, float(losses.max()))
