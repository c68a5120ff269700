"""Group losses on rows that the models did not see, with bootstrap intervals."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fairopt.analysis.residuals import residuals_of
from fairopt.core.checks import integer
from fairopt.core.grid import Grid, Printed, figure
from fairopt.core.losses import mean_losses
from fairopt.core.pooled import pooled_fit
from fairopt.core.problem import Problem
from fairopt.core.solution import Solution
from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData, assemble, local_block, rows_of
from fairopt.data.sources.partitions import InMemory
from fairopt.data.types import Array, Label
from fairopt.errors import FairoptWarning, InputError, LimitWarning, listing, warn

FITS = ("ordinary", "ell_approximation", "fair")
LEVEL = 0.95


def fraction_of(base: Array | float, change: Array | float) -> Array:
    """A change relative to the size of its base, and zero if the base is."""
    return change / np.where(base == 0, np.inf, np.abs(base)) + 0.0  # never a negative zero


def frame_by_group(labels: Sequence[Label], columns: dict[str, Sequence[Any]]) -> Any:
    import pandas as pd

    return pd.DataFrame(columns, pd.Index(labels, name="group", tupleize_cols=False), dtype=float)


@dataclass(frozen=True, repr=False)
class HeldOut(Printed):
    """`losses` is (fit, group), and `intervals` (low or high, fit, group), in the order of FITS."""

    source: str
    sizes: dict[Label, float]
    losses: Array
    intervals: Array
    gain: float
    gain_interval: tuple[float, float]

    def columns(self) -> dict[str, Sequence[Any]]:
        columns: dict[str, Sequence[Any]] = {"size": [*self.sizes.values()]}
        for i, fit in enumerate(FITS):
            low, high = self.intervals[:, i].tolist()
            columns |= {fit: self.losses[i].tolist(), f"{fit}_low": low, f"{fit}_high": high}
        return columns

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each group."""
        return frame_by_group([*self.sizes], self.columns())

    def grid(self) -> Grid:
        columns: dict[str, Sequence[Any]] = {"size": [*self.sizes.values()]}
        for i, name in enumerate(("ordinary", "pooled", "fair")):
            each = zip(self.losses[i].tolist(), *self.intervals[:, i].tolist(), strict=True)
            columns[name] = ["{} [{}, {}]".format(*map(figure, three)) for three in each]
        return Grid.by_group([*self.sizes], columns)

    def reading(self) -> str:
        low, high = self.gain_interval
        verdict = "The data cannot tell whether the gain holds on new rows."
        if low > 0:
            verdict = "The gain holds on new rows."
        elif high < 0:
            verdict = "On new rows the fair fit is worse: it overfits the small groups."
        gain = f"{self.gain:.1%} [{low:.1%}, {high:.1%}]"
        return f"Out of sample the worst-group gain is {gain}. {verdict}"

    def parts(self) -> list[Grid | str]:
        title = f"Out of sample ({self.source}), with {LEVEL:.0%} bootstrap intervals:"
        return [title, self.grid(), self.reading()]


def held_out(
    problem: Problem[Any],
    fits: Sequence[Solution],
    cv: int | None,
    test: GroupedData | None,
    seed: int | None,
    settings: dict[str, Any],
) -> HeldOut:
    """Held-out mean losses, put on the objective's scale by the training data's references."""
    if cv is not None and test is not None:
        raise InputError("Give cv or test, not both.")
    rng, data = (
        np.random.default_rng(seed),
        problem.data if test is None else _checked(test, problem.data),
    )
    block = local_block(data, "Held-out evidence")
    members = [rows_of(data, block, group) for group in range(data.n_groups)]
    if test is None:
        folds = integer("cv", cv, 2, data.n_rows, ", the number of rows")
        residuals = _out_of_fold(problem, block, members, folds, rng, settings)
    else:
        pairs = list(zip(members, data.labels, strict=True))
        residuals = [
            np.concatenate([residuals_of(fit, block, *pair) for pair in pairs]) for fit in fits
        ]

    position = {label: i for i, label in enumerate(problem.data.labels)}
    known = [position[label] for label in data.labels]
    reference = problem.group_loss
    scale, offset = (reference.scale * reference.per_row)[known], reference.offset[known]
    rows, heights = np.concatenate(members), np.array([len(each) for each in members])
    starts, weights = np.cumsum(heights) - heights, block.weights_of(rows)

    def losses(counts: Array) -> Array:
        means = [
            mean_losses(problem.loss, r, 0.0, weights * counts[rows], starts) for r in residuals
        ]
        return scale * np.array(means) - offset

    # Rows are redrawn within their cells, the same for all three fits.
    order, owners = block.sorted_rows(data.moments.index)
    sizes = data.moments.counts[owners]
    firsts = (np.cumsum(data.moments.counts) - data.moments.counts)[owners]
    draws = np.array(
        [
            losses(np.bincount(order[firsts + rng.integers(sizes)], minlength=len(block.Y)))
            for _ in range(int(np.clip(2e7 // len(rows), 200, 1000)))
        ]
    )
    tails, estimate = [(1 - LEVEL) / 2, (1 + LEVEL) / 2], losses(np.ones(len(block.Y)))
    low, high = np.quantile(_gain(draws), tails).tolist()
    source = "the test set" if test is not None else f"{cv}-fold cross-validation"
    intervals = np.quantile(draws, tails, axis=0)
    return HeldOut(source, data.sizes, estimate, intervals, float(_gain(estimate)), (low, high))


def _gain(losses: Array) -> Array:
    worst = losses.max(axis=-1)
    before, after = worst[..., 0], worst[..., 2]
    return fraction_of(before, before - after)


def _checked(test: Any, train: GroupedData) -> GroupedData:
    if not isinstance(test, GroupedData):
        raise InputError(f"test must be a GroupedData, not {type(test).__name__}.")
    names = {test.feature_names, train.feature_names} - {None}
    shapes = {(each.n_features, each.schema.target_shape) for each in (test, train)}
    if len(names) > 1 or len(shapes) > 1:
        raise InputError("The test set must have the training data's columns, in order, and its y.")
    ours, theirs = train.schema.label_names, test.schema.label_names
    if ours != theirs and set(ours) == set(theirs):
        raise InputError(f"The test set's label columns must come in the order {listing(ours)}.")
    present = set(test.labels)
    if unseen := present - set(train.labels):
        raise InputError(f"The test set has groups that training lacks: {listing(unseen)}.")
    if absent := [label for label in train.labels if label not in present]:
        warn(f"The test set has no rows of group {listing(absent)}, so it says nothing of them.")
    return test


def _out_of_fold(
    problem: Problem[Any],
    block: Block,
    members: list[Array],
    folds: int,
    rng: np.random.Generator,
    settings: dict[str, Any],
) -> list[Array]:
    """For each fit, every group's residuals from the model that did not see the row."""
    data = problem.data
    dealt = np.concatenate([rng.permutation(block.cells[key]) for key in data.moments.keys])
    fold_of = np.full(len(block.Y), -1)
    fold_of[dealt] = np.arange(len(dealt)) % folds
    pairs = list(zip(members, data.labels, strict=True))
    if lone := [label for rows, label in pairs if np.ptp(fold_of[rows]) == 0]:
        raise InputError(f"Group {listing(lone)} has too few rows to be split into folds.")
    residuals = [[np.zeros(len(rows)) for rows in members] for _ in FITS]
    for fold in range(folds):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FairoptWarning)  # the whole data gave these already
            warnings.simplefilter("default", LimitWarning)
            rest = InMemory([block.only(fold_of != fold)])
            try:
                train = problem.replace(data=assemble(rest, None, data.overlapping))
                fits = [pooled_fit(train, False), pooled_fit(train, True), train.solve(**settings)]
            except InputError as error:
                raise InputError(f"In fold {fold + 1} of {folds}: {error}") from error
        for group, (rows, label) in enumerate(pairs):
            if (out := fold_of[rows] == fold).any():
                for each, fit in zip(residuals, fits, strict=True):
                    each[group][out] = residuals_of(fit, block, rows[out], label)
    return [np.concatenate(each) for each in residuals]
