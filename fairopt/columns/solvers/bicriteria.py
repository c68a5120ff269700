"""The solver "bicriteria": sample about k log k columns, by their leverage in a fair subspace.

1. Find a subspace V, as the low-rank solver "bicriteria" does.
2. Give each column its leverage score: the squared length of its row in an orthonormal basis of V.
3. Sample columns with chances in proportion to those scores.

Enough such columns keep all lengths inside V nearly unchanged, so they rebuild each group about as
well as V does. The method proves nothing about one run. The bound is that of `least_errors`, at
the number of columns that is returned.

Reference: Song, Vakilian, Woodruff and Zhou (2024), On Socially Fair Low-Rank Approximation and
Column Subset Selection, Algorithm 4. docs/paper.md lists the departures.
"""

from __future__ import annotations

import math

import numpy as np

from fairopt.arguments import integer
from fairopt.columns.program import ColumnProgram, prove_first_bound
from fairopt.lowrank.program import LowRankProgram
from fairopt.lowrank.solvers.bicriteria import SketchSizes, checked_rank, right_factor, sketch
from fairopt.optim.search import Search
from fairopt.sketch import leverage_scores, sample_rows

MIN_SCORE = 1e-9  # lets columns that the subspace does not use make up the count


def bicriteria(
    program: ColumnProgram,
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
    n_groups, height, n_features = program.blocks.shape
    count = _checked_count(count, k, program)
    sizes = SketchSizes.of(n_groups, checked_rank(rank, k, n_features), c, p)
    repeats = integer("repeats", repeats)
    rows, starts = program.blocks.reshape(-1, n_features), height * np.arange(n_groups)
    low_rank = LowRankProgram(rows, starts, program.offsets, program.overall_weights)
    n_sampled = count - len(program.include)
    rng = search.rng()

    search.restart()  # a bound holds for one count alone
    search.prove(low_rank.floor)
    search.info |= {"count": count, "rank": sizes.rank, "p": sizes.p}
    for run in range(repeats):
        if not search.step() and run > 0:
            break
        basis = right_factor(*sketch(low_rank, sizes, rng, search.in_time), sizes.rank)
        scores = leverage_scores(basis)[program.free] + MIN_SCORE
        sampled = program.free[sample_rows(scores, n_sampled, rng).rows] if n_sampled else ()
        program.offer(search, [*program.include, *sampled])
    prove_first_bound(program, count, search)


def _checked_count(count: int | None, k: int, program: ColumnProgram) -> int:
    """The user's count. By default it is k (1 + ln k), but not all, which leave no error."""
    n_included = len(program.include)
    n_allowed = n_included + len(program.free)
    if count is None:
        wanted = math.ceil(k * (1 + math.log(k)))
        count = max(k, min(wanted, n_allowed, program.blocks.shape[2] - 1))
    return integer("count", count, max(n_included, 1), n_allowed, ", the number of columns allowed")
