"""A user's cvxpy constraints, compiled once to conic form, to project on and to cut with."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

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
        raise InputError(f"constraints failed on a variable of shape {coef.shape}: {error}") from error
    made = list(made) if isinstance(made, list | tuple) else [made]
    for constraint in made:
        if not isinstance(constraint, cp.Constraint):
            raise InputError(f"constraints must return cvxpy constraints; got {constraint!r}.")
        if not constraint.is_dcp() or cp.Problem(cp.Minimize(0), [constraint]).is_mixed_integer():
            raise InputError(f"This constraint is not convex by cvxpy's rules: {constraint}.")
    return made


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

    def project(self, point: Array, sharpness: float = 1.0) -> tuple[Array, Array, float]:
        """The nearest feasible point, and a cut `slope @ x + intercept <= 0` that all satisfy.

        The slope is `sharpness` times the step back. A high one resolves short steps.
        """
        import clarabel

        n, size = len(point), self.A.shape[1]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
        room = self.b - self.A[:, :n] @ point
        for weight in (sharpness, 1.0):
            square = sparse.csc_matrix(sparse.diags_array(weight * (np.arange(size) < n)))
            result = clarabel.DefaultSolver(
                square, np.zeros(size), sparse.csc_matrix(self.A), room, self.cones, settings
            ).solve()
            if "Solved" in str(result.status) and result.r_prim < 1e-9:
                break
        else:
            if "PrimalInfeasible" in str(result.status):
                raise InputError("No coefficients satisfy the constraints and bounds together.")
            raise SolverError(f"Projecting on the constraints failed: {result.status}.")
        # An interior-point method keeps z in the dual cone, so z @ (b - A @ x) >= 0 is valid.
        x, z = np.array(result.x), np.array(result.z)
        pull = self.A.T @ z
        leak = 10 * np.abs(pull[n:]) @ np.abs(x[n:])  # the helpers cancel up to rounding
        return point + x[:n], pull[:n], float(-z @ self.b - leak)
