"""The solver for programs that fairopt poses to itself: own bests, pooled fits, anchors, ties."""

from __future__ import annotations

from fairopt.core.search import Search
from fairopt.data.types import Array
from fairopt.regression.atoms import Quadratics
from fairopt.regression.cutting_plane import cutting_plane
from fairopt.regression.newton import MAX_UNKNOWNS, newton
from fairopt.regression.program import Program


def solve_natively(program: Program, search: Search, start: Array | None = None) -> Search:
    program.begin(search, start)
    constrained = program.placed is not None and program.placed.region is not None
    if isinstance(program.atoms, Quadratics) and not constrained and program.size <= MAX_UNKNOWNS:
        newton(program, search)
    else:
        cutting_plane(program, search)
    return search
