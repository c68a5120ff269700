"""What low rank and column selection share: each rebuilds the centred rows from less of them.

A group's rows enter only through its factor: a matrix with the same Gram matrix as its weighted,
centred rows, and so with the same squared error under any linear map.
"""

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

# The rounding error in a column of a factor has two parts.
FACTOR_ROUNDING = 30 * EPS  # from factoring, as a share of the centred column's length
MEAN_ROUNDING = 2 * EPS  # from storing the data, as a share of the mean in each entry

#: An error under this share of the top eigenvalue has lost too many digits in the Gram matrix.
MIN_GRAM_ERROR = 1e-3
THREADED_HEIGHT = 100  # factors taller than this are each worth a thread


def rank_errors(factors: Sequence[Array], rank: int) -> Array:
    """For each factor, the least squared error of any approximation of this rank."""
    rank_error = partial(_rank_error, rank)
    if len(factors[0]) > THREADED_HEIGHT:
        return np.array(parallel_map(rank_error, factors))
    return np.array([rank_error(factor) for factor in factors])


def _rank_error(rank: int, factor: Array) -> float:
    """The sum of the squared singular values after the first `rank` (Eckart and Young)."""
    if rank >= min(factor.shape):
        return 0.0
    gram = factor @ factor.T if len(factor) < factor.shape[1] else factor.T @ factor
    variances = np.linalg.eigvalsh(gram)[::-1]
    if variances[rank:].sum() < MIN_GRAM_ERROR * variances[0]:
        variances = np.linalg.svd(factor, compute_uv=False) ** 2
    return float(variances[rank:].sum())


class Reconstruction(Problem[C]):
    """The base of `FairLowRank` and `FairColumnSelection`.

    Attributes
    ----------
    factors : list of ndarray
        Each group's factor.
    mean : ndarray of shape (n_features,)
        The mean of all rows, or zero without centring.
    group_means : ndarray of shape (n_groups, n_features)
        Each group's own mean.
    sizes : ndarray of shape (n_groups,)
        The sum of each group's row weights.
    overall_scale : float
        Takes the sum of the groups' errors to the overall loss.
    """

    loss = Squared()

    def __init__(self, data: GroupedData, k: int, objective: str, center: str | bool) -> None:
        super().__init__(data, objective, k=k, center=center)
        self.k = integer("k, the rank or count,", k, 1, data.n_features, ", the number of columns")
        if not isinstance(center, bool | str) or center not in ("pooled", "group", True, False):
            raise InputError(f"center must be 'pooled', 'group' or False; got {center!r}.")
        self.center = "pooled" if center is True else center
        self.sizes = data.membership @ data.moments.weights
        # Overlapping groups count every row the same number of times, which this divides out.
        total_weight = data.moments.weights.sum() if objective == "total" else 1.0
        self.overall_scale = total_weight / self.sizes.sum()
        with blas_for(data.n_features):
            self._centre_and_factor()
            self.group_loss = group_loss(
                objective,
                data.labels,
                self.sizes,
                self._error_noise,
                lambda: self.own_best,
                lambda: (self._column_lengths**2).sum(axis=1),
            )
        self._warn_about_small_groups()

    @cached_property
    def own_best(self) -> Array:
        """Each group's squared error under its own best approximation of rank k."""
        return rank_errors(self.factors, self.k)

    def _centre_and_factor(self) -> None:
        """Set the means and factors. The moments' own means are relative to their origin."""
        moments, n_features = self.data.moments, self.data.n_features
        sums = self.data.membership @ (moments.weights[:, None] * moments.means)
        own = sums / self.sizes[:, None]
        common = moments.mean if self.center else -moments.origin
        centres = own if self.center == "group" else np.broadcast_to(common, own.shape)
        self.mean = (moments.origin + common)[:n_features]
        self.group_means = (moments.origin + own)[:, :n_features]
        self.factors = [self._factor(group, centre) for group, centre in enumerate(centres)]

    def _factor(self, group: int, centre: Array) -> Array:
        cells = cells_of(self.data, group)
        rows = self.data.moments.subset(cells).about(centre)[0][:, : self.data.n_features]
        return rows if len(cells) == 1 or not rows.any() else compress(rows)

    @cached_property
    def _column_lengths(self) -> Array:
        """The length of each centred column, for each group."""
        return np.array([np.linalg.norm(factor, axis=0) for factor in self.factors])

    @cached_property
    def _column_noise(self) -> Array:
        """The length of the rounding error in each of those columns."""
        mean_lengths = np.outer(np.sqrt(self.sizes), np.abs(self.mean))
        return FACTOR_ROUNDING * self._column_lengths + MEAN_ROUNDING * mean_lengths

    @property
    def _error_noise(self) -> Array:
        """For each group, the squared error that rounding alone can cause."""
        return (self._column_noise**2).sum(axis=1)

    def _definition(self) -> dict[str, Any]:
        return super()._definition() | {"k": self.k, "center": self.center}

    def _outcome(self, model: dict[str, Any], errors: Array) -> Outcome:
        """A model with its means and losses, given the groups' squared errors."""
        group_means = None
        if self.center == "group":
            group_means = dict(zip(self.data.labels, self.group_means, strict=True))
        model = model | {"mean": self.mean, "group_means": group_means}
        losses = self.group_loss(errors)
        overall = float(self.overall_scale * errors.sum())
        return Outcome(model, losses, overall, float(losses.max()))
