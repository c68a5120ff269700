"""Losses: how far a group's predictions are from its targets.

A loss answers questions about itself, so no solver asks for its class.
"""

from fairopt.model.losses.base import Loss, RowSum, Units, constant_score, mean_losses
from fairopt.model.losses.logistic import Logistic
from fairopt.model.losses.names import parse_loss
from fairopt.model.losses.norms import Lp, Norm
from fairopt.model.losses.residual import Absolute, Huber, Quantile, Squared
from fairopt.model.losses.tweedie import Tweedie

__all__ = [
    "Absolute",
    "Huber",
    "Logistic",
    "Loss",
    "Lp",
    "Norm",
    "Quantile",
    "RowSum",
    "Squared",
    "Tweedie",
    "Units",
    "constant_score",
    "mean_losses",
    "parse_loss",
]
