"""Picking a tilt from the groups' held-out losses."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from fairopt.data.types import Array

#: A smaller tilt is preferred if it gives up at most this share of the best gain, and of the
#: worst group's standard error. The second limit leaves nothing to give up in a large sample.
CAUTION = 0.15
#: The fits in the folds are only so accurate, so a smaller relative gain may be no gain at all.
LEAST_GAIN = 1e-4
#: The integral runs over this many standard errors to each side, on this many points.
REACH = 6
POINTS = 257


def expected_worst(losses: Array, standard_errors: Array) -> float:
    """The mean of the largest loss, if each is redrawn from a normal distribution.

    The largest held-out loss alone would ignore groups that are nearly as bad, and may well be
    the worst in the next sample. With F the product of the groups' distribution functions, and
    `high` above all draws, the mean is `high` less the integral of F up to there.
    """
    low = (losses - REACH * standard_errors).max()
    high = (losses + REACH * standard_errors).max()
    levels = np.linspace(low, high, POINTS)
    noisy = standard_errors > 0  # the others are at most `low`
    below = ndtr((levels - losses[noisy, None]) / standard_errors[noisy, None])
    return float(high - np.trapezoid(below.prod(axis=0), levels))


def choose(expected: Array, standard_error: float) -> int:
    """The first position whose expected worst loss is nearly the least. Position 0 is tilt 0."""
    best = expected.min()
    if expected[0] - best <= LEAST_GAIN * abs(expected[0]):
        return 0
    slack = CAUTION * min(expected[0] - best, standard_error)
    return int(np.argmax(expected <= best + slack))
