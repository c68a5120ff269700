"""Fits by the problem's own solvers, for any loss, penalty and constraint."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from fairopt.analysis.tune.path import LEAST_GAIN
from fairopt.data.grouped import GroupedData, group_sizes
from fairopt.data.types import Array
from fairopt.errors import InputError
from fairopt.model.specification import DEFAULT_TOL
from fairopt.optim.problem import Problem
from fairopt.optim.solution import Solution
from fairopt.regression.problem import FairRegression, with_mixture
from fairopt.regression.solution import RegressionSolution, Start
from fairopt.validation.folds import Fold
from fairopt.validation.predictions import Scores, score

P = TypeVar("P", bound=Problem[Any])

#: The time limit of a solve that starts late. It returns its first candidate.
NO_TIME = 1e-9
#: Sampling noise costs a fit about features / rows of its loss. A solver's gap may add this share.
SHARE_OF_NOISE = 0.01


class OutOfTime(Exception):
    """The time for trying candidates is used up."""


class UnusableFold(Exception):
    """A fold's training rows cannot be fitted, as when they hold only one class."""


class Deadline:
    """A moment some seconds from now, or never."""

    def __init__(self, seconds: float | None) -> None:
        self._end = None if seconds is None else time.perf_counter() + seconds

    def remaining(self) -> float | None:
        """The seconds left, as a solver's `time_limit`."""
        return None if self._end is None else max(self._end - time.perf_counter(), NO_TIME)

    def check(self) -> None:
        """Raise `OutOfTime` if the moment has passed."""
        if self.remaining() == NO_TIME:
            raise OutOfTime


def trial_tolerance(data: GroupedData) -> float:
    """The relative accuracy that is enough for a fit which is only tried."""
    noise = data.n_features / data.n_rows
    return float(np.clip(SHARE_OF_NOISE * noise, DEFAULT_TOL, LEAST_GAIN))


def weighted(problem: FairRegression, weights: Array, start: Start | None = None) -> FairRegression:
    """The problem of minimising ``weights @ group losses + penalty``, for weights that sum to 1."""
    return with_mixture(problem, np.append(weights, 0.0), start)


def training_set(data: GroupedData, fold: Fold) -> tuple[GroupedData, Array]:
    """A fold's training rows, and the weight that each of the data's groups has among them."""
    training = fold.training_data(data)
    sizes = training.sizes
    return training, np.array([sizes.get(label, 0.0) for label in data.labels])


def fold_problem(problem: P, training: GroupedData, **changes: Any) -> P:
    """The problem on a fold's training rows."""
    try:
        return problem.replace(data=training, **changes)
    except InputError as error:
        raise UnusableFold(str(error)) from error


class SolverFits:
    """`WeightedFits` whose models are solutions."""

    def __init__(self, problem: FairRegression, deadline: Deadline, fold: Fold | None) -> None:
        data = problem.data
        if fold is None:
            training, self.sizes = data, group_sizes(data)
        else:
            training, self.sizes = training_set(data, fold)
        position = {label: group for group, label in enumerate(data.labels)}
        self._present = [position[label] for label in training.labels]
        # The weights carry the objective's scale, so no fold solves for own bests again.
        self._training = fold_problem(problem, training, objective="mean")
        self._training.settings = {}  # they are meant for the final solve
        self._tol = trial_tolerance(data)
        self._problem = problem
        self._deadline = deadline
        self._fold = fold
        self._latest: RegressionSolution | None = None

    def fit(self, weights: Array) -> tuple[Solution, Array]:
        """Solve the weighted problem. Return the solution and its mean losses."""
        self._deadline.check()
        problem, weights = self._training, weights[self._present]
        total = weights.sum()
        if not problem.penalty.is_zero and not np.isclose(total, 1):
            problem = problem.replace(ridge=problem.ridge / total, lasso=problem.lasso / total)
        problem = weighted(problem, weights / total, start=self._latest)
        solution = self._latest = problem.solve("auto", self._tol, self._deadline.remaining())
        means = np.zeros(len(self.sizes))
        means[self._present] = [*solution.group_losses.values()]
        return solution, means

    def score(self, models: Sequence[Solution]) -> Scores:
        """Measure solutions on the test rows."""
        data = self._problem.data
        rows = data.rows if self._fold is None else self._fold.test_rows(data)
        return score(self._problem, models, rows, self.sizes > 0)


def score_blends(
    problem: Problem[Any],
    blends: Array,
    options: Mapping[str, Any],
    deadline: Deadline,
    fold: Fold,
) -> Scores:
    """Solve with each plain `blend` on a fold's training rows, and measure on its test rows."""
    training, sizes = training_set(problem.data, fold)
    models = []
    for blend in blends.tolist():
        deadline.check()
        limited = {**options, "time_limit": deadline.remaining(), "progress": None}
        models.append(fold_problem(problem, training, blend=blend).solve(**limited))
    return score(problem, models, fold.test_rows(problem.data), sizes > 0)
