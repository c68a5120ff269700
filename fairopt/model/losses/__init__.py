"""Losses: how far a group's predictions are from its targets.

A loss answers questions about itself, so no solver asks for its class.
The command line and files name a loss in text, which `parse_loss` reads.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from fairopt.errors import InputError, unknown
from fairopt.model.links import IDENTITY, LOGIT, Link
from fairopt.model.losses.base import Loss, RowSum, Units, constant_score, mean_losses
from fairopt.model.losses.logistic import Logistic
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

NAMED: dict[str, Loss] = {
    "squared": Squared(),
    "absolute": Absolute(),
    "max": Lp(math.inf),
    "logistic": Logistic(),
    "poisson": Tweedie(1),
    "gamma": Tweedie(2),
}
WITH_PARAMETER: dict[str, Callable[[float], Loss]] = {
    "lp": Lp,
    "huber": Huber,
    "quantile": Quantile,
    "tweedie": Tweedie,
}
#: What other tools call our losses, for the hint in an error.
OTHER_NAMES = {
    "mse": "squared",
    "l2": "squared",
    "mae": "absolute",
    "l1": "absolute",
    "log": "logistic",
    "log_loss": "logistic",
}


class LossName(str):
    """A loss's name that holds the loss too, so that `verify` can measure a user's own.

    A pickle or a saved model keeps the name alone, since the loss may be any code.
    """

    loss: Loss

    def __new__(cls, loss: Loss) -> LossName:
        name = super().__new__(cls, loss.name)
        name.loss = loss
        return name

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def parse_loss(loss: Any) -> Loss:
    """A loss object, from itself or from text such as "absolute" or "huber:1.5"."""
    parsed = _from_text(loss) if isinstance(loss, str) else loss
    if not isinstance(parsed, Loss):
        raise unknown("loss", loss, [*NAMED, *(f"{kind}:N" for kind in WITH_PARAMETER)])
    _settle_link(parsed)
    return Absolute() if parsed == Lp(1) else parsed


def _settle_link(loss: Loss) -> None:
    """Complete a user's loss, which may name its link in text or imply it by `is_binary`."""
    if loss.link not in list(Link):
        raise unknown("link", loss.link, [link.value for link in Link])
    link = LOGIT if loss.is_binary and loss.link == IDENTITY else Link(loss.link)
    if loss.is_binary and link is not LOGIT:
        raise InputError(f"The loss {loss.name!r} is for two classes, so its link must be 'logit'.")
    if loss.link is not link:
        object.__setattr__(loss, "link", link)  # the loss may be a frozen dataclass
    if link is not IDENTITY and loss.of_residual:
        object.__setattr__(loss, "of_residual", False)


def _from_text(text: str) -> Loss | None:
    if text.lower() in OTHER_NAMES:
        raise InputError(f"Unknown loss {text!r}. Did you mean {OTHER_NAMES[text.lower()]!r}?")
    kind, _, parameter = text.partition(":")
    if kind not in WITH_PARAMETER:
        return NAMED.get(text)
    try:
        value = float(parameter)
    except ValueError:
        raise InputError(f"The loss {kind!r} needs a number, as in '{kind}:N'.") from None
    return WITH_PARAMETER[kind](value)
