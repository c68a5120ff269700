"""A level method: minimise any convex function over a convex set, given a separation oracle.

Each step projects the best point on the set where all cuts are below a target level. The
projection is one non-negative least-squares problem. Its multipliers mix the cuts into a single
affine minorant, whose least value on a ball that holds a minimiser is a lower bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from fairopt.core.search import Search
from fairopt.data.types import Array

MAX_ITER = 5000
# The level's depth grows after a step that gained GOOD of it, and shrinks below BAD.
GROW, GOOD, SHRINK, BAD = 2.0, 0.5, 0.25, 0.0


class Cuts(NamedTuple):
    """Affine functions `intercepts + slopes @ x`.

    Where `objective` is true the function is below the objective everywhere. The others are at
    most zero on the feasible set. `tags` are the oracle's own names for them.
    """

    slopes: Array
    intercepts: Array
    objective: Array
    tags: Array

    def select(self, which: Array) -> Cuts:
        return Cuts(*(part[which] for part in self))

    def join(self, other: Cuts) -> Cuts:
        return Cuts(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


class Answer(NamedTuple):
    """An oracle's reply: cuts, and a feasible point near the query with (a cap on) its value."""

    cuts: Cuts
    point: Array
    value: float  # infinity if the oracle knows no feasible point there


Oracle = Callable[[Array], Answer]


@dataclass(frozen=True)
class Ball:
    """Some minimiser lies within `radius` of zero, leaving the last `loose` coordinates aside."""

    radius: float
    loose: int = 0

    def drop(self, point: Array, slope: Array, curvature: Array | None = None) -> float:
        """The most that a function can fall from `point` to a minimiser.

        The function has this slope at `point`, and a Hessian of at least `curvature`.
        """
        held = len(point) - self.loose
        if np.abs(slope[held:]).max(initial=0.0) > 1e-12:  # more than rounding, and no limit
            return math.inf
        reach = self.radius + float(np.linalg.norm(point[:held]))
        linear = float(np.linalg.norm(slope[:held])) * reach
        if curvature is None or linear == 0:
            return linear
        # Along an eigenvector the fall is at most g^2 / 2h, and at most |g| times the reach.
        values, vectors = np.linalg.eigh(curvature)
        values = np.maximum(values - 1e-14 * values[-1], 1e-300)
        pull = np.abs(vectors.T @ slope[:held].reshape(len(values), -1))
        with np.errstate(over="ignore"):
            falls = np.minimum(pull * pull / (2 * values[:, None]), pull * reach)
        return min(linear, float(falls.sum()))


class Proof(NamedTuple):
    """The cuts behind a bound and their multipliers; `exact` if their slopes cancel."""

    cuts: Cuts
    multipliers: Array
    bound: float
    exact: bool


def minimise(
    oracle: Oracle, start: Array, ball: Callable[[float], Ball], search: Search
) -> Proof | None:
    """Minimise until `search` stops, and return the best proof found.

    `ball(value)` must hold a minimiser, given that the optimum is at most `value`. The search
    needs a finite bound to begin with, and a candidate unless `start` is feasible.
    """
    cuts, point, value = oracle(start)
    search.offer(point, value)
    capacity = 6 * len(start) + 60
    ages = np.zeros(len(cuts.tags))
    best: Proof | None = None
    width, stalled = search.value - search.bound, 0
    depth, length = 0.1 * width, 0.1

    while search.running(MAX_ITER):
        centre, region = search.candidate, ball(search.value)
        for _ in range(100):  # raise the bound for as long as the level set is provably empty
            least = 0.8 * search.tol * abs(search.value)
            depth = max(min(depth, 0.7 * (search.value - search.bound)), least)
            level = search.value - depth
            step, multipliers = _project(cuts, centre, level, length)
            ages[multipliers > 0] = 0
            proof = _certify(cuts, multipliers, centre, region)
            if proof is not None and (best is None or proof.bound > best.bound):
                best = proof
                search.prove(proof.bound)
            if search.closed or (step is not None and search.bound < level):
                break
            if search.bound < level:  # empty within rounding, yet not provably so
                if depth <= least:
                    return best
                depth /= 2
        stalled = stalled + 1 if search.value - search.bound >= width else 0
        width = search.value - search.bound
        if search.closed or step is None or stalled > capacity:
            break

        before = search.value
        fresh, point, value = oracle(centre + step)
        search.offer(point, value)
        length = float(np.linalg.norm(step)) or length
        reached = (fresh.intercepts + fresh.slopes @ (centre + step))[fresh.objective]
        gain = (before - reached.max(initial=level)) / depth
        depth *= GROW if gain > GOOD else SHRINK if gain < BAD else 1.0

        keep = np.sort(np.argsort(ages, kind="stable")[:capacity])
        cuts = cuts.select(keep).join(fresh)
        ages = np.concatenate([ages[keep] + 1, np.zeros(len(fresh.tags))])
    return best


def _project(cuts: Cuts, centre: Array, level: float, length: float) -> tuple[Array | None, Array]:
    """The shortest step into the level set (None if it seems empty), and the cuts' multipliers.

    This is Lawson and Hanson's least-distance programming, in units of the expected `length`.
    """
    excess = (cuts.intercepts + cuts.slopes @ centre - level * cuts.objective) / length
    system = np.vstack([cuts.slopes.T, excess])
    norms = np.maximum(np.linalg.norm(system, axis=0), 1e-300)
    system /= norms
    target = np.zeros(len(system))
    target[-1] = 1.0
    try:
        weights, distance = nnls(system, target, maxiter=10 * len(norms) + 100)
    except RuntimeError:  # NNLS cycled on nearly equal cuts
        return None, np.zeros(len(norms))
    if distance < 1e-7:
        return None, weights / norms
    return -length * (system[:-1] @ weights) / distance**2, weights / norms


def _certify(cuts: Cuts, multipliers: Array, centre: Array, ball: Ball) -> Proof | None:
    """Mix the cuts. With objective weights that sum to one, the mix is below the objective."""
    total = multipliers @ cuts.objective
    if not total > 0:
        return None
    used = multipliers > 0
    cuts, multipliers = cuts.select(used), multipliers[used] / total
    slope = multipliers @ cuts.slopes
    bound = multipliers @ cuts.intercepts + slope @ centre - ball.drop(centre, slope)
    return Proof(cuts, multipliers, float(bound), bool(np.linalg.norm(slope) < 1e-12))
