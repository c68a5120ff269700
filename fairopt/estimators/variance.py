"""The variance that components keep, and the fewest that keep a share of it in every group."""

from __future__ import annotations

from typing import Any

import numpy as np

from fairopt.data.grouped import GroupedData, cells_of
from fairopt.data.types import Array
from fairopt.errors import UndefinedObjectiveError, quietly
from fairopt.lowrank.problem import FairLowRank
from fairopt.lowrank.solution import LowRankSolution

#: A share that falls short by no more than this has only met rounding.
SHARE_ROUNDING = 1e-12


def centred_groups(data: GroupedData, center: str | bool) -> list[Array]:
    """For each group, a matrix with the Gram matrix of its rows, centred as FairLowRank does."""
    moments = data.moments
    common = moments.mean if center else -moments.origin  # centres are measured from the origin
    groups = []
    for group in range(data.n_groups):
        own = moments.subset(cells_of(data, group))
        rows, _ = own.about(own.mean if center == "group" else common)
        groups.append(rows)
    return groups


def variance_ratios(groups: list[Array], components: Array) -> Array:
    """Each component's share of the variance of all rows."""
    rows = np.vstack(groups)
    kept = ((rows @ components.T) ** 2).sum(axis=0)
    total = np.vdot(rows, rows)
    return np.asarray(kept / total if total else kept)


def fewest_components(
    problem: FairLowRank, share: float, settings: dict[str, Any]
) -> LowRankSolution:
    """The solution of least rank under which every group keeps `share` of its variance.

    The objective "relative" minimises the largest share that a group loses, so it decides whether
    a rank is enough. At the rank found, the problem's own objective and blend are used if they
    keep the share too.
    """
    groups = [rows for rows in centred_groups(problem.data, problem.center) if rows.any()]

    def keeps_share(solution: LowRankSolution) -> bool:
        kept = (variance_ratios([rows], solution.components).sum() for rows in groups)
        return all(each >= share - SHARE_ROUNDING for each in kept)

    with quietly():  # any doubts about the data came with `problem`
        try:
            by_share = problem.replace(objective="relative", blend=1.0)
        except UndefinedObjectiveError:  # a group has no variance to take a share of
            by_share = problem
        # No common subspace serves a group better than its own, which gives the first rank to try.
        too_few = max((_own_rank(rows, share) for rows in groups), default=1) - 1
        enough = problem.data.n_features
        best = None
        step = 1
        while too_few + 1 < enough:
            rank = min(too_few + step, (too_few + enough) // 2)  # doubling steps, then bisection
            solution = by_share.replace(k=rank).solve(**settings)
            if keeps_share(solution):
                enough, best = rank, solution
            else:
                too_few, step = rank, 2 * step
        own = problem.replace(k=enough).solve(**settings)
    return own if best is None or keeps_share(own) else best


def _own_rank(rows: Array, share: float) -> int:
    """The components that ordinary PCA of one group needs to keep the share."""
    kept = np.cumsum(np.linalg.svd(rows, compute_uv=False) ** 2)
    return int(np.searchsorted(kept, (share - SHARE_ROUNDING) * kept[-1])) + 1
