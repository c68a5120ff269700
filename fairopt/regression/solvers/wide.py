"""The solvers "working-set" and "conjugate-gradient", for the squared loss with a penalty.

Both follow the central path of `central_path.py`, and prove the bound of `program/wide.py`.

"conjugate-gradient" takes all columns at once, and forms no matrix of them.

"working-set" holds all but some columns at zero, which makes Newton's equations small enough to
factor. Its bound is still taken over all columns. Once the gap is mostly due to columns outside the
set, those that correlate most with the residuals join it, and those that have no part leave.

Johnson and Guestrin, "Blitz: a principled meta-algorithm for scaling sparse optimization", 2015.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fairopt.data.threads import serial_blas
from fairopt.data.types import Array
from fairopt.optim.search import Search
from fairopt.regression.program.program import Traits
from fairopt.regression.program.wide import DualPoint, WideProgram
from fairopt.regression.solvers.central_path import (
    CentralPath,
    Cholesky,
    ConjugateGradients,
    System,
)

MAX_TERMS = 2000
#: Numbers in the cells' gradients: 1.6 GB.
MAX_GRADIENT_NUMBERS = 200_000_000
#: Numbers in the columns that have no penalty, which each bound decomposes as a dense matrix.
MAX_UNPENALISED_NUMBERS = 50_000_000
MAX_ITER = 500
#: The gap to aim for. It settles the coefficients, and leaves slack for making zeros exact.
TARGET_GAP = 1e-9
#: The method's own duality gap is kept above this share of the gap that it aims for.
LEAST_GAP_SHARE = 1e-3
#: It has stalled after so many steps in which neither that nor the proven gap fell to this share.
IDLE_STEPS = 6
PROGRESS = 0.9
#: The equations were solved too roughly if the proven gap is this many times the method's own, and
#: has not fallen to this share.
LAG = 10
SLOW_PROGRESS = 0.3

#: A working set with more columns than this is not factored, but solved by conjugate gradients.
MAX_FACTORED = 2500
#: The set at most doubles at a time, but can always take in this many columns.
LEAST_GROWTH = 450
#: A column can be in the set if its correlation is at least this share of the lasso.
NEAR_ACTIVE = 0.8
#: The set changes once its own gap is this share of the gap over all columns.
SET_GAP_SHARE = 0.3
#: A set of more than this share of the columns takes them all, which saves further rounds.
MOST_COLUMNS = 2 / 3
#: From this round on no column leaves, so the sets cannot cycle.
LAST_PRUNING = 12


def wide_obstacle(traits: Traits) -> str | None:
    """Why the two solvers do not apply, or None if they do."""
    if not traits.loss.is_quadratic:
        return "it takes the squared loss alone"
    if not (traits.has_ridge or traits.has_lasso):
        return "it needs a ridge or a lasso penalty"
    if traits.has_cap or traits.has_box or traits.has_constraints:
        return "it takes no cap, bounds or constraints"
    if traits.n_terms > MAX_TERMS:
        return f"it takes {MAX_TERMS:,} groups at most"
    if traits.n_cells * traits.n_features * traits.n_targets > MAX_GRADIENT_NUMBERS:
        return f"it keeps a gradient for each group, of {MAX_GRADIENT_NUMBERS:,} numbers in all"
    if traits.n_rows * traits.n_unpenalised > MAX_UNPENALISED_NUMBERS:
        return f"it takes {MAX_UNPENALISED_NUMBERS:,} numbers at most in columns with no penalty"
    return None


class _FullIterate(NamedTuple):
    """A point on all columns, multipliers, and the dual point that they give."""

    point: Array
    multipliers: Array
    dual: DualPoint
    #: About how far these are from optimal.
    gap: float


def conjugate_gradient(program: WideProgram, search: Search) -> None:
    """Solve by products with the rows alone."""
    columns = np.arange(program.design.shape[0])
    system = ConjugateGradients(program.design, search)
    # NumPy and SciPy each bring a BLAS, whose threads stall each other in short turns.
    with search.polishing(TARGET_GAP), serial_blas():
        _follow_path(program, program, columns, system, _first_iterate(program, search), search)


def working_set(program: WideProgram, search: Search) -> None:
    """Solve on a changing set of columns. With a ridge alone, the set is all of them."""
    iterate: _FullIterate | None = _first_iterate(program, search)
    columns = np.union1d([0], np.flatnonzero(search.candidate.any(axis=1)))
    rounds = 0
    system: System | None = None
    with search.polishing(TARGET_GAP), serial_blas():
        while iterate is not None and not search.closed and search.in_time():
            rounds += 1
            columns = _next_set(program, columns, iterate.dual, rounds)
            search.info["working_set"] = len(columns) - 1
            part = program.on_columns(columns)
            if len(columns) <= MAX_FACTORED:
                system = Cholesky(part.design, columns, system)
            else:
                system = ConjugateGradients(part.design, search)
            iterate = _follow_path(program, part, columns, system, iterate, search)


WIDE_SOLVERS: dict[str, Callable[[WideProgram, Search], None]] = {
    "working-set": working_set,
    "conjugate-gradient": conjugate_gradient,
}


def _first_iterate(program: WideProgram, search: Search) -> _FullIterate:
    """The search's candidate with equal multipliers."""
    multipliers = np.full(len(program.terms), 1 / len(program.terms))
    dual = program.dual_point(multipliers, program.residuals(search.candidate))
    search.prove(program.bound(dual), multipliers)
    return _FullIterate(search.candidate, multipliers, dual, search.value - search.bound)


def _follow_path(
    program: WideProgram,
    part: WideProgram,
    columns: Array,
    system: System,
    start: _FullIterate,
    search: Search,
) -> _FullIterate | None:
    """Step on `part`, the program on `columns`. Return an iterate if other columns are needed."""
    if search.closed:
        return None
    path = CentralPath(part, system, start.point[columns], start.multipliers, start.gap)
    least_gaps, idle_steps = np.full(2, math.inf), 0
    while idle_steps < IDLE_STEPS and search.running(MAX_ITER):
        path.step(LEAST_GAP_SHARE * search.tol * abs(search.value))
        point = np.zeros(program.design.shape)
        point[columns] = path.point
        value = part.value(path.point, path.residuals)
        dual = program.dual_point(path.multipliers, path.residuals)
        bound = program.bound(dual)
        search.offer(point, value)
        search.prove(bound, path.multipliers)

        own_gap = value - part.bound(dual.on_columns(columns))
        gaps = np.array([own_gap, path.duality_gap])
        idle_steps = 0 if (gaps < PROGRESS * least_gaps).any() else idle_steps + 1
        if own_gap > max(LAG * path.duality_gap, SLOW_PROGRESS * least_gaps[0]):
            system.tighten()
        least_gaps = np.minimum(least_gaps, gaps)
        is_solved = own_gap < SET_GAP_SHARE * (value - bound) or idle_steps == IDLE_STEPS
        if is_solved and np.delete(dual.correlations > program.lasso, columns[1:] - 1, 0).any():
            return _FullIterate(point, path.multipliers, dual, value - max(bound, program.floor))
    return None


def _next_set(program: WideProgram, columns: Array, dual: DualPoint, rounds: int) -> Array:
    """The sorted columns of the next working set. The first is the intercept's."""
    if not program.penalty.has_lasso:
        return np.arange(program.design.shape[0])
    correlations = np.append(math.inf, (dual.correlations / program.lasso).max(axis=1))
    is_near = correlations >= NEAR_ACTIVE
    kept = columns[is_near[columns]] if rounds < LAST_PRUNING else columns
    outside = np.setdiff1d(np.flatnonzero(is_near), kept)
    strongest = np.argsort(-correlations[outside], kind="stable")[: max(len(kept), LEAST_GROWTH)]
    # After a first fit to more rows than columns, most of those that are near will be needed.
    is_tall = len(correlations) <= min(len(program.design.Y), MAX_FACTORED)
    expected = outside if is_tall and rounds > 1 else strongest
    if len(kept) + len(expected) > MOST_COLUMNS * len(correlations):
        return np.arange(len(correlations))
    return np.union1d(kept, outside[strongest])
