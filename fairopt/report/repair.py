"""What a repair did for each group, on rows that it was not fitted to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from fairopt.analysis.head import Head
from fairopt.data.grouped import GroupedData, local_block, rows_of
from fairopt.data.types import Array, Label
from fairopt.errors import InputError, keeps_warnings, quietly
from fairopt.grid import (
    Grid,
    Heading,
    Note,
    Part,
    Picture,
    Printed,
    Title,
    dicts_by_group,
    figure,
    frame_by_group,
    group_names,
    none_for_nan,
    percent,
)
from fairopt.model.losses import parse_loss
from fairopt.regression.checks.given import means_for, misreading
from fairopt.regression.problem import FairRegression
from fairopt.regression.repaired import RepairedSolution
from fairopt.report import describe, head, plots, rates
from fairopt.report.head import WHAT_INTERVALS_COVER
from fairopt.validation.bootstrap import Change, estimate
from fairopt.validation.predictions import Predictions
from fairopt.validation.rates import LEVEL, Rates

OLD, REPAIRED = "old", "repaired"


@dataclass(frozen=True, eq=False, repr=False)
class RepairSummary(Printed):
    """What a repaired model's `summary` returns. It prints as text, and as HTML in a notebook.

    Attributes
    ----------
    model : RepairedSolution
    source : str
        Where the new rows came from, such as "5-fold cross-validation".
    changes : dict
        For each tested group, its loss `before` and `after` the repair, on the objective's scale,
        and the `gain` with its 95% interval from `low` to `high`. A saved model keeps no intervals.
    worst, overall : Change
        The same for the worst group, and for the mean loss of all rows, if that is known.
    rates : Rates or None
        For two classes, each group's decisions under both models.
    is_rejected : bool
        Whether the figures are those of a correction that was tried, and not kept.
    """

    model: RepairedSolution
    source: str
    changes: dict[Label, Change]
    worst: Change | None
    overall: Change | None = None
    rates: Rates | None = None
    is_rejected: bool = False
    head: Head | None = None
    sizes: dict[Label, float] = field(default_factory=dict)
    unchecked: tuple[Label, ...] = ()

    @property
    def notes(self) -> list[str]:
        """The conclusions, with that on the worst group first."""
        if self.worst is None or self.is_rejected:
            return [self.model.info["repair"]["description"]]
        notes = [self._verdict(self.worst)]
        if harmed := [label for label, change in self.changes.items() if change.high < 0]:
            notes.append(f"The repair clearly raises the loss of group {group_names(harmed)}.")
        notes += self.rates.notes if self.rates else []
        notes += head.unchecked_notes(self.unchecked)
        return notes + (head.dropping_notes(self.head) if self.head else [])

    def _verdict(self, worst: Change) -> str:
        if not self.model.repaired:
            return "The old model was kept, so nothing changes."
        outcome = "the gain is not confirmed"
        if worst.gain > 0 and worst.low > 0:
            outcome = "the repair helps"
        elif worst.gain < 0 and worst.high < 0:
            outcome = "the repair does harm"
        losses = f"the worst group's loss goes from {figure(worst.before)} to {figure(worst.after)}"
        if self.overall is None:
            gain = f", a gain of {percent(worst.gain)}" * (worst.gain <= 1)
            return f"On new rows ({self.source}) {losses}{gain}."
        direction = "falls" if self.overall.gain >= 0 else "rises"
        return (
            f"On new rows ({self.source}) {outcome}: {losses}{head.gain_text(worst)}. The overall "
            f"loss {direction} by {percent(abs(self.overall.gain))}."
        )

    def columns(self) -> dict[str, Sequence[Any]]:
        """Each group's size if it is known, its losses, and its gain with the interval's ends."""
        names = {"before": "before", "after": "after", "gain": "gain"}
        names |= {"gain_low": "low", "gain_high": "high"}
        columns: dict[str, Sequence[Any]] = {"size": [*self.sizes.values()]} if self.sizes else {}
        for name, attribute in names.items():
            columns[name] = [getattr(change, attribute) for change in self.changes.values()]
        return columns

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each tested group."""
        return frame_by_group([*self.changes], self.columns())

    def to_dict(self) -> dict[str, Any]:
        """The columns by label, the worst and the overall change, any rates, and the notes."""
        document: dict[str, Any] = {"source": self.source}
        document |= dicts_by_group([*self.changes], self.columns())
        for name, change in (("worst", self.worst), ("overall", self.overall)):
            document[name] = change and {
                "before": change.before,
                "after": change.after,
                "gain": change.gain,
                "gain_interval": [none_for_nan(change.low), none_for_nan(change.high)],
            }
        rates = {} if self.rates is None else {"rates": self.rates.to_dict()}
        return document | rates | {"notes": self.notes}

    def parts(self) -> list[Part]:
        """The tables, pictures and sentences that are shown, in order."""
        model = self.model
        return [
            Title(f"Repair of a model, {model.loss} loss, objective {model.objective}"),
            *([self.head.line] if self.head else []),
            *map(Note, self.notes),
            *(head.missing_values(self.head) if self.head else []),
            *(self._by_group() if self.changes else []),
            *self._decisions(),
            *(self._correction() if model.repaired else []),
        ]

    def _correction(self) -> list[Part]:
        model = self.model
        heading, *terms = describe.model_section(model)
        old = f"The term {model.prediction!r} is the old model's estimate of {model.link.meaning}."
        return [heading, old, *terms, *describe.certificate_section(model)]

    def _by_group(self) -> list[Part]:
        labels, columns = [*self.changes], self.columns()
        losses = {OLD: np.array(columns["before"]), REPAIRED: np.array(columns["after"])}
        draw = partial(plots.draw_losses, labels, losses, "loss on new rows")
        del columns["gain_low"], columns["gain_high"]
        columns["gain"] = [*map(head.gain_cell, self.changes.values())]
        key = describe.group_loss_meaning(self.model)
        if self.overall is not None:
            key += f" Each gain has a {LEVEL:.0%} bootstrap interval. {WHAT_INTERVALS_COVER}"
        which = "The correction that was not kept" if self.is_rejected else "Before and after"
        return [
            Heading(f"{which}, on new rows"),
            Picture(draw, "Each group's loss before and after", plots.groups_height(len(labels))),
            Grid.by_group(labels, columns),
            f"{key} The rows must be new to the old model too, or they flatter it.",
        ]

    def _decisions(self) -> list[Part]:
        if self.rates is None or self.is_rejected:
            return []
        picture = rates.calibration_picture(self.rates)
        return [Heading("Decisions"), *self.rates.parts("on new rows"), picture]


@keeps_warnings
def summarise_repair(
    model: RepairedSolution, data: GroupedData | None, predictions: Any
) -> RepairSummary:
    """A repair measured on the given rows, or else on the held-out rows of its own folds."""
    record, remembered = model.info["repair"], model.remembered
    if data is not None and data is not model.data:
        return _on_new_data(model, data, predictions)
    if model.data is not None and record["groups"]:
        scores = {OLD: remembered["old_scores"], REPAIRED: remembered["held_out_scores"]}
        return _measured(model, model.data, scores, record["source"], not model.repaired)
    changes = dict(
        zip(record["groups"], map(Change, record["before"], record["after"]), strict=True)
    )
    worst = Change(max(record["before"]), max(record["after"])) if changes else None
    return RepairSummary(model, record["source"], changes, worst, is_rejected=not model.repaired)


def _on_new_data(model: RepairedSolution, data: GroupedData, predictions: Any) -> RepairSummary:
    if not isinstance(data, GroupedData):
        raise InputError(f"summary takes a GroupedData, not {type(data).__name__}.")
    if predictions is None:
        predictions = getattr(data.source, "predictions", None)
    if predictions is None:
        raise InputError("To measure a repair on new rows, pass the old model's predictions too.")
    if tuple(data.classes or (0, 1)) != tuple(getattr(model, "classes", (0, 1))):
        raise InputError("The rows have other classes than the model. Read them with like=model.")
    loss = parse_loss(model.loss)
    old = means_for(data, predictions, loss)
    if misread := misreading(data, old):
        raise InputError(misread)
    new = means_for(data, model, loss, old[:, 0])
    scores = {OLD: loss.link.score(old[:, 0]), REPAIRED: loss.link.score(new[:, 0])}
    return _measured(model, data, scores, "the test set", is_rejected=False)


def _measured(
    model: RepairedSolution,
    data: GroupedData,
    scores: dict[str, Array],
    source: str,
    is_rejected: bool,
) -> RepairSummary:
    """From both models' scores by row. The repaired one's are NaN in rows that are not new."""
    block = local_block(data, "A repair's summary")
    by_group = [rows_of(data, block, group) for group in range(data.n_groups)]
    by_group = [rows[~np.isnan(scores[REPAIRED][rows])] for rows in by_group]
    rows = np.concatenate(by_group)
    groups = np.repeat(np.arange(data.n_groups), [*map(len, by_group)])
    by_model = {name: each[rows] for name, each in scores.items()}
    predictions = Predictions(data, groups, rows, block.Y[rows, 0].astype(float), by_model)
    with quietly():  # the repair gave these warnings already
        problem = FairRegression(data, model.loss, model.objective)
        estimates = estimate(problem, predictions, np.random.default_rng(model.info["fit"]["seed"]))
    threshold = getattr(model, "threshold", None)
    return RepairSummary(
        model,
        source,
        changes=estimates.group_changes(OLD, REPAIRED),
        worst=estimates.worst_change(OLD, REPAIRED),
        overall=estimates.overall_change(OLD, REPAIRED),
        rates=None if threshold is None else predictions.rates([OLD, REPAIRED], threshold),
        is_rejected=is_rejected,
        head=Head.of(data),
        sizes=estimates.sizes,
        unchecked=tuple(label for label in data.labels if label not in estimates.sizes),
    )
