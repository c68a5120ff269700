"""What tuning knows of the groups: the objective's scale, and the sampling noise of each loss."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData, group_sizes
from fairopt.data.types import Array
from fairopt.errors import InputError
from fairopt.model.losses import Loss, mean_losses
from fairopt.optim.problem import Problem
from fairopt.optim.solution import Solution
from fairopt.validation.predictions import Members, Model, members_of, predict_groups, score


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
