"""The figures of a comparison, on new rows and training rows. `report.comparison` has the words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fairopt.analysis.avoidable import Avoidable
from fairopt.analysis.compare.baselines import Baselines
from fairopt.analysis.head import Head
from fairopt.data.types import Array, Label
from fairopt.grid import Grid, Part, Printed, dicts_by_group, frame_by_group, none_for_nan, prose
from fairopt.optim.problem import Problem
from fairopt.optim.solution import Solution
from fairopt.regression.additive import AdditiveSolution
from fairopt.regression.solution import LogisticSolution
from fairopt.validation.bootstrap import Change, estimate, fraction_of
from fairopt.validation.predictions import Predictions, rmse_of
from fairopt.validation.rates import Rates

FITS = ("ordinary", "ell_approximation", "fair")
#: The models before and after each stage.
STAGES = {"curves": ("ordinary", "untilted"), "weights": ("untilted", "fair")}
#: A smaller change prints as 0.0%, and may be no more than the solvers' tolerance.
NO_CHANGE = 5e-4


class Stage(NamedTuple):
    """One step from the ordinary linear model to an additive one, on new rows."""

    worst: Change
    overall: Change


@dataclass(frozen=True, eq=False, repr=False)
class HeldOut(Printed):
    """The part of a `Comparison` that is measured on new rows.

    Attributes
    ----------
    source : str
        Where the new rows came from, such as "5-fold cross-validation".
    sizes : dict
        The number, or total weight, of each group's tested rows, by label.
    losses : array of shape (3, groups)
        The losses of the ordinary, the pooled and the fair fit, on the objective's scale.
    intervals : array of shape (2, 3, groups)
        The low and high ends of their 95% bootstrap intervals. NaN for fewer than five rows.
    worst, overall : Change
        The worst group's loss and the mean loss of all rows, `before` under the ordinary fit and
        `after` under the fair one.
    unchecked : tuple
        The groups that have no tested row, and so are in none of the figures.
    baselines : Baselines
        The fair fit against a constant and against the unpenalised fit.
    rmse : dict or None
        For the squared loss, each fit's root mean squared error by group.
    rates : Rates or None
        For the logistic loss, each group's error rates and calibration.
    users_folds : bool
        Whether the folds came from a splitter or a list of pairs.
    stages : dict
        For an additive model, the `worst` and `overall` changes that its "curves" bring (with its
        pairs and penalties, and all rows counting alike), and then the groups' "weights".
    gain_by_stage : dict
        The part of `gain` that each of those brings.
    """

    source: str
    sizes: dict[Label, float]
    losses: Array
    intervals: Array
    worst: Change
    overall: Change
    unchecked: tuple[Label, ...] = ()
    baselines: Baselines = field(default_factory=Baselines)
    rmse: dict[str, Array] | None = None
    rates: Rates | None = None
    users_folds: bool = False
    stages: dict[str, Stage] = field(default_factory=dict)

    @property
    def gain(self) -> float:
        """How much lower the worst loss is than the ordinary fit's, as a fraction of that."""
        return self.worst.gain

    @property
    def gain_by_stage(self) -> dict[str, float]:
        """Each stage's fall in the worst loss, as a fraction of the ordinary fit's."""
        falls = {name: each.worst.before - each.worst.after for name, each in self.stages.items()}
        return {name: float(fraction_of(self.worst.before, fall)) for name, fall in falls.items()}

    @property
    def gain_interval(self) -> tuple[float, float]:
        """The gain's 95% interval. NaN if a worst group has fewer than five tested rows."""
        return self.worst.low, self.worst.high

    @property
    def verdict(self) -> str:
        """What the rows show of the gain: "holds", "worse", "same" or "unconfirmed"."""
        low, high = self.gain_interval
        if self.gain >= NO_CHANGE and low > 0:
            return "holds"
        if (self.gain <= -NO_CHANGE and high < 0) or self.worst.rises_from_zero:
            return "worse"
        return "same" if low > -NO_CHANGE and high < NO_CHANGE else "unconfirmed"

    def reading(self) -> str:
        """The verdict in words, with its figures."""
        return prose("comparison").verdict_in_words(self)

    def columns(self) -> dict[str, Sequence[Any]]:
        """Each group's size, and each fit's loss with the ends of its interval."""
        columns: dict[str, Sequence[Any]] = {"size": [*self.sizes.values()]}
        for i, fit in enumerate(FITS):
            low, high = self.intervals[:, i].tolist()
            columns |= {fit: self.losses[i].tolist(), f"{fit}_low": low, f"{fit}_high": high}
        return columns

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each tested group."""
        return frame_by_group([*self.sizes], self.columns())

    def to_dict(self) -> dict[str, Any]:
        """The columns by label, the gain and its interval, and any unchecked groups and rates."""
        document: dict[str, Any] = dicts_by_group([*self.sizes], self.columns())
        document["gain"] = self.gain
        document["gain_interval"] = [*map(none_for_nan, self.gain_interval)]
        if self.stages:
            document["gain_by_stage"] = self.gain_by_stage
        if self.unchecked:
            document["unchecked"] = [*self.unchecked]
        if self.rates is not None:
            document["rates"] = self.rates.to_dict()
        return document

    def grid(self) -> Grid:
        """The table for print."""
        return prose("comparison").held_out_grid(self)

    def tables(self) -> list[Part]:
        """The evidence behind the verdict."""
        return prose("comparison").held_out_tables(self)

    def parts(self) -> list[Part]:
        """The tables and sentences that are printed, in order."""
        return prose("comparison").held_out_parts(self)


def measure_held_out(
    problem: Problem[Any], fair: Solution, predictions: Predictions, source: str, seed: int | None
) -> HeldOut:
    """Measure predictions for new rows, on the scale that the problem's own rows set."""
    estimates = estimate(problem, predictions, np.random.default_rng(seed))
    shown = ("ordinary", "fair")
    stages = {
        name: Stage(estimates.worst_change(*models), estimates.overall_change(*models))
        for name, models in STAGES.items()
        if "untilted" in predictions.by_model
    }
    return HeldOut(
        source,
        estimates.sizes,
        losses=np.array([estimates.losses(fit) for fit in FITS]),
        intervals=np.stack([estimates.intervals(fit) for fit in FITS], axis=1),
        worst=estimates.worst_change(*shown),
        overall=estimates.overall_change(*shown),
        unchecked=tuple(label for label in problem.data.labels if label not in estimates.sizes),
        stages=stages,
        baselines=Baselines.on_new_rows(estimates),
        rmse=rmse_of(problem, {fit: estimates.mean_losses(fit) for fit in shown}),
        rates=predictions.rates(shown, fair.threshold)
        if isinstance(fair, LogisticSolution)
        else None,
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
        The fair fit. Beside a model from `fit`, the other two are linear and have no penalty.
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
    is_one_model : bool
        Whether tuning chose the ordinary fit. The report then shows that one model.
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
    underserved : list
        The groups whose loss a linear correction of their own clearly lowers, on rows that it was
        not fitted to. They are looked for in a regression whose rows are in memory, unless it is
        very wide. `audit` looks further.
    avoidable : dict
        For each of those, the `share` of its loss that is so removed, from `low` to `high`.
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
    avoidable: dict[Label, Avoidable] = field(default_factory=dict)

    @property
    def underserved(self) -> list[Label]:
        """The groups that the fair fit clearly serves worse than it could, the worst first."""
        return [*self.avoidable]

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
    def is_additive(self) -> bool:
        """Whether the fair fit is a model from `fit`."""
        return isinstance(self.fair, AdditiveSolution)

    @property
    def is_one_model(self) -> bool:
        """Whether tuning chose no tilt, which makes the fair fit the ordinary one."""
        return not self.is_additive and self.fair.info.get("tuning", {}).get("blend") == 0

    @property
    def notes(self) -> list[str]:
        """What a reader should know before acting on the tables, the weightiest first."""
        return prose("comparison").notes(self)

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
        return prose("comparison").training_grid(self)

    def reading(self) -> list[str]:
        """The gain and price on the training rows, the key to the table, and the notes."""
        return prose("comparison").reading(self)

    def parts(self) -> list[Part]:
        """The tables and sentences that are printed, in order."""
        return prose("comparison").parts(self)

    def opening(self) -> list[Part]:
        """The title, the head and the conclusions."""
        return prose("comparison").opening(self)

    def on_new_rows(self) -> list[Part]:
        """The section on new rows, if they were checked."""
        return prose("comparison").on_new_rows(self)

    def on_training_rows(self) -> list[Part]:
        """The section on the training rows."""
        return prose("comparison").on_training_rows(self)

    def page(self, frontier: Any = None) -> list[Part]:
        """The same with plots, the model and its certificate, for the HTML file."""
        return prose("comparison").page(self, frontier)
