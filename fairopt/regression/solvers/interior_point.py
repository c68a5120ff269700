"""The solver "interior-point", for the absolute and quantile losses, with or without a penalty.

The method and its bound are in `row_elimination.py`. A step costs a weighted Gram matrix of the
rows, so on a large table most rows are first merged. Near a good point, most errors keep their
sign. Replace the rows of one cell and sign by their weighted mean, with their total weight. By
Jensen's inequality no loss rises, so a bound on the merged rows is a bound on all. Where no merged
row has changed its sign, the losses are equal.

Some cutting-plane steps find that point. Rows that prove to be on the wrong side are kept apart in
the next round, and in the last resort all rows are.

Portnoy and Koenker, "The Gaussian hare and the Laplacian tortoise", Statistical Science 12, 1997.
"""

from __future__ import annotations

import numpy as np

from fairopt.data.arrays import to_dense
from fairopt.data.runs import per_run, run_starts, summing_matrix
from fairopt.data.threads import parallel_map, serial_blas
from fairopt.data.types import Array
from fairopt.optim.ball import TINY
from fairopt.optim.level_method import minimise
from fairopt.optim.search import Search
from fairopt.regression.program.oracles.base import Rows
from fairopt.regression.program.oracles.rows import Piece, RowOracle
from fairopt.regression.program.program import Program, Traits
from fairopt.regression.solvers.conic import rows_obstacle
from fairopt.regression.solvers.dual_bounds import prove_rows
from fairopt.regression.solvers.row_elimination import RowElimination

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

#: So many random directions estimate the length of each whitened row.
PROBES = 12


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
        is_finished, normals = _solve_merged(program, search, count)
        if is_finished:
            return normals
    return _solve_on(program.oracle.rows(), program, search, is_merged=False)[1]


def _solve_merged(program: Program, search: Search, count: int) -> tuple[bool, Array | None]:
    """Solve with `count` rows kept apart at first. False if all rows are needed after all."""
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
        point, normals = _solve_on(merger.merged(kept, is_over), program, search, is_merged=True)
        crossed = ~kept & ((merger.errors(point) > 0) != is_over)
        if search.closed or search.limited or not crossed.any():
            return True, normals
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
    """Follow the central path on these rows. Return its last point, and its proof's normals."""
    method = RowElimination(program, rows, search.candidate)
    # The threads of NumPy's BLAS and of SciPy's would stall each other. A step uses its own.
    with search.polishing(TARGET_GAP), serial_blas():
        while search.running(MAX_ITER):
            if method.has_finished(STALL_SHARE * search.tol * max(abs(search.value), LEAST_VALUE)):
                break
            method.step()
            if not is_merged:  # else a pass over all rows costs more than the step
                program.offer(search, method.point)
            method.prove(search)
    if is_merged:
        program.offer(search, method.point)
    return method.point, prove_rows(program, search, rows, method.duals, method.loss_duals)


class RowMerger:
    """An oracle's rows in memory. Each vector has an entry a row, in the order of the pieces."""

    def __init__(self, oracle: RowOracle, rng: np.random.Generator) -> None:
        self.oracle, self.pieces = oracle, oracle.pieces.local()
        probes = oracle.transform @ rng.standard_normal((oracle.transform.shape[1], PROBES))
        lengths = parallel_map(lambda p: np.linalg.norm(p.predict(probes), axis=1), self.pieces)
        #: In proportion to how far a step moves each row's prediction.
        self.lengths = np.maximum(np.concatenate(lengths), np.sqrt(TINY))

    def errors(self, point: Array) -> Array:
        model = self.oracle.model(point)
        return np.concatenate(parallel_map(lambda p: p.predict(model) - p.target, self.pieces))

    def nearest(self, errors: Array, count: int) -> Array:
        """A mask of so many rows, whose errors change sign after the shortest steps."""
        mask = np.zeros(len(errors), bool)
        mask[np.argpartition(np.abs(errors) / self.lengths, count)[:count]] = True
        return mask

    def merged(self, kept: Array, is_over: Array) -> Rows:
        """The kept rows, and for each cell the means of the others on each side."""
        ends = np.cumsum([len(piece.target) for piece in self.pieces])[:-1]
        tasks = list(zip(self.pieces, np.split(kept, ends), np.split(is_over, ends), strict=True))
        parts = parallel_map(lambda task: _weighted_rows(*task), tasks)
        sums, cells, sides = (np.concatenate(each) for each in zip(*parts, strict=True))

        # Sort by cell, and add up the sums that the pieces have for one cell and side.
        order = np.lexsort((sides, cells))
        cells, sides = cells[order], sides[order]
        is_first = (sides == 0) | (np.diff(sides, prepend=0) != 0)
        is_first[run_starts(cells)] = True
        starts = np.flatnonzero(is_first)
        sums = summing_matrix(starts, np.ones(len(order))) @ sums[order]
        weights = sums[:, -2]
        means = sums / weights[:, None]
        design, offset = means[:, :-1] @ self.oracle.transform, means[:, :-1] @ self.oracle.shift
        return Rows(design, means[:, -1:], offset[:, None], weights, run_starts(cells[starts]))


def _weighted_rows(piece: Piece, kept: Array, is_over: Array) -> tuple[Array, Array, Array]:
    """Weighted sums of `[design, 1, target]`, with their cells and sides. A kept row has side 0."""
    rows = np.flatnonzero(kept)
    own = np.column_stack([to_dense(piece.design[rows]), np.ones(len(rows)), piece.target[rows]])
    sums = [own * piece.weights[rows, None]]
    cells = [per_run(piece.cells, piece.starts, len(kept))[rows]]
    sides = [np.zeros(len(rows), int)]
    for side, members in ((1, is_over), (-1, ~is_over)):
        weights = piece.weights * (members & ~kept)
        targets = np.add.reduceat(weights * piece.target, piece.starts)
        of_runs = np.column_stack([piece.gradients(weights), targets])
        has_rows = of_runs[:, -2] > 0
        sums.append(of_runs[has_rows])
        cells.append(piece.cells[has_rows])
        sides.append(np.full(has_rows.sum(), side))
    return np.vstack(sums), np.concatenate(cells), np.concatenate(sides)
