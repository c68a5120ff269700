"""The solver "interior-point", for the absolute and quantile losses, with or without a penalty.

The method and its bound are in `methods/row_elimination.py`. A step costs a weighted Gram matrix of
the rows, so on a large table most rows are first merged, as in `methods/merged_rows.py`. Some
cutting-plane steps find a point near which to do that. Rows that prove to be on the wrong side are
kept apart in the next round, and in the last resort all rows are.
"""

from __future__ import annotations

from fairopt.data.threads import serial_blas
from fairopt.data.types import Array
from fairopt.optim.level_method import minimise
from fairopt.optim.search import Search
from fairopt.regression.methods.dual_bounds import prove_rows
from fairopt.regression.methods.merged_rows import RowMerger
from fairopt.regression.methods.row_elimination import RowElimination
from fairopt.regression.program.oracles.base import Rows
from fairopt.regression.program.oracles.rows import RowOracle
from fairopt.regression.program.program import Program
from fairopt.regression.program.traits import Traits
from fairopt.regression.solvers.conic import rows_obstacle

MAX_TERMS = 2000
MAX_ITER = 500
#: The gap to aim for, which settles the coefficients too.
TARGET_GAP = 1e-9
#: The method has stalled once its duality gap is this share of the tolerance.
STALL_SHARE = 1e-2
#: A value nearer to zero counts as this large, so that the accuracy asked for is not zero.
LEAST_VALUE = 1e-6

#: Fewer rows than this are not merged.
LEAST_MERGED = 10_000
#: The cutting-plane steps that come first.
FIRST_STEPS = 20
#: The first round keeps this many rows for each unknown apart, and at least this share of all.
KEPT_PER_UNKNOWN = 6
KEPT_SHARE = 0.05
#: Merging is given up beyond this share of the rows, or after so many rounds.
MOST_KEPT_SHARE = 0.5
MAX_ROUNDS = 6


def interior_point_obstacle(traits: Traits) -> str | None:
    """Why the solver does not apply, or None if it does."""
    if not traits.loss.is_piecewise_linear:
        return "it takes the absolute and quantile losses alone"
    if traits.has_box or traits.has_constraints:
        return "it takes no bounds or constraints"
    if traits.n_terms > MAX_TERMS:
        return f"it takes {MAX_TERMS:,} groups at most"
    return rows_obstacle(traits)


def interior_point(program: Program, search: Search) -> Array | None:
    """Solve, and return rows whose product with a step between equally good points is zero."""
    if search.closed or not search.in_time():
        return None
    n_rows = program.traits.n_rows
    count = max(KEPT_PER_UNKNOWN * program.size, int(KEPT_SHARE * n_rows))
    if n_rows >= LEAST_MERGED and count <= MOST_KEPT_SHARE * n_rows:
        is_finished, pins = _solve_merged(program, search, count)
        if is_finished:
            return pins
    return _solve_on(program.oracle.rows(), program, search, is_merged=False)[1]


def _solve_merged(program: Program, search: Search, count: int) -> tuple[bool, Array | None]:
    """Solve with `count` rows kept apart at first. Return the pins, unless all rows are needed."""
    _approach(program, search)
    if not search.in_time():
        return True, None
    assert isinstance(program.oracle, RowOracle)
    merger = RowMerger(program.oracle, search.rng())
    errors = merger.errors(search.candidate)
    kept = merger.nearest(errors, count)
    for _ in range(MAX_ROUNDS):
        if kept.mean() > MOST_KEPT_SHARE:
            break
        is_over = errors > 0
        point, pins = _solve_on(merger.merged(kept, is_over), program, search, is_merged=True)
        crossed = ~kept & ((merger.errors(point) > 0) != is_over)
        if search.closed or search.limited or not crossed.any():
            return True, pins
        errors = merger.errors(search.candidate)
        if crossed.sum() < kept.sum():
            kept |= crossed
        else:  # too few rows held the point, which then says nothing of the others
            count = min(2 * count, len(kept) - 1)
        kept |= merger.nearest(errors, count)
    return False, None


def _approach(program: Program, search: Search) -> None:
    """Improve the candidate by a few cheap passes."""
    inner = search.child(max_iter=FIRST_STEPS)
    program.begin(inner, search.candidate)
    with serial_blas():
        minimise(program.separate, program.ball, inner)
    search.offer(inner.candidate, inner.value)


def _solve_on(
    rows: Rows, program: Program, search: Search, is_merged: bool
) -> tuple[Array, Array | None]:
    """Follow the central path on these rows. Return its last point, and the pins of its proof."""
    method = RowElimination(program, rows, search.candidate)
    # The threads of NumPy's BLAS and of SciPy's would stall each other. A step uses its own.
    with search.polishing(TARGET_GAP), serial_blas():
        while search.running(MAX_ITER):
            if not method.step(STALL_SHARE * search.tol * max(abs(search.value), LEAST_VALUE)):
                break
            if not is_merged:  # else a pass over all rows costs more than the step
                program.offer(search, method.point)
            method.prove(search)
    if is_merged:
        program.offer(search, method.point)
    return method.point, prove_rows(program, search, rows, method.duals, method.loss_duals)
