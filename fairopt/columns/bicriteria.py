"""Algorithm 4: sample O(k log k) columns by their leverage in Algorithm 3's factor."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from fairopt.columns.bounds import root_bound
from fairopt.columns.table import Table
from fairopt.core.checks import integer
from fairopt.core.search import Search
from fairopt.lowrank.program import LowRankProgram
from fairopt.lowrank.solvers.bicriteria import SketchSizes, checked_rank, right_factor, sketch
from fairopt.sketch.scores import leverage_scores, sample_rows


def bicriteria(
    table: Table,
    k: int,
    search: Search,
    *,
    count: int | None = None,
    rank: int | None = None,
    repeats: int = 10,
    c: float | None = None,
    p: float | None = None,
) -> None:
    """The best of `repeats` runs, with `count` columns, bounded at that number."""
    groups, height, d = table.blocks.shape
    fixed, allowed = len(table.include), len(table.include) + len(table.free)
    if count is None:
        count = max(k, min(math.ceil(k * (1 + math.log(k))), allowed, d - 1))
    count = integer("count", count, max(fixed, 1), allowed, ", the number of columns allowed")
    plan = SketchSizes.of(groups, checked_rank(rank, k, d), c, p)
    starts = height * np.arange(groups)
    space = LowRankProgram(table.blocks.reshape(-1, d), starts, table.offsets, table.shares)
    repeats, rng = integer("repeats", repeats), search.rng()
    search.restart()
    search.prove(root_bound(table, count))
    search.info |= {"count": count, "rank": plan.rank, "p": plan.p}
    for run in range(repeats):
        if not search.step() and run:
            break
        # The floor lets columns outside the factor's support fill the count.
        scores = (
            leverage_scores(right_factor(*sketch(space, plan, rng), plan.rank))[table.free] + 1e-9
        )
        sampled: Iterable[int] = (
            table.free[sample_rows(scores, count - fixed, rng).rows] if count > fixed else []
        )
        table.offer(search, [*table.include, *sampled])
