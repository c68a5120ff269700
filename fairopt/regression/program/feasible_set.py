"""The coefficients that are allowed: a box, and the user's cvxpy constraints."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fairopt.data.types import Array
from fairopt.errors import InputError

#: An inequality with a larger constant side is divided by it. Backends stall on numbers like 1e12,
#: which users write for "no limit".
LARGE_LIMIT = 1e4

INFEASIBLE = "No coefficients satisfy the constraints and bounds together."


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
