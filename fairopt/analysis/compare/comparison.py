"""The result of `compare`: its figures. `report.comparison` has the words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fairopt.analysis.compare.baselines import Baselines
from fairopt.analysis.compare.held_out import HeldOut
from fairopt.analysis.head import Head
from fairopt.data.types import Array, Label
from fairopt.grid import Grid, Part, Printed, frame_by_group, prose
from fairopt.optim.solution import Solution
from fairopt.validation.bootstrap import Change
from fairopt.validation.rates import Rates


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
    def is_one_model(self) -> bool:
        """Whether tuning chose no tilt, which makes the fair fit the ordinary one."""
        return bool(self.fair.info.get("tuning", {}).get("blend") == 0)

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

    def page(self, frontier: Any = None) -> list[Part]:
        """The same with plots, the model and its certificate, for the HTML file."""
        return prose("comparison").page(self, frontier)
