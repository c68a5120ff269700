"""The result of `audit`: its figures, and the conclusions that follow from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fairopt.analysis.head import Head
from fairopt.data.labels import label_text
from fairopt.data.types import Array, Label
from fairopt.grid import (
    Grid,
    Heading,
    Note,
    Part,
    Printed,
    Title,
    dicts_by_group,
    figure,
    frame_by_group,
    group_name,
    none_for_nan,
    percent,
    prose,
    rmse_column,
    with_interval,
)
from fairopt.regression.solution import RegressionSolution
from fairopt.report import describe
from fairopt.report.head import (
    NOT_CHECKED,
    dependence_notes,
    dropping_notes,
    missing_values,
    skipped_line,
    unchecked_notes,
)
from fairopt.validation.bootstrap import LEVEL, Change
from fairopt.validation.rates import Rates

#: A model this close to the best linear one, as a share of its worst loss, is as good. A smaller
#: share prints as 0.0%.
AS_GOOD = 5e-4
#: A share that does not show in five digits.
NO_MARGIN = 1e-5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Audit(Printed):
    """Anyone's model, group by group, beside the best linear model for the worst group.

    Losses are on the objective's scale. It prints as a report, and shows as HTML in a notebook.

    Attributes
    ----------
    group_losses : dict
        The audited model's loss for each group, by label.
    intervals : dict
        The low and high end of each loss's 95% bootstrap interval. NaN for fewer than five rows.
    bias : dict
        Each group's mean of prediction less target, so it is positive where the model predicts
        too much. With several targets it is a list.
    sizes : dict
        Each group's number of rows, or total weight.
    worst_group : label
        The group with the largest loss.
    worst : float
        That loss.
    best_linear : RegressionSolution
        The linear model whose worst group does best on these same rows, with its certificate.
    cross_validated : dict or None
        Each checked group's loss when that linear model is refitted without the rows it predicts.
    on_new_rows : Change or None
        The worst loss of the checked groups, `before` under the audited model and `after` under
        the cross-validated linear one, with the `gain` and its interval from `low` to `high`.
    source, skipped : str or None
        How the folds were made, or why there were none.
    users_folds : bool
        Whether the folds came from a splitter or a list of pairs.
    verdict : str
        "worse" if a linear model does better for the worst group on these rows, "as good" if it
        is proven that none does, and "undecided" if the solver left too wide a gap to tell.
    notes : list of str
        The conclusions, with the verdict first.
    head : Head
        Where the rows came from, and which were dropped.
    rmse : dict or None
        For the squared loss, both models' root mean squared error by group.
    rates, new_rates : Rates or None
        For the logistic loss, the error rates and calibration by group: of the audited model, the
        best linear one and the ordinary logistic fit, and of the last two on new rows.
    n_certain : int
        The number of rows to whose true class the model gave a probability of 0.
    """

    group_losses: dict[Label, float]
    intervals: dict[Label, tuple[float, float]]
    bias: dict[Label, Any]
    sizes: dict[Label, float]
    best_linear: RegressionSolution
    cross_validated: dict[Label, float] | None
    on_new_rows: Change | None
    source: str | None
    skipped: str | None
    users_folds: bool
    head: Head
    rmse: dict[str, Array] | None
    rates: Rates | None
    new_rates: Rates | None
    n_certain: int

    @property
    def worst_group(self) -> Label:
        """The group with the largest loss."""
        return max(self.group_losses, key=self.group_losses.__getitem__)

    @property
    def worst(self) -> float:
        """The largest group loss."""
        return self.group_losses[self.worst_group]

    @property
    def verdict(self) -> str:
        """How the model stands to the best linear one: "worse", "as good" or "undecided"."""
        reach = self.worst - AS_GOOD * abs(self.worst)
        if reach <= self.best_linear.lower_bound:
            return "as good"
        return "worse" if self.best_linear.worst < reach else "undecided"

    @property
    def notes(self) -> list[str]:
        """What a reader should know before acting on the table, the verdict first."""
        return [self._verdict(), *self._check(), *self._certainty(), *dropping_notes(self.head)]

    @property
    def _linear_wins_on_new_rows(self) -> bool:
        change = self.on_new_rows
        return change is not None and change.gain > 0 and change.low > 0

    def _verdict(self) -> str:
        best, group = self.best_linear, group_name(self.worst_group)
        if self.verdict == "worse":
            unconfirmed = self.on_new_rows is not None and not self._linear_wins_on_new_rows
            return (
                f"The model leaves group {group} worse off than it need be on these rows: its loss "
                f"is {figure(self.worst)}, and a linear model keeps every group at or below "
                f"{figure(best.worst)}, which is {percent(Change(self.worst, best.worst).gain)} "
                f"less.{' New rows do not confirm this.' if unconfirmed else ''}"
            )
        worst = f"worst group, {group}, has a loss of {figure(self.worst)}"
        if self.verdict == "as good":
            visibly_above = self.worst > best.lower_bound + NO_MARGIN * abs(self.worst)
            margin = f", by more than {AS_GOOD:.2%}," if visibly_above else ""
            return (
                f"No linear model would do better{margin} on these features and rows: the model's "
                f"{worst}, and none can keep every group below {figure(best.lower_bound)}."
            )
        return (
            f"It is undecided whether a linear model would do better: the model's {worst}, and "
            f"the best linear model's lies from {figure(best.lower_bound)} to {figure(best.worst)}."
        )

    def _check(self) -> list[str]:
        """How far the linear model's figure is to be trusted."""
        fitted = "The best linear model is fitted on these rows, which flatters it."
        change = self.on_new_rows
        if change is None or self.cross_validated is None:
            return [f"{fitted} {skipped_line(self.skipped) if self.skipped else NOT_CHECKED}"]
        outcome = "The data cannot tell which is better for the worst group."
        if self._linear_wins_on_new_rows:
            outcome = "So the linear model is the better one for the worst group."
        elif (change.gain < 0 and change.high < 0) or change.rises_from_zero:
            outcome = (
                "So the audited model is the better one for the worst group, provided that it was "
                "not itself trained on these rows."
            )
        if change.low > 0 or change.high < 0:
            outcome = " ".join([outcome, *dependence_notes(self.users_folds)])
        unchecked = [label for label in self.sizes if label not in self.cross_validated]
        return [
            f"{fitted} On new rows ({self.source}) its worst group's loss is "
            f"{figure(change.after)} against the audited model's {figure(change.before)}"
            f"{change.gain_text()}. {outcome}",
            *unchecked_notes(unchecked),
        ]

    def _certainty(self) -> list[str]:
        if not self.n_certain:
            return []
        return [
            f"The model gives the true class a probability of 0 in {self.n_certain:,} of the rows. "
            "That log loss is infinite, and is counted as 36. If these are predicted classes, "
            "only the rates mean much: pass probabilities."
        ]

    def columns(self) -> dict[str, Sequence[Any]]:
        """Each group's size, loss, interval and bias, and the linear model's losses."""
        low, high = zip(*self.intervals.values(), strict=True)
        columns: dict[str, Sequence[Any]] = {
            "size": [*self.sizes.values()],
            "loss": [*self.group_losses.values()],
            "low": low,
            "high": high,
        }
        bias = np.reshape([*self.bias.values()], (len(self.bias), -1)).T.tolist()
        for target, values in enumerate(bias, 1):
            columns["bias" if len(bias) == 1 else f"bias_{target}"] = values
        columns["best_linear"] = [*self.best_linear.group_losses.values()]
        if self.cross_validated is not None:
            columns["cross_validated"] = [self.cross_validated.get(g, np.nan) for g in self.sizes]
        return columns

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each group."""
        return frame_by_group([*self.sizes], self.columns())

    def to_dict(self) -> dict[str, Any]:
        """The figures and conclusions, as dicts, lists, numbers and text, with None for NaN."""
        best = self.best_linear
        certificate = ("value", "lower_bound", "gap", "status", "worst", "group_losses")
        document = {
            "loss": best.loss,
            "objective": best.objective,
            "sizes": self.sizes,
            "group_losses": self.group_losses,
            "intervals": {g: [*map(none_for_nan, ends)] for g, ends in self.intervals.items()},
            "bias": self.bias,
            "worst_group": label_text(self.worst_group),
            "worst": self.worst,
            "best_linear": {name: getattr(best, name) for name in certificate},
            "cross_validated": self._cross_validation_dict(),
            "verdict": self.verdict,
            "notes": self.notes,
        }
        return document if self.rates is None else document | {"rates": self.rates.to_dict()}

    def _cross_validation_dict(self) -> dict[str, Any] | None:
        change = self.on_new_rows
        if change is None:
            return None
        losses = {"group_losses": self.columns()["cross_validated"]}
        document = dicts_by_group([*self.sizes], losses) | {
            "worst": change.after,
            "gain": change.gain,
            "gain_interval": [none_for_nan(change.low), none_for_nan(change.high)],
        }
        rates = {} if self.new_rates is None else {"rates": self.new_rates.to_dict()}
        return document | rates

    def grid(self) -> Grid:
        """The table for print."""
        columns = self.columns()
        shown = {
            "size": columns["size"],
            "model": [*map(with_interval, columns["loss"], columns["low"], columns["high"])],
            "bias": [" / ".join(map(figure, np.ravel(b).tolist())) for b in self.bias.values()],
            "best linear": columns["best_linear"],
        }
        if self.cross_validated is not None:
            shown["cross-validated"] = columns["cross_validated"]
        return Grid.by_group([*self.sizes], shown | rmse_column(self.rmse))

    def opening(self) -> list[Grid | str]:
        """The title, the head and the conclusions."""
        best = self.best_linear
        return [
            Title(f"Audit of a model, {best.loss} loss, objective {best.objective}"),
            self.head.line,
            *describe.settings_text(best),
            *map(Note, self.notes),
            *missing_values(self.head),
        ]

    def by_group(self) -> list[Grid | str]:
        """The section with the tables by group."""
        key = (
            f"{describe.group_loss_meaning(self.best_linear)} The model's has a {LEVEL:.0%} "
            "bootstrap interval, which takes the rows to be independent. Bias is the mean of "
            "prediction less target. If the model was "
            "trained on these rows, its losses are likely to be higher on new ones."
        )
        parts: list[Grid | str] = [Heading("Group by group"), self.grid(), key]
        if self.rates is not None:
            parts += self.rates.parts()
        if self.new_rates is not None:
            parts += [
                Heading("The linear models, cross-validated"),
                *self.new_rates.parts("on new rows"),
            ]
        return parts

    def certificate(self) -> list[Grid | str]:
        """The section on the proof behind the verdict."""
        heading = Heading("The best linear model's certificate")
        return [heading, *describe.certificate(self.best_linear)]

    def parts(self) -> list[Grid | str]:
        """The tables and sentences that are printed, in order."""
        return [*self.opening(), *self.by_group(), *self.certificate()]

    def page(self, frontier: Any = None) -> list[Part]:
        """The same with plots, for the HTML file."""
        plots = prose("plots")
        heading, *tables = self.by_group()
        trade_off = plots.frontier_section(frontier, self.best_linear, "best linear")
        body = [heading, plots.groups_picture(self), *tables, *trade_off]
        return [*self.opening(), *body, *self.certificate()]
