"""Which solvers to try, in which order: for "auto", and for our own subproblems."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from fairopt.data.threads import WIDE
from fairopt.data.types import Array
from fairopt.errors import InputError, SolverError
from fairopt.optim.search import Search
from fairopt.regression.program import Program, Traits
from fairopt.regression.program.wide import WideProgram
from fairopt.regression.solvers.conic import form_obstacle, solve_form
from fairopt.regression.solvers.cutting_plane import cutting_plane
from fairopt.regression.solvers.interior_point import (
    LEAST_MERGED,
    interior_point,
    interior_point_obstacle,
)
from fairopt.regression.solvers.newton import newton, newton_obstacle
from fairopt.regression.solvers.wide import MAX_FACTORED, WIDE_SOLVERS, wide_obstacle

#: Cutting planes take many cheap passes, and more with more unknowns. The interior-point method
#: takes few dear ones. It wins with fewer rows than unknowns squared, within these sizes. With any
#: number of rows it wins from INTERIOR_MIN_SIZE unknowns on, and far sooner under a cap.
INTERIOR_MIN_SIZE = 120
INTERIOR_MIN_CAPPED_SIZE = 30
INTERIOR_MAX_SIZE = 1000
INTERIOR_MAX_TERMS = 200
#: Up to this many numbers in the design, a backend is quick.
QUICK_CONIC = 100_000
#: With a penalty or a box, cutting planes are slow beyond this many unknowns.
RESTRICTED_CUTS_MAX_SIZE = 30
#: Beyond this many unknowns, cutting planes are no use as a second try.
SECOND_CUTS_MAX_SIZE = 100
#: A lasso is solved without whitening from this many features on, and a ridge alone from WIDE on.
WORKING_SET_MIN_FEATURES = 200
#: With an isotropic penalty and no more rows than this, whitening the rows' span is quick.
ROW_SPACE_MAX_ROWS = 1000
#: Whitening decomposes a matrix of this side at most, which takes many minutes.
MAX_WHITENED = 10_000
#: Prior rows make the design square, and the solvers factor matrices of this side at most.
MAX_RESTRICTED = 4000

_NATIVE: dict[str, Callable[[Program, Search], Any]] = {
    "newton": newton,
    "interior-point": interior_point,
    "cutting-plane": cutting_plane,
}


def ranking(traits: Traits) -> list[str]:
    """The fastest solver that gives a tight answer, and then others worth trying if it does not.

    Interior-point methods and cutting planes stall on different problems.
    """
    if wide := wide_choice(traits):
        can_whiten = not (size_obstacle(traits) or newton_obstacle(traits))
        return [wide, "newton"] if can_whiten else [wide]
    first = _fastest(traits)
    others = []
    if first == "interior-point" or traits.has_constraints or traits.size <= SECOND_CUTS_MAX_SIZE:
        others.append("cutting-plane")
    if not interior_point_obstacle(traits) and traits.n_terms <= INTERIOR_MAX_TERMS:
        others.append("interior-point")
    if _conic_is_quick(traits):
        others.append("conic")
    return [first, *(name for name in others if name != first)]


def wide_choice(traits: Traits) -> str | None:
    """The solver without whitening that beats all those with it, if there is one."""
    if wide_obstacle(traits):
        return None
    d, must = traits.n_features, size_obstacle(traits) is not None
    if traits.has_lasso:
        return "working-set" if must or d >= WORKING_SET_MIN_FEATURES else None
    if d < WIDE:
        return "working-set" if must else None
    if not traits.is_sparse and d < min(traits.n_rows, MAX_FACTORED):
        return "working-set"
    row_space_is_quick = traits.is_isotropic and traits.n_rows <= ROW_SPACE_MAX_ROWS
    if must or traits.is_sparse or not row_space_is_quick:
        return "conjugate-gradient"
    return None


def size_obstacle(traits: Traits) -> str | None:
    """Why the problem is too large to whiten, or None if it is not."""
    # An isotropic penalty keeps the coefficients in the span of the rows.
    has_limits = not traits.is_isotropic or traits.has_box or traits.has_constraints
    needs_square = has_limits or (traits.has_ridge and traits.n_rows >= traits.n_features)
    if needs_square and (count := traits.n_features * traits.n_targets) > MAX_RESTRICTED:
        return (
            f"there are {count:,} restricted coefficients, and the limit for whitening them "
            f"is {MAX_RESTRICTED:,}"
        )
    if min(traits.n_features, traits.n_rows) > MAX_WHITENED:
        return (
            f"there are {traits.n_features:,} columns, and the limit for whitening them "
            f"is {MAX_WHITENED:,}"
        )
    return None


def check_solvable(traits: Traits) -> None:
    """Refuse a problem that is too large for every solver, before any work is done on it."""
    if (too_large := size_obstacle(traits)) and (unsuited := wide_obstacle(traits)):
        raise InputError(
            f"The problem is too large: {too_large}. A solver for wide data has no such limit, "
            f"but {unsuited}. Change that, or use fewer columns."
        )


def solve_subproblem(
    program: Program | WideProgram,
    search: Search,
    start: Array | None = None,
    acceptable_gap: float = 1.0,
) -> None:
    """Solve an own best, a pooled fit, a cap's feasibility or a tie-break.

    Our own solvers come first, since they load no cvxpy. Once one has run, the next runs only
    while the gap is above `acceptable_gap`.
    """
    program.begin(search, start)
    if not program.size:
        search.prove(search.value)
        return
    names = ranking(program.traits)
    if isinstance(program, WideProgram):
        WIDE_SOLVERS[names[0]](program, search)
        return
    first, *others = [name for name in names if name in _NATIVE] or ["cutting-plane"]
    others += [name for name in names if name not in _NATIVE]
    _NATIVE[first](program, search)
    for name in others:
        if search.finished or search.limited or search.gap <= acceptable_gap:
            break
        with suppress(SolverError):  # the first answer stands, with its gap
            _NATIVE.get(name, partial(solve_form, name))(program, search)


def _fastest(traits: Traits) -> str:
    if not newton_obstacle(traits):
        return "newton"
    if traits.loss.is_quadratic and traits.has_constraints:
        return "socp"
    least_size = INTERIOR_MIN_CAPPED_SIZE if traits.has_cap else INTERIOR_MIN_SIZE
    many_unknowns = min(least_size, math.sqrt(traits.n_rows)) <= traits.size <= INTERIOR_MAX_SIZE
    makes_dense = traits.is_sparse and traits.n_rows < LEAST_MERGED
    compact = traits.n_terms <= INTERIOR_MAX_TERMS and not makes_dense
    if many_unknowns and compact and not interior_point_obstacle(traits):
        return "interior-point"
    if traits.is_restricted and traits.size > RESTRICTED_CUTS_MAX_SIZE and _conic_is_quick(traits):
        return "conic"
    return "cutting-plane"


def _conic_is_quick(traits: Traits) -> bool:
    if traits.loss.is_quadratic:  # "newton" or "socp" has solved the same cones
        return False
    return traits.n_rows * traits.size <= QUICK_CONIC and not form_obstacle("conic", traits)
