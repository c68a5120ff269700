"""The problems of a file whose `solve` stands for `tune` or `fit`."""

from __future__ import annotations

from typing import Any

from fairopt.analysis.additive.fitting import default_loss, fit
from fairopt.analysis.tune import tune
from fairopt.data.grouped import GroupedData
from fairopt.errors import InputError, listing, quietly
from fairopt.lowrank.problem import FairLowRank
from fairopt.model.losses.logistic import DEFAULT_THRESHOLD
from fairopt.regression.problem import FairRegression


class SolvedByTuning:
    """Makes a problem's `solve` stand for `tune`. Its `replace` gives an ordinary problem."""

    is_tuned = True
    ordinary_class: Any
    _arguments: dict[str, Any]
    settings: Any

    def replace(self, **changes: Any) -> Any:
        """The same problem without tuning, and with some arguments changed."""
        with quietly():  # this problem has given any warnings already
            ordinary = self.ordinary_class(**self._arguments)
        ordinary.settings = self.settings
        return ordinary.replace(**changes) if changes else ordinary

    def solve(self, solver: str | None = None, *positional: Any, **options: Any) -> Any:
        """Tune, and solve the chosen problem. The arguments are those of `Problem.solve`."""
        options |= dict(zip(("tol", "time_limit", "seed"), positional, strict=False))
        if solver is not None:
            options["solver"] = solver
        if solver == "pooled":  # the ordinary fit has no blend to choose
            return self.replace().solve(**options)
        return tune(self.replace(), **{"seed": self.settings.get("seed", 0)} | options)


class TunedRegression(SolvedByTuning, FairRegression):
    """A regression whose blend is chosen when it is solved."""

    ordinary_class = FairRegression


class TunedLowRank(SolvedByTuning, FairLowRank):
    """A low-rank problem whose blend is chosen when it is solved."""

    ordinary_class = FairLowRank


class AdditiveRegression(SolvedByTuning, FairRegression):
    """The linear problem on some data, whose `solve` gives the additive model of `fit`.

    The arguments are those of `fit`, which has the defaults of the ones in `choices`.
    """

    ordinary_class = FairRegression
    #: `fit` chooses its own.
    solvers = ()

    def __init__(
        self,
        data: GroupedData,
        loss: str | None = None,
        objective: str = "mean",
        threshold: float = DEFAULT_THRESHOLD,
        **choices: Any,
    ) -> None:
        loss = default_loss(data) if loss is None else loss
        with quietly():  # the ridges of `fit` answer the warning about small groups
            super().__init__(data, loss, objective, threshold=threshold)
        self._choices = choices

    def solve(self, solver: str | None = None, *positional: Any, **options: Any) -> Any:
        """Fit. Only the `seed` can be changed, and there are no steps to report to `progress`."""
        if solver == "pooled":
            return super().solve(solver, *positional, **options)
        options |= dict(zip(("tol", "time_limit", "seed"), positional, strict=False))
        options.pop("progress", None)
        if solver not in (None, "auto"):
            options["solver"] = solver
        if others := sorted(options.keys() - {"seed"}):
            raise InputError(
                f"An additive model chooses its own solver and limits. Leave out {listing(others)}."
            )
        choices = self._choices | options
        return fit(self.data, self.loss, self.objective, threshold=self.threshold, **choices)

    def _definition(self) -> dict[str, Any]:
        return super()._definition() | self._choices


TUNED: dict[str, Any] = {each.kind: each for each in (TunedRegression, TunedLowRank)}
