"""Each group's mean loss under several models, and the sampling noise of such a mean."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData, cells_of
from fairopt.data.sources.partitions import Partitions
from fairopt.data.types import Array, Key, Label
from fairopt.errors import InputError
from fairopt.lowrank.solution import CentredSolution
from fairopt.model.losses import Loss, mean_losses
from fairopt.optim.problem import Problem
from fairopt.optim.solution import Solution
from fairopt.validation.predictions import CHUNK, predict_rows

#: For some groups, by position in the data: the label, and the keys of the cells.
Members = Mapping[int, tuple[Label, Sequence[Key]]]


@dataclass(frozen=True, eq=False)
class Scores:
    """Mean losses, of shape (models, groups), and the weight of the rows behind each group's.

    A group without rows has weight 0 and losses of 0.
    """

    means: Array
    sizes: Array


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
    def of(cls, problem: Problem[Any], ordinary: Solution, checked: Array) -> Groups:
        """Measure the noise of the ordinary fit's losses, in one pass over the rows."""
        data, reference = problem.data, problem.group_loss
        scale = reference.scale * reference.per_row
        means = (np.array([*ordinary.group_losses.values()]) + reference.offset) / scale
        sizes = data.membership @ data.moments.weights
        sums = partial(_noise_sums, problem.loss, members_of(data), ordinary, means, sizes)
        try:
            squared_shares, variances = data.rows.fold(sums, partial(np.sum, axis=0))
        except InputError as error:  # most likely a stream that can be read only once
            raise InputError(f"Tuning reads the rows again, whatever the loss. {error}") from error
        rows = 1 / squared_shares
        variances = variances * rows / np.maximum(rows - 1, 1)
        if problem.objective in ("regret", "ratio"):
            variances *= _share_not_cancelled(means, problem.own_best / reference.per_row)
        return cls(scale, reference.offset, scale * abs(means) * np.sqrt(variances), rows, checked)

    def losses(self, means: Array) -> Array:
        """Put mean losses on the objective's scale."""
        return self.scale * means - self.offset


def _share_not_cancelled(means: Array, own_best: Array) -> Array:
    """The share of a loss's variance that is left after comparing it with the own best.

    Both are measured on the same rows, so their noise mostly cancels. For squared normal errors
    of variance v, a row's loss has the variance 2 v², and an excess e over it has 4 v e.
    """
    excess = np.divide(means - own_best, means, out=np.zeros(len(means)), where=means > 0)
    return np.clip(2 * excess, 0, 1)


def members_of(data: GroupedData, wanted: Array | None = None) -> Members:
    """The cells of each group, or of those in a mask, in a form that a worker can be sent."""
    groups = np.arange(data.n_groups) if wanted is None else np.flatnonzero(wanted)
    keys = data.moments.keys
    return {
        group: (data.labels[group], [keys[cell] for cell in cells_of(data, group)])
        for group in groups.tolist()
    }


def score(
    problem: Problem[Any], models: Sequence[Solution], rows: Partitions[Block], wanted: Array
) -> Scores:
    """Measure models on some of a problem's rows, for the groups in a mask."""
    members = members_of(problem.data, wanted)
    score_block = partial(_score_block, problem.loss, members, len(wanted), models)
    return rows.fold(score_block, partial(pool, problem.loss.power))


def pool(power: float, parts: Sequence[Scores]) -> Scores:
    """The scores of the rows of several parts together, for a loss with this `Loss.power`."""
    means = np.array([part.means for part in parts])
    sizes = np.array([part.sizes for part in parts])
    return Scores(power_mean(means, sizes[:, None, :], power), sizes.sum(axis=0))


def power_mean(values: Array, weights: Array, power: float) -> Array:
    """The weighted power mean along the first axis, and 0 where there is no weight."""
    largest = values.max(axis=0)
    if power == math.inf:
        return largest
    totals = weights.sum(axis=0)
    shares = weights / np.where(totals > 0, totals, 1)
    fractions = values / np.where(largest > 0, largest, 1)  # whose powers cannot overflow
    return largest * (shares * fractions**power).sum(axis=0) ** (1 / power)


def _score_block(
    loss: Loss, members: Members, n_groups: int, models: Sequence[Solution], block: Block
) -> Scores:
    means = np.zeros((len(models), n_groups))
    sizes = np.zeros(n_groups)
    one_run = np.zeros(1, int)
    for group, weights, target, predictions in _predict_groups(block, members, models):
        sizes[group] = weights.sum()
        for model, prediction in enumerate(predictions):
            means[model, group] = mean_losses(loss, target, prediction, weights, one_run)[0]
    return Scores(means, sizes)


def _noise_sums(
    loss: Loss, members: Members, model: Solution, means: Array, sizes: Array, block: Block
) -> Array:
    """By group, the sums of share² and of (share * (loss / mean - 1))² over a block's rows.

    Dividing by the mean keeps the squares of large losses from overflowing.
    """
    sums = np.zeros((2, len(means)))
    for group, weights, target, (prediction,) in _predict_groups(block, members, [model]):
        n_rows = len(weights)
        row_losses = mean_losses(loss, target, prediction, np.ones(n_rows), np.arange(n_rows))
        shares = weights / sizes[group]
        deviations = shares * (row_losses / (means[group] or 1) - 1)
        sums[:, group] = shares @ shares, deviations @ deviations
    return sums


def _predict_groups(
    block: Block, members: Members, models: Sequence[Solution]
) -> Iterator[tuple[int, Array, Array, Array]]:
    """For each group with rows here: its position, weights, target and predictions by model."""
    by_name = {str(position): model for position, model in enumerate(models)}
    is_centred = isinstance(models[0], CentredSolution)  # which makes sparse rows dense
    step = 1 + CHUNK // (block.width if is_centred else block.row_size)
    for group, (label, keys) in members.items():
        cells = [block.cells[key] for key in keys if len(block.cells.get(key, ()))]
        if not cells:
            continue
        rows = np.sort(np.concatenate(cells))
        chunks = [
            predict_rows(block, rows[start : start + step], label, by_name)
            for start in range(0, len(rows), step)
        ]
        target = np.concatenate([target for target, _ in chunks])
        predictions = np.hstack([[*by_model.values()] for _, by_model in chunks])
        yield group, block.weights_of(rows), target, predictions
