"""The solvers "lp", "socp", "qcqp", "sdp" and "conic": a cvxpy formulation, on a backend.

    minimise    level + the shared parts + the penalty
    subject to  each term's own part - its offset <= level, or <= 0 if it is capped.

These are the paper's Algorithm 6, LP and QCQP, with no loop over the groups. The forms differ in
how they write a part: with linear inequalities ("lp"), second-order cones ("socp"), quadratic
constraints ("qcqp"), Shor's semidefinite lift ("sdp"), or whatever cones the loss needs ("conic").

Neither the backend's status nor its value is used. Its point is measured like any other, and its
duals are repaired into a bound by `dual_bounds.py`.
"""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import numpy as np

from fairopt.data.runs import per_run, run_squares, summing_matrix
from fairopt.data.types import Array
from fairopt.errors import SolverError
from fairopt.model.losses import Loss
from fairopt.model.penalty import Penalty
from fairopt.optim.backends import check_backend, run_backend
from fairopt.optim.search import Search
from fairopt.regression.program import Program, Traits
from fairopt.regression.program.feasible_set import FeasibleSet, box_constraints, tame_limits
from fairopt.regression.program.oracles import Rows
from fairopt.regression.program.terms import Terms
from fairopt.regression.solvers.dual_bounds import (
    Duals,
    part_rows,
    prove_quadratic,
    prove_rows,
    prove_smooth,
)

#: The side of the lifted matrix. An interior-point step costs its sixth power.
MAX_SDP_SIDE = 120
#: Numbers in the whitened design, which these solvers hold in one piece.
MAX_DENSE = 50_000_000
#: The cut that separates a point this far along a dual has very nearly that dual as its slope.
FAR = 1e4

#: Each form, and the losses that take it, in the words of an error.
FORMS = {
    "lp": "absolute, quantile and max",
    "socp": "squared and Lp(2)",
    "qcqp": "squared",
    "sdp": "squared",
    "conic": "built-in",
}
#: A p-norm is written with second-order cones, which need 1/p as a fraction. This denominator
#: takes at most 20 cones a row. The value and the bound use p itself.
MAX_DENOMINATOR = 1024
#: A cell's squares are scaled by its targets' size, but by no less than this share of the mean.
LEAST_CELL_SCALE = 1e-2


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


class Formulation:
    """An objective and constraints over `point`, a cvxpy expression of shape (size, targets).

    If `linked`, the predictions and the coefficients get variables of their own. The duals of the
    equalities in `links` that tie them to the point are what a bound is made from.
    """

    def __init__(
        self, form: str, loss: Loss, rows: Rows, terms: Terms, point: Any, linked: bool
    ) -> None:
        import cvxpy as cp

        self.linked = linked
        self.links: dict[str, Any] = {}
        self.constraints: list[Any] = []
        parts = self._parts(form, loss, rows, terms, point)
        level = cp.Variable(name="level")
        #: The constraint whose duals are the terms' multipliers.
        self.levels = parts[: len(terms)] - terms.offsets <= level * (1.0 - terms.capped)
        self.constraints.append(self.levels)
        self.objective = level + cp.sum(parts[len(terms) :]) if terms.n_shared else level

    def restrict(self, x: Any, penalty: Penalty, allowed: FeasibleSet) -> None:
        """Add a penalty and a feasible set for the flat expression x."""
        import cvxpy as cp

        penalised = self._link("penalty", x)
        if penalty.has_ridge:
            self.objective += cp.sum_squares(cp.multiply(np.sqrt(penalty.ridge), penalised))
        if penalty.has_lasso:
            self.objective += penalty.lasso @ cp.abs(penalised)
        self.constraints += box_constraints(allowed, penalised)
        if allowed.has_constraints:
            coef = self._link("constraints", x) / allowed.scales
            for constraint in allowed.constraints_on(cp.reshape(coef, allowed.shape, order="C")):
                self.constraints += tame_limits(constraint)

    def _link(self, name: str, expression: Any) -> Any:
        import cvxpy as cp

        if not self.linked:
            return expression
        variable = cp.Variable(expression.shape)
        self.links[name] = expression == variable
        self.constraints.append(self.links[name])
        return variable

    def _parts(self, form: str, loss: Loss, rows: Rows, terms: Terms, point: Any) -> Any:
        import cvxpy as cp

        target = rows.target.ravel()
        prediction = cp.vec(rows.offset + rows.design @ point, order="C")
        if form == "sdp":
            return terms.matrix @ self._lifted_squares(rows, point)
        if loss.is_quadratic:
            return terms.matrix @ self._squares(form, rows, prediction - target)
        if loss.summand is not None:
            of_rows = loss.summand.expression(target, self._link("rows", prediction))
            return (terms.matrix @ summing_matrix(rows.starts, rows.weights)) @ of_rows
        selection, starts = part_rows(rows, terms, loss.power)
        errors = self._link("rows", selection @ (prediction - target))
        return self._norms(errors, starts, loss.power)

    def _lifted_squares(self, rows: Rows, point: Any) -> Any:
        """Each cell's sum of squares, linear in a matrix that stands for point @ point.T."""
        import cvxpy as cp

        size, n_targets = point.shape
        lifted = cp.Variable((size + n_targets, size + n_targets), PSD=True, name="lifted")
        self.constraints.append(lifted[:size, size:] == point)
        self.constraints.append(lifted[size:, size:] == np.eye(n_targets))
        cells = np.split(np.hstack([rows.design, rows.offset - rows.target]), rows.starts[1:])
        flat_grams = np.array([(cell.T @ cell).ravel() for cell in cells])
        return flat_grams @ cp.vec(lifted, order="C")

    def _squares(self, form: str, rows: Rows, errors: Any) -> Any:
        """Each cell's sum of squares. Cones work best near one, so each is scaled to that."""
        import cvxpy as cp

        scales = run_squares(rows.target, rows.starts)
        scales = (
            np.maximum(scales, LEAST_CELL_SCALE * scales.mean()) if scales.any() else scales + 1
        )
        starts = rows.starts * rows.target.shape[1]
        scaled = cp.multiply(per_run(scales**-0.5, starts, errors.size), errors)
        if form == "qcqp":
            squares = summing_matrix(starts, np.ones(errors.size)) @ cp.square(scaled)
        else:
            squares = cp.square(self._norms(scaled, starts, 2))
        return cp.multiply(scales, squares)

    def _norms(self, vector: Any, starts: Array, p: float) -> Any:
        """A variable that is at least the p-norm of each run of a vector."""
        import cvxpy as cp
        from cvxpy.utilities.power_tools import gm_constrs

        norms = cp.Variable(len(starts), name="norms")
        heights = np.diff(starts, append=vector.size)
        sums = summing_matrix(starts, np.ones(vector.size))
        own_norm = sums.T @ norms
        exponent = Fraction(1 / p).limit_denominator(MAX_DENOMINATOR)
        if exponent == 0:
            self.constraints += [vector <= own_norm, -vector <= own_norm]
        elif exponent == 1:
            self.constraints.append(sums @ cp.abs(vector) <= norms)
        elif p == 2:  # cvxpy takes many cones at once if they have one height
            for height in np.unique(heights):
                runs = np.flatnonzero(heights == height)
                entries = vector[(starts[runs, None] + np.arange(height)).ravel()]
                block = cp.reshape(entries, (len(runs), height), order="C")
                self.constraints.append(cp.SOC(norms[runs], block, axis=1))
        else:  # height^(1/p) |entry| <= share^(1/p) norm^(1 - 1/p), and shares average to the norm
            sizes = cp.Variable(vector.size, name="sizes")
            shares = cp.Variable(vector.size, name="shares")
            scaled = cp.multiply(per_run(heights ** (1 / p), starts, vector.size), vector)
            self.constraints += [
                scaled <= sizes,
                -scaled <= sizes,
                sums @ shares / heights == norms,
            ]
            self.constraints += gm_constrs(sizes, [shares, own_norm], (exponent, 1 - exponent))
        return norms


def plain_problem(
    form: str, loss: Loss, rows: Rows, terms: Terms, penalty: Penalty, allowed: FeasibleSet
) -> Any:
    """A cvxpy problem over "coef", and over "intercept" if the design has a column to spare."""
    import cvxpy as cp

    n_features, n_targets = allowed.shape[0], rows.target.shape[1]
    coef = cp.Variable(allowed.shape, name="coef")
    point = cp.reshape(coef, (n_features, n_targets), order="C")
    if rows.design.shape[1] > n_features:
        intercept = cp.Variable(allowed.shape[1:], name="intercept")
        point = cp.vstack([cp.reshape(intercept, (1, n_targets), order="C"), point])
    formulation = Formulation(form, loss, rows, terms, point, linked=False)
    formulation.restrict(cp.vec(coef, order="C"), penalty, allowed)
    return cp.Problem(cp.Minimize(formulation.objective), formulation.constraints)
