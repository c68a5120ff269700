"""Losses: how far a group's predictions are from its targets.

A loss answers questions about itself, so no solver asks for its class.
"""

from fairopt.core.losses.base import Loss, RowSum, mean_losses
from fairopt.core.losses.logistic import Logistic
from fairopt.core.losses.names import parse_loss
from fairopt.core.losses.norms import Lp, Norm
from fairopt.core.losses.residual import Absolute, Huber, Quantile, Squared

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
    "mean_losses",
    "parse_loss",
]
