"""The problems that a file states with `blend = "auto"`."""

from __future__ import annotations

from typing import Any

from fairopt.analysis.tune import tune
from fairopt.errors import quietly
from fairopt.lowrank.problem import FairLowRank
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


TUNED: dict[str, Any] = {each.kind: each for each in (TunedRegression, TunedLowRank)}
