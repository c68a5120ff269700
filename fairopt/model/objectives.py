"""Objectives: how a group's raw loss becomes the number that is compared."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fairopt.data.types import Array, Label
from fairopt.errors import UndefinedObjectiveError, listing, unknown

OBJECTIVES = ("mean", "total", "regret", "ratio", "relative")
#: Low rank and columns can also maximise the least variance that a group keeps.
RECONSTRUCTION_OBJECTIVES = (*OBJECTIVES, "variance")
#: The relative error of an own best that comes from an SVD or a QR factorisation.
FACTORISATION_ACCURACY = 1e-12


@dataclass(frozen=True, eq=False)
class GroupLoss:
    """Group i's loss is `scale[i] * raw - offset[i]`, where the raw loss is not yet averaged."""

    scale: Array
    offset: Array
    #: The rounding error of each group's loss. A loss within it of zero is zero.
    noise: Array
    #: What divides each raw loss into a mean.
    per_row: Array
    #: No model's worst loss is lower.
    floor: float = 0.0

    @property
    def mean_scale(self) -> Array:
        """The factor from each group's mean loss to its loss, before the offset."""
        return self.scale * self.per_row

    def __call__(self, raw: Array, noise_share: float = 1.0) -> Array:
        """The groups' losses under a model that has this share of the usual rounding error."""
        losses = self.scale * raw - self.offset
        return np.where(np.abs(losses) <= noise_share * self.noise, 0.0, losses)


def check_objective(objective: str, known: Sequence[str] = OBJECTIVES) -> str:
    """The objective's name, if there is such an objective."""
    if objective not in known:
        raise unknown("objective", objective, known)
    return objective


def group_loss(
    objective: str,
    labels: Sequence[Label],
    per_row: Array,
    raw_noise: Array,
    own_best: Callable[[], Array],
    empty: Callable[[], Array],
    accuracy: float = FACTORISATION_ACCURACY,
) -> GroupLoss:
    """Build an objective from the groups' raw reference losses, computing only those it needs.

    `per_row` divides a raw loss into a mean, and `raw_noise` is a raw loss's rounding error.
    `own_best` gives the least raw loss that each group could have alone, to a relative `accuracy`.
    `empty` gives each group's raw loss under a model with no features.
    """
    check_objective(objective, RECONSTRUCTION_OBJECTIVES)
    zero = np.zeros(len(labels))
    if objective == "total":
        return GroupLoss(np.ones(len(labels)), zero, raw_noise, per_row)
    if objective == "mean":
        return GroupLoss(1 / per_row, zero, raw_noise / per_row, per_row)
    if objective == "regret":
        best = own_best()
        noise = (raw_noise + accuracy * best) / per_row
        return GroupLoss(1 / per_row, best / per_row, noise, per_row)
    if objective == "variance":  # the loss is minus the variance that is kept
        variances = empty() / per_row
        return GroupLoss(1 / per_row, variances, raw_noise / per_row, per_row, -variances.min())
    reference = own_best() if objective == "ratio" else empty()
    vanishing = [labels[group] for group in np.flatnonzero(reference <= raw_noise).tolist()]
    if vanishing:
        what = "own best loss" if objective == "ratio" else "loss under the empty model"
        raise UndefinedObjectiveError(
            f"The objective {objective!r} divides by each group's {what}, which is 0 for group "
            f"{listing(vanishing)}, or lost in rounding error. "
            "Use the objective 'regret', which subtracts instead."
        )
    floor = 1.0 if objective == "ratio" else 0.0
    return GroupLoss(1 / reference, zero, raw_noise / reference, per_row, floor)
