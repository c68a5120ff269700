"""A level method: minimise a convex function over a convex set, given a separation oracle.

The oracle answers a point with cuts, which are affine functions. An objective cut is below the
objective everywhere. A feasibility cut is at most zero on the feasible set.

A step picks a level between the bound and the best value, and projects the best point on the set
where the objective cuts are below the level and the feasibility cuts below zero. That projection
is one non-negative least-squares problem.

The bound. Mix the cuts with the projection's multipliers, scaled so that those of the objective
cuts sum to one. On the feasible set the mix is below the objective, whatever the multipliers are.
So its least value on a ball that holds a minimiser is a lower bound (see `ball.py`). When the
level set is empty, the slopes cancel, and that bound is above the level.

Lemaréchal, Nemirovskii and Nesterov, "New variants of bundle methods", Math. Programming 69, 1995.
Lawson and Hanson, "Solving Least Squares Problems", 1974, chapter 23.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from fairopt.data.types import EPS, TINY, Array
from fairopt.optim.ball import MAX_MULTIPLIER, ROUNDING_SLOPE, Ball
from fairopt.optim.search import Search

MAX_ITER = 5000
#: Projections in one step. Each either raises the bound or halves the depth.
MAX_PROJECTIONS = 100

#: The depth is how far the level lies below the best value. It begins at this share of the gap,
#: and is kept between a share of the tolerance and a share of the gap.
FIRST_DEPTH = 0.1
MIN_DEPTH = 0.8
MAX_DEPTH = 0.7
#: The depth grows after a step that gained this share of it, and shrinks after one that lost.
GOOD_GAIN = 0.5
GROWTH = 2.0
SHRINKAGE = 0.25

#: The expected length of the first step, for a problem at unit scale.
FIRST_LENGTH = 0.1
#: A step is expected to be as long as the last, but at least this share of what was last expected.
LEAST_LENGTH_SHARE = 1e-3
#: The slack that a projection leaves a feasible point inside each cut. Without it, rounding can
#: close the slit between the two opposite cuts of an equality.
LEAST_SLACK = 16 * EPS
#: A least-squares residual below this stands for a step of 1e7 expected lengths: an empty set.
EMPTY_RESIDUAL = 1e-7


class Cuts(NamedTuple):
    """Affine functions `intercepts + slopes @ x`."""

    slopes: Array
    intercepts: Array
    #: True for an objective cut, and False for a feasibility cut.
    objective: Array
    #: The oracle's own numbers for the cuts.
    tags: Array

    def at(self, point: Array) -> Array:
        return self.intercepts + self.slopes @ point

    def at_feasible(self, point: Array, slack: float = 0.0) -> Array:
        """The values at a feasible point, where a positive feasibility cut is rounding error."""
        values = self.at(point)
        return np.where(self.objective, values, np.minimum(values, -slack))

    def select(self, which: Array) -> Cuts:
        return Cuts(*(part[which] for part in self))

    def join(self, other: Cuts) -> Cuts:
        return Cuts(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


class Separation(NamedTuple):
    """An oracle's answer: cuts, and a feasible point near the query."""

    cuts: Cuts
    point: Array
    #: At least the objective at `point`.
    value: float


class CutProof(NamedTuple):
    """A bound, with the cuts behind it and their multipliers."""

    cuts: Cuts
    multipliers: Array
    bound: float
    slopes_cancel: bool


def minimise(
    separate: Callable[[Array], Separation], ball: Callable[[float], Ball], search: Search
) -> CutProof | None:
    """Minimise until the search stops, and return the best proof found.

    `ball(value)` must hold a minimiser, given that the optimum is at most `value`. The search
    needs a candidate and a finite bound to begin with.
    """
    first = separate(search.candidate)
    search.offer(first.point, first.value)
    bundle = _Bundle(first.cuts, FIRST_DEPTH * (search.value - search.bound))
    width = search.value - search.bound
    idle_steps = 0

    while search.running(MAX_ITER):
        step = bundle.next_step(search, ball(search.value))
        narrower = search.value - search.bound < width
        idle_steps = 0 if narrower else idle_steps + 1
        width = search.value - search.bound
        if search.closed or step is None or idle_steps > bundle.capacity:
            break
        query = search.candidate + step
        answer = separate(query)
        bundle.learn(answer.cuts, query, step, search.value)
        search.offer(answer.point, answer.value)
    return bundle.proof


class _Bundle:
    """The cuts in use, the best proof from them, and the size of the next step."""

    def __init__(self, cuts: Cuts, depth: float) -> None:
        self.cuts = cuts
        #: How many steps ago each cut last had a positive multiplier.
        self.ages = np.zeros(len(cuts.tags))
        #: A proof needs one cut more than there are unknowns. Spares save steps.
        self.capacity = 6 * cuts.slopes.shape[1] + 60
        self.depth = depth
        self.length = FIRST_LENGTH
        self.proof: CutProof | None = None

    def next_step(self, search: Search, ball: Ball) -> Array | None:
        """Raise the bound for as long as the level set is empty, then step into it."""
        least_depth = MIN_DEPTH * search.tol * abs(search.value)
        step = None
        for _ in range(MAX_PROJECTIONS):
            self.depth = min(self.depth, MAX_DEPTH * (search.value - search.bound))
            self.depth = max(self.depth, least_depth)
            level = search.value - self.depth
            step, multipliers = _project(self.cuts, search.candidate, level, self.length)
            self.ages[multipliers > 0] = 0
            self._prove(search, multipliers, ball)
            if search.closed:
                break
            if search.bound >= level:
                continue
            if step is not None or self.depth <= least_depth:
                break
            self.depth /= 2  # the set is empty within rounding, yet not provably so
        return step

    def learn(self, cuts: Cuts, query: Array, step: Array, best_value: float) -> None:
        """Add the cuts from a query, and adapt the depth to what its step gained."""
        reached = cuts.at(query)[cuts.objective].max(initial=best_value - self.depth)
        gain = best_value - reached
        if gain > GOOD_GAIN * self.depth:
            self.depth *= GROWTH
        elif gain < 0:
            self.depth *= SHRINKAGE
        self.length = max(float(np.linalg.norm(step)), LEAST_LENGTH_SHARE * self.length)

        youngest = np.sort(np.argsort(self.ages, kind="stable")[: self.capacity])
        self.cuts = self.cuts.select(youngest).join(cuts)
        self.ages = np.concatenate([self.ages[youngest] + 1, np.zeros(len(cuts.tags))])

    def _prove(self, search: Search, multipliers: Array, ball: Ball) -> None:
        """Mix the cuts into one, and take its least value on the ball."""
        total = multipliers @ self.cuts.objective
        # Dividing by the total must not make the multipliers huge. A total of zero fails this too.
        is_moderate = multipliers.sum() < MAX_MULTIPLIER * total
        if not is_moderate:
            return
        used = multipliers > 0
        cuts = self.cuts.select(used)
        multipliers = multipliers[used] / total
        slope = multipliers @ cuts.slopes
        at_candidate = multipliers @ cuts.at_feasible(search.candidate)
        bound = float(at_candidate - ball.greatest_fall(search.candidate, slope))
        if self.proof is None or bound >= self.proof.bound:
            slopes_cancel = bool(np.linalg.norm(slope) < ROUNDING_SLOPE)
            self.proof = CutProof(cuts, multipliers, bound, slopes_cancel)
            search.prove(bound)


def _project(cuts: Cuts, centre: Array, level: float, length: float) -> tuple[Array | None, Array]:
    """The shortest step into the level set (None if it seems empty), and the cuts' multipliers.

    This is Lawson and Hanson's least-distance programming, in units of the expected `length`.
    """
    excess = (cuts.at_feasible(centre, LEAST_SLACK) - level * cuts.objective) / length
    system = np.vstack([cuts.slopes.T, excess])
    norms = np.maximum(np.linalg.norm(system, axis=0), TINY)
    system /= norms
    last_axis = np.zeros(len(system))
    last_axis[-1] = 1.0
    try:
        weights, residual = nnls(system, last_axis, maxiter=10 * len(norms) + 100)
    except RuntimeError:  # NNLS cycled on nearly equal cuts
        return None, np.zeros(len(norms))
    multipliers = weights / norms
    if residual < EMPTY_RESIDUAL:
        return None, multipliers
    return -length * (system[:-1] @ weights) / residual**2, multipliers
