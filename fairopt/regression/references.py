"""What a regression's losses are measured against: own bests, and the size of rounding errors.

A group's own best is the least raw loss that any model has on that group alone.
"""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from fairopt.arguments import check_size
from fairopt.data.grouped import GroupedData, cells_of, group_counts
from fairopt.data.threads import blas_for
from fairopt.data.types import EPS, Array
from fairopt.errors import SolverError, listing, warn
from fairopt.model.links import LOG
from fairopt.model.losses import Loss
from fairopt.model.objectives import GroupLoss, group_loss
from fairopt.model.specification import DEFAULT_TOL
from fairopt.optim.problem import report_unfinished_own_bests
from fairopt.optim.search import Search
from fairopt.regression.checks.target import check_target_varies
from fairopt.regression.program import NEGLIGIBLE_LOSS, Program
from fairopt.regression.program.preconditioner import Preconditioner, Scatter, size_of_terms
from fairopt.regression.program.terms import Terms
from fairopt.regression.raw_losses import RawLosses
from fairopt.regression.solvers.choice import MAX_WHITENED, solve_subproblem
from fairopt.regression.solvers.small_fits import solve_together

#: With up to this many numbers in X, the own bests that an objective divides by are found at once,
#: so that a zero is reported by the constructor. With more, they wait for `solve` and its limit.
EAGER_SIZE = 20_000
#: A lower limit on an own best is taken as at least this mean loss, so that a ratio is finite.
LEAST_OWN_BEST = 1e-30

#: An own best is solved to OWN_BEST_TOL, is taken to be right to OWN_BEST_ACCURACY, and is refused
#: if its proven gap is above MAX_OWN_BEST_GAP. A least-squares fit needs no solve.
OWN_BEST_TOL = 1e-10
OWN_BEST_ACCURACY = 1e-9
MAX_OWN_BEST_GAP = 1e-7
LEAST_SQUARES_ACCURACY = 1e-13
#: Rounding can move an own best by EPS times its group's condition number, relative to its size.
#: From here on that is beyond the default tolerance, and is taken off the bound.
ILL_CONDITIONED = DEFAULT_TOL / EPS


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
        """How much of the usual rounding error the losses of these coefficients have.

        The usual error is that of least squares, whose coefficients are huge on nearly dependent
        columns. A penalty or a limit keeps them small. A regret always has its own best's error.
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
        report_unfinished_own_bests(search)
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


@dataclass(frozen=True, eq=False)
class _Known:
    """Each group's own best where it is `settled`, and a proven lower limit where it is not."""

    losses: Array
    settled: Array
    #: The relative error that nearly dependent columns leave in an own best, or else zero.
    rounding: Array


#: Problems on the same data share their own bests: a fit, its baselines, its frontier.
_KNOWN: WeakKeyDictionary[GroupedData, dict[Hashable, _Known]] = WeakKeyDictionary()


class OwnBests:
    """The groups' own bests, found on demand. Without `features`, those of the empty model."""

    def __init__(self, raw: RawLosses, intercept: bool, features: bool) -> None:
        self.raw, self.intercept, self.features = raw, intercept, features
        n_groups = raw.data.n_groups
        self._known = _Known(np.zeros(n_groups), np.zeros(n_groups, bool), np.zeros(n_groups))
        if type(raw.loss).__hash__ not in (None, object.__hash__):  # a loss that cannot change
            of_data = _KNOWN.setdefault(raw.data, {})
            self._known = of_data.setdefault((raw.loss, intercept, features), self._known)

    @property
    def accuracy(self) -> float:
        """The relative error of a settled own best."""
        return LEAST_SQUARES_ACCURACY if self.raw.loss.is_quadratic else OWN_BEST_ACCURACY

    @property
    def lower_limits(self) -> Array:
        """What is proven so far."""
        return self._known.losses.copy()

    @property
    def rounding(self) -> Array:
        """The relative error of each own best that rests on nearly dependent columns."""
        return self._known.rounding

    def exact(self) -> Array:
        """All own bests, however long they take."""
        with blas_for(self.raw.data.n_features):
            self.settle()
        return self.lower_limits

    def settle(self, deadline: float = math.inf) -> bool:
        """Work until all are known or the deadline passes. True if all are known."""
        if self.features:
            self._check_size()
        self._settle_small_groups(deadline)
        for group in np.flatnonzero(~self._known.settled).tolist():
            if time.perf_counter() >= deadline:
                break
            self._known.losses[group], self._known.settled[group] = self._solve(group, deadline)
        return bool(self._known.settled.all())

    def _settle_small_groups(self, deadline: float) -> None:
        """Solve many groups at once. Any that this leaves in doubt are then solved alone."""
        known = self._known
        for groups, values, bounds in solve_together(
            self.raw.data,
            self.raw.loss,
            np.flatnonzero(~known.settled),
            intercept=self.intercept,
            features=self.features,
            tol=OWN_BEST_TOL,
            deadline=deadline,
        ):
            is_proven = values <= (1 + OWN_BEST_ACCURACY) * bounds
            known.losses[groups[is_proven]] = values[is_proven]
            known.settled[groups[is_proven]] = True

    def _check_size(self) -> None:
        data = self.raw.data
        most_rows = int(group_counts(data).max())
        advice = "Use the objective 'mean', 'total' or 'relative', which need no such fit."
        side = min(most_rows, data.n_features)
        check_size("columns for each group's own unpenalised fit", side, MAX_WHITENED, advice)

    def _solve(self, group: int, deadline: float) -> tuple[float, bool]:
        """A group's own best and True, or a lower limit and False."""
        data, loss = self.raw.data, self.raw.loss
        moments = data.moments.alone(cells_of(data, group))
        scatter = Scatter.of(moments, data.n_features, self.intercept, loss, self.features)
        preconditioner = (Preconditioner.of if self.features else Preconditioner.empty)(scatter)
        error = scatter.error(preconditioner.coef)
        if loss.of_residual and error <= scatter.rounding(preconditioner.coef):
            return 0.0, True
        if preconditioner.condition > ILL_CONDITIONED:
            self._known.rounding[group] = EPS * preconditioner.condition
        if loss.is_quadratic:
            return error**2 * moments.weights.sum(), True

        per_row = self.raw.per_row[group]
        n_cells = len(moments.keys) if loss.splits else 1
        mean_loss = Terms.worst_of(np.full((1, n_cells), 1 / per_row))
        program = Program(self.raw.oracle(preconditioner, group), mean_loss, preconditioner.size)
        search = Search(OWN_BEST_TOL)
        search.deadline = deadline
        solve_subproblem(program, search, acceptable_gap=MAX_OWN_BEST_GAP)

        unit = per_row * preconditioner.loss_unit(loss.degree)
        if search.value <= search.low_enough:  # an exact fit, or one that is approached for ever
            return 0.0, True
        if search.seconds_left <= 0 and not search.closed:
            return unit * search.bound, False
        if search.gap > MAX_OWN_BEST_GAP:
            raise SolverError(
                f"The own best loss of group {data.labels[group]!r} is known only to "
                f"{search.gap:.1g}. Use the objective 'mean', which does not need it."
            )
        return unit * search.value, True
