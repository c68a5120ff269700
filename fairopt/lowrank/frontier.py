"""Subspaces from ordinary PCA to the fair one."""

from __future__ import annotations

import itertools

import numpy as np

from fairopt.data.threads import blas_for
from fairopt.data.types import Array
from fairopt.lowrank.problem import FairLowRank
from fairopt.lowrank.solution import LowRankSolution
from fairopt.lowrank.solvers.spectral import spectral
from fairopt.optim.pooled import pooled_fit
from fairopt.optim.search import Search

STARTS = 4  # of the local search at each point: fewer than usual, since there are many points
MIN_RANGE = 10  # ends whose worst losses are within this many tolerances have nothing between
#: The worst loss can jump at one blend, and halving never narrows a jump. So a step's width is
#: its change in the worst loss, times its change in the blend to this power.
BLEND_EXPONENT = 0.25


def sweep_blend(problem: FairLowRank, points: int, tol: float) -> list[LowRankSolution]:
    """Find subspaces for blends from 0 to 1, always halving the widest step.

    Every point is measured as an answer to the problem without a blend. So its value is its worst
    loss, and its gap says how far it is from the fairest subspace.
    """
    if problem.blend != 1:
        problem = problem.replace(blend=1.0)
    fair = problem.solve("spectral", tol)
    ordinary = pooled_fit(problem, weighted=False)
    if ordinary.worst - fair.worst <= MIN_RANGE * tol * abs(fair.worst):
        return [ordinary, fair]
    by_blend = {0.0: ordinary, 1.0: fair}
    weights: dict[float, Array | None] = {1.0: None}

    def width(step: tuple[float, float]) -> float:
        low, high = step
        return abs(by_blend[low].worst - by_blend[high].worst) * (high - low) ** BLEND_EXPONENT

    while len(by_blend) < points:
        low, high = max(itertools.pairwise(sorted(by_blend)), key=width)
        blend = (low + high) / 2
        search = Search(tol)
        search.weights = weights[high]  # a neighbour's weights are a good start
        with blas_for(problem.program.dimension):
            spectral(problem.program.with_blend(blend), problem.k, search, starts=STARTS)
        weights[blend] = search.weights
        search.info["blend"] = blend
        by_blend[blend] = _against_fairest(problem, search, fair)
    return [by_blend[blend] for blend in sorted(by_blend)]


def _against_fairest(
    problem: FairLowRank, search: Search, fair: LowRankSolution
) -> LowRankSolution:
    """The search's subspace as a solution, with the bound and weights of the fairest one."""
    basis = search.candidate
    search.restart()
    search.unit = problem.program.unit
    problem.program.offer(search, basis)
    weights = None if fair.group_weights is None else np.array([*fair.group_weights.values()])
    search.prove(fair.lower_bound / search.unit, weights)
    return problem._conclude("spectral", search)
