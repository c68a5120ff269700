"""Lower bounds on each group's error, whichever `n_more` of some candidate columns are added.

Groups fit their own coefficients, so columns can beat the best shared subspace, and the fair
low-rank bound does not hold. These bounds look at each group alone.

Let R be the group's residual so far, and Q an orthonormal basis of what all the candidates span.
No choice of candidates touches the part of R outside that span. Of the part inside, it leaves

    (a) at least the error of the best approximation of `Q.T @ R` with rank `n_more`;
    (b) at least, of each candidate that is left out, its squared distance from all the others.

So  E >= |R - Q Q.T R|² + max(a, b),  where (b) is summed over the candidates nearest to the others.

Reference for (a): Arai, Maung and Schweitzer (2015), Optimal Column Subset Selection by A-Star
Search.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fairopt.columns.program import ColumnProgram, span, squared_lengths
from fairopt.data.types import Array
from fairopt.lowrank.reconstruction import rank_errors
from fairopt.optim.search import Search

#: Above this much of `ColumnProgram.work`, the first bound is (a) alone, with all columns for Q.
MAX_THOROUGH_WORK = 1e9
#: The time limit is checked after about this much work, but not within a pair of groups.
WORK_BETWEEN_CHECKS = 1e8


def least_errors(
    program: ColumnProgram, residual: Array, candidates: Array, n_more: int, search: Search
) -> Array:
    """The bound above, for each group. It is zero for the groups that time runs out before."""
    errors = np.zeros(program.n_groups)
    for groups in _batches(program, search):
        resolution = program.resolution[groups, candidates]
        errors[groups] = _least_errors(residual[groups], resolution, candidates, n_more)
    return errors


def prove_first_bound(program: ColumnProgram, count: int, search: Search) -> None:
    """Give the search a bound on the worst loss of any `count` columns that the program allows."""
    residual = program.residual(list(program.include))
    n_more = count - len(program.include)
    if n_more == 0:
        errors = squared_lengths(residual).sum(axis=1)
    elif program.work <= MAX_THOROUGH_WORK:
        errors = least_errors(program, residual, program.free, n_more, search)
    else:
        errors = np.zeros(program.n_groups)
        for groups in _batches(program, search):
            errors[groups] = rank_errors(list(residual[groups]), n_more)
    search.prove(float(program.worst(errors)))


def _batches(program: ColumnProgram, search: Search) -> Iterator[slice]:
    """The groups, a few at a time, for as long as the time limit allows."""
    step = max(2, int(WORK_BETWEEN_CHECKS * program.n_groups / max(program.work, 1)))
    for start in range(0, program.n_groups, step):
        if program.work > WORK_BETWEEN_CHECKS and not search.in_time():
            return
        yield slice(start, start + step)


def _least_errors(residual: Array, resolution: Array, candidates: Array, n_more: int) -> Array:
    candidate_span = span(residual[:, :, candidates], resolution)
    inside = candidate_span.basis.mT @ residual
    outside = residual - candidate_span.basis @ inside
    outside[:, :, candidates] = 0.0

    singular_values = np.linalg.svd(inside, compute_uv=False)
    by_rank = (singular_values[:, n_more:] ** 2).sum(axis=1)

    dual_squares = squared_lengths(candidate_span.duals)
    distances = 1 / np.where(dual_squares > 0, dual_squares, np.inf)
    n_left_out = len(candidates) - n_more
    by_distance = np.sort(distances, axis=1)[:, :n_left_out].sum(axis=1)
    return squared_lengths(outside).sum(axis=1) + np.maximum(by_rank, by_distance)
