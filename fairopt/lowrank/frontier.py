"""Subspaces from ordinary PCA to the fair one."""

from __future__ import annotations

import itertools

from fairopt.core.pooled import pooled_fit
from fairopt.core.search import Search
from fairopt.data.threads import blas_for
from fairopt.data.types import Array
from fairopt.lowrank.problem import FairLowRank
from fairopt.lowrank.solution import LowRankSolution
from fairopt.lowrank.spectral import spectral


def sweep_blend(problem: FairLowRank, points: int, tol: float) -> list[LowRankSolution]:
    """Minimise blends of the worst and the overall loss, always halving the widest step."""
    if problem.blend != 1:
        problem = problem.replace(blend=1.0)
    fair, ordinary = problem.solve("spectral", tol), pooled_fit(problem, weighted=False)
    found, span = {0.0: fair, 1.0: ordinary}, ordinary.worst - fair.worst
    weights: dict[float, Array | None] = {0.0: None}

    def width(pair: tuple[float, float]) -> float:
        # A jump never narrows, so the blends' own distance must count too.
        return abs(found[pair[1]].worst - found[pair[0]].worst) * (pair[1] - pair[0]) ** 0.25

    while len(found) < points and span > 10 * tol * abs(fair.worst):
        low, high = max(itertools.pairwise(sorted(found)), key=width)
        search, blend = Search(tol), (low + high) / 2
        search.weights = weights[low]
        with blas_for(problem.space.width):
            spectral(problem.space.blended(1 - blend), problem.k, search, starts=4)
        weights[blend], basis = search.weights, search.candidate
        search.restart()  # the certificate is for the worst loss, not for the blend
        search.unit = problem.space.unit
        search.insist(basis, problem.space.losses(basis).max())
        search.prove(fair.lower_bound / search.unit)
        found[blend] = problem._conclude("spectral", search)
    return [found[blend] for blend in sorted(found, reverse=True)]
