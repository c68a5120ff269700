"""The penalty and the feasible set, as functions of a solver's point."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fairopt.data.types import Array
from fairopt.model.penalty import Penalty
from fairopt.optim.level_method import Cuts
from fairopt.regression.program.feasible_set import ConicSet, FeasibleSet

#: A scaled coefficient that is outside the box by no more than this is clipped when it is reported.
BOX_TOL = 1e-9
#: A direction that moves a coefficient by less than this share of a usual step does not move it.
UNMOVED = 1e-9
#: A projection shorter than this gives a cut whose direction is mostly rounding error.
SHORTEST_CUT = 1e-7
#: The tag of a cut that belongs to no term.
NO_TERM = -1


@dataclass(frozen=True, eq=False)
class Regulariser:
    """A penalty and a feasible set for the scaled, flat coefficients `x = centre + matrix @ point`.

    The preconditioner's prior rows are `prior * (x - centre)`.
    """

    penalty: Penalty
    allowed: FeasibleSet
    centre: Array
    matrix: Array
    prior: Array
    #: The user's constraints on the point, if there are any.
    conic_set: ConicSet | None = None

    def at(self, point: Array) -> Array:
        """The scaled coefficients of a point."""
        return self.centre + self.matrix @ point

    def within(self, base: Array, directions: Array) -> Regulariser:
        """The regulariser of z, at the point `base + directions @ z`, for a feasible base."""
        matrix = self.matrix @ directions
        # A coefficient on its bound must not block directions that move it by rounding alone.
        moves = np.linalg.norm(matrix, axis=1)
        matrix[moves < UNMOVED * np.linalg.norm(self.matrix, axis=1)] = 0.0
        conic_set = self.conic_set and self.conic_set.within(base, directions)
        centre = self.allowed.clip(self.at(base))
        return replace(self, centre=centre, matrix=matrix, conic_set=conic_set)

    @cached_property
    def inverse(self) -> Array:
        """From a change of the scaled coefficients to the shortest step that makes it."""
        return np.linalg.pinv(self.matrix)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The finite sides of the box, upper ones first, as `slopes @ point + intercepts <= 0`."""
        low, high = self.allowed.low, self.allowed.high
        upper, lower = np.isfinite(high), np.isfinite(low)
        slopes = np.vstack([self.matrix[upper], -self.matrix[lower]])
        intercepts = np.concatenate([(self.centre - high)[upper], (low - self.centre)[lower]])
        return slopes, intercepts

    def measure(self, point: Array) -> tuple[float, Array]:
        """The penalty and a subgradient."""
        x = self.at(point)
        return self.penalty.value(x), self.penalty.subgradient(x) @ self.matrix

    def minorant(self, slope: Array) -> tuple[Array, float]:
        """An affine function of x below the penalty on the box, with about this slope."""
        return self.penalty.minorant(slope, self.allowed.low, self.allowed.high)

    def separate(self, point: Array) -> tuple[Array, Cuts]:
        """A feasible point nearby, and feasibility cuts that the given point breaks."""
        slopes, intercepts = self.box
        broken = slopes @ point + intercepts > 0
        slopes, intercepts = slopes[broken], intercepts[broken]
        if self.conic_set is not None:
            projection = self.conic_set.nearest(point)
            point = projection.point
            length = np.linalg.norm(projection.slope)
            if length > SHORTEST_CUT:
                slopes = np.vstack([slopes, projection.slope / length])
                intercepts = np.append(intercepts, projection.intercept / length)
        count = len(intercepts)
        cuts = Cuts(slopes, intercepts, np.zeros(count, bool), np.full(count, NO_TERM))
        return self._into_box(point), cuts

    def radius(self, penalty_limit: float) -> float:
        """How long the prior rows can be at a feasible point whose penalty is at most this."""
        to_low = np.abs(self.allowed.low - self.centre)
        to_high = np.abs(self.allowed.high - self.centre)
        by_penalty = np.abs(self.centre) + self.penalty.largest_sizes(penalty_limit)
        distances = np.minimum(np.maximum(to_low, to_high), by_penalty)
        has_prior = self.prior > 0
        return float(np.linalg.norm(self.prior[has_prior] * distances[has_prior]))

    def _into_box(self, point: Array) -> Array:
        x = self.at(point)
        move = self.allowed.clip(x) - x
        if not move.any():
            return point
        point = point + self.inverse @ move
        # In a subspace that move may not exist. Its origin is in the box, so retreat towards that.
        slopes, at_origin = self.box
        at_point = slopes @ point + at_origin
        outside = (at_point > BOX_TOL) & (at_origin <= 0)
        if outside.any():
            point = point * (at_origin[outside] / (at_origin - at_point)[outside]).min()
        return point
