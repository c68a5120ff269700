"""Which solvers to try, in which order: for "auto", and for the programs that we pose ourselves."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from fairopt.core.search import Search
from fairopt.data.types import Array
from fairopt.errors import SolverError
from fairopt.regression.program.program import Program
from fairopt.regression.program.traits import Traits
from fairopt.regression.solvers.conic import form_obstacle, solve_form
from fairopt.regression.solvers.cutting_plane import cutting_plane
from fairopt.regression.solvers.interior_point import interior_point, interior_point_obstacle
from fairopt.regression.solvers.newton import newton, newton_obstacle

#: Cutting planes take many cheap passes, and more with more unknowns. The interior-point method
#: takes few dear ones. It wins with fewer rows than unknowns squared, within these sizes.
INTERIOR_MAX_SIZE = 1000
INTERIOR_MAX_TERMS = 200
#: Up to this many numbers in the design, a backend is quick.
QUICK_CONIC = 100_000
#: With a penalty or a box, cutting planes are slow beyond this many unknowns.
RESTRICTED_CUTS_MAX_SIZE = 30
#: Beyond this many unknowns, cutting planes are no use as a second try.
SECOND_CUTS_MAX_SIZE = 100

_NATIVE: dict[str, Callable[[Program, Search], Any]] = {
    "newton": newton,
    "interior-point": interior_point,
    "cutting-plane": cutting_plane,
}


def ranking(traits: Traits) -> list[str]:
    """The fastest solver that gives a tight answer, and then others worth trying if it does not.

    Interior-point methods and cutting planes stall on different problems.
    """
    first = _fastest(traits)
    others = []
    if first == "interior-point" or traits.has_constraints or traits.size <= SECOND_CUTS_MAX_SIZE:
        others.append("cutting-plane")
    if not interior_point_obstacle(traits) and traits.n_terms <= INTERIOR_MAX_TERMS:
        others.append("interior-point")
    if _conic_is_quick(traits):
        others.append("conic")
    return [first, *(name for name in others if name != first)]


def solve_subproblem(
    program: Program, search: Search, start: Array | None = None, acceptable_gap: float = 1.0
) -> Search:
    """Solve an own best, a pooled fit, a cap's feasibility or a tie-break.

    Our own solvers come first, since they load no cvxpy. Once one has run, the next runs only
    while the gap is above `acceptable_gap`.
    """
    program.begin(search, start)
    if not program.size:
        return search
    names = ranking(program.traits)
    first, *others = [name for name in names if name in _NATIVE] or ["cutting-plane"]
    others += [name for name in names if name not in _NATIVE]
    _NATIVE[first](program, search)
    for name in others:
        if search.finished or search.limited or search.gap <= acceptable_gap:
            break
        with suppress(SolverError):  # the first answer stands, with its gap
            _NATIVE.get(name, partial(solve_form, name))(program, search)
    return search


def _fastest(traits: Traits) -> str:
    if not newton_obstacle(traits):
        return "newton"
    if traits.loss.is_quadratic and traits.has_constraints:
        return "socp"
    few_rows = traits.n_rows <= traits.size**2 and traits.size <= INTERIOR_MAX_SIZE
    compact = traits.n_terms <= INTERIOR_MAX_TERMS and not traits.is_sparse
    if few_rows and compact and not interior_point_obstacle(traits):
        return "interior-point"
    if traits.is_restricted and traits.size > RESTRICTED_CUTS_MAX_SIZE and _conic_is_quick(traits):
        return "conic"
    return "cutting-plane"


def _conic_is_quick(traits: Traits) -> bool:
    if traits.loss.is_quadratic:  # "newton" or "socp" has solved the same cones
        return False
    return traits.n_rows * traits.size <= QUICK_CONIC and not form_obstacle("conic", traits)
