"""How much of a group's loss need not be: the share that a correction removes on other rows.

A large loss may be only noise, and a small one may hide neglect. So each group is judged against
what it could have. Under the true model no correction can gain on rows that it was not fitted to,
whatever the noise, so a gain that is beyond chance shows a fault.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtr

from fairopt.analysis.additive.correction import corrected_scores
from fairopt.analysis.tune.quadratics import has_curvature, parabolas
from fairopt.data.grouped import (
    GroupedData,
    local_block,
    rows_of,
    with_rows,
)
from fairopt.data.sources import InMemory
from fairopt.data.threads import serial_blas
from fairopt.data.types import EPS, Array, Label
from fairopt.errors import quietly
from fairopt.model.losses import Loss
from fairopt.regression.additive import AdditiveSolution
from fairopt.regression.problem import FairRegression
from fairopt.validation.bootstrap import change_of, redrawn_losses
from fairopt.validation.check import DEFAULT_FOLDS
from fairopt.validation.folds import Folds, make_folds
from fairopt.validation.predictions import Predictions
from fairopt.validation.rates import without_classes

#: A smaller share of a loss is not worth acting on.
MATTERS = 0.02
#: The chance of any false finding among the groups. The slices have as much again.
FALSE_ALARMS = 0.025
#: Fewer rows than this may lack their distribution's whole tail, so they yield no finding.
FEWEST_TESTED = 20
#: A set with fewer rows than this is taken to have the tail of all sets together, in its own scale.
#: That is this quantile of its deviations. The tail gives at most so many times its square.
BORROWS_TAIL_BELOW, SCALE_QUANTILE, HEAVIEST_TAIL = 200, 0.75, 100.0
#: From so many rows, a correction on two thirds of them is about as good, at half the cost.
MANY_ROWS, FEWER_FOLDS = 30_000, 3
#: Errors below this share of the target's range are those of rounding, or of a solver's tolerance.
EXACT = 1e-6


class Avoidable(NamedTuple):
    """The share of a mean `loss` that a correction removes on rows that it was not fitted to.

    It is negative if the correction does harm. `low` and `high` end its 95% interval, and are NaN
    for fewer than five rows. `p_value` is one-sided, for a correction that removes nothing.
    """

    share: float
    low: float
    high: float
    loss: float
    p_value: float


#: For a group that no fold tests.
UNKNOWN = Avoidable(np.nan, np.nan, np.nan, np.nan, 1.0)


def plain_groups(data: GroupedData) -> dict[Label, Array]:
    """Each group's rows. A split by class is undone, as it would show a correction the target."""
    block = local_block(data, "Avoidable loss")
    labels, places = without_classes(data)
    parts: list[list[Array]] = [[] for _ in labels]
    for group, place in enumerate(places):
        parts[place].append(rows_of(data, block, group))
    return {label: np.sort(np.concatenate(rows)) for label, rows in zip(labels, parts, strict=True)}


def own_folds(data: GroupedData, cv: Any) -> Folds | None:
    """The user's folds, if `cv` is a splitter or a list of pairs."""
    return None if cv is None or isinstance(cv, str | Number) else make_folds(data, cv)


def avoidable_by_group(
    data: GroupedData,
    loss: Loss,
    scores: Array,
    seed: int | None,
    folds: Folds | None = None,
    curves: bool = True,
) -> dict[Label, Avoidable]:
    """Each group's avoidable loss, under a model with these scores, of shape (rows, targets).

    By default the folds are random. Without `curves`, the correction is linear.
    """
    groups = plain_groups(data)
    found = dict.fromkeys(groups, UNKNOWN)
    if folds is None and data.n_rows < DEFAULT_FOLDS:
        return found
    n_folds = DEFAULT_FOLDS if data.n_rows < MANY_ROWS else FEWER_FOLDS
    splits = [*(make_folds(data, n_folds, seed) if folds is None else folds)]
    with serial_blas():
        by_target = [
            corrected_scores(
                _of_target(data, j), loss, old, [*groups.values()], splits, seed, curves
            )
            for j, old in enumerate(scores.T)
        ]
    tested, corrected = {}, []
    for (label, rows), *columns in zip(groups.items(), *by_target, strict=True):
        is_tested = ~np.isnan(columns[0])
        if is_tested.any():
            tested[label] = rows[is_tested]
            corrected.append(np.transpose(columns)[is_tested])
    if tested:
        sets, rng = [*tested.values()], np.random.default_rng(seed)
        shares = avoided(data, loss, sets, scores[np.concatenate(sets)], np.vstack(corrected), rng)
        found.update(zip(tested, shares, strict=True))
    return found


def underserved_among(avoidable: Mapping[Label, Avoidable]) -> list[Label]:
    """The groups whose avoidable share both matters and is beyond chance, the largest first."""
    is_clear = clear_findings([*avoidable.values()])
    labels = [label for label, clear in zip(avoidable, is_clear, strict=True) if clear]
    return sorted(labels, key=lambda label: -avoidable[label].share)


def underserved_by(
    problem: FairRegression, model: Any, seed: int | None, folds: Folds | None = None
) -> dict[Label, Avoidable]:
    """The groups that one of our models underserves on its problem's rows, the worst first.

    The correction is linear, so it finds what a linear model of the group's own could gain. Rows
    that are not in memory, and groups that are split by class on purpose, yield none.
    """
    data = problem.data
    if data.rows.why_not_local or data.schema.split_classes is not None:
        return {}
    X, is_additive = local_block(data, "Avoidable loss").X, isinstance(model, AdditiveSolution)
    with quietly(), np.errstate(invalid="ignore"):  # rows of weight zero may hold anything
        scores = model.scores(X) if is_additive else X @ model.coef + model.intercept
        scores = np.nan_to_num(scores, posinf=0, neginf=0).reshape(len(scores), -1)
        avoidable = avoidable_by_group(data, problem.loss, scores, seed, folds, curves=False)
    return {label: avoidable[label] for label in underserved_among(avoidable)}


def _of_target(data: GroupedData, column: int) -> GroupedData:
    """The data with one of their targets."""
    block = local_block(data, "Avoidable loss")
    if block.Y.shape[1] == 1:
        return data
    schema = replace(block.schema, target_shape=(), target_names=None)
    rows = InMemory([replace(block, schema=schema, Y=block.Y[:, [column]])])
    with quietly():  # the data gave any warning already
        return with_rows(data, rows)


def avoided(
    data: GroupedData,
    loss: Loss,
    sets: Sequence[Array],
    before: Array,
    after: Array,
    rng: np.random.Generator,
) -> list[Avoidable]:
    """What a correction removes in each set of rows.

    The scores `before` and `after` it have a row for each row of each set, in turn.
    """
    rows, lengths = np.concatenate(sets), np.array([*map(len, sets)])
    starts = np.cumsum(lengths) - lengths
    targets = local_block(data, "Avoidable loss").Y[rows].astype(float)
    target, scores = targets[:, 0], {"before": before[:, 0], "after": after[:, 0]}
    if targets.shape[1] > 1:  # as `Predictions` holds an error that is a vector
        lengths_of_errors = np.linalg.norm([before - targets, after - targets], axis=2)
        target, scores = 0 * target, dict(zip(scores, lengths_of_errors, strict=True))
    owners = np.repeat(np.arange(len(sets)), lengths)
    predictions = Predictions(data, owners, rows, target, scores)
    losses = redrawn_losses(loss, predictions, rng)

    high, low = np.maximum.reduceat(targets, starts), np.minimum.reduceat(targets, starts)
    rounding = EXACT * (high - low) + 4 * EPS * np.maximum(abs(high), abs(low))
    errors = np.maximum.reduceat(abs(loss.link.mean(before) - targets), starts)
    new = np.where((errors <= rounding).all(axis=1), losses["before"], losses["after"])
    return [
        *map(
            _avoidable, losses["before"].T, new.T, lengths, _least_errors(loss, predictions, starts)
        )
    ]


def _least_errors(loss: Loss, predictions: Predictions, starts: Array) -> Array:
    """For each set, a floor on the standard error of its saving.

    The bootstrap cannot know of a rare event or a long tail that a set happens to lack, and such a
    set looks both biased and quiet. So the variance of each row's slope is also taken from the
    model, or from the other sets.
    """
    target, weights = predictions.target, predictions.row_weights
    before, after = predictions.by_model.values()
    variances = np.zeros(len(target))
    if loss.is_quadratic:
        variances = _borrowed_variances(parabolas(loss, target, after)[1], starts)
    elif loss.summand is not None and has_curvature(loss) and not loss.of_residual:
        variances = loss.summand.curvature(target, before)
        if not loss.is_binary:  # times the dispersion
            _, slopes, curvatures = parabolas(loss, target, after)
            variances = variances * (weights @ slopes**2) / (weights @ curvatures)
    squares = (weights * (after - before)) ** 2 * variances
    return np.sqrt(np.add.reduceat(squares, starts)) / np.add.reduceat(weights, starts)


def _borrowed_variances(values: Array, starts: Array) -> Array:
    """For each row of a small set, the variance that the shape of all sets gives at its scale."""
    deviations = [abs(each - np.median(each)) for each in np.split(values, starts[1:])]
    lengths = np.diff(starts, append=len(values))
    scales = np.repeat([np.quantile(each, SCALE_QUANTILE) for each in deviations], lengths)
    relative = np.concatenate(deviations) / np.where(scales > 0, scales, np.inf)
    is_small = np.repeat(lengths < BORROWS_TAIL_BELOW, lengths)
    return is_small * scales**2 * min(np.mean(relative**2), HEAVIEST_TAIL)


def _avoidable(before: Array, after: Array, n_rows: int, least_error: float) -> Avoidable:
    """From a mean loss under two models, each as the estimate and then its bootstrap draws."""
    change = change_of(before, after, n_rows)
    savings = before - after
    p_value = 1.0
    if n_rows >= FEWEST_TESTED and savings[0] > 0:
        error = max(savings[1:].std(), least_error, EPS * savings[0])
        p_value = float(stdtr(n_rows - 1, -savings[0] / error))
    return Avoidable(change.gain, change.low, change.high, change.before, p_value)


def clear_findings(found: Sequence[Avoidable]) -> Array:
    """Which shares both matter and are beyond chance, by Holm's step-down test."""
    p_values = np.array([each.p_value for each in found])
    order = np.argsort(p_values, kind="stable")
    is_rejected = np.zeros(len(found), bool)
    limits = FALSE_ALARMS / np.arange(len(found), 0, -1)
    is_rejected[order] = np.logical_and.accumulate(p_values[order] <= limits)
    matters = np.array([each.share >= MATTERS and each.low > 0 for each in found], bool)
    return is_rejected & matters
