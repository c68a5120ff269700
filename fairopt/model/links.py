"""Links: how a linear model's score becomes the mean of the target, and back."""

from __future__ import annotations

from enum import StrEnum

import numpy as np
from scipy.special import expit, logit

from fairopt.data.types import EPS, Array

#: The least mean that has a score under the log link, and the greatest score that has a mean.
LEAST_MEAN = 1e-300
GREATEST_LOG = 700.0


class Link(StrEnum):
    """A one-to-one map between scores and means. Each member equals its name, such as "log"."""

    identity = "identity"
    logit = "logit"
    log = "log"

    def mean(self, score: Array | float) -> Array:
        """From scores to means, which are finite."""
        if self is LOG:
            return np.asarray(np.exp(np.minimum(score, GREATEST_LOG)))
        return np.asarray(expit(score) if self is LOGIT else score)

    def score(self, mean: Array | float) -> Array:
        """From means to scores. A mean at an end of `range` is moved just inside it."""
        if self is LOG:
            return np.asarray(np.log(np.maximum(mean, LEAST_MEAN)))
        return np.asarray(logit(np.clip(mean, EPS, 1 - EPS)) if self is LOGIT else mean)

    @property
    def range(self) -> tuple[float, float]:
        """The limits of the means."""
        return {LOGIT: (0.0, 1.0), LOG: (0.0, np.inf)}.get(self, (-np.inf, np.inf))

    @property
    def meaning(self) -> str:
        """What a score is, in words."""
        meanings = {LOGIT: "the log of the odds", LOG: "the log of the mean"}
        return meanings.get(self, "the target itself")

    @property
    def ratio(self) -> str | None:
        """What the exponential of a difference in score is called, if it has a meaning."""
        return {LOGIT: "odds ratio", LOG: "rate ratio"}.get(self)


IDENTITY, LOGIT, LOG = Link.identity, Link.logit, Link.log
