"""The solver for programs that fairopt poses to itself: own bests, pooled fits, anchors, ties."""

from __future__ import annotations

from fairopt.core.search import Search
from fairopt.data.types import Array
from fairopt.regression.program.oracles.factors import Quadratics
from fairopt.regression.program.oracles.rows import Passes
from fairopt.regression.program.program import Program
from fairopt.regression.solvers.cutting_plane import cutting_plane
from fairopt.regression.solvers.interior_point import beats_cutting_planes, interior_point
from fairopt.regression.solvers.newton import MAX_UNKNOWNS, newton


def solve_natively(program: Program, search: Search, start: Array | None = None) -> Search:
    program.begin(search, start)
    atoms, placed, size = program.atoms, program.placed, program.size
    if not size:
        return search
    if isinstance(atoms, Quadratics) and not (placed and placed.region) and size <= MAX_UNKNOWNS:
        newton(program, search)
        return search
    if isinstance(atoms, Passes) and placed is None and not atoms.pieces.elsewhere:
        rows = int(atoms.frame.scatter.moments.counts.sum())
        if beats_cutting_planes(program.loss, rows, size, len(program.terms.offsets)):
            interior_point(program, search)
    if not search.closed:
        cutting_plane(program, search)
    return search
