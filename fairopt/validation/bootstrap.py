"""Each group's loss under several models, with paired bootstrap intervals.

Rows are redrawn with replacement, and the same draw serves every model, so a difference between
models is known more closely than either loss. The models stay fixed: the intervals leave out the
variation that would come from refitting. They also take the rows to be independent.

On a long table the rows are put at random into `MAX_BUNDLES` bundles, which are redrawn whole.
Bundles of independent rows are independent too, so the intervals have the same width, and the cost
of a draw does not grow with the rows.

Percentile intervals are too narrow on few rows, so they are widened as Student's interval widens
the normal one (Hesterberg's expanded percentile interval).

Losses are skewed, and a sample that lacks the rare large ones has both a low mean and a small
spread. So the high end for a group's loss is raised to that of the bootstrap-t interval for the
logarithm of the mean, in which each draw is measured by its own standard error (Efron and
Tibshirani, *An Introduction to the Bootstrap*, chapter 12).
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr, stdtrit

from fairopt.data.runs import run_starts
from fairopt.data.types import Array, Label
from fairopt.model.losses import Loss, Lp, mean_losses
from fairopt.optim.problem import Problem
from fairopt.validation.predictions import Predictions
from fairopt.validation.rates import FEWEST_ROWS, LEVEL

#: With this many bundles, an interval's width is known to about 2%.
MAX_BUNDLES = 1000
#: As many draws are made as this number of terms allows, within the range.
TERMS_IN_ALL_DRAWS = 10_000_000
RANGE_OF_DRAWS = (200, 1000)
#: One large loss among tiny ones sends the bootstrap-t interval towards infinity. It ends at this
#: many times the group's largest term.
LONGEST_REACH = 10
#: A draw whose standard error is a smaller share of its mean took one value only.
NO_SPREAD = 1e-6
#: On separable classes the log loss tends to zero. Below this, it shows only where a fit ended.
VANISHING_LOG_LOSS = 1e-9


def fraction_of(base: Array | float, change: Array | float) -> Array:
    """A change relative to the size of its base, and zero if the base is."""
    return change / np.where(base == 0, np.inf, np.abs(base)) + 0.0  # never a negative zero


class Change(NamedTuple):
    """A loss under two models. `low` and `high` bound the gain, and are NaN if unknown."""

    before: float
    after: float
    low: float = np.nan
    high: float = np.nan

    @property
    def gain(self) -> float:
        """How much lower the second loss is, as a fraction of the first."""
        return float(fraction_of(self.before, self.before - self.after))

    @property
    def rises_from_zero(self) -> bool:
        """Whether the loss grows from nothing, which no share can express."""
        return self.before == 0 < self.after


class Scale(NamedTuple):
    """A group's loss on the objective's scale is ``factor * mean_loss - offset``.

    `noise` is its rounding error. A smaller loss counts as zero, as it does in a solution.
    """

    factor: Array
    offset: Array
    noise: Array

    @classmethod
    def of(cls, problem: Problem[Any], labels: tuple[Label, ...]) -> Scale:
        """The scale that the problem's own rows set, for some of its groups."""
        position = {label: i for i, label in enumerate(problem.data.labels)}
        groups = [position[label] for label in labels]
        group_loss = problem.group_loss
        factor = group_loss.mean_scale
        noise = group_loss.noise
        if problem.loss.is_binary:
            noise = np.maximum(noise, VANISHING_LOG_LOSS * factor)
        return cls(factor[groups], group_loss.offset[groups], noise[groups])

    def losses(self, means: Array) -> Array:
        """From mean losses to the objective's scale."""
        losses = self.factor * means - self.offset
        return np.where(np.abs(losses) <= self.noise, 0.0, losses)

    def means(self, losses: Array) -> Array:
        """From the objective's scale to mean losses."""
        return np.maximum((losses + self.offset) / self.factor, 0.0)


@dataclass(frozen=True, eq=False)
class Estimates:
    """The losses of the groups that have any predictions.

    Attributes
    ----------
    sizes : each group's weight of tested rows, by label.
    n_rows : each group's number of tested rows.
    scale : from mean losses to the objective's scale.
    means : for each model, mean losses of shape (1 + draws, groups + 1). The first row is the
        estimate itself, and the last column is for all rows.
    skewed_highs : for each model, the high end of the bootstrap-t interval for each group's mean
        loss, if the loss is a mean of some power.
    """

    sizes: dict[Label, float]
    n_rows: Array
    scale: Scale
    means: dict[str, Array]
    skewed_highs: dict[str, Array] = field(default_factory=dict)

    def _scaled(self, model: str) -> Array:
        return self.scale.losses(self.means[model][:, :-1])

    def mean_losses(self, model: str) -> Array:
        """Each group's mean loss."""
        return self.means[model][0, :-1]

    def losses(self, model: str) -> Array:
        """Each group's loss, on the objective's scale."""
        return self._scaled(model)[0]

    def intervals(self, model: str) -> Array:
        """The low and the high end for each group's loss, or NaN."""
        draws = self._scaled(model)[1:].T
        low, high = np.transpose([*map(_interval, draws, self.n_rows)])
        if model in self.skewed_highs:
            high = np.maximum(high, self.scale.losses(self.skewed_highs[model]))
        return np.array([low, high])

    def worst_change(self, before: str, after: str) -> Change:
        """The worst group's loss under two models. It need not be the same group."""
        first, second = self._scaled(before), self._scaled(after)
        worst_groups = [first[0].argmax(), second[0].argmax()]
        return change_of(first.max(axis=1), second.max(axis=1), self.n_rows[worst_groups].min())

    def group_changes(self, before: str, after: str) -> dict[Label, Change]:
        """Each group's loss under two models."""
        changes = map(change_of, self._scaled(before).T, self._scaled(after).T, self.n_rows)
        return dict(zip(self.sizes, changes, strict=True))

    def overall_change(self, before: str, after: str) -> Change:
        """The mean loss over all tested rows under two models."""
        return change_of(self.means[before][:, -1], self.means[after][:, -1], self.n_rows.max())


def change_of(before: Array, after: Array, n_rows: float) -> Change:
    """From a loss of so many rows under two models, each as the estimate and then its draws."""
    gains = fraction_of(before[1:], before[1:] - after[1:])
    return Change(float(before[0]), float(after[0]), *_interval(gains, n_rows))


def _interval(draws: Array, n_rows: float) -> tuple[float, float]:
    """The expanded percentile interval of a statistic of so many rows, or NaN if they are few."""
    if n_rows < FEWEST_ROWS:
        return np.nan, np.nan
    tail = ndtr(np.sqrt(n_rows / (n_rows - 1)) * stdtrit(n_rows - 1, (1 - LEVEL) / 2))
    low, high = np.quantile(draws, [tail, 1 - tail]).tolist()
    return low, high


def estimate(
    problem: Problem[Any], predictions: Predictions, rng: np.random.Generator
) -> Estimates:
    """Measure the predictions by the problem's loss, on the scale that its own rows set."""
    data = predictions.data
    tested = np.unique(predictions.groups)
    labels = tuple(data.labels[group] for group in tested)
    sizes = predictions.sum_by_group(predictions.weights)[tested]
    n_rows = predictions.sum_by_group(1 / predictions.repeats)[tested].round()

    terms = _terms(problem.loss, predictions, rng)
    counts = _counts(terms, rng)
    means = {name: _redrawn_means(terms, name, counts) for name in predictions.by_model}
    by_label = dict(zip(labels, sizes.round(10).tolist(), strict=True))
    is_power_mean = problem.loss.splits and problem.loss.power < np.inf
    highs = {
        name: _skewed_highs(terms, name, counts, means[name][0])[:-1]
        for name in (means if is_power_mean else ())
    }
    return Estimates(by_label, n_rows, Scale.of(problem, labels), means, highs)


def redrawn_losses(
    loss: Loss, predictions: Predictions, rng: np.random.Generator
) -> dict[str, Array]:
    """Each model's mean losses, (1 + draws, groups with predictions), the estimates first."""
    terms = _terms(loss, predictions, rng)
    counts = _counts(terms, rng)
    return {name: _redrawn_means(terms, name, counts)[:, :-1] for name in predictions.by_model}


class _Terms(NamedTuple):
    """Numbers whose mean under `loss` is a group's mean loss. All rows form one more group."""

    loss: Loss
    values: dict[str, Array]  # for each model
    weights: Array
    bundles: Array  # the bundle that each term is redrawn with
    starts: Array  # each group's first term

    @property
    def lengths(self) -> Array:
        """Each group's number of terms."""
        return np.diff(self.starts, append=len(self.weights))

    def sums(self, numbers: Array, counts: Array) -> Array:
        """Sums (draws, groups) of one number a term, given how often each draw took each bundle."""
        ends = np.append(self.starts, len(numbers))
        shape = len(self.starts), counts.shape[1]
        return (sparse.csr_array((numbers, self.bundles, ends), shape) @ counts.T).T


def _terms(loss: Loss, predictions: Predictions, rng: np.random.Generator) -> _Terms:
    """Reduce the predictions to one term for each group and bundle, where the loss allows."""
    groups, rows, target = predictions.groups, predictions.rows, predictions.target
    distinct = np.flatnonzero(np.bincount(rows))
    bundle_of = np.zeros(distinct[-1] + 1, int)
    bundle_of[distinct] = rng.permutation(len(distinct)) % MAX_BUNDLES
    bundles = bundle_of[rows]

    if not loss.splits:  # a user's norm needs every residual, in order, and whole-number weights
        order = np.lexsort((rows, groups))
        values = {name: (target - each)[order] for name, each in predictions.by_model.items()}
        weights = predictions.row_weights[order]
    else:  # the mean loss of a union is the power mean of its parts' mean losses
        keys = groups * MAX_BUNDLES + bundles
        order = np.argsort(keys)
        runs = run_starts(keys[order])
        target, weights = target[order], predictions.weights[order]
        values = {
            name: mean_losses(loss, target, each[order], weights, runs)
            for name, each in predictions.by_model.items()
        }
        weights = np.add.reduceat(weights, runs)
        order = order[runs]
        loss = Lp(loss.power)
    return _Terms(
        loss,
        {name: np.tile(each, 2) for name, each in values.items()},
        np.tile(weights, 2),
        np.tile(bundles[order], 2),
        np.append(run_starts(groups[order]), len(order)),
    )


def _counts(terms: _Terms, rng: np.random.Generator) -> Array:
    """How often each draw takes each bundle. The first takes each once."""
    n_draws = int(np.clip(TERMS_IN_ALL_DRAWS // len(terms.weights), *RANGE_OF_DRAWS))
    n_bundles = int(terms.bundles.max()) + 1
    taken = rng.integers(n_bundles, size=(n_draws, n_bundles))
    taken += n_bundles * np.arange(n_draws)[:, None]  # so that one pass counts all draws
    counts = np.bincount(taken.ravel(), minlength=taken.size).reshape(taken.shape)
    return np.vstack([np.ones(n_bundles), counts])


def _redrawn_means(terms: _Terms, model: str, counts: Array) -> Array:
    """Mean losses (draws, groups), given how often each draw took each bundle.

    The first draw takes each bundle once. A group that another draw misses keeps that estimate.
    """
    values = terms.values[model]
    totals = terms.sums(terms.weights, counts)
    missed = totals == 0
    if terms.loss == Lp(1):  # a plain mean, so all draws are one matrix product
        means = terms.sums(terms.weights * values, counts) / np.where(missed, 1.0, totals)
        return np.where(missed, means[0], means)
    means = np.empty_like(totals)
    for draw, taken in enumerate(counts):
        times = taken[terms.bundles] + np.repeat(missed[draw], terms.lengths)
        means[draw] = mean_losses(terms.loss, values, 0.0, terms.weights * times, terms.starts)
    return means


@np.errstate(invalid="ignore", divide="ignore", over="ignore")  # a draw may miss a group
def _skewed_highs(terms: _Terms, model: str, counts: Array, estimates: Array) -> Array:
    """The high end of the bootstrap-t interval for the logarithm of each group's mean loss."""
    power, weights = terms.loss.power, terms.weights
    values = terms.values[model]
    # In these units, each group's estimate is a plain mean of 1.
    units = np.repeat(np.where(estimates > 0, estimates, 1.0), terms.lengths)
    relative = (values / units) ** power
    totals = terms.sums(weights, counts)
    means = terms.sums(weights * relative, counts) / totals
    squares = [terms.sums(weights**2 * relative**order, counts) for order in range(3)]
    spreads = np.sqrt(squares[2] - 2 * means * squares[1] + means**2 * squares[0])
    errors = spreads / (totals * means)  # the standard errors of the logarithms
    pivots = np.where(errors > NO_SPREAD, np.log(means) / errors, 0.0)
    reach = -np.quantile(pivots[1:], (1 - LEVEL) / 2, axis=0) * np.nan_to_num(errors[0])
    longest = LONGEST_REACH * np.maximum.reduceat(values, terms.starts)
    return np.fmin(estimates * np.exp(reach / power), longest)
