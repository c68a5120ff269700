"""What a regression's losses are measured against: own bests, and the size of rounding errors."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np

from fairopt.data.grouped import GroupedData
from fairopt.data.threads import blas_for
from fairopt.data.types import EPS, Array
from fairopt.errors import LimitWarning, listing, warn
from fairopt.model.links import LOG
from fairopt.model.losses import Loss
from fairopt.model.objectives import GroupLoss, group_loss
from fairopt.optim.search import Search
from fairopt.regression.checks.target import check_target_varies
from fairopt.regression.own_best import OwnBests
from fairopt.regression.program.preconditioner import (
    Preconditioner,
    Scatter,
    size_of_terms,
)
from fairopt.regression.program.program import NEGLIGIBLE_LOSS
from fairopt.regression.raw_losses import RawLosses

#: With up to this many numbers in X, the own bests that an objective divides by are found at once,
#: so that a zero is reported by the constructor. With more, they wait for `solve` and its limit.
EAGER_SIZE = 20_000
#: A lower limit on an own best is taken as at least this mean loss, so that a ratio is finite.
LEAST_OWN_BEST = 1e-30


class References:
    """One loss and objective on one data set. What is costly is worked out once, on demand."""

    #: Whether lower limits stand in for own bests that there was no time to find.
    is_provisional = False

    def __init__(
        self, data: GroupedData, loss: Loss, objective: str, intercept: bool, penalised: bool
    ) -> None:
        self.objective, self.intercept, self.penalised = objective, intercept, penalised
        self.raw = RawLosses(data, loss)
        self.own_bests = OwnBests(self.raw, intercept, features=True)
        self.empty_bests = OwnBests(self.raw, intercept, features=False)
        if objective in ("ratio", "relative"):
            if intercept:
                check_target_varies(data, loss, objective)
            is_quick = loss.is_quadratic and (objective == "relative" or not self.raw.is_wide)
            if is_quick or data.n_rows * data.n_features <= EAGER_SIZE:
                _ = self.group_loss  # which refuses to divide by zero

    @cached_property
    def plain(self) -> Preconditioner:
        """The preconditioner of the problem without restrictions."""
        data = self.raw.data
        with blas_for(data.n_features):
            scatter = Scatter.of(data.moments, data.n_features, self.intercept, self.raw.loss)
            return Preconditioner.of(scatter)

    @cached_property
    def mean_noise(self) -> float:
        """The rounding error of a mean loss."""
        if self.raw.loss.link is LOG:  # a search for an exact fit stops this near to it
            return NEGLIGIBLE_LOSS * self.plain.scatter.units.loss
        return self._typical.scatter.rounding(self._typical.coef) ** self.raw.loss.degree

    @cached_property
    def group_loss(self) -> GroupLoss:
        """The map from each group's raw loss to the number that the objective compares."""
        return self._group_loss(self.own_bests.exact, self.empty_bests.exact)

    def noise_share(self, coef: Array) -> float:
        """How much of the usual rounding error the losses of these slopes have.

        The usual error is that of least squares, whose slopes are huge on nearly dependent columns.
        A penalty or a limit keeps them small. A regret has its own best's error in any case.
        """
        if self.objective == "regret" or self.mean_noise == 0 or not self.raw.loss.of_residual:
            return 1.0
        noise = self._typical.scatter.rounding(coef) ** self.raw.loss.degree
        return min(1.0, noise / self.mean_noise)

    def within_limits(self, search: Search) -> References:
        """These references, or provisional ones if the search's time runs out on the own bests.

        A lower limit in place of an own best makes every loss too large, never too small.
        """
        needed = {"regret": self.own_bests, "ratio": self.own_bests, "relative": self.empty_bests}
        bests = needed.get(self.objective)
        if bests is None or bests.settle(search.setup_deadline):
            return self
        search.limited = True
        search.info["own_bests"] = "unfinished"
        warn(
            "Time ran out before each group's own best was known. The value and the group losses "
            "use lower limits on those, and so can be far too large.",
            LimitWarning,
        )
        least = self.raw.per_row[:-1] * max(2 * self.mean_noise, LEAST_OWN_BEST)
        limits = np.maximum(bests.lower_limits, least)
        provisional = copy.copy(self)
        provisional.is_provisional = True
        provisional.group_loss = self._group_loss(lambda: limits, lambda: limits)
        return provisional

    def discount_rounding(self, search: Search, losses: Array, groups_weight: float) -> None:
        """Lower the search's bound by what rounding may have done to the own bests, and say so."""
        rounding = self.own_bests.rounding
        if self.objective not in ("regret", "ratio") or not rounding.any():
            return
        errors = rounding * (self.group_loss.offset if self.objective == "regret" else losses)
        search.discount(groups_weight * float(errors.max()) / search.unit)
        labels = [self.raw.data.labels[group] for group in np.flatnonzero(rounding)]
        warn(
            f"Within group {listing(labels)}, some columns are dependent to nine digits or more. "
            "The group's own best rests on their last digits, which may be rounding noise, and "
            "the bound allows for that. Remove the redundant columns, or use the objective 'mean'."
        )

    def _group_loss(self, own_best: Callable[[], Array], empty: Callable[[], Array]) -> GroupLoss:
        per_row = self.raw.per_row[:-1]
        noise = per_row * self.mean_noise
        if self.objective == "regret" and self.raw.loss.degree == 2:
            # Squaring a residual makes its rounding error one of first order, which is all that is
            # left when a loss and an own best cancel. Offsets are subtracted first, and add none.
            rounding = EPS * size_of_terms(self._typical.scatter.spreads, self._typical.coef)
            noise = noise + 2 * rounding * np.sqrt(per_row * own_best())
        labels, accuracy = self.raw.data.labels, self.own_bests.accuracy
        return group_loss(self.objective, labels, per_row, noise, own_best, empty, accuracy)

    @cached_property
    def _typical(self) -> Preconditioner:
        """One whose centre has coefficients of a typical size, and so a typical rounding error."""
        data, loss = self.raw.data, self.raw.loss
        if self.penalised and loss.is_quadratic and self.raw.is_wide:
            # No least-squares fit is needed here. Every model has the target's own rounding error.
            scatter = Scatter.of(data.moments, data.n_features, self.intercept, loss, False)
            return Preconditioner.empty(scatter)
        return self.plain
