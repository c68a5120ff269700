"""The solvers "greedy" and "pooled": add the best column k times.

With R a group's residual, adding the column r of R lowers the error by `|R.T @ r|² / |r|²`. Both
lengths are kept up to date for every column, so one rank-one update gives the gains of all the
candidates.

The first run of "greedy" adds the column that leaves the least worst loss, max_i L_i. A restart
adds the one that leaves the least mean of the errors, under random weights. Every run then swaps
columns, until no exchange of one lowers the worst loss. "pooled" is the ordinary greedy choice. It
stacks all groups' rows, as if one fit served them all, and so takes no notice of the worst.

Neither proves anything. The bound is that of `least_errors`.

References: Farahat, Ghodsi and Kamel (2011), An Efficient Greedy Method for Unsupervised Feature
Selection. Ordozgoiti, Canaval and Mozo (2016), A Fast Iterative Algorithm for Improved Unsupervised
Feature Selection, for the swaps with one group.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fairopt.arguments import integer
from fairopt.columns.program import (
    ColumnProgram,
    errors_after_adding,
    overlaps,
    pivot,
    prove_first_bound,
    squared_lengths,
    unit_columns,
)
from fairopt.data.factor import compress
from fairopt.data.types import Array
from fairopt.optim.search import Search

MAX_RESTARTS = 2  # by default
CHEAP_WORK = 3e7  # of `ColumnProgram.work`: what restarts may take by default
CONCENTRATION = 0.5  # of a restart's Dirichlet weights: under one, so that a few groups lead
UPDATE_ERROR = 1e-6  # a generous relative error for a value that was reached by many updates

# Estimates of work for one run, in about nanoseconds. They allow for its swaps.
STEP_WORK = 300_000  # for the Python calls that go with each column
UPDATE_WORK = 15  # for each column, and each number in the blocks
REFRESH_WORK = 0.1  # for each unit of `ColumnProgram.work`

#: Once an error is under this share of its peak, the updates have cancelled too many digits.
REFRESH_SHARE = 1e-3
GAIN_ROUNDING = 1e-13  # the relative rounding error of a gain
MIN_SWAP_GAIN = 1e-12  # relative; above GAIN_ROUNDING, so that swaps cannot go round in a circle
CACHED_NUMBERS = 2**15  # an update works on this many at a time, to stay in cache
#: Up to this many numbers in the blocks, a step is so quick that it ignores the time limit.
QUICK_STEP = 10**5

#: A merit function: it orders choices by their errors, which have the groups along the first
#: axis. Less is better.
Merit = Callable[[Array], Array]


def greedy(program: ColumnProgram, k: int, search: Search, *, restarts: int | None = None) -> None:
    """The best of one run on the worst loss, and `restarts` more."""
    if restarts is None:
        restarts = int(min(MAX_RESTARTS, CHEAP_WORK // max(program.work, 1)))
    restarts = integer("restarts", restarts, 0)
    # A costly bound comes last, so that a time limit is spent on the answer first.
    is_cheap = program.work <= CHEAP_WORK
    if is_cheap:
        prove_first_bound(program, k, search)
    rng = search.rng()
    merit: Merit = program.merit
    visited: set[frozenset[int]] = set()
    for _ in range(restarts + 1):
        selection = Selection(program)
        columns = selection.fill(k, merit, search)
        if search.limited or (search.candidate is None and not is_cheap):
            program.offer(search, columns)  # something to show, if the swaps are cut short
        if search.limited:
            break
        _swap_while_it_helps(selection, visited, search)
        if search.closed or search.limited:
            break
        merit = partial(np.dot, rng.dirichlet(np.full(program.n_groups, CONCENTRATION)))
    if not is_cheap:
        prove_first_bound(program, k, search)


def run_work(program: ColumnProgram, k: int) -> float:
    """The work for one run of "greedy", in about nanoseconds."""
    return k * (STEP_WORK + UPDATE_WORK * program.blocks.size) + REFRESH_WORK * program.work


def _swap_while_it_helps(
    selection: Selection, visited: set[frozenset[int]], search: Search
) -> None:
    """Swap until nothing helps or an earlier run's path is met, and offer the end if it may win."""
    while frozenset(selection.chosen) not in visited and search.running():
        visited.add(frozenset(selection.chosen))
        if not selection.swap():
            break
    reached = selection.program.worst(selection.errors)
    if reached <= search.value + UPDATE_ERROR * abs(search.value) + search.noise:
        selection.program.offer(search, selection.chosen)


def pooled(program: ColumnProgram, k: int, search: Search, *, weighted: bool = True) -> None:
    """With `weighted` the groups count equally. Without it the rows do."""
    roots = np.ones(program.n_groups) if weighted else np.sqrt(program.overall_weights)
    blocks = program.blocks * roots[:, None, None]
    rows = compress(blocks.reshape(-1, program.shape.n_features))
    resolution = np.linalg.norm(program.resolution * roots[:, None], axis=0)
    one_group = replace(program, blocks=rows[None], resolution=resolution[None])
    program.offer(search, Selection(one_group).fill(k, lambda errors: errors[0], search))
    prove_first_bound(program, k, search)
    search.step()


class Selection:
    """Some chosen columns, with the residual that they leave.

    Attributes
    ----------
    chosen : list of int
        The columns, the included ones first.
    residual : ndarray of shape (n_groups, height, n_features)
        Each group's R.
    squares, overlap : ndarray of shape (n_groups, n_features)
        `|r|²` and `|R.T @ r|²`, for each column r of each R.
    """

    squares: Array
    overlap: Array
    _peak_errors: Array  # each group's largest error since the lengths were computed afresh

    def __init__(self, program: ColumnProgram) -> None:
        self.program = program
        self.chosen = list(program.include)
        self.residual = program.residual(self.chosen)
        self._refresh()

    @property
    def errors(self) -> Array:
        """Each group's error."""
        return self.squares.sum(axis=1)

    @property
    def candidates(self) -> Array:
        """The columns that can still be added."""
        is_chosen = np.zeros(self.squares.shape[1], bool)
        is_chosen[self.chosen] = True
        return self.program.free[~is_chosen[self.program.free]]

    def add(self, column: int) -> None:
        """Choose one more column."""
        self.chosen.append(column)
        self._update(*pivot(self.residual, self.program.resolution, column), sign=-1.0)

    def fill(self, count: int, merit: Merit, search: Search) -> list[int]:
        """Add the column of best merit until there are `count`, and return them.

        When time is up, the best of the last step make up the count, without being added.
        """
        while (missing := count - len(self.chosen)) > 0:
            candidates, resolution = self.candidates, self.program.resolution
            after = errors_after_adding(
                self.errors[:, None], self.squares, self.overlap, resolution
            )
            merits = merit(after[:, candidates])
            if self.residual.size > QUICK_STEP and not search.in_time():
                return self.chosen + candidates[np.argsort(merits)[:missing]].tolist()
            self.add(int(candidates[_first_least(merits)]))
        return self.chosen

    def swap(self) -> bool:
        """Make the best exchange of one column for another, and say whether it helped."""
        candidates, n_included = self.candidates, len(self.program.include)
        if not len(candidates) or len(self.chosen) == n_included:
            return False
        q, w = self._removals()
        merits = self._swap_merits(w, candidates)
        present = self.program.merit(self.errors)
        out, into = divmod(_first_least(merits.ravel()), len(candidates))
        if merits[out, into] >= present - MIN_SWAP_GAIN * abs(present):
            return False
        del self.chosen[n_included + out]
        self._update(q[:, :, [out]], w[:, [out]], sign=1.0)
        self.add(int(candidates[into]))
        return bool(self.program.merit(self.errors) < present)

    def _removals(self) -> tuple[Array, Array]:
        """q and w: removing the s-th free column puts column s of q times row s of w back in R."""
        ordered = sorted(self.chosen)
        removable = np.searchsorted(ordered, self.chosen[len(self.program.include) :])
        span = self.program.span(ordered)
        q = span.basis @ unit_columns(span.duals[:, :, removable], np.zeros(()))
        return q, q.mT @ self.program.blocks

    def _swap_merits(self, w: Array, candidates: Array) -> Array:
        """The merit after each exchange, as an array (column removed, candidate added).

        Removing a column adds `w.T @ w` to `R.T @ R`, which gives the new lengths without a new R.
        """
        restored = (w * w).sum(axis=2, keepdims=True)
        image = self._times_covariance(w)[:, :, candidates]
        part = w[:, :, candidates]
        after = errors_after_adding(
            self.errors[:, None, None] + restored,
            self.squares[:, None, candidates] + part * part,
            self.overlap[:, None, candidates] + part * (2 * image + part * restored),
            self.program.resolution[:, None, candidates],
        )
        # Removing a huge column leaves a gain that is all rounding. It must win by more than that.
        return self.program.merit(after) + GAIN_ROUNDING * restored.max(axis=0)

    def _times_covariance(self, rows: Array) -> Array:
        """`rows @ R.T @ R`."""
        return (self.residual @ rows.mT).mT @ self.residual

    def _update(self, q: Array, w: Array, sign: float) -> None:
        """Add `sign * q @ w` to R, which adds `sign * w.T @ w` to `R.T @ R`."""
        overlap_change = w * (2 * sign * self._times_covariance(w) + w * (w @ w.mT))
        self.overlap += overlap_change[:, 0]
        step = max(1, CACHED_NUMBERS // w.size)
        for start in range(0, q.shape[1], step):
            self.residual[:, start : start + step] += q[:, start : start + step] * (sign * w)
        self.residual[:, :, self.chosen] = 0.0
        self.squares = squared_lengths(self.residual)
        errors = self.errors
        self._peak_errors = np.maximum(self._peak_errors, errors)
        if (errors < REFRESH_SHARE * self._peak_errors).any():
            self._refresh()

    def _refresh(self) -> None:
        """Compute the lengths from the residual itself."""
        self.squares = squared_lengths(self.residual)
        self.overlap = overlaps(self.residual)
        self._peak_errors = self.errors


def _first_least(merits: Array) -> int:
    """The first of the least, so that rounding does not pick among equal columns."""
    least = merits.min()
    return int(np.argmax(merits <= least + GAIN_ROUNDING * abs(least)))
