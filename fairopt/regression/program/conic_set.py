"""A user's cvxpy constraints, compiled once to conic form, to project on and to cut with."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fairopt.data.types import Array
from fairopt.errors import InputError, SolverError


def constraints_on(function: Callable[[Any], Any], coef: Any) -> list[Any]:
    """Call the user's function, and check that it gave convex constraints."""
    import cvxpy as cp

    try:
        made = function(coef)
    except (IndexError, ValueError) as error:
        raise InputError(
            f"constraints failed on a variable of shape {coef.shape}: {error}"
        ) from error
    made = list(made) if isinstance(made, list | tuple) else [made]
    for constraint in made:
        if not isinstance(constraint, cp.Constraint):
            raise InputError(f"constraints must return cvxpy constraints; got {constraint!r}.")
        if not constraint.is_dcp() or cp.Problem(cp.Minimize(0), [constraint]).is_mixed_integer():
            raise InputError(f"This constraint is not convex by cvxpy's rules: {constraint}.")
    return made


class Projection(NamedTuple):
    """A feasible point, and a cut `slope @ x + intercept <= 0` whose slope is the step back."""

    point: Array
    slope: Array
    intercept: float
    violation: float


class Region:
    """The points whose coefficients `centre + matrix @ point` meet the constraints and the box."""

    def __init__(
        self,
        function: Callable[[Any], Any],
        shape: tuple[int, ...],
        centre: Array,
        matrix: Array,
        box: tuple[Array, Array],
    ) -> None:
        import clarabel
        import cvxpy as cp
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

        coef = cp.Variable(shape)
        problem = cp.Problem(cp.Minimize(cp.sum(coef)), constraints_on(function, coef))
        self.coef, self.problem, self.centre, self.matrix = coef, problem, centre, matrix
        data = problem.get_problem_data(cp.CLARABEL)[0]
        first = data["param_prob"].var_id_to_col[coef.id]
        ours = first + np.arange(coef.size).reshape(shape, order="F").ravel()
        A = sparse.csc_array(data["A"])
        helpers = A[:, np.setdiff1d(np.arange(A.shape[1]), ours)]
        # Feasible points have `b - A @ (point, helpers)` in the cones.
        self.A = sparse.block_array(
            [[sparse.csc_array(A[:, ours] @ matrix), helpers], [sparse.csc_array(box[0]), None]],
            format="csc",
        )
        self.b = np.concatenate([data["b"] - A[:, ours] @ centre, -box[1]])
        self.cones = [*dims_to_solver_cones(data["dims"]), clarabel.NonnegativeConeT(len(box[1]))]

    def nearest(self, point: Array) -> Projection:
        """The projection.

        An interior-point method overshoots a short step, so that is taken again from further out.
        """
        found = self.project(point, max(1.0, float(np.linalg.norm(point)) / 10))
        if found.violation > 1e-9:  # a long step is inexact, so take the rest from where it ended
            found = self.project(found.point)
        if found.violation > 1e-7:
            raise SolverError("Clarabel found no point that meets the constraints. Rescale them.")
        distance, length = np.linalg.norm(found.point - point), np.linalg.norm(found.slope)
        if not 1e-9 < length < 1e-2:
            return found
        if distance < 1e-4 and self._holds(point):
            return found._replace(point=point)
        pushed = self.project(point + 0.05 * found.slope / length)
        if pushed.violation <= 1e-8 and np.linalg.norm(pushed.point - point) <= distance + 3e-5:
            return pushed
        return found

    def _holds(self, point: Array) -> bool:
        """Whether cvxpy finds the constraints met. With the user's own variables it cannot tell."""
        if len(self.problem.variables()) > 1:
            return False
        coef = self.centre + self.matrix @ point
        self.coef.value = coef.reshape(self.coef.shape)
        with np.errstate(all="ignore"):  # outside a function's domain the violation is NaN
            misses = [np.max(constraint.violation()) for constraint in self.problem.constraints]
        return bool(np.max(misses, initial=0.0) <= 1e-9 * np.abs(coef).max())

    def project(self, point: Array, unit: float = 1.0) -> Projection:
        """Project, measuring the step in `unit`. The cut holds however inexact the solve is."""
        import clarabel

        n, size = len(point), self.A.shape[1]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        room = (self.b - self.A[:, :n] @ point) / unit
        square = sparse.csc_matrix(sparse.diags_array(1.0 * (np.arange(size) < n)))
        tries = []
        for tol in (1e-11, 1e-9, 1e-8):  # Clarabel can lose feasibility chasing the last digits
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
            result = clarabel.DefaultSolver(
                square, np.zeros(size), sparse.csc_matrix(self.A), room, self.cones, settings
            ).solve()
            if not point.any() and "PrimalInfeasible" in str(result.status):
                raise InputError("No coefficients satisfy the constraints and bounds together.")
            # An interior-point method keeps z in the dual cone, so z @ (b - A @ x) >= 0 is valid.
            x, z, slack = unit * np.array(result.x), np.array(result.z), np.array(result.s)
            pull = self.A.T @ z
            leak = 10 * np.abs(pull[n:]) @ np.abs(x[n:])  # the helpers cancel up to rounding
            miss = np.abs(self.A @ x + unit * (slack - room)) / (1 + np.abs(self.b))
            violation = float(np.nan_to_num(miss.max(initial=0.0), nan=np.inf))
            tries.append(Projection(point + x[:n], pull[:n], float(-z @ self.b - leak), violation))
            if violation <= 1e-9 * unit:
                break
        return min(tries, key=lambda found: found.violation)
