"""The solver "greedy": add the best column k times, then swap columns while that helps.

The first run adds the column that leaves the least worst loss, max_i L_i. A restart adds the one
that leaves the least mean of the errors, under random weights. Every run ends where no exchange of
one column lowers the worst loss.

That is a local minimum, and proves nothing. The bound is that of `columns.bounds`.

Reference: Ordozgoiti, Canaval and Mozo (2016), A Fast Iterative Algorithm for Improved Unsupervised
Feature Selection, for the swaps with one group.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from fairopt.arguments import integer
from fairopt.columns.bounds import prove_first_bound
from fairopt.columns.program import ColumnProgram
from fairopt.columns.selection import Merit, Selection
from fairopt.optim.search import Search

MAX_RESTARTS = 2  # by default
CHEAP_WORK = 3e7  # of `ColumnProgram.work`: what restarts may take by default
CONCENTRATION = 0.5  # of a restart's Dirichlet weights: under one, so that a few groups lead
UPDATE_ERROR = 1e-6  # a generous relative error for a value that was reached by many updates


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
