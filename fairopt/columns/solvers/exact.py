"""The solver "exact": branch and bound over all sets of k columns, from the greedy answer.

A node has some chosen columns, and candidates for the rest. It is split on its most promising
candidate: one child takes that column, and the other leaves it out. A node is closed in two ways.

- `least_errors` gives each group an error e_i that no choice below the node gets under. If
  `max_i (e_i - offsets[i])` is above the best value so far, nothing there can win.
- With at most three columns to go, `columns.screening` tests all its choices at once: a *screen*.

On strongly correlated columns the bound seldom closes a node, and it costs more than a small
screen. So it is computed only where it could save several times its cost.

Every set of columns lies below an open node, was ruled out by a bound, or was measured. Hence

    optimum >= the least of the open nodes' bounds, the bounds that ruled out, and those values.

The search goes depth first, so the bound hardly moves unless it finishes. Under a limit on work,
a search that will not finish leaves the rest to restarts of "greedy", which find better columns.

Reference: Narendra and Fukunaga (1977), A Branch and Bound Algorithm for Feature Subset Selection.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fairopt.arguments import integer, number
from fairopt.columns.program import (
    TIE,
    ColumnProgram,
    Shape,
    errors_after_adding,
    least_errors,
    overlaps,
    pivot,
    squared_lengths,
    tie_margin,
)
from fairopt.columns.screening import (
    MAX_COLUMNS,
    MULTIPLY_WORK,
    TEST_WORK,
    Screen,
    can_screen,
    setup_work,
)
from fairopt.columns.solvers.greedy import greedy, run_work
from fairopt.data.types import Array
from fairopt.model.specification import DEFAULT_TOL
from fairopt.optim.search import Search

MIN_SAVING = 4  # a bound is computed if it could save this many times its own work
NODES_BETWEEN_PROOFS = 100  # how often the search hears of the bound
TOL_SHARE = 0.9  # of a loose tolerance that near misses may use; the rest is for rounding

# Where `max_work` cannot test every choice, a trial shows whether the search may finish.
TRIAL_SHARE = 0.15  # of the work. As much again goes to restarts, if the search goes on.
HOPEFUL_SHARE = 0.03  # it goes on if the trial settled this share of all choices,
HOPEFUL_GAP = 0.1  # or if the gap is this small
MAX_RESTARTS = 200

# Estimates of work, in about nanoseconds.
NODE_WORK = 120_000  # for the Python calls in one split, bound or measurement
SPLIT_WORK = 2  # for each number in the blocks
SVD_OVERHEAD = 100  # an SVD of m columns costs as much for each number as m plus this
MAX_COUNTED = 10**30  # choices; more are as hopeless, and could overflow a float


def exact(
    program: ColumnProgram,
    k: int,
    search: Search,
    *,
    budget: int | None = None,
    max_work: float | None = None,
) -> None:
    """Search to the end, or for at most `budget` nodes and about `max_work` nanoseconds' work."""
    max_nodes = math.inf if budget is None else integer("budget", budget, 0)
    max_work = math.inf if max_work is None else number("max_work", max_work)
    greedy(program, k, search)
    tree = ExactSearch(program, k, search, max_work)
    n_more = k - len(program.include)
    can_enumerate = enumeration_work(program.shape, len(program.free), n_more) <= max_work
    try:
        tree.grow(max_nodes, max_work if can_enumerate else TRIAL_SHARE * max_work)
        if can_enumerate or not tree.open or tree.n_nodes >= max_nodes or search.limited:
            return
        tree.prove()
        may_finish = search.gap <= HOPEFUL_GAP or tree.settled_share() >= HOPEFUL_SHARE
        tree.restart(TRIAL_SHARE * max_work if may_finish else max_work - tree.work)
        if may_finish:
            tree.grow(max_nodes, max_work)
    finally:
        tree.prove()
        search.info["nodes"] = tree.n_nodes


def enumeration_work(shape: Shape, n_candidates: int, n_more: int) -> float:
    """The work to settle a node by splits and screens alone."""
    if n_more in (0, n_candidates):
        return NODE_WORK
    n_screened = min(n_more, MAX_COLUMNS)
    while not can_screen(n_candidates - n_more + n_screened, n_screened):
        n_screened -= 1
    n_split = n_more - n_screened
    n_screens = min(math.comb(n_candidates - n_screened, n_split), MAX_COUNTED)
    n_choices = min(math.comb(n_candidates, n_more), MAX_COUNTED)
    # The splits leave a screen about this many candidates.
    typical = (n_candidates - n_more) // (n_split + 1) + n_screened
    one_screen = _split_work(shape) + setup_work(shape, typical)
    return n_screens * one_screen + n_choices * TEST_WORK


def bound_work(shape: Shape, n_candidates: int) -> float:
    """The work for one bound, which is two SVDs for each group."""
    n_groups, height, n_features = shape
    rank = min(n_candidates, height)
    return NODE_WORK + n_groups * rank * (height + n_features) * (rank + SVD_OVERHEAD)


def _split_work(shape: Shape) -> float:
    return NODE_WORK + SPLIT_WORK * math.prod(shape)


class Subproblem(NamedTuple):
    """All the ways to complete `chosen` from `candidates`."""

    chosen: list[int]
    candidates: Array
    residual: Array  # of the chosen columns
    errors: Array  # for each group, a bound on its error under any of those ways
    bounded_work: float  # the enumeration work of the ancestor that computed those bounds
    is_sorted: bool  # whether the most promising candidate is first


class ExactSearch:
    """The open nodes, deepest last, and what is known of all the choices outside them."""

    def __init__(self, program: ColumnProgram, k: int, search: Search, max_work: float) -> None:
        self.program = program
        self.shape = program.shape
        self.k = k
        self.search = search
        self.max_work = max_work
        self.screen = Screen(program)
        chosen, no_errors = list(program.include), np.zeros(program.n_groups)
        residual = program.residual(chosen)
        self.open = [
            Subproblem(chosen, program.free, residual, no_errors, math.inf, is_sorted=False)
        ]
        self.closed_bound = math.inf  # no choice outside the open nodes has a lower worst loss
        self.best_errors = program.errors(search.candidate)
        self.n_nodes = 0
        self._own_work = 0.0  # all but that of the screens

    @property
    def work(self) -> float:
        """The estimated work so far."""
        return self._own_work + self.screen.work

    def prove(self) -> None:
        """Give the search the least bound of all choices."""
        open_bounds = [float(self.program.worst(node.errors)) for node in self.open]
        self.search.prove(min(self.search.value, self.closed_bound, *open_bounds))

    def grow(self, max_nodes: float, max_work: float) -> None:
        """Replace the last open node by its children, again and again up to these totals."""
        while self.open and self.n_nodes < max_nodes and self.work < max_work:
            if not self.search.step():
                return
            self.open[-1:] = self._children(self.open[-1])  # it stays open until they are known
            self.n_nodes += 1
            if self.n_nodes % NODES_BETWEEN_PROOFS == 0:
                self.prove()

    def settled_share(self) -> float:
        """The share of all choices that lie below no open node."""
        n_open = sum(
            math.comb(len(node.candidates), self.k - len(node.chosen)) for node in self.open
        )
        return 1 - n_open / math.comb(len(self.program.free), self.k - len(self.program.include))

    def restart(self, work: float) -> None:
        """Spend about this much work on restarts of "greedy"."""
        restarts = int(np.clip(work / run_work(self.program, self.k), 0, MAX_RESTARTS))
        self.search.info["restarts"] = restarts
        if restarts:
            greedy(self.program, self.k, self.search, restarts=restarts)
            self.best_errors = self.program.errors(self.search.candidate)

    def _children(self, node: Subproblem) -> list[Subproblem]:
        n_more = self.k - len(node.chosen)
        if not self._may_win(node.errors[:, None])[0]:
            return []
        if n_more in (0, len(node.candidates)):
            self._measure([*node.chosen, *node.candidates[:n_more]])
            return []
        work = enumeration_work(self.shape, len(node.candidates), n_more)
        cost = bound_work(self.shape, len(node.candidates))
        # A node that is nearly all of an ancestor would get nearly that ancestor's bound.
        if min(work, node.bounded_work - work) > MIN_SAVING * cost or work > MAX_COUNTED:
            self._own_work += cost
            errors = least_errors(self.program, node.residual, node.candidates, n_more, self.search)
            node = node._replace(errors=np.maximum(errors, node.errors), bounded_work=work)
            if not self._may_win(node.errors[:, None])[0]:
                return []
        if can_screen(len(node.candidates), n_more):
            return [] if self._screen(node, n_more) else [node]
        return self._split(node)

    def _split(self, node: Subproblem) -> list[Subproblem]:
        """The child that leaves the most promising candidate out, and the one that takes it."""
        self._own_work += _split_work(self.shape)
        candidates = node.candidates if node.is_sorted else self._sorted_candidates(node)
        column, rest = int(candidates[0]), candidates[1:]
        q, w = pivot(node.residual, self.program.resolution, column)
        residual = q * -w
        residual += node.residual
        residual[:, :, column] = 0.0
        without = node._replace(candidates=rest, is_sorted=True)
        chosen = [*node.chosen, column]
        return [without, without._replace(chosen=chosen, residual=residual, is_sorted=False)]

    def _sorted_candidates(self, node: Subproblem) -> Array:
        """The candidates, by the merit of adding each alone."""
        self._own_work += NODE_WORK + MULTIPLY_WORK * self.program.work
        squares = squared_lengths(node.residual)
        errors = squares.sum(axis=1, keepdims=True)
        overlap = overlaps(node.residual)
        after = errors_after_adding(errors, squares, overlap, self.program.resolution)
        merits = self.program.merit(after[:, node.candidates])
        return node.candidates[np.argsort(merits, kind="stable")]

    def _screen(self, node: Subproblem, n_more: int) -> bool:
        """Measure every choice of the node that may win. False if a limit came first."""
        program, ceiling = self.program, self._ceiling()
        worst_first = np.argsort(program.offsets - self.best_errors, kind="stable")
        self.closed_bound = min(self.closed_bound, ceiling)
        for choices, errors in self.screen.survivors(
            node.residual, node.candidates, n_more, ceiling + program.offsets, worst_first
        ):
            waiting = np.argsort(program.merit(errors), kind="stable")
            while self._within_limits():
                waiting = waiting[self._may_win(errors[:, waiting])]
                if not len(waiting):
                    break
                self._measure([*node.chosen, *choices[:, waiting[0]]])
                waiting = waiting[1:]
            else:
                return False
        return True

    def _within_limits(self) -> bool:
        return self.work < self.max_work and self.search.in_time()

    def _measure(self, columns: list[int]) -> None:
        """Offer one choice to the search."""
        self._own_work += NODE_WORK + len(columns) * _split_work(self.shape)
        best = self.search.candidate
        self.closed_bound = min(self.closed_bound, self.program.offer(self.search, columns))
        if self.search.candidate is not best:
            self.best_errors = self.program.errors(self.search.candidate)

    def _ceiling(self) -> float:
        """The worst loss above which a choice is of no interest."""
        search = self.search
        if search.tol > DEFAULT_TOL:  # the user asks for speed, so near misses and ties are let go
            return search.value - TOL_SHARE * search.tol * abs(search.value)
        return search.value + tie_margin(search)

    def _may_win(self, errors: Array) -> Array:
        """Which choices may be fairer than the best, or win a tie. The rest count as closed.

        `errors` holds lower bounds, as an array (n_groups, choices).
        """
        program, search = self.program, self.search
        bounds = program.worst(errors)
        best_overall = program.overall(self.best_errors)
        overall_noise = search.noise * program.overall_weights.sum()
        better_overall = program.overall(errors) < (1 - TIE) * best_overall - overall_noise
        fairer = bounds < search.value - tie_margin(search)
        may_win = (bounds <= self._ceiling()) & (fairer | better_overall)
        self.closed_bound = bounds[~may_win].min(initial=self.closed_bound)
        return may_win
