"""The low-rank solvers by name, and the one that "auto" stands for.

Each is called as `run(program, k, search, **options)`, with a `LowRankProgram`.
"""

from __future__ import annotations

from typing import Any

from fairopt.lowrank.solvers import bicriteria, branch_and_bound, nested, polynomial, sdp, spectral
from fairopt.optim.problem import Solver

AUTOMATIC = "spectral"


def _sdp_obstacle(problem: Any) -> str | None:
    if not sdp.too_large(problem.data.n_features, problem.data.n_groups):
        return None  # without the program, whose own bests must wait for the time limit
    return sdp.too_large(problem.program.dimension, problem.data.n_groups)


def _sdp_backends(problem: Any) -> tuple[str, ...]:
    dimension = problem.program.dimension
    return tuple(name for name, limit in sdp.MAX_DIMENSION.items() if dimension <= limit)


def _polynomial_obstacle(problem: Any) -> str | None:
    return polynomial.too_large(problem.program.dimension, problem.k)


SOLVERS = {
    "pooled": Solver(spectral.pooled),
    "spectral": Solver(spectral.spectral),
    "branch-and-bound": Solver(branch_and_bound.branch_and_bound),
    "nested": Solver(nested.nested),
    "sdp": Solver(sdp.sdp, _sdp_obstacle, _sdp_backends),
    "bicriteria": Solver(bicriteria.bicriteria),
    "polynomial": Solver(polynomial.polynomial, _polynomial_obstacle, waived_by=("sketch", "eps")),
}
