"""Links: how a linear model's score becomes the mean of the target, and back."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from fairopt.data.types import Array


class Link(NamedTuple):
    """A one-to-one map between scores and means.

    Attributes
    ----------
    name : "identity", "logit" or "log".
    mean : from scores to means.
    score : from means to scores.
    ratio : what the exponential of a difference in score is called, if it has a meaning.
    """

    name: str
    mean: Callable[[Array], Array]
    score: Callable[[Array], Array]
    ratio: str | None = None


IDENTITY = Link("identity", np.asarray, np.asarray)
LOGIT = Link("logit", expit, logit, "odds ratio")
LOG = Link("log", np.exp, np.log, "rate ratio")
