"""Each group's own best: the least raw loss that any model has on that group alone."""

from __future__ import annotations

import math
import time
from collections.abc import Hashable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from fairopt.data.grouped import GroupedData, cells_of
from fairopt.data.sizes import check_size
from fairopt.data.threads import blas_for
from fairopt.data.types import EPS, Array
from fairopt.errors import SolverError
from fairopt.optim.search import DEFAULT_TOL, Search
from fairopt.regression.program.preconditioner import (
    Preconditioner,
    Scatter,
)
from fairopt.regression.program.program import Program
from fairopt.regression.program.terms import Terms
from fairopt.regression.raw_losses import RawLosses
from fairopt.regression.solvers.choice import MAX_WHITENED, solve_subproblem
from fairopt.regression.solvers.small_fits import solve_together

#: An own best is solved to OWN_BEST_TOL, is taken to be right to OWN_BEST_ACCURACY, and is refused
#: if its proven gap is above MAX_OWN_BEST_GAP. A least-squares fit needs no solve.
OWN_BEST_TOL = 1e-10
OWN_BEST_ACCURACY = 1e-9
MAX_OWN_BEST_GAP = 1e-7
LEAST_SQUARES_ACCURACY = 1e-13
#: Rounding can move an own best by EPS times its group's condition number, relative to its size.
#: From here on that is beyond the default tolerance, and is taken off the bound.
ILL_CONDITIONED = DEFAULT_TOL / EPS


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
        most_rows = int((data.membership @ data.moments.counts).max())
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
