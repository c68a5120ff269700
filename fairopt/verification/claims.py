"""What every certificate claims of its model, held against recomputed numbers.

A group's loss is `scale * raw - offset`, where `raw` is its loss summed over its rows, and the
objective sets the scale and the offset. A problem minimises

    value = worst_share * max(losses) + fixed @ losses + overall_share * overall + penalty.

Under a cap it minimises `overall + penalty`, with no loss above the cap.

For group weights w >= 0 that sum to one, `max(losses) >= w @ losses`. So with that mean in place of
the maximum, the least value of any model is a lower bound. Finding it is an ordinary weighted fit.
Under a cap, the weights are Lagrange multipliers and need not sum to one. A model that meets the
cap has `w @ (losses - cap) <= 0`, so adding that term to the value gives a lower bound likewise.

A number is refuted if it is off by more than rounding and solvers could explain. It is confirmed
only if it is right to within a small share of itself. In between, it is not checked.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import numpy as np

from fairopt.data.labels import label_text
from fairopt.data.types import Array
from fairopt.errors import listing
from fairopt.verification.result import CannotCheck, Check
from fairopt.verification.rows import OtherData, TrainingRows
from fairopt.verification.tolerances import (
    CAP_TOL,
    HEADROOM,
    LOSS_TOL,
    OPTIMUM_TOL,
    ROUNDING,
    SIGNIFICANT,
    SMALL_SHARE,
    WIDEST_TOL,
)

NO_SETTINGS = "the model was saved without its problem's settings"
SUBTRACTING = ("regret", "variance")  # the objectives that subtract a reference loss
REGRESSION_SETTINGS = {"intercept", "ridge", "lasso", "bounds", "constraints", "cap", "by_class"}


class Recomputed(NamedTuple):
    """Numbers, each with a generous limit on its error: see `HEADROOM`."""

    values: Array
    errors: Array


class ModelEvidence(Protocol):
    """A model on its rows. A vector has an entry for each group, and then one for all rows."""

    rows: TrainingRows
    penalty: float
    #: The share of an own best by which fairopt's may be off.
    own_best_tol: float

    @property
    def sizes(self) -> Array:
        """What divides a raw loss into a mean."""

    @property
    def negligible(self) -> float:
        """The mean loss that counts as none."""

    def check_model(self) -> list[Check]:
        """The model is one that the problem allows."""

    def raw_losses(self) -> Recomputed:
        """The summed losses of the solution's model."""

    def baseline(self) -> Array:
        """The summed losses of some model with no features. A loss of zero is small beside them."""

    def own_best(self, features: bool) -> Recomputed:
        """Each group's least raw loss alone, with the features or without. All rows have none."""

    def floor(self, objective: Objective) -> float:
        """No model has a lower loss in its worst group, or in a fixed mixture of groups."""

    def weighted_minimum(self, shares: Array, objective: Objective) -> tuple[float, float]:
        """A lower and an upper end for the least `shares @ losses + penalty` of any model."""

    def obstacle(self) -> str | None:
        """Why `weighted_minimum` is not what proves this solution's bound."""


class Losses(NamedTuple):
    """Recomputed losses, on the objective's scale."""

    values: Array
    errors: Array  # how far these may be from the truth
    tolerances: Array  # how far an honest claim may be from these


class Objective(NamedTuple):
    """The `scale` and `offset` of each group and then of all rows."""

    name: str
    scale: Array
    offset: Array
    reference: Recomputed  # the raw losses that set them; zero where there are none

    @classmethod
    def of(cls, name: str, evidence: ModelEvidence) -> Objective:
        """Fit the groups' own bests again, if the objective has any."""
        sizes = evidence.sizes
        scale = np.ones(len(sizes)) if name == "total" else 1 / sizes
        offset = np.zeros(len(sizes))
        if name in ("mean", "total"):
            return cls(name, scale, offset, Recomputed(offset, offset))
        if name not in ("regret", "ratio", "relative", "variance"):
            raise CannotCheck(f"the objective {name!r} is not known")
        features = name in ("regret", "ratio")
        least, errors = (np.append(each, 0.0) for each in evidence.own_best(features))
        if name in SUBTRACTING:
            offset = scale * least
        elif (least > evidence.negligible * sizes)[:-1].all():
            scale[:-1] = 1 / least[:-1]
        else:
            raise OtherData(f"the objective {name!r} would divide by zero")
        return cls(name, scale, offset, Recomputed(least, errors))

    def losses(self, evidence: ModelEvidence) -> Losses:
        """The losses of the solution's model."""
        raw, negligible = evidence.raw_losses(), evidence.negligible * evidence.sizes
        # What a change in a reference does to a loss.
        effect = self.scale if self.name in SUBTRACTING else self.scale**2 * raw.values
        errors = self.scale * raw.errors + effect * self.reference.errors
        granted = self.scale * (LOSS_TOL * raw.values + negligible)
        granted += effect * evidence.own_best_tol * self.reference.values
        return Losses(self.scale * raw.values - self.offset, errors / HEADROOM, errors + granted)


def claimed_losses(solution: Any) -> Array:
    """The groups' losses and then the overall one, as the solution gives them."""
    return np.array([*solution.group_losses.values(), solution.overall])


def check_specification(solution: Any, overlapping: bool) -> Check:
    """The recorded problem is the one that the rest of the solution, and the data, are about."""
    stated, loss = solution.specification, getattr(solution, "loss", None)
    shares = np.append(stated.fixed_shares(len(solution.group_losses)), stated.worst_share)
    if loss is not None:
        foreign = {"k", "center", "include", "exclude"}
    else:
        of_the_other = {"blend"} if hasattr(solution, "columns") else {"include", "exclude"}
        foreign = REGRESSION_SETTINGS | of_the_other | {"mixture", "targets"}
    faults = {
        f"they name the objective {stated.objective!r}, and the model {solution.objective!r}": (
            stated.objective != solution.objective
        ),
        f"they name the loss {stated.loss!r}, and the model {loss!r}": stated.loss != loss,
        "the objective 'variance' is not one of regression": (
            stated.objective == "variance" and loss is not None
        ),
        "they and these data disagree on whether groups overlap": stated.overlapping != overlapping,
        "some belong to another kind of problem": foreign & stated.differences().keys(),
        "they have a cap as well as a blend": (
            stated.cap is not None and (stated.blend != 1 or stated.mixture is not None)
        ),
        "the shares of their blend are negative, or do not sum to 1": (
            shares.min() < 0 or abs(shares.sum() - 1) > LOSS_TOL
        ),
        "their tolerance is 1 or more, so any gap would be optimal": stated.tol >= 1,
    }
    check = Check.unless("settings", faults)
    if check.passed and (unknown := solution.definition.keys() - vars(stated).keys()):
        return Check("settings", None, f"this version does not know {listing(sorted(unknown))}")
    return check


def check_losses(
    solution: Any, evidence: ModelEvidence, objective: Objective, found: Losses
) -> list[Check]:
    """Each group's loss, and the overall one."""
    names = [f"loss of group {label_text(label)}" for label in solution.group_losses]
    claimed, tolerances = claimed_losses(solution), found.tolerances
    # A regret is a difference, so one group's can be next to nothing beside the losses in it.
    least_size = np.minimum(SMALL_SHARE * objective.offset, abs(claimed[:-1]).max())
    # So can any group's loss, beside the worst: a model may all but fit a small group.
    least_size[:-1] = np.maximum(least_size[:-1], OPTIMUM_TOL * abs(claimed[:-1]).max())
    limits = SMALL_SHARE * np.maximum(abs(claimed), least_size)
    # fairopt reports a group's loss as zero when it is within the rounding of the whole problem.
    is_zero = claimed == 0
    if is_zero.any():
        tolerances = tolerances + is_zero * OPTIMUM_TOL * abs(found.values[:-1]).max()
        is_zero[-1] |= is_zero[:-1].all()  # then the overall loss may be rounding error too
        limits = np.maximum(limits, is_zero * OPTIMUM_TOL * objective.scale * evidence.baseline())
    columns = [*names, "overall loss"], claimed, found.values, found.errors, tolerances, limits
    return [_check_loss(*row) for row in zip(*columns, strict=True)]


def _check_loss(
    name: str, claimed: float, found: float, error: float, tolerance: float, limit: float
) -> Check:
    check = Check.equal(name, claimed, found, tolerance, "these data give")
    if not check.passed:
        return check
    if abs(claimed - found) + error <= limit:
        return check._replace(tolerance=float(min(tolerance, limit)))
    reason = f"rounding or a solver leaves it in question by {tolerance:.1e}, which is not small"
    return check._replace(passed=None, reason=f"{reason} beside {claimed:.6g}")


def check_value(solution: Any, penalty: float) -> Check:
    """The value against the claimed losses, which `check_losses` has held against the data."""
    losses, stated = claimed_losses(solution), solution.specification
    terms = np.append(stated.fixed_shares(len(losses) - 1) * losses, penalty)
    terms = np.append(terms, stated.worst_share * losses[:-1].max())
    found, tolerance = terms.sum(), LOSS_TOL * abs(terms).sum()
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


def check_cap(solution: Any, objective: Objective, losses: Losses) -> Check:
    """No group's loss is above the cap. `check_losses` holds the claimed ones against the data."""
    cap, claimed = solution.specification.cap, claimed_losses(solution)[:-1]
    tolerances = (losses.tolerances + CAP_TOL * (abs(cap) + objective.offset))[:-1]
    worst = int((claimed - tolerances).argmax())
    loss, tolerance = float(claimed[worst]), float(tolerances[worst])
    limit = min(tolerance, SMALL_SHARE * abs(cap))
    if loss <= cap + limit:
        return Check("cap", True, "", cap, loss, limit)
    reason = f"it is {cap:.9g}, but a group has {loss:.9g}"
    return Check("cap", None if loss <= cap + tolerance else False, reason, cap, loss, tolerance)


def check_status(solution: Any, losses: Losses) -> list[Check]:
    """The gap and the status follow from value and bound."""
    value, bound, error = solution.value, solution.lower_bound, losses.tolerances.max()
    if bound > value:
        reason = f"the lower bound {bound:.12g} is above the value {value:.12g}"
        return [Check("gap", False, reason, solution.gap)]
    # One group's rounding error must not excuse another's loss.
    is_significant = (losses.values > SIGNIFICANT * losses.tolerances)[:-1].any()
    is_noise = abs(value) <= error and not is_significant
    if not (value == 0 or (solution.gap in (0, 1) and is_noise)):
        gap = (value - bound) / abs(value)
    elif bound < -error or solution.gap == 1:
        gap = 1.0  # the optimum may be negative, or the solution claims no proof
    else:
        gap = 0.0
    tolerance = ROUNDING * (1 + gap)
    check = Check.equal("gap", solution.gap, gap, tolerance, "value and lower bound give")
    if solution.definition is None or solution.status != "optimal":
        return [check]
    tol = solution.specification.tol
    fault = f"it is 'optimal', but the gap {gap:.3g} is above {tol:g}"
    return [check, Check.unless("status", {fault: gap > tol})]


def check_weights(solution: Any) -> Check:
    """The weights are ones for which the argument above is valid, or else the fixed ones."""
    weights, stated = np.array([*solution.group_weights.values()]), solution.specification
    fixed = stated.fixed_shares(len(weights))[:-1]
    faults = {
        f"one of them is negative, {weights.min():.6g}": not weights.min() >= 0,
        f"they sum to {weights.sum():.12g}, not to 1": (
            stated.cap is None and not abs(weights.sum() - 1) <= LOSS_TOL
        ),
        "they are not the fixed weights of the problem": (
            not stated.worst_share and abs(weights * fixed.sum() - fixed).max() > LOSS_TOL
        ),
    }
    return Check.unless("group weights", faults)


def check_bound(
    solution: Any, evidence: ModelEvidence, objective: Objective, losses: Losses
) -> Check:
    """The lower bound, by the argument above. `losses` are those of the solution's model."""
    if reason := NO_SETTINGS if solution.definition is None else evidence.obstacle():
        raise CannotCheck(reason)
    stated, claimed = solution.specification, solution.lower_bound
    fixed = stated.fixed_shares(len(solution.group_losses))
    groups_share = stated.worst_share + fixed[:-1].sum()
    floor = groups_share and groups_share * evidence.floor(objective)
    if claimed <= floor + OPTIMUM_TOL * max(floor, 0.0):
        return Check("lower bound", True, "", claimed, float(floor))
    if solution.group_weights is None and stated.worst_share:
        raise CannotCheck("the solution has no group weights to prove it with")

    by_label = solution.group_weights or dict.fromkeys(solution.group_losses, 0.0)
    weights = np.array([*(by_label[label] for label in solution.group_losses), 0.0])
    shares = fixed + weights * (stated.worst_share if stated.cap is None else 1.0)
    constant = (stated.cap or 0.0) * weights.sum()
    lower, upper = np.subtract(evidence.weighted_minimum(shares, objective), constant).tolist()

    size = shares @ (losses.values + objective.offset) + evidence.penalty
    tolerance = float(shares @ losses.tolerances + OPTIMUM_TOL * size)
    # Under a cap the tolerance grows with the weights, which must not excuse any claim.
    small = SMALL_SHARE if stated.cap is None else WIDEST_TOL
    limit = small * max(abs(solution.value), abs(claimed)) - float(shares @ losses.errors)
    if claimed <= lower + min(tolerance, limit):
        return Check("lower bound", True, "", claimed, lower, max(min(tolerance, limit), 0.0))
    if claimed > upper + tolerance:  # an actual model has a weighted loss below the claim
        source = (
            "its proof gives" if getattr(solution, "proof", None) else "the group weights prove"
        )
        reason = f"it is given as {claimed:.12g}, but {source} at most {upper:.12g}"
        return Check("lower bound", False, reason, claimed, upper, tolerance)
    ends = f"{lower - tolerance:.9g} and {upper + tolerance:.9g}"
    raise CannotCheck(f"a plain solver can only place it between {ends}")
