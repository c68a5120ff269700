"""Proving the lower bound again, from the solution's group weights.

For weights w >= 0 that sum to one, `max(losses) >= w @ losses`. So with that mean in place of the
maximum, the least value of any model is a lower bound. Finding it is an ordinary weighted fit.

Under a cap, the weights are Lagrange multipliers and need not sum to one. A model that meets the
cap has `w @ (losses - cap) <= 0`, so adding that term to the value gives a lower bound likewise.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fairopt.verification.claims import NO_SETTINGS, Blend, Measured, Objective
from fairopt.verification.fitting.losses import UsersLoss
from fairopt.verification.result import CannotCheck, Check
from fairopt.verification.tolerances import LOSS_TOL, OPTIMUM_TOL, WIDEST_TOL


def check_weights(solution: Any) -> Check:
    """The weights are ones for which the argument above is valid."""
    weights = np.array([*solution.group_weights.values()])
    reason = ""
    if not (weights >= 0).all():
        reason = f"one of them is negative, {weights.min():.6g}"
    elif solution.definition.get("cap") is None and not abs(weights.sum() - 1) <= LOSS_TOL:
        reason = f"they sum to {weights.sum():.12g}, not to 1"
    return Check("group weights", not reason, reason)


def check_bound(solution: Any, evidence: Any, objective: Objective, losses: Measured) -> Check:
    """`evidence` finds the weighted minimum, and `losses` are those of the solution's model."""
    if reason := _obstacle(solution, evidence):
        raise CannotCheck(reason)
    blend, claimed = Blend.of(solution), solution.lower_bound
    floor = objective.floor * (blend.worst_share + blend.fixed[:-1].sum())
    if claimed <= floor * (1 + OPTIMUM_TOL):
        return Check("lower bound", True, "", claimed, floor)
    if solution.group_weights is None and blend.worst_share:
        raise CannotCheck("the solution has no group weights to prove it with")

    by_label = solution.group_weights or dict.fromkeys(solution.group_losses, 0.0)
    weights = np.array([*(by_label[label] for label in solution.group_losses), 0.0])
    cap = solution.definition.get("cap")
    shares = blend.fixed + weights * (blend.worst_share if cap is None else 1.0)
    constant = 0.0 if cap is None else cap * weights.sum()
    lower, upper = np.subtract(evidence.weighted_minimum(shares, objective), constant).tolist()

    size = shares @ (losses.values + objective.offset) + evidence.penalty
    tolerance = float(shares @ losses.errors + OPTIMUM_TOL * size)
    # Under a cap the tolerance grows with the weights, which must not excuse any claim.
    granted = tolerance if cap is None else min(tolerance, WIDEST_TOL * abs(solution.value))
    if claimed <= lower + granted:
        return Check("lower bound", True, "", claimed, lower, granted)
    if claimed > upper + tolerance:  # an actual model has a weighted loss below the claim
        reason = f"it is given as {claimed:.12g}, but the group weights prove at most {upper:.12g}"
        return Check("lower bound", False, reason, claimed, upper, tolerance)
    raise CannotCheck(f"a plain solver can only place it between {lower:.9g} and {upper:.9g}")


def _obstacle(solution: Any, evidence: Any) -> str | None:
    """Why the group weights are not what proves this solution's bound."""
    if solution.definition is None:
        return NO_SETTINGS
    if hasattr(solution, "columns"):
        return "for a choice of columns it comes from branch and bound, not from group weights"
    if solution.solver == "polynomial":
        return "it comes from SCIP's search, not from group weights"
    if isinstance(getattr(evidence, "loss", None), UsersLoss):
        return "a loss of the user's own cannot be minimised by a plain model"
    if solution.definition.get("constraints"):
        return "the constraints are the user's code, so neither it nor they can be checked"
    if solution.solver == "pooled" and getattr(solution, "loss", "").startswith(("lp:", "max")):
        return "the pooled fit of a norm proves it by a power mean, not by a weighted mean"
    return None
