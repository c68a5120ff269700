"""The result of `compare`: its figures, and the conclusions that follow from them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fairopt.analysis.compare import alarms
from fairopt.analysis.compare.baselines import Baselines
from fairopt.analysis.compare.groups import who_is_affected
from fairopt.analysis.compare.held_out import NO_CHANGE, HeldOut
from fairopt.columns.solution import ColumnSolution
from fairopt.data.types import Array, Label
from fairopt.grid import (
    Grid,
    Heading,
    Note,
    Printed,
    figure,
    frame_by_group,
    group_name,
    percent,
)
from fairopt.optim.solution import Solution
from fairopt.report import describe
from fairopt.report.head import Head
from fairopt.report.rmse import rmse_column
from fairopt.validation.bootstrap import Change
from fairopt.validation.check import NOT_CHECKED, skipped_line, unchecked_notes
from fairopt.validation.rates import Rates

#: A smaller gain is not worth a change of model.
NEGLIGIBLE = 0.01

TRY_TUNING = (
    "Try --blend auto (in Python, fairopt.tune), which lets cross-validation choose how far to "
    "go from the ordinary fit."
)
OWN_BESTS_ARE_OLD = (
    "A group's own best is that on the training rows, which flatters a small group. Such a "
    "group then tends to look worse on new rows, under every fit."
)
PENALTY_UNCHECKED = (
    "The ordinary fit shares the penalty. Whether the penalty itself helps was not checked, since "
    "a fit without it would be slow or is not determined by these rows."
)
SAME_ROWS = (
    "The test set has the group sizes and column means of the training rows, so it seems to be "
    "those rows again. Its figures then say nothing of new rows."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Printed):
    """Three solutions of one problem, group by group. Losses are on the objective's scale.

    It prints as a report, and shows as HTML in a notebook.

    Attributes
    ----------
    ordinary : Solution
        The fit with the least overall loss. It keeps the problem's penalties and constraints.
        For columns it is the greedy choice.
    ell_approximation : Solution
        One ordinary fit with the groups weighted equally. It is printed as "pooled".
    fair : Solution
        The fair fit.
    sizes : dict
        Each group's number of rows, or total weight, by label.
    own_best : dict
        The least loss that each group could reach alone, by label. NaN if it is unknown, as for a
        very wide penalised fit.
    guarantee : float or None
        The most that `factor` could be.
    held_out : HeldOut or None
        The same losses on new rows, if they were checked.
    skipped : str or None
        Why a check that was asked for did not run.
    gain, price : float
        On the training rows, the fall of the worst loss and the rise of the overall loss, as
        fractions of the ordinary fit's.
    factor : float or None
        The value of `ell_approximation` over that of `fair`.
    notes : list of str
        The conclusions, with the verdict on new rows first.
    head : Head
        Where the rows came from, and which were dropped.
    baselines : Baselines
        The fair fit against a constant and against the unpenalised fit, on the training rows.
    rmse : dict or None
        For the squared loss, the ordinary and the fair fit's root mean squared error by group.
    rates : Rates or None
        For the logistic loss, their error rates and calibration by group.
    test_is_training : bool
        Whether the test set seems to be the training rows over again.
    can_tune : bool
        Whether `tune` applies to the problem, and has not been used yet.
    """

    ordinary: Solution
    ell_approximation: Solution
    fair: Solution
    sizes: dict[Label, float]
    own_best: dict[Label, float]
    guarantee: float | None
    held_out: HeldOut | None
    skipped: str | None
    head: Head
    baselines: Baselines
    rmse: dict[str, Array] | None
    rates: Rates | None
    test_is_training: bool
    can_tune: bool

    @property
    def gain(self) -> float:
        """How much lower the worst loss is than the ordinary fit's, as a fraction of that."""
        return Change(self.ordinary.worst, self.fair.worst).gain

    @property
    def price(self) -> float:
        """How much higher the overall loss is than the ordinary fit's, as a fraction of that."""
        return 0.0 - Change(self.ordinary.overall, self.fair.overall).gain

    @property
    def factor(self) -> float | None:
        """The ℓ-approximation's value over the fair one."""
        return self.ell_approximation.value / self.fair.value if self.fair.value > 0 else None

    @property
    def notes(self) -> list[str]:
        """What a reader should know before acting on the tables, the weightiest first."""
        new = None if self.held_out is None else self.held_out.baselines
        # A gain over a fit that the penalty has spoilt means little, so that alarm goes first.
        return [
            *([skipped_line(self.skipped)] if self.skipped else []),
            *alarms.penalty_alarms(self.baselines, new, self._unpenalised_name),
            *self._verdict(),
            *alarms.penalty_cautions(self.baselines, new, self._unpenalised_name),
            *alarms.constant_alarms(self.baselines, new, self.fair),
            *self.head.notes,
            *self._weak_rival(),
            *self._lone_group(),
            *self._negligible_gain(),
        ]

    @property
    def _unpenalised_name(self) -> str:
        if describe.has_rmse(self.fair) and not describe.is_constrained(self.ordinary):
            return "plain least squares"
        return "the ordinary fit without a penalty"

    @property
    def _penalty_is_unchecked(self) -> bool:
        return bool(describe.penalty_text(self.fair)) and self.baselines.worst is None

    @property
    def _knows_own_bests(self) -> bool:
        return not all(map(math.isnan, self.own_best.values()))

    def _verdict(self) -> list[str]:
        if self.held_out is None:
            return []
        if self.test_is_training:
            return [SAME_ROWS]
        verdict = self.held_out.reading()
        if self.held_out.rmse is not None and self.fair.objective == "mean":
            before, after = (figure(float(each.max())) for each in self.held_out.rmse.values())
            verdict += f" The worst RMSE, in the target's units, goes from {before} to {after}."
        if describe.penalty_text(self.fair):
            verdict += " Both fits are penalised."
        if self.can_tune and self.held_out.verdict in ("worse", "unconfirmed"):
            verdict += f" {TRY_TUNING}"
        return [verdict, *unchecked_notes(self.held_out.unchecked)]

    def _weak_rival(self) -> list[str]:
        """A note if the ordinary choice of columns loses even by its own measure."""
        if not isinstance(self.fair, ColumnSolution) or self.price > -NO_CHANGE:
            return []
        return [
            "The fair columns have the lower overall loss too, as the ordinary choice is only "
            "greedy. So the gain need not come from fairness alone."
        ]

    def _lone_group(self) -> list[str]:
        """A note if one group is the worst even at its own best, and so decides the fit."""
        if self.fair.objective in ("regret", "ratio") or not describe.is_min_max(self.fair):
            return []
        losses = self.fair.group_losses
        worst = max(losses, key=losses.__getitem__)
        others = [loss for label, loss in losses.items() if label != worst]
        if not (others and self.own_best[worst] > max(others)):
            return []
        return [
            f"One group, {group_name(worst)}, sets the fit alone: even its own best loss is above "
            "every other group's loss. If it is simply noisier, use the objective 'regret', which "
            "counts only what a model can change."
        ]

    def _negligible_gain(self) -> list[str]:
        if abs(self.gain) >= NEGLIGIBLE:
            return []
        return [
            "Fairness changes next to nothing on the training rows: the ordinary fit's worst loss "
            f"is within {NEGLIGIBLE:.0%} of the fair fit's."
        ]

    def columns(self) -> dict[str, Sequence[Any]]:
        """Each group's size, its loss under each fit and at its own best, and its dual weight."""
        weights = self.fair.group_weights
        return {
            "size": [*self.sizes.values()],
            "ordinary": [*self.ordinary.group_losses.values()],
            "ell_approximation": [*self.ell_approximation.group_losses.values()],
            "fair": [*self.fair.group_losses.values()],
            "own_best": [*self.own_best.values()],
            "weight": [None if weights is None else weights[label] for label in self.sizes],
        }

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each group."""
        return frame_by_group([*self.sizes], self.columns())

    def grid(self) -> Grid:
        """The table of the training rows, for print."""
        shown = {"ell_approximation": "pooled", "own_best": "own best"}
        columns = {shown.get(name, name): values for name, values in self.columns().items()}
        weights = columns.pop("weight")
        if not self._knows_own_bests:
            del columns["own best"]
        if self.fair.group_weights is not None:
            columns["dual weight"] = [f"{weight:z.3f}" for weight in weights]
        return Grid.by_group([*self.sizes], columns | rmse_column(self.rmse))

    def reading(self) -> list[str]:
        """The gain and price on the training rows, the key to the table, and the notes."""
        return [self._gain_and_price(), self._key(), *self.notes]

    def _gain_and_price(self) -> str:
        ordinary, fair = self.ordinary, self.fair
        return (
            f"On the training rows the worst group's loss goes from {figure(ordinary.worst)} to "
            f"{figure(fair.worst)}, a gain of {percent(self.gain)}. The overall loss goes from "
            f"{figure(ordinary.overall)} to {figure(fair.overall)}, a price of "
            f"{percent(self.price)}."
        )

    def _key(self) -> str:
        key = "Pooled is one ordinary fit in which all groups count equally (the ℓ-approximation)."
        if self.factor is not None and self.guarantee is not None:
            key += (
                f" Its value is {self.factor:.4g} times the fair one; its guarantee is "
                f"{self.guarantee:.4g} times the optimum."
            )
        if self._knows_own_bests:
            key += " Own best is what a group could reach by itself on these rows."
        if self.fair.group_weights is not None:
            key += " A dual weight is a group's share in setting the fair fit."
        return key

    def opening(self) -> list[Grid | str]:
        """The title, the head and the conclusions."""
        unasked = self.held_out is None and self.skipped is None
        return [
            describe.title(self.fair),
            self.head.line,
            *describe.settings_text(self.fair),
            *([NOT_CHECKED] if unasked else []),
            *map(Note, self.notes),
            *self.head.missing_values(),
            describe.group_loss_meaning(self.fair),
        ]

    def on_new_rows(self) -> list[Grid | str]:
        """The section on new rows, if they were checked."""
        if self.held_out is None:
            return []
        return [
            Heading("Does it hold on new data?"),
            *self.held_out.tables(),
            *([OWN_BESTS_ARE_OLD] if self.fair.objective in ("regret", "ratio") else []),
            *alarms.against_unpenalised(self.held_out.baselines, self._unpenalised_name),
        ]

    def on_training_rows(self) -> list[Grid | str]:
        """The section on the training rows."""
        columns = self.columns()
        return [
            Heading("Who gains and who pays on the training rows"),
            self.grid(),
            self._gain_and_price(),
            who_is_affected(self.sizes, columns["ordinary"], columns["fair"]),
            *alarms.against_unpenalised(self.baselines, self._unpenalised_name),
            *([PENALTY_UNCHECKED] if self._penalty_is_unchecked else []),
            self._key(),
            *(self.rates.parts("on the training rows") if self.rates else []),
        ]

    def parts(self) -> list[Grid | str]:
        """The tables and sentences that are printed, in order."""
        return [*self.opening(), *self.on_new_rows(), *self.on_training_rows()]
