"""The convex program that every regression solver is given, conditioned and at unit scale.

    minimise    the largest uncapped term + the penalty
    subject to  each capped term <= 0, and the point in the feasible set.

Every bound has the same two steps. Take multipliers m >= 0 for the terms, with those of the
uncapped terms summing to one. At a feasible point, the Lagrangian `m @ terms + penalty` is at most
the objective, because a mean is at most the maximum and capped terms are not positive. A solver
then finds a minorant of the Lagrangian, and `Program.prove` takes its least value on a ball that
holds a minimiser.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fairopt.data.types import Array
from fairopt.errors import SolverError
from fairopt.model.losses import Loss
from fairopt.optim.ball import MAX_MULTIPLIER, Ball
from fairopt.optim.level_method import Cuts, Separation
from fairopt.optim.search import Search
from fairopt.regression.program.oracles import LossOracle
from fairopt.regression.program.regulariser import Regulariser
from fairopt.regression.program.terms import Measured, Terms

#: On separable classes the logistic loss falls for ever. A search stops once it is this low.
NEGLIGIBLE_LOSS = 1e-12
#: Multipliers that sum to one within this do sum to one.
SUM_ROUNDING = 1e-9
#: Scaled coefficients below each of these sizes in turn are tried as zeros.
ZERO_SIZES = (1e-4, 1e-6, 1e-8)


@dataclass(frozen=True, kw_only=True)
class Traits:
    """The shape of a problem, which is known before anything is conditioned."""

    loss: Loss
    n_rows: int
    n_cells: int
    n_terms: int
    #: The unknowns for one target, or a limit on them.
    n_coefficients: int
    n_targets: int = 1
    #: The data's columns, or 0 for a program that is whitened already.
    n_features: int = 0
    is_sparse: bool = False
    #: Why the rows cannot be brought together, or None if they are in memory.
    why_not_local: str | None = None
    has_cap: bool = False
    has_ridge: bool = False
    has_lasso: bool = False
    #: Whether no rotation of the coefficients changes the penalty.
    is_isotropic: bool = True
    #: The features that a penalty leaves out.
    n_unpenalised: int = 0
    has_box: bool = False
    has_constraints: bool = False

    @property
    def size(self) -> int:
        """The unknowns for all targets."""
        return self.n_coefficients * self.n_targets

    @property
    def is_restricted(self) -> bool:
        """Whether there is a penalty, a box or a constraint."""
        return self.has_ridge or self.has_lasso or self.has_box or self.has_constraints


@dataclass(frozen=True, eq=False)
class Program:
    """A problem at unit scale, over flat points of `size` numbers."""

    oracle: LossOracle
    terms: Terms
    size: int
    regulariser: Regulariser | None = None
    #: How many of the last coordinates change no prediction.
    n_null_directions: int = 0
    #: A feasible point, if some terms are capped.
    anchor: Array | None = None
    #: No point's largest uncapped term is lower.
    floor: float = 0.0
    #: How far this program's origin is from the preconditioner's centre.
    displacement: float = 0.0

    @property
    def loss(self) -> Loss:
        return self.oracle.loss

    @property
    def has_constraints(self) -> bool:
        return self.regulariser is not None and self.regulariser.conic_set is not None

    @property
    def traits(self) -> Traits:
        preconditioner, regulariser = self.oracle.preconditioner, self.regulariser
        n_targets = preconditioner.shape[1]
        return Traits(
            loss=self.loss,
            n_rows=int(preconditioner.scatter.moments.counts.sum()),
            n_cells=self.terms.matrix.shape[1],
            n_terms=len(self.terms),
            n_coefficients=self.size // n_targets,
            n_targets=n_targets,
            is_sparse=self.oracle.is_sparse,
            why_not_local=self.oracle.why_not_local,
            has_cap=bool(self.terms.capped.any()),
            has_ridge=regulariser is not None and regulariser.penalty.has_ridge,
            has_lasso=regulariser is not None and regulariser.penalty.has_lasso,
            has_box=regulariser is not None and regulariser.allowed.has_box,
            has_constraints=self.has_constraints,
        )

    def measure(self, point: Array) -> Measured:
        """Each term's value and a subgradient, without the penalty."""
        return self.terms.measure(self.oracle.measure(point), self.loss.power)

    def penalty(self, point: Array) -> tuple[float, Array]:
        """The penalty and a subgradient."""
        if self.regulariser is None:
            return 0.0, np.zeros(self.size)
        return self.regulariser.measure(point)

    def separate(self, point: Array) -> Separation:
        """The separation oracle: cuts, and a feasible point near this one with its value."""
        feasibility_cuts = None
        if self.regulariser is not None:
            point, feasibility_cuts = self.regulariser.separate(point)
        measured = self.measure(point)
        cuts = self._term_cuts(point, measured)
        if feasibility_cuts is not None:
            cuts = cuts.join(feasibility_cuts)
        return Separation(cuts, *self._under_caps(point, measured.values))

    def evaluate(self, point: Array) -> tuple[Array, float]:
        """A feasible point near this one, and its value."""
        if self.regulariser is not None:
            point, _ = self.regulariser.separate(point)
        return self._under_caps(point, self.measure(point).values)

    def offer(self, search: Search, point: Array) -> bool:
        """Make a point feasible, measure it and hand it to the search. True if it is the best."""
        return bool(np.isfinite(point).all()) and search.offer(*self.evaluate(point))

    def sparser(self, point: Array, tolerance: float) -> Iterator[Array]:
        """The point with ever fewer of its small coefficients at zero, if there is a lasso."""
        if self.regulariser is not None and self.regulariser.penalty.has_lasso:
            x = self.regulariser.at(point)
            for size in ZERO_SIZES:
                yield point - self.regulariser.inverse @ (x * (np.abs(x) < size))

    def begin(self, search: Search, start: Array | None = None) -> None:
        """Give the search a first candidate and a first bound."""
        self.offer(search, np.zeros(self.size) if start is None else start)
        search.prove(self.floor)
        if not self.loss.of_residual and not self.terms.offsets[~self.terms.capped].any():
            search.low_enough = NEGLIGIBLE_LOSS

    def ball(self, value: float, can_cancel: bool = False) -> Ball:
        """A ball that holds a minimiser, if the optimum is at most `value`.

        A point's squared length is the mean square of its change in the predictions, plus that of
        its prior rows. The loss limits the first, and the penalty or the box the second.
        `can_cancel` says that the caller's duals are free to cancel any slope of rounding size.
        """
        radius = self.displacement + self.oracle.radius(self.terms, value)
        if self.regulariser is not None:
            radius += self.regulariser.radius(max(value - self.floor, 0.0))
        if math.isinf(radius) and not can_cancel and self.oracle.sentinel_columns.size:
            return Ball(radius, self.n_null_directions, trusts_small_slopes=False)
        return Ball(radius, self.n_null_directions)

    def prove(
        self,
        search: Search,
        multipliers: Array,
        point: Array,
        value: float,
        slope: Array,
        hessian: Array | None = None,
        penalty_slope: Array | None = None,
        can_cancel: bool = False,
    ) -> float:
        """Turn a minorant of the weighted terms into a bound, record it and return it.

        The minorant has this value and slope at `point`, and this Hessian if it is quadratic.
        `penalty_slope` is a guess at the slope of the penalty and the box in the scaled
        coefficients. Any guess gives a valid bound. Without one, the minorant may include the
        penalty itself. For `can_cancel`, see `ball`.
        """
        if multipliers.min() < 0 or abs(multipliers[~self.terms.capped].sum() - 1) > SUM_ROUNDING:
            raise SolverError("A bound needs weights that are not negative, and sum to one.")
        if self.regulariser is not None and penalty_slope is not None:
            penalty_slope, intercept = self.regulariser.minorant(penalty_slope)
            value += intercept + float(penalty_slope @ self.regulariser.at(point))
            slope = slope + penalty_slope @ self.regulariser.matrix
        bound = value - self.ball(search.value, can_cancel).greatest_fall(point, slope, hessian)
        if math.isnan(bound) or multipliers.sum() > MAX_MULTIPLIER:
            return -math.inf
        search.prove(bound, self.terms.group_weights(multipliers))
        return bound

    def within(self, base: Array, directions: Array) -> Program:
        """The program on `base + directions @ z`, for a feasible base, and unit directions."""
        size = directions.shape[1]
        return replace(
            self,
            oracle=self.oracle.within(base, directions),
            regulariser=self.regulariser and self.regulariser.within(base, directions),
            size=size,
            n_null_directions=0,
            anchor=np.zeros(size),
            displacement=self.displacement + float(np.linalg.norm(base)),
        )

    def _term_cuts(self, point: Array, measured: Measured) -> Cuts:
        """The terms' tangents. The uncapped ones include the penalty's."""
        in_objective = ~self.terms.capped
        penalty, penalty_slope = self.penalty(point)
        slopes = measured.slopes + np.outer(in_objective, penalty_slope)
        intercepts = measured.values + penalty * in_objective - slopes @ point
        cuts = Cuts(slopes, intercepts, in_objective, np.arange(len(self.terms)))
        most = 2 * self.size + 4  # twice as many as can be needed at once, and a few to spare
        if len(self.terms) <= most:
            return cuts
        urgency = measured.values
        if self.terms.capped.any():
            urgency = np.where(in_objective, np.inf, urgency)
        return cuts.select(np.argpartition(-urgency, most)[:most])

    def _under_caps(self, point: Array, values: Array) -> tuple[Array, float]:
        """Retreat towards the anchor until no cap is broken. No convex term is above its chord."""
        broken = self.terms.capped & (values > 0)
        if self.anchor is not None and broken.any():
            slack = np.maximum(-self._at_anchor[broken], 0.0)
            share = float((slack / (slack + values[broken])).min())
            point = self.anchor + share * (point - self.anchor)
            values = self._at_anchor + share * (values - self._at_anchor)
        return point, float(values[~self.terms.capped].max() + self.penalty(point)[0])

    @cached_property
    def _at_anchor(self) -> Array:
        assert self.anchor is not None
        return self.measure(self.anchor).values
