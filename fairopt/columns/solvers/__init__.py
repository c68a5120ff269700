"""The column solvers by name, and the one that "auto" stands for.

Each is called as `run(program, k, search, **options)`, with a `ColumnProgram`.
"""

from __future__ import annotations

from typing import Any

from fairopt.columns.program import Shape
from fairopt.columns.solvers import bicriteria, exact, greedy
from fairopt.optim.problem import Solver

SOLVERS = {
    "pooled": Solver(greedy.pooled),
    "greedy": Solver(greedy.greedy),
    "exact": Solver(exact.exact),
    "bicriteria": Solver(bicriteria.bicriteria),
}

# What "auto" may spend, in the units of the option `max_work`: about nanoseconds. Work is counted
# and not timed, so that every machine gives the same answer.
MAX_ENUMERATION_WORK = 6e9  # up to this estimate, the search can afford to test every choice
ENUMERATION_MARGIN = 2  # it may then take this many times as much, for collinear columns
MAX_PRUNING_WORK = 4e9  # for a larger problem, where only the bounds can bring a proof
MIN_BOUNDS = 30  # a search that can afford fewer is not worth starting


def choose(
    shape: Shape, n_candidates: int, n_more: int, options: dict[str, Any]
) -> tuple[str, dict[str, Any]]:
    """The solver "exact" with a limit on its work, or "greedy" where that would get nowhere."""
    can_enumerate = exact.enumeration_work(shape, n_candidates, n_more) <= MAX_ENUMERATION_WORK
    can_prune = MIN_BOUNDS * exact.bound_work(shape, n_candidates) <= MAX_PRUNING_WORK
    if options.keys() & {"budget", "max_work"}:
        return "exact", options
    if "restarts" in options or not (can_enumerate or can_prune):
        return "greedy", options
    max_work = ENUMERATION_MARGIN * MAX_ENUMERATION_WORK if can_enumerate else MAX_PRUNING_WORK
    return "exact", {"max_work": max_work} | options
