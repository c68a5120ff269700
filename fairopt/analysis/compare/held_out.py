"""The groups' losses on rows that the models did not see, and what they say of the gain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fairopt.analysis.compare.baselines import Baselines
from fairopt.data.types import Array, Label
from fairopt.grid import Grid, Part, Printed, dicts_by_group, frame_by_group, none_for_nan, prose
from fairopt.optim.problem import Problem
from fairopt.validation.bootstrap import Change, estimate
from fairopt.validation.predictions import Predictions, rmse_of
from fairopt.validation.rates import Rates

FITS = ("ordinary", "ell_approximation", "fair")
#: A smaller change prints as 0.0%, and may be no more than the solvers' tolerance.
NO_CHANGE = 5e-4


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

    @property
    def gain(self) -> float:
        """How much lower the worst loss is than the ordinary fit's, as a fraction of that."""
        return self.worst.gain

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
        if self.unchecked:
            document["unchecked"] = [*self.unchecked]
        if self.rates is not None:
            document["rates"] = self.rates.to_dict()
        return document

    def grid(self) -> Grid:
        """The table for print."""
        return prose("comparison").held_out_grid(self)

    def parts(self) -> list[Part]:
        """The tables and sentences that are printed, in order."""
        return prose("comparison").held_out_parts(self)


def measure_held_out(
    problem: Problem[Any], predictions: Predictions, source: str, seed: int | None
) -> HeldOut:
    """Measure predictions for new rows, on the scale that the problem's own rows set."""
    estimates = estimate(problem, predictions, np.random.default_rng(seed))
    shown = ("ordinary", "fair")
    threshold = getattr(problem, "threshold", 0.5)
    return HeldOut(
        source,
        estimates.sizes,
        losses=np.array([estimates.losses(fit) for fit in FITS]),
        intervals=np.stack([estimates.intervals(fit) for fit in FITS], axis=1),
        worst=estimates.worst_change(*shown),
        overall=estimates.overall_change(*shown),
        unchecked=tuple(label for label in problem.data.labels if label not in estimates.sizes),
        baselines=Baselines.on_new_rows(estimates),
        rmse=rmse_of(problem, {fit: estimates.mean_losses(fit) for fit in shown}),
        rates=predictions.rates(shown, threshold) if problem.loss.is_binary else None,
    )
