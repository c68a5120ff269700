"""The two families of candidates that tuning chooses from."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

import numpy as np

from fairopt.analysis.tune.path import (
    BLENDS,
    Groups,
    WeightedFits,
    ordinary_weights,
    scale_and_offset,
    walk,
)
from fairopt.analysis.tune.quadratics import Quadratics, has_quadratic_models
from fairopt.analysis.tune.refits import Deadline, OutOfTime, SolverFits, score_blends, weighted
from fairopt.analysis.tune.smoothed import Smoothed, SmoothedFits
from fairopt.data.grouped import group_sizes
from fairopt.data.types import Array
from fairopt.optim.problem import Problem
from fairopt.regression.problem import FairRegression
from fairopt.regression.solution import Start
from fairopt.validation.folds import Fold
from fairopt.validation.predictions import Scores

#: The values of the problem's own `blend` to try. Most of the change comes at the low end.
PLAIN_BLENDS = np.array([0, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1])


class Candidates(Protocol):
    """Problems that lead from the ordinary fit, at the first blend, towards the min-max fit."""

    blends: Array
    groups: Groups

    def score(self, fold: Fold) -> Scores:
        """Fit every candidate to a fold's training rows, and measure it on the test rows."""

    def final(self, position: int) -> tuple[Problem[Any], dict[str, Any]]:
        """One candidate's problem on all rows, and the entries of the record that name it."""


def candidates_for(
    problem: Problem[Any], checked: Array, options: Mapping[str, Any], deadline: Deadline
) -> Candidates:
    """Weighted fits where the loss is a sum over the rows of a regression, else plain blends."""
    if isinstance(problem, FairRegression) and problem.loss.summand is not None:
        alike = weighted(problem, ordinary_weights(*sizes_and_scale(problem)))
        ordinary = alike.solve("auto", time_limit=deadline.remaining())
        return Mixtures(problem, ordinary, Groups.of(problem, ordinary, checked), deadline)
    return PlainBlends(problem, checked, options, deadline)


class Mixtures:
    """The weighted fits along the path of `path.walk`.

    If the ridge `is_learnt`, it is a prior. A group's credibility then rests on the effective
    degrees of freedom, and a group whose rows are noisier than the others needs more of them.
    """

    blends = BLENDS

    def __init__(
        self,
        problem: FairRegression,
        ordinary: Start,
        groups: Groups,
        deadline: Deadline,
        is_learnt: bool = False,
    ) -> None:
        self._problem = problem
        self.groups = groups
        sizes = group_sizes(problem.data)
        #: For each tilt, the groups' weights on all rows.
        self.weights = [ordinary_weights(sizes, groups.scale)]
        # A coefficient that a lasso or a bound holds at zero fits no noise.
        in_use = np.atleast_2d(ordinary.coef.T).any(axis=0)
        self._n_coefficients: Array | float = int(in_use.sum()) + problem.intercept
        self._fits: Callable[[Fold | None], WeightedFits]
        if has_quadratic_models(problem):
            quadratics = Quadratics(problem, ordinary)
            self._fits = quadratics.fits
            if is_learnt:
                freedom = quadratics.freedom(self.weights[0] * groups.scale)
                self._n_coefficients = freedom * quadratics.dispersions()
            else:
                self._n_coefficients = min(self._n_coefficients, quadratics.rank())
        elif smoothed := Smoothed.where_it_applies(problem, ordinary):
            self._fits = partial(SmoothedFits, smoothed, deadline)
        else:
            self._fits = partial(SolverFits, problem, deadline)
        with suppress(OutOfTime):  # then no fold is scored either, and the first weights are used
            steps = walk(self._fits(None), self.groups, self._n_coefficients)
            self.weights = [weights for weights, _ in steps]

    def score(self, fold: Fold) -> Scores:
        """Walk the path on a fold's training rows, and measure it on the test rows."""
        fits = self._fits(fold)
        return fits.score([model for _, model in walk(fits, self.groups, self._n_coefficients)])

    def final(self, position: int) -> tuple[Problem[Any], dict[str, Any]]:
        """The problem with the weights that the path on all rows has at the chosen tilt."""
        weights = self.weights[position]
        description = (
            f"Tuning chose a tilt of {self.blends[position]:g}: the fit minimises a weighted sum "
            "of the groups' losses, with extra weight on the groups likely to be worst."
        )
        if not position:
            description = "Tuning chose no tilt: the ordinary fit, in which all rows count alike."
        record = {"problem": "mixture", "description": description, "weights": weights.tolist()}
        return weighted(self._problem, weights), record


class PlainBlends:
    """The problem itself, with several values of its `blend`."""

    def __init__(
        self, problem: Problem[Any], checked: Array, options: Mapping[str, Any], deadline: Deadline
    ) -> None:
        self._problem = problem
        self.blends = PLAIN_BLENDS
        if problem.objective in ("ratio", "relative"):
            # The worst loss is then a pure number, but the overall loss is in the data's units.
            sizes, scale = sizes_and_scale(problem)
            unit = sizes.sum() / (sizes / scale).sum()
            self.blends = PLAIN_BLENDS / (PLAIN_BLENDS + (1 - PLAIN_BLENDS) * unit)
        ordinary = problem.replace(blend=0.0).solve("auto", time_limit=deadline.remaining())
        self.groups = Groups.of(problem, ordinary, checked)
        self._options = options
        self._deadline = deadline

    def score(self, fold: Fold) -> Scores:
        """Solve with each blend on a fold's training rows, and measure on the test rows."""
        return score_blends(self._problem, self.blends, self._options, self._deadline, fold)

    def final(self, position: int) -> tuple[Problem[Any], dict[str, Any]]:
        """The problem with the chosen blend."""
        blend = float(self.blends[position])
        description = (
            f"Tuning chose blend {blend:g}: the fit minimises {blend:g} times the worst group's "
            f"loss plus {1 - blend:g} times the overall loss."
        )
        record = {"problem": "blend", "description": description, "weights": None}
        return self._problem.replace(blend=blend), record


def sizes_and_scale(problem: Problem[Any]) -> tuple[Array, Array]:
    """Each group's weight, and the factor from its mean loss to the objective's scale."""
    return group_sizes(problem.data), scale_and_offset(problem)[0]
