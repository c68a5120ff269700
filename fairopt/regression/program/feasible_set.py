"""The coefficients that are allowed: a box, and the user's cvxpy constraints.

The constraints are compiled once to conic form, to project on and to cut with.

A point is feasible if `b - A @ (point, helpers)` lies in a product of cones for some helpers,
which are the variables that cvxpy adds to write a norm or an absolute value. For any z in the dual
cone, `z @ (b - A @ (point, helpers)) >= 0` then holds on the whole set. An interior-point method
keeps its z in the dual cone, so its cut is valid however inexact the projection is, provided that
the helpers cancel. What is left of them is paid for.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fairopt.data.types import Array, Matrix
from fairopt.errors import InputError, SolverError

#: An inequality with a larger constant side is divided by it. Backends stall on numbers like 1e12,
#: which users write for "no limit".
LARGE_LIMIT = 1e4

INFEASIBLE = "No coefficients satisfy the constraints and bounds together."

#: Violations of the scaled constraints. Clarabel is accurate to about 1e-8 of a step.
EXACT_VIOLATION = 1e-9  # above this, try again
CLOSE_VIOLATION = 1e-8  # above this, a second projection does not replace the first
MAX_VIOLATION = 1e-7  # above this, the point is not returned as feasible
#: Clarabel's tolerance and static regularisation, tried in turn. It can lose feasibility when it
#: chases the last digits, above all with a helper that has no curvature but the regularisation.
CLARABEL_SETTINGS = ((1e-11, 1e-8), (1e-9, 1e-8), (1e-8, 1e-12), (1e-8, 1e-8), (1e-7, 1e-12))
#: The helpers at a minimiser are taken to be at most this many times those of a projection.
HELPER_MARGIN = 10
#: An inequality whose dual is below this share of the largest takes no part in a cut.
IDLE_DUAL = 1e-7

#: An interior-point method overshoots a projection whose length is in this range. So a point that
#: moved less than OVERSHOOT is checked directly, and any other is projected again from PUSH
#: further out. That answer is taken unless it is more than PUSH_ALLOWANCE further from the point.
SHORT_STEP = (1e-9, 1e-2)
OVERSHOOT = 1e-4
PUSH = 0.05
PUSH_ALLOWANCE = 3e-5

#: A row is scaled so that the numbers in it are at most this many times a unit step's effect.
MAX_ROW_RANGE = 1e4
#: An inequality that is more unit steps away than this stands for "no limit", and is left out.
#: That keeps every cut valid, and `enforce` still holds the final answer to it.
OUT_OF_REACH = 1e6


@dataclass(frozen=True, eq=False)
class FeasibleSet:
    """The flat x with `low <= x <= high`, whose coefficients `x / scales` meet the constraints."""

    #: The shape of the user's coefficients.
    shape: tuple[int, ...]
    low: Array
    high: Array
    constraints: Callable[[Any], Any] | None
    scales: Array | float = 1.0

    def __post_init__(self) -> None:
        if self.constraints is not None and not callable(self.constraints):
            raise InputError(
                "constraints must be a function from the cvxpy coefficient variable to a list of "
                "constraints, such as lambda coef: [coef[0] >= 0]."
            )

    @property
    def has_box(self) -> bool:
        return bool(np.isfinite(self.low).any() or np.isfinite(self.high).any())

    @property
    def has_constraints(self) -> bool:
        return self.constraints is not None

    @property
    def is_everything(self) -> bool:
        return not (self.has_box or self.has_constraints)

    def clip(self, x: Array) -> Array:
        """The nearest point of the box, for an x of any shape."""
        return np.clip(x.ravel(), self.low, self.high).reshape(x.shape)

    def scaled(self, scales: Array) -> FeasibleSet:
        """The same set, for `scales * x`."""
        low, high = self.low * scales, self.high * scales
        return replace(self, low=low, high=high, scales=self.scales * scales)

    def constraints_on(self, coef: Any) -> list[Any]:
        """Call the user's function on a cvxpy expression, and check that the result is convex."""
        if self.constraints is None:
            return []
        try:
            made = self.constraints(coef)
            made = list(made) if isinstance(made, list | tuple | Iterator) else [made]
        except (IndexError, ValueError) as error:
            raise InputError(
                f"constraints failed on a variable of shape {coef.shape}: {error}"
            ) from error
        for constraint in made:
            _check_convex(constraint)
        return made


def _check_convex(constraint: Any) -> None:
    import cvxpy as cp

    if not isinstance(constraint, cp.Constraint):
        raise InputError(f"constraints must return cvxpy constraints; got {constraint!r}.")
    if _holds(constraint, cp.transforms.indicator):
        raise InputError(
            "cvxpy's indicator counts any miss below a fixed tolerance as none, so it cannot be "
            "honoured. Return the constraints inside it instead."
        )
    # cvxpy calls a finite set and an integer variable DCP, though neither is convex.
    alone = cp.Problem(cp.Minimize(0), [constraint])
    if isinstance(constraint, cp.FiniteSet) or alone.is_mixed_integer() or not alone.is_dcp():
        raise InputError(f"This constraint is not convex by cvxpy's rules: {constraint}.")
    if unset := [parameter for parameter in alone.parameters() if parameter.value is None]:
        raise InputError(f"The parameter {unset[0]} in the constraints has no value.")


def _holds(node: Any, kind: type) -> bool:
    """Whether a cvxpy expression, constraint or problem has a part of this kind."""
    children = node if isinstance(node, list) else getattr(node, "args", [])
    return isinstance(node, kind) or any(_holds(child, kind) for child in children)


def tame_limits(constraint: Any) -> list[Any]:
    """An inequality without its infinite limits, and with its huge ones scaled to one."""
    import cvxpy as cp

    if not isinstance(constraint, cp.constraints.Inequality):
        return [constraint]
    smaller, larger = constraint.args
    if larger.is_constant():
        function, limit = smaller, larger.value
    elif smaller.is_constant():
        function, limit = -larger, -smaller.value
    else:
        return [constraint]
    limits = np.broadcast_to(_dense(limit), constraint.shape).ravel()
    if (limits == -np.inf).any():
        raise InputError(INFEASIBLE)
    if not (limits > LARGE_LIMIT).any():
        return [constraint]
    kept = np.flatnonzero(limits != np.inf)
    divisors = np.where(limits[kept] > LARGE_LIMIT, limits[kept], 1.0)
    entries = cp.vec(function + np.zeros(constraint.shape), order="C")
    return [entries[kept] / divisors <= limits[kept] / divisors] if kept.size else []


def _dense(value: Any) -> Array:
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value, float)


class Projection(NamedTuple):
    """A feasible point, and a cut `slope @ x + intercept <= 0` whose slope is the step back."""

    point: Array
    slope: Array
    intercept: float
    violation: float
    #: Whether Clarabel claims that the set is empty.
    empty: bool

    def is_nearest_to(self, query: Array) -> bool:
        """Whether the cut confirms the distance. It does not where Clarabel stalled on the way."""
        distance = np.linalg.norm(self.point - query)
        beyond_cut = self.slope @ query + self.intercept
        return bool(distance < OVERSHOOT or beyond_cut > distance * np.linalg.norm(self.slope) / 2)


@dataclass(frozen=True, eq=False)
class ConicSet:
    """The points whose coefficients `centre + matrix @ point` are in the feasible set."""

    A: Matrix
    b: Array
    cones: list[Any]
    #: The rows that are linear inequalities.
    inequalities: slice
    centre: Array
    matrix: Array
    #: The constraints as cvxpy holds them, and their variable.
    problem: Any
    coef: Any

    @classmethod
    def compile(cls, allowed: FeasibleSet, centre: Array, matrix: Array) -> ConicSet:
        """Compile a set of the user's own coefficients, with its box."""
        import cvxpy as cp
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

        coef = cp.Variable(allowed.shape)
        problem = cp.Problem(cp.Minimize(cp.sum(coef)), allowed.constraints_on(coef))
        data = _conic_data(problem, coef, allowed)
        first = data["param_prob"].var_id_to_col[coef.id]
        ours = first + np.arange(coef.size).reshape(allowed.shape, order="F").ravel()
        A = sparse.csc_array(data["A"])
        helpers = A[:, np.setdiff1d(np.arange(A.shape[1]), ours)]
        A, b = _scaled_rows(A[:, ours], helpers, data["b"], data["dims"], centre, matrix)
        cones = dims_to_solver_cones(data["dims"])
        return cls(A, b, cones, _inequalities(data["dims"]), centre, matrix, problem, coef)

    def within(self, base: Array, directions: Array) -> ConicSet:
        """The set of z for which `base + directions @ z` is in this one."""
        on_point, on_helpers = self.A[:, : len(base)], self.A[:, len(base) :]
        return replace(
            self,
            A=sparse.hstack([sparse.csc_array(on_point @ directions), on_helpers], format="csc"),
            b=self.b - on_point @ base,
            centre=self.centre + self.matrix @ base,
            matrix=self.matrix @ directions,
        )

    def nearest(self, point: Array) -> Projection:
        """The projection, made feasible and as exact as Clarabel allows."""
        unit = max(1.0, float(np.linalg.norm(point)) / 10)
        found = self.project(point, unit)
        if np.linalg.norm(found.point - point) < 1 < unit:  # far from the origin, but near the set
            found = self.project(point)
        if found.violation > EXACT_VIOLATION:  # a long step is inexact, so go on from its end
            found = self.project(found.point)
        if found.violation > MAX_VIOLATION:
            raise SolverError("Clarabel found no point that meets the constraints. Rescale them.")
        length = np.linalg.norm(found.slope)
        if not SHORT_STEP[0] < length < SHORT_STEP[1]:
            return found
        distance = np.linalg.norm(found.point - point)
        if distance < OVERSHOOT and self._meets_inequalities(point) and self.contains(point):
            return found._replace(point=point)
        pushed = self.project(point + PUSH * found.slope / length)
        as_near = np.linalg.norm(pushed.point - point) <= distance + PUSH_ALLOWANCE
        return pushed if pushed.violation <= CLOSE_VIOLATION and as_near else found

    @property
    def can_check(self) -> bool:
        """With variables of the user's own, cvxpy cannot tell whether the constraints are met."""
        return len(self.problem.variables()) == 1

    def contains(self, point: Array, tol: float = EXACT_VIOLATION) -> bool:
        """Whether cvxpy finds the constraints met, relative to the largest coefficient."""
        if not self.can_check:
            return False
        coef = self.centre + self.matrix @ point
        self.coef.value = coef.reshape(self.coef.shape)
        with np.errstate(all="ignore"):  # outside a function's domain the violation may be NaN
            violations = [np.max(each.violation()) for each in self._conditions]
        return bool(np.max(violations, initial=0.0) <= tol * np.abs(coef).max())

    def project(self, point: Array, unit: float = 1.0) -> Projection:
        """Project, measuring the step in `unit`."""
        tries = []
        for tol, regularisation in CLARABEL_SETTINGS:
            found = self._project(point, unit, tol, regularisation)
            if found.violation <= EXACT_VIOLATION * unit and found.is_nearest_to(point):
                return found
            tries.append(found)
        return min(tries, key=lambda found: found.violation)

    @cached_property
    def _conditions(self) -> list[Any]:
        """The constraints and their functions' domains: cvxpy evaluates inv_pos(-1) as -1."""
        constraints = self.problem.constraints
        domains = [limit for each in constraints for side in each.args for limit in side.domain]
        return constraints + [limit for limit in domains if set(limit.variables()) <= {self.coef}]

    @cached_property
    def _without_helpers(self) -> Array:
        return abs(self.A[:, self.matrix.shape[1] :]).sum(axis=1) == 0

    def _meets_inequalities(self, point: Array) -> bool:
        """Beside a large coefficient, `contains` would pass a small one that is past its limit."""
        slack = (self.b - self.A[:, : len(point)] @ point)[self.inequalities]
        return bool((slack[self._without_helpers[self.inequalities]] >= -CLOSE_VIOLATION).all())

    def _project(self, point: Array, unit: float, tol: float, regularisation: float) -> Projection:
        import clarabel

        size, n_variables = len(point), self.A.shape[1]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        settings.static_regularization_constant = regularisation
        squared_step = sparse.csc_matrix(sparse.diags_array(1.0 * (np.arange(n_variables) < size)))
        at_start = self.b - self.A[:, :size] @ point
        A = sparse.csc_matrix(self.A)
        result = clarabel.DefaultSolver(
            squared_step, np.zeros(n_variables), A, at_start / unit, self.cones, settings
        ).solve()

        solved, slack = unit * np.array(result.x), unit * np.array(result.s)
        dual = np.array(result.z)
        # Along a direction with no limit, even the trace of an idle inequality would spoil a bound.
        of_inequalities = dual[self.inequalities]
        is_idle = of_inequalities < IDLE_DUAL * np.abs(dual).max(initial=0.0)
        of_inequalities[is_idle & self._without_helpers[self.inequalities]] = 0.0
        slope = self.A.T @ dual
        helper_error = HELPER_MARGIN * np.abs(slope[size:]) @ np.abs(solved[size:])
        misses = np.abs(self.A @ solved + slack - at_start) / (1 + np.abs(self.b))
        return Projection(
            point=point + solved[:size],
            slope=slope[:size],
            intercept=float(-self.b @ dual - helper_error),
            violation=float(np.nan_to_num(misses.max(initial=0.0), nan=np.inf)),
            empty=result.status == clarabel.SolverStatus.PrimalInfeasible,
        )


def enforce(allowed: FeasibleSet, coef: Array) -> Array:
    """Coefficients that meet the constraints to the accuracy of their own size.

    A solver meets them in its coordinates, where a large change of a coefficient that hardly
    matters to the loss is a small step.
    """
    size = float(np.abs(coef).max()) or 1.0
    conic_set = ConicSet.compile(allowed, coef.ravel(), size * np.eye(coef.size))
    origin = np.zeros(coef.size)
    if conic_set.contains(origin, MAX_VIOLATION):
        return coef
    step = conic_set.nearest(origin).point
    if not conic_set.can_check and np.linalg.norm(step) < OVERSHOOT:
        return coef
    return allowed.clip(coef + size * step.reshape(coef.shape))


def _inequalities(dims: Any) -> slice:
    return slice(dims.zero, dims.zero + dims.nonneg)


def _conic_data(problem: Any, coef: Any, allowed: FeasibleSet) -> dict[str, Any]:
    """The constraints and the box as Clarabel takes them."""
    import cvxpy as cp

    flat = cp.vec(coef, order="C")
    boxed = cp.Problem(problem.objective, problem.constraints + box_constraints(allowed, flat))
    try:
        data = boxed.get_problem_data(cp.CLARABEL, ignore_dpp=True)[0]
    except (cp.SolverError, ValueError) as error:
        raise InputError(f"cvxpy cannot compile the constraints: {error}") from error
    if data["param_prob"].is_mixed_integer():
        raise InputError("The constraints are not convex: they need integer variables.")
    if data["A"] is None or not data["A"].shape[0]:
        return data | {"A": sparse.csc_array((0, data["c"].size)), "b": np.zeros(0)}
    b, inequalities = data["b"], _inequalities(data["dims"])
    if (b[inequalities] == -np.inf).any():
        raise InputError(INFEASIBLE)
    allowed_values = np.isfinite(b)
    allowed_values[inequalities] |= b[inequalities] == np.inf
    if not (allowed_values.all() and np.isfinite(data["A"].data).all()):
        raise InputError("The constraints hold NaN, or an infinity that is not a limit.")
    return data


def box_constraints(allowed: FeasibleSet, x: Any) -> list[Any]:
    """The finite sides of the box, on a flat cvxpy expression."""
    upper = np.flatnonzero(np.isfinite(allowed.high))
    lower = np.flatnonzero(np.isfinite(allowed.low))
    below_high = [x[upper] <= allowed.high[upper]] if upper.size else []
    above_low = [x[lower] >= allowed.low[lower]] if lower.size else []
    return below_high + above_low


def _scaled_rows(
    on_coef: Matrix, on_helpers: Matrix, b: Array, dims: Any, centre: Array, matrix: Array
) -> tuple[Matrix, Array]:
    """A and b for the point and the helpers, scaled so that a unit step changes a row by about one.

    Clarabel's tolerances are absolute, so unscaled, they would swallow small coefficients whole.
    The rows of a cone need one scale, and so do those that share helpers.
    """
    on_point = on_coef @ matrix
    at_start = b - on_coef @ centre
    effects = np.linalg.norm(on_point, axis=1)
    at_centre = abs(on_coef) @ np.abs(centre)
    # At a centre of zero, only the constraints' own constants tell how large coefficients are.
    least_constant = np.abs(b[b != 0]).min(initial=np.inf)
    of_constants = 0.0 if centre.any() or np.isinf(least_constant) else least_constant
    at_largest = np.maximum(abs(on_coef).sum(axis=1) * np.abs(centre).max(), of_constants)
    # A step along a weak direction is huge, but the tolerance must suit the coefficients' size.
    sizes = np.clip(at_largest, effects / MAX_ROW_RANGE, effects)
    sizes = np.maximum(sizes, at_centre / MAX_ROW_RANGE)

    row = np.arange(len(b))
    is_linear = row < dims.zero + dims.nonneg
    is_alone = is_linear & (abs(on_helpers).sum(axis=1) == 0) & (sizes > 0)
    common = sizes[~is_alone].max(initial=0.0) or 1.0
    divisors = np.where(is_alone, sizes, common)
    is_inequality = is_linear & (row >= dims.zero)
    unlimited = is_inequality & (at_start > OUT_OF_REACH * np.maximum(divisors, effects))
    divisors = np.where(is_inequality, np.maximum(divisors, at_start / MAX_ROW_RANGE), divisors)

    factors = np.where(unlimited, 0.0, 1 / divisors)
    shrink = sparse.diags_array(factors, shape=(len(b), len(b)))
    A = sparse.hstack([sparse.csc_array(shrink @ on_point), common * shrink @ on_helpers])
    scaled_slack = np.divide(at_start, divisors, out=np.ones(len(b)), where=~unlimited)
    return sparse.csc_array(A), scaled_slack
