"""The candidates: weighted fits that lead from the ordinary fit towards the worst group.

The min-max fit gives all its weight to the groups that look worst in the sample, and so fits
their noise. The path starts from the ordinary fit's weights. At each step it offers the groups a
little more weight, and refits. Group g takes, of that offer::

    chance_g * credibility_g

- `chance_g` stands for the chance that g is the worst group on new rows, under the current fit.
- `credibility_g` is the share of what sets g's rows apart that can be taken for signal.

What the groups do not take stays with the ordinary weights. The tilt is the sum of the offers.
With many rows both factors tend to 0 or 1. The path is then fictitious play (Brown, 1951) in the
game between model and groups, and ends near the min-max fit.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from fairopt.analysis.tune.groups import Groups
from fairopt.data.types import Array
from fairopt.validation.predictions import Scores

#: Ten steps do as well on small samples. Twenty end within about 2% of the min-max on large ones.
BLENDS = np.arange(21) / 20
#: A group with this many rows for each fitted coefficient has a credibility of one half.
ROWS_PER_COEFFICIENT = 2
#: The training rows and the new rows each put one standard error on a group's loss.
NOISE_OF_BOTH_SAMPLES = math.sqrt(2)


class WeightedFits(Protocol):
    """Fits to the training rows of one fold, or to all rows."""

    @property
    def sizes(self) -> Array:
        """The weight of each group's training rows."""

    def fit(self, weights: Array) -> tuple[Any, Array]:
        """Minimise ``weights @ mean losses + penalty``. Return the model and its mean losses."""

    def score(self, models: Sequence[Any]) -> Scores:
        """Measure models from `fit` on the fold's test rows."""


def walk(
    fits: WeightedFits, groups: Groups, n_coefficients: Array | float
) -> Iterator[tuple[Array, Any]]:
    """For each of `BLENDS`, the groups' weights, which sum to 1, and the model that they give."""
    ordinary = ordinary_weights(fits.sizes, groups.scale)
    rows = groups.effective_rows
    credibility = rows / (rows + ROWS_PER_COEFFICIENT * n_coefficients)
    # No held-out row could speak for moving weight to an unchecked group.
    eligible = groups.checked & (fits.sizes > 0)
    taken = np.zeros(len(ordinary))
    for offer in np.diff(BLENDS, append=BLENDS[-1]):
        weights = taken + max(1 - taken.sum(), 0) * ordinary
        model, means = fits.fit(weights * groups.scale)
        yield weights, model
        losses = groups.losses(means)[eligible]
        chances = chance_of_being_worst(losses, groups.standard_errors[eligible])
        taken[eligible] += offer * chances * credibility[eligible]


def ordinary_weights(sizes: Array, scale: Array) -> Array:
    """The weights on the groups' scaled losses under which all rows count alike.

    That holds for overlapping groups too, because every row is in equally many of them.
    """
    weights = sizes / scale
    return weights / weights.sum()


def chance_of_being_worst(losses: Array, standard_errors: Array) -> Array:
    """A softmax of the log losses, whose temperature is the worst loss's relative noise.

    All groups share that one temperature, so none gains weight merely by being noisy. The chances
    are zero if no group has any loss.
    """
    if not losses.size or losses.max() <= 0:
        return np.zeros(len(losses))
    worst = losses.argmax()
    temperature = NOISE_OF_BOTH_SAMPLES * standard_errors[worst] / losses[worst]
    # Above 1, one outlier in the worst group would hand weight to groups with far smaller losses.
    temperature = np.clip(temperature, np.finfo(float).eps, 1)
    odds = (np.maximum(losses, 0) / losses[worst]) ** (1 / temperature)
    return odds / odds.sum()
