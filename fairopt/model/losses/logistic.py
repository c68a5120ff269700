"""The logistic loss, for targets that are 0 or 1."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import entr

from fairopt.arguments import number
from fairopt.data.types import Array
from fairopt.model.links import LOGIT
from fairopt.model.losses.base import RowSum

#: By default, the likelier class is predicted.
DEFAULT_THRESHOLD = 0.5


@dataclass(frozen=True)
class Logistic(RowSum):
    """The log loss of a score, which is the log of the odds that the target is 1.

    Let s be the score of the wrong class: the score if the target is 0, and minus the score if it
    is 1. The loss is log(1 + exp(s)). Only exp(-|s|) is ever formed, so nothing overflows.
    """

    name = "logistic"
    link = LOGIT
    of_residual = False
    fits_mean = True
    has_faces = False
    is_smooth = True
    is_binary = True
    forms = ("conic",)

    def pointwise(self, target: Array, prediction: Array) -> tuple[Array, Array]:
        sign = 1.0 - 2.0 * target
        wrong_score = sign * prediction
        odds = np.exp(-np.abs(wrong_score))  # of the less likely class
        losses = np.maximum(wrong_score, 0.0) + np.log1p(odds)
        wrong_probability = np.maximum(odds, wrong_score > 0) / (1.0 + odds)
        return losses, sign * wrong_probability

    def rescaled(self, unit: float) -> Self:
        assert unit == 1, "scores have no unit"
        return self

    def slope_range(self, target: Array) -> tuple[Array, Array]:
        return -target, 1.0 - target

    def conjugate(self, target: Array, slope: Array) -> Array:
        """Minus the entropy of the probability that has this slope."""
        wrong_probability = np.abs(slope)
        return -entr(wrong_probability) - entr(1.0 - wrong_probability)

    def curvature(self, target: Array, prediction: Array) -> Array:
        odds = np.exp(-np.abs(prediction))
        return odds / (1.0 + odds) ** 2

    def expression(self, target: Array, prediction: Any) -> Any:
        import cvxpy as cp

        return cp.logistic(cp.multiply(1.0 - 2.0 * target, prediction))


def check_threshold(threshold: Any) -> float:
    """A threshold on a probability, which is strictly between 0 and 1."""
    return number("threshold", threshold, 0, 1, closed=False)


def above_threshold(scores: Array, threshold: float) -> Array:
    """Where the second class is predicted: where its probability is above the threshold."""
    return scores > LOGIT.score(check_threshold(threshold))
