"""What every certificate claims of its model, held against recomputed numbers.

A group's loss is `scale * raw - offset`, where `raw` is its loss summed over its rows, and the
objective sets the scale and the offset. A problem minimises

    value = worst_share * max(losses) + fixed @ losses + overall_share * overall + penalty.

Under a cap it minimises `overall + penalty`, with no loss above the cap.

Proving the lower bound again, from the solution's group weights.

For weights w >= 0 that sum to one, `max(losses) >= w @ losses`. So with that mean in place of the
maximum, the least value of any model is a lower bound. Finding it is an ordinary weighted fit.

Under a cap, the weights are Lagrange multipliers and need not sum to one. A model that meets the
cap has `w @ (losses - cap) <= 0`, so adding that term to the value gives a lower bound likewise.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fairopt.data.labels import label_text
from fairopt.data.types import Array
from fairopt.optim.search import DEFAULT_TOL
from fairopt.verification.losses import UsersLoss
from fairopt.verification.result import CannotCheck, Check
from fairopt.verification.rows import OtherData
from fairopt.verification.tolerances import CAP_TOL, LOSS_TOL, OPTIMUM_TOL, ROUNDING, WIDEST_TOL

NO_SETTINGS = "the model was saved without its problem's settings"


class Measured(NamedTuple):
    """Numbers, each with the error that rounding or a solver may have left in it."""

    values: Array
    errors: Array


class Objective(NamedTuple):
    """The `scale` and `offset` of each group and then of all rows, and how well each is known."""

    scale: Array
    offset: Array
    scale_error: Array
    offset_error: Array
    floor: float  # no model has a lower group loss

    @classmethod
    def of(cls, name: str, sizes: Array, reference: Callable[[bool], Measured]) -> Objective:
        """`reference(features)` gives each group's least raw loss, with the features or without."""
        scale = np.ones(len(sizes)) if name == "total" else 1 / sizes
        offset, scale_error, offset_error = np.zeros((3, len(sizes)))
        if name == "regret":
            offset[:-1], offset_error[:-1] = np.multiply(reference(True), scale[:-1])
        elif name in ("ratio", "relative"):
            least, error = reference(name == "ratio")
            if not (least > 0).all():
                raise OtherData(f"the objective {name!r} would divide by zero")
            scale[:-1], scale_error[:-1] = 1 / least, error / least**2
        elif name not in ("mean", "total"):
            raise CannotCheck(f"the objective {name!r} is not known")
        return cls(scale, offset, scale_error, offset_error, float(name == "ratio"))

    def losses(self, raw: Measured) -> Measured:
        """Raw losses on the objective's scale."""
        errors = self.scale * (raw.errors + LOSS_TOL * raw.values)
        errors += self.scale_error * raw.values + self.offset_error
        return Measured(self.scale * raw.values - self.offset, errors)


class Blend(NamedTuple):
    """The value's shares. `fixed` has one for each group, and then `overall_share`."""

    worst_share: float
    fixed: Array

    @classmethod
    def of(cls, solution: Any) -> Blend:
        """The shares that a solution's definition states."""
        definition = solution.definition or {}
        worst_share = 0.0 if definition.get("cap") is not None else definition.get("blend", 1.0)
        plain_blend = [0.0] * len(solution.group_losses) + [1 - worst_share]
        return cls(worst_share, np.array(definition.get("mixture", plain_blend), float))

    @property
    def is_valid(self) -> bool:
        """Whether the shares make a weighted mean."""
        shares = np.append(self.fixed, self.worst_share)
        return bool((shares >= 0).all() and abs(shares.sum() - 1) <= LOSS_TOL)

    def value(self, losses: Array) -> float:
        """The value before any penalty, from the groups' losses and then the overall one."""
        return float(self.worst_share * losses[:-1].max() + self.fixed @ losses)


def claimed_losses(solution: Any) -> Array:
    """The groups' losses and then the overall one, as the solution gives them."""
    return np.array([*solution.group_losses.values(), solution.overall])


def check_losses(solution: Any, found: Measured) -> list[Check]:
    """Each group's loss, and the overall one."""
    names = [f"loss of group {label_text(label)}" for label in solution.group_losses]
    claimed = claimed_losses(solution)
    # fairopt reports a loss as zero when it is within the rounding of the problem as a whole.
    tolerances = found.errors + (claimed == 0) * OPTIMUM_TOL * abs(found.values[:-1]).max()
    rows = zip([*names, "overall loss"], claimed, found.values, tolerances, strict=True)
    return [Check.equal(*row, "these data give") for row in rows]


def check_value(solution: Any, penalty: float) -> Check:
    """The value against the claimed losses, which `check_losses` has held against the data."""
    losses, blend = claimed_losses(solution), Blend.of(solution)
    if not blend.is_valid:
        return Check("value", False, "the shares of its blend are negative, or do not sum to 1")
    found = blend.value(losses) + penalty
    tolerance = LOSS_TOL * (abs(found) + penalty) + ROUNDING * abs(losses).max()
    check = Check.equal("value", solution.value, found, tolerance, "the model's losses give")
    if solution.definition is not None or check.passed:
        return check
    # Without the settings there may have been a cap, or a penalty that raises the value.
    capped = Check.equal("value", solution.value, solution.overall, tolerance, "")
    if capped.passed:
        return capped
    if hasattr(solution, "coef") and solution.value > min(found, solution.overall):
        return Check("value", None, f"it may include a penalty, but {NO_SETTINGS}", solution.value)
    return check


def check_cap(cap: float, objective: Objective, losses: Measured) -> Check:
    """No group's loss is above the cap."""
    tolerance = (losses.errors + CAP_TOL * (abs(cap) + objective.offset))[:-1].max()
    worst = float(losses.values[:-1].max())
    reason = "" if worst <= cap + tolerance else f"it is {cap:.9g}, but a group has {worst:.9g}"
    return Check("cap", not reason, reason, cap, worst, float(tolerance))


def check_status(solution: Any, error: float) -> list[Check]:
    """The gap and the status follow from value and bound. `error` is the value's."""
    value, bound = solution.value, solution.lower_bound
    if bound > value:
        reason = f"the lower bound {bound:.12g} is above the value {value:.12g}"
        return [Check("gap", False, reason, solution.gap)]
    is_zero = value == 0 or (solution.gap in (0, 1) and abs(value) <= error)
    if not is_zero:
        gap = (value - bound) / abs(value)
    elif bound < -error or solution.gap == 1:
        gap = 1.0  # the optimum may be negative, or the solution claims no proof
    else:
        gap = 0.0
    check = Check.equal(
        "gap", solution.gap, gap, ROUNDING * (1 + gap), "value and lower bound give"
    )
    if solution.definition is None or solution.status != "optimal":
        return [check]
    tol = solution.definition.get("tol", DEFAULT_TOL)
    reason = "" if gap <= tol else f"it is 'optimal', but the gap {gap:.3g} is above {tol:g}"
    return [check, Check("status", not reason, reason)]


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
