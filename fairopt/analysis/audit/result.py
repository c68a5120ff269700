"""The result of `audit`: its figures, and the conclusions that follow from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fairopt.analysis.audit.slices import Slice
from fairopt.analysis.avoidable import Avoidable
from fairopt.analysis.head import Head
from fairopt.data.labels import label_text
from fairopt.data.types import Array, Label
from fairopt.grid import Grid, Part, Printed, dicts_by_group, frame_by_group, none_for_nan, prose
from fairopt.regression.solution import RegressionSolution
from fairopt.validation.bootstrap import Change
from fairopt.validation.rates import Rates

#: A model this close to the best linear one, as a share of its worst loss, is as good. A smaller
#: share prints as 0.0%.
AS_GOOD = 5e-4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Audit(Printed):
    """Anyone's model, group by group, beside the best linear model for the worst group.

    Losses are on the objective's scale. It prints as a report, and shows as HTML in a notebook.

    Attributes
    ----------
    avoidable : dict
        For each group, the `share` of its mean loss that a correction removes on rows that it was
        not fitted to, with a 95% interval from `low` to `high`. Groups are not split by class.
        It is empty for predicted labels, and for predictions that seem `misread`.
    underserved : list
        The groups whose share is at least 2% and beyond chance, the largest share first.
    slices : list of Slice
        Rules on the table's columns where the model is off, by the loss that could be saved.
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
    verdict : str or None
        "worse" if a linear model does better for the worst group on these rows, "as good" if it
        is proven that none does, and "undecided" if the solver left too wide a gap to tell.
        None if the predictions seem `misread`.
    misread : str or None
        Why the predictions seem to be for the other class, or not to be probabilities at all.
    notes : list of str
        The conclusions: the underserved groups, the slices, and then the verdict.
    head : Head
        Where the rows came from, and which were dropped.
    rmse : dict or None
        For the squared loss, both models' root mean squared error by group.
    rates, new_rates : Rates or None
        For the logistic loss, the decisions, AUC and calibration by group: of the audited model,
        the best linear one and the ordinary logistic fit, and of the last two on new rows.
    n_certain : int
        The number of rows to whose true class the model gave a probability of 0.
    """

    avoidable: dict[Label, Avoidable]
    underserved: list[Label]
    slices: list[Slice]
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
    misread: str | None = None

    @property
    def worst_group(self) -> Label:
        """The group with the largest loss."""
        return max(self.group_losses, key=self.group_losses.__getitem__)

    @property
    def worst(self) -> float:
        """The largest group loss."""
        return self.group_losses[self.worst_group]

    @property
    def verdict(self) -> str | None:
        """How the model stands to the best linear one: "worse", "as good" or "undecided"."""
        if self.misread is not None:
            return None
        reach = self.worst - AS_GOOD * abs(self.worst)
        if self.best_linear.worst < reach:
            return "worse"
        return "as good" if reach <= self.best_linear.lower_bound else "undecided"

    @property
    def notes(self) -> list[str]:
        """What a reader should know before acting on the tables."""
        return prose("audit").notes(self)

    def columns(self) -> dict[str, Sequence[Any]]:
        """Each group's size, loss, bias and avoidable share, and the linear model's losses."""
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
        if self.avoidable.keys() == self.sizes.keys():
            shares, lows, highs, *_ = zip(*self.avoidable.values(), strict=True)
            columns |= {"avoidable": shares, "avoidable_low": lows, "avoidable_high": highs}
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
            "underserved": [*map(label_text, self.underserved)],
            "slices": [each.to_dict() for each in self.slices],
            "avoidable": {g: none_for_nan(each.share) for g, each in self.avoidable.items()},
            "avoidable_intervals": {
                g: [none_for_nan(each.low), none_for_nan(each.high)]
                for g, each in self.avoidable.items()
            },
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
        return prose("audit").grid(self)

    def parts(self) -> list[Part]:
        """The tables, pictures and sentences that are shown, in order."""
        return prose("audit").parts(self)

    def page(self, frontier: Any = None) -> list[Part]:
        """The same for the HTML file, which can also show a frontier."""
        return prose("audit").parts(self, frontier)
