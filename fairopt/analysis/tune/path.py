"""The path of weighted fits from the ordinary fit towards the worst group, and where to stop on it.

The min-max fit gives all its weight to the groups that look worst in the sample, and so fits
their noise. The path starts from the ordinary fit's weights. At each step it offers the groups a
little more weight, and refits. Group g takes, of that offer::

    chance_g * credibility_g

- `chance_g` stands for the chance that g is the worst group on new rows, under the current fit.
- `credibility_g` is the share of what sets g's rows apart that can be taken for signal.

What the groups do not take stays with the ordinary weights. The tilt is the sum of the offers.
With many rows both factors tend to 0 or 1. The path is then fictitious play (Brown, 1951) in the
game between model and groups, and ends near the min-max fit.

The groups' held-out losses, with their sampling noise, then pick one tilt: see `choose`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtr

from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData, group_sizes
from fairopt.data.types import Array
from fairopt.errors import InputError
from fairopt.model.losses import Loss, mean_losses
from fairopt.optim.problem import Problem
from fairopt.optim.solution import Solution
from fairopt.validation.predictions import Members, Model, Scores, members_of, predict_groups, score

#: Ten steps do as well on small samples. Twenty end within about 2% of the min-max on large ones.
BLENDS = np.arange(21) / 20
#: A group with this many rows for each fitted coefficient has a credibility of one half.
ROWS_PER_COEFFICIENT = 2
#: The training rows and the new rows each put one standard error on a group's loss.
NOISE_OF_BOTH_SAMPLES = math.sqrt(2)

#: A smaller tilt is preferred if it gives up at most this share of the best gain, and of the
#: worst group's standard error. The second limit leaves nothing to give up in a large sample.
CAUTION = 0.15
#: The fits in the folds are only so accurate, so a smaller relative gain may be no gain at all.
LEAST_GAIN = 1e-4
#: The integral runs over this many standard errors to each side, on this many points.
REACH = 6
POINTS = 257


@dataclass(frozen=True, eq=False)
class Groups:
    """What tuning knows of the groups. Each array has one entry a group.

    Attributes
    ----------
    scale, offset : a group's loss on the objective's scale is ``scale * mean loss - offset``.
        They come from all the rows, so every fold measures with the same yardstick.
    standard_errors : of those losses, under the ordinary fit.
    effective_rows : the number of equally weighted rows that would give as precise a mean.
    checked : whether the folds test the group.
    """

    scale: Array
    offset: Array
    standard_errors: Array
    effective_rows: Array
    checked: Array

    @classmethod
    def of(
        cls, problem: Problem[Any], ordinary: Model, checked: Array, data: GroupedData | None = None
    ) -> Groups:
        """Measure the noise of the ordinary fit's losses.

        The problem sets the scale. `data` is what the model was fitted to, if that is other columns
        or a sample of the problem's rows.
        """
        data = data or problem.data
        scale, offset = scale_and_offset(problem)
        if isinstance(ordinary, Solution):
            means = (np.array([*ordinary.group_losses.values()]) + offset) / scale
        else:
            (means,) = score(problem, [ordinary], data.rows, np.ones(data.n_groups, bool)).means
        sizes = group_sizes(data)
        sums = partial(_noise_sums, problem.loss, members_of(data), ordinary, means, sizes)
        try:
            squared_shares, variances = data.rows.sum(sums)
        except InputError as error:  # most likely a stream that can be read only once
            raise InputError(f"Tuning reads the rows again, whatever the loss. {error}") from error
        rows = 1 / squared_shares
        variances = variances * rows / np.maximum(rows - 1, 1)
        if problem.objective in ("regret", "ratio"):
            variances *= _share_not_cancelled(means, problem.own_best / problem.group_loss.per_row)
        return cls(scale, offset, scale * abs(means) * np.sqrt(variances), rows, checked)

    def losses(self, means: Array) -> Array:
        """Put mean losses on the objective's scale."""
        return self.scale * means - self.offset


def scale_and_offset(problem: Problem[Any]) -> tuple[Array, Array]:
    """What puts each group's mean loss on the objective's scale: ``scale * mean - offset``."""
    n_groups = problem.data.n_groups
    if problem.objective == "mean":  # which needs no factorisation of wide data
        return np.ones(n_groups), np.zeros(n_groups)
    reference = problem.group_loss
    return reference.mean_scale, reference.offset


def _share_not_cancelled(means: Array, own_best: Array) -> Array:
    """The share of a loss's variance that is left after comparing it with the own best.

    Both are measured on the same rows, so their noise mostly cancels. For squared normal errors
    of variance v, a row's loss has the variance 2 v², and an excess e over it has 4 v e.
    """
    excess = np.divide(means - own_best, means, out=np.zeros(len(means)), where=means > 0)
    return np.clip(2 * excess, 0, 1)


def _noise_sums(
    loss: Loss, members: Members, model: Model, means: Array, sizes: Array, block: Block
) -> Array:
    """By group, the sums of share² and of (share * (loss / mean - 1))² over a block's rows.

    Dividing by the mean keeps the squares of large losses from overflowing.
    """
    sums = np.zeros((2, len(means)))
    for group, rows, target, (prediction,) in predict_groups(block, members, [model]):
        n_rows = len(rows)
        row_losses = mean_losses(loss, target, prediction, np.ones(n_rows), np.arange(n_rows))
        shares = block.weights_of(rows) / sizes[group]
        deviations = shares * (row_losses / (means[group] or 1) - 1)
        sums[:, group] = shares @ shares, deviations @ deviations
    return sums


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
