"""Solving a cvxpy formulation, and repairing its duals into a proof."""

from __future__ import annotations

from typing import Any

import numpy as np

from fairopt.core.losses import Norm, Squared
from fairopt.core.methods.backends import check_backend, run_backend
from fairopt.core.search import Search
from fairopt.data.types import Array
from fairopt.errors import SolverError
from fairopt.regression.methods.dual_bounds import prove_rows
from fairopt.regression.methods.formulations import build
from fairopt.regression.program.program import Program
from fairopt.regression.solvers.newton import prove_weighted

FAR = 1e4


def backends_of(form: str) -> tuple[str, ...]:
    return ("clarabel", "scs", "highs") if form == "lp" else ("clarabel", "scs")


def solve_form(
    form: str, program: Program, search: Search, *, backend: str = "clarabel"
) -> Array | None:
    """Minimise the level directly."""
    import cvxpy as cp

    backend = check_backend(backend, backends_of(form))
    if not search.running():
        return None
    posed = Posed(form, program)
    problem = cp.Problem(cp.Minimize(posed.model.objective), posed.model.constraints)
    run_backend(problem, backend, search)
    if posed.point.value is None and not search.limited:
        raise SolverError(f"The backend {backend!r} ended with {problem.status!r} and no point.")
    return posed.harvest(search)


class Posed:
    """A program in cvxpy, in the conditioned coordinates."""

    def __init__(self, form: str, program: Program) -> None:
        import cvxpy as cp

        assert not isinstance(program.loss, Norm)
        self.program, self.rows, placed = program, program.atoms.rows(), program.placed
        self.point = cp.Variable((self.rows.Z.shape[1], self.rows.e.shape[1]))
        x = placed and placed.centre + placed.matrix @ cp.vec(self.point, order="C")
        rules = None if placed is None else placed.rules
        self.model = build(form, program.loss, self.rows, program.terms, self.point, rules, x, True)

    def harvest(self, search: Search) -> Array | None:
        """Take what the backend left, solution or infeasibility ray, for no more than it proves."""
        program, placed = self.program, self.program.placed
        if self.point.value is not None:
            program.offer(search, self.point.value.ravel())
        duals = {name: _dual(link) for name, link in self.model.links.items()}
        multipliers = np.maximum(_dual(self.model.levels), 0.0)
        wall = None
        if placed is not None and placed.region is not None:
            # The cut that separates a far point along the dual has that dual as its slope.
            normal = duals["wall"] @ placed.matrix
            if (length := float(np.linalg.norm(normal))) > 0:
                far = search.candidate + FAR * normal / length
                _, slope, intercept, _ = placed.region.project(far, FAR)
                wall = length * slope, length * intercept
        if isinstance(program.loss, Squared):
            prove_weighted(program, search, multipliers, search.candidate, duals.get("price"), wall)
            return None
        return prove_rows(
            program, search, self.rows, multipliers, duals["residuals"], duals.get("price"), wall
        )


def _dual(constraint: Any) -> Array:
    if constraint.dual_value is None:
        return np.zeros(constraint.size)
    return np.nan_to_num(np.ravel(constraint.dual_value), posinf=0.0, neginf=0.0)
