"""A program in cvxpy: the paper's Algorithm 6, LP and QCQP, with no loop over the groups.

    minimise    level + the shared parts + the penalty
    subject to  each term's own part - its offset <= level, or <= 0 if it is capped.

The forms differ in how they write a part: with linear inequalities ("lp"), second-order cones
("socp"), quadratic constraints ("qcqp"), Shor's semidefinite lift ("sdp"), or with whatever cones
the loss needs ("conic").
"""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse

from fairopt.data.runs import per_run, run_squares, summing_matrix
from fairopt.data.types import Array, Matrix
from fairopt.model.losses import Loss
from fairopt.model.penalty import Penalty
from fairopt.regression.program.conic_set import box_constraints
from fairopt.regression.program.feasible_set import FeasibleSet, tame_limits
from fairopt.regression.program.oracles.base import Rows
from fairopt.regression.program.terms import Terms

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


def part_rows(rows: Rows, terms: Terms, power: float) -> tuple[Matrix, Array]:
    """S and starts, so that part i is the plain `power`-norm of run i of `S @ residuals`."""
    n_rows = len(rows.target)
    cells = terms.matrix.indices  # the cells of each part in turn
    heights = np.diff(rows.starts, append=n_rows)[cells]
    firsts = np.cumsum(heights) - heights
    picked = np.arange(heights.sum()) + np.repeat(rows.starts[cells] - firsts, heights)
    scales = np.repeat(terms.matrix.data, heights) * rows.weights[picked] ** (1 / power)
    one_entry_a_row = np.arange(len(picked) + 1)
    selection = sparse.csr_array((scales, picked, one_entry_a_row), (len(picked), n_rows))
    return selection, firsts[terms.matrix.indptr[:-1]]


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
