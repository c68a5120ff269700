"""The last step of a lower bound: paying for a slope that is not quite zero.

A solver finds a function m that is below the objective on the feasible set, and knows its value
and slope g at a point x. If g were zero, m(x) would be a lower bound. It never quite is. But if a
minimiser x* lies within a known distance R of x, then

    optimum >= m(x*) >= m(x) + g @ (x* - x) >= m(x) - |g| R.

So an inexact solver gives a weaker bound, never a false one.

Some losses, such as the logistic, allow no such R. The slope must then be zero but for rounding. A
slope that small is taken for rounding only if the data hold no detail that could be its true cause.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fairopt.data.types import EPS, TINY, Array

#: At unit scale, a slope this small is what rounding leaves of an exact cancellation. Along a
#: direction with no limit, any larger slope proves nothing.
ROUNDING_SLOPE = 1e-12
#: Along such a direction, even that slope is paid for, over this distance beyond the point's own
#: length. So the flat tail of a loss that has no minimum does not pass for one.
ROUNDING_DISTANCE = 1e3
#: Where the feasible set is a point or a plane, rounding can make it seem empty, and multipliers
#: that are large enough then prove any bound. At unit scale, those above this prove nothing.
MAX_MULTIPLIER = 1e12
#: The rounding error of an eigenvalue, relative to the largest.
EIGENVALUE_ERROR = 1e-14


@dataclass(frozen=True)
class Ball:
    """Some minimiser lies within `radius` of zero, leaving the last `n_free` coordinates aside.

    The radius may be infinite. Nothing is then proven unless `trusts_small_slopes`.
    """

    radius: float
    n_free: int = 0
    trusts_small_slopes: bool = True

    def greatest_fall(self, point: Array, slope: Array, hessian: Array | None = None) -> float:
        """The most that a convex function can fall from `point` to a minimiser.

        The function has this slope at `point`. If `hessian` is given, the function curves at least
        so much everywhere, in the coordinates that are not free.
        """
        n_limited = len(point) - self.n_free
        free_slope = float(np.linalg.norm(slope[n_limited:]))
        if free_slope > ROUNDING_SLOPE:
            return math.inf
        # A slope is known only to rounding, so a point far along a free direction proves little.
        drift = float(np.linalg.norm(point[n_limited:]))
        free_fall = free_slope * (drift + ROUNDING_DISTANCE) + EPS * drift
        return free_fall + self._limited_fall(point[:n_limited], slope[:n_limited], hessian)

    def _limited_fall(self, point: Array, slope: Array, hessian: Array | None) -> float:
        length = float(np.linalg.norm(point))
        linear_fall = float(self._linear_fall(np.linalg.norm(slope), length))
        if hessian is None or linear_fall == 0:
            return linear_fall

        # Along an eigenvector with slope g and curvature h, the fall is also at most g^2 / 2h.
        curvatures, vectors = np.linalg.eigh(hessian)
        curvatures = np.maximum(curvatures - EIGENVALUE_ERROR * curvatures[-1], TINY)
        slopes = np.abs(vectors.T @ slope.reshape(len(curvatures), -1))  # a column a target
        with np.errstate(over="ignore"):
            quadratic_falls = slopes**2 / (2 * curvatures[:, None])
            falls = np.minimum(quadratic_falls, self._linear_fall(slopes, length))
            return min(linear_fall, float(falls.sum()))

    def _linear_fall(self, slopes: Array | np.floating, length: float) -> Array:
        """The fall along slopes of these sizes, from a point of this length."""
        if math.isfinite(self.radius):
            return np.asarray(slopes * (length + self.radius))
        is_rounding = (slopes <= ROUNDING_SLOPE) & self.trusts_small_slopes
        return np.where(is_rounding, slopes * (length + ROUNDING_DISTANCE), math.inf)
