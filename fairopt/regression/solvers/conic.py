"""The solvers "lp", "socp", "qcqp", "sdp" and "conic": a cvxpy formulation, on a backend.

The formulations are in `formulations.py`. Neither the backend's status nor its value is
used. Its point is measured like any other, and its duals are repaired into a bound by
`dual_bounds.py`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fairopt.data.types import Array
from fairopt.errors import SolverError
from fairopt.optim.backends import check_backend, run_backend
from fairopt.optim.search import Search
from fairopt.regression.program.program import Program, Traits
from fairopt.regression.solvers.dual_bounds import Duals, prove_quadratic, prove_rows, prove_smooth
from fairopt.regression.solvers.formulations import FORMS, Formulation

#: The side of the lifted matrix. An interior-point step costs its sixth power.
MAX_SDP_SIDE = 120
#: Numbers in the whitened design, which these solvers hold in one piece.
MAX_DENSE = 50_000_000
#: The cut that separates a point this far along a dual has very nearly that dual as its slope.
FAR = 1e4


def backends_of(form: str) -> tuple[str, ...]:
    """The backends that take a form, the default first."""
    return ("clarabel", "scs", "highs") if form == "lp" else ("clarabel", "scs")


def rows_obstacle(traits: Traits) -> str | None:
    """Why a solver cannot have all the rows at once, or None if it can."""
    if traits.loss.is_quadratic:  # a few rows of each factor stand for them
        return None
    if traits.why_not_local:
        return f"it needs all rows in one place, but {traits.why_not_local}"
    if traits.n_rows * traits.size > MAX_DENSE:
        return f"it holds the rows as a dense matrix, of {MAX_DENSE:,} numbers at most"
    return None


def form_obstacle(form: str, traits: Traits) -> str | None:
    """Why a form does not apply, or None if it does."""
    if form not in traits.loss.forms:
        return f"it takes the {FORMS[form]} losses alone"
    if form == "lp" and traits.has_ridge:
        return "a ridge penalty is not linear"
    side = traits.n_coefficients + traits.n_targets
    if form == "sdp" and (side > MAX_SDP_SIDE or side**2 * traits.n_cells > MAX_DENSE):
        return f"the SDP is too large, with a matrix of side {side} (the limit is {MAX_SDP_SIDE})"
    return rows_obstacle(traits)


def solve_form(
    form: str, program: Program, search: Search, *, backend: str = "clarabel"
) -> Array | None:
    """Solve, and return rows whose product with a step between equally good points is zero."""
    import cvxpy as cp

    backend = check_backend(backend, backends_of(form))
    if not search.running():
        return None
    model = ConicModel(form, program)
    problem = cp.Problem(cp.Minimize(model.formulation.objective), model.formulation.constraints)
    run_backend(problem, backend, search)
    if model.point.value is None and not search.limited:
        raise SolverError(f"The backend {backend!r} ended with {problem.status!r} and no point.")
    return model.report(search)


class ConicModel:
    """A program in cvxpy, in the conditioned coordinates."""

    def __init__(self, form: str, program: Program) -> None:
        import cvxpy as cp

        self.program = program
        self.rows = program.oracle.rows()
        self.point = cp.Variable((self.rows.design.shape[1], self.rows.target.shape[1]))
        self.formulation = Formulation(
            form, program.loss, self.rows, program.terms, self.point, linked=True
        )
        if (regulariser := program.regulariser) is not None:
            x = regulariser.at(cp.vec(self.point, order="C"))
            self.formulation.restrict(x, regulariser.penalty, regulariser.allowed)

    def report(self, search: Search) -> Array | None:
        """Take what the backend left, solution or infeasibility ray, for no more than it proves."""
        program = self.program
        if self.point.value is not None:
            program.offer(search, self.point.value.ravel())
        links = {name: dual_of(link) for name, link in self.formulation.links.items()}
        multipliers = np.maximum(dual_of(self.formulation.levels), 0.0)
        cut = self._constraint_cut(search.candidate, links.get("constraints"))
        duals = Duals(multipliers, links.get("penalty"), *cut)
        if program.loss.is_quadratic:
            prove_quadratic(program, search, search.candidate, duals)
        elif program.loss.is_smooth:
            prove_smooth(program, search, search.candidate, duals, np.zeros(program.size))
        else:
            return prove_rows(program, search, self.rows, duals, links["rows"])
        return None

    def _constraint_cut(self, point: Array, dual: Array | None) -> tuple[Array | float, float]:
        """A valid cut of the user's constraints, whose slope is about what their dual says."""
        regulariser = self.program.regulariser
        if dual is None or regulariser is None or regulariser.conic_set is None:
            return 0.0, 0.0
        normal = dual @ regulariser.matrix
        length = float(np.linalg.norm(normal))
        if length == 0:
            return 0.0, 0.0
        found = regulariser.conic_set.project(point + FAR * normal / length, FAR)
        return length * found.slope, length * found.intercept


def dual_of(constraint: Any) -> Array:
    """A constraint's dual values, with zero for any that the backend did not give."""
    if constraint.dual_value is None:
        return np.zeros(constraint.size)
    return np.nan_to_num(np.ravel(constraint.dual_value), posinf=0.0, neginf=0.0)
