"""Two models that a fair regression should not lose to: a constant, and the unpenalised fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fairopt.data.grouped import GroupedData
from fairopt.data.types import Array, Label
from fairopt.errors import quietly
from fairopt.model.losses import constant_score
from fairopt.optim.problem import Problem, pooled_fit
from fairopt.optim.solution import Solution
from fairopt.regression.problem import FairRegression
from fairopt.regression.solution import Linear
from fairopt.validation.bootstrap import Change, Estimates, Scale
from fairopt.validation.predictions import Model

#: Beyond this width an unpenalised fit costs far more than the penalised one that it checks.
MAX_UNPENALISED_FEATURES = 2000
#: Sparse rows make the penalised fit far cheaper, but not the factorisation.
MAX_UNPENALISED_SPARSE_FEATURES = 500


class PenaltyEffect(NamedTuple):
    """One loss, from the unpenalised ordinary fit to each of the two penalised fits.

    `on_new_rows` is what the unpenalised fit's loss is, or is expected to be, on new rows.
    """

    ordinary: Change
    fair: Change
    on_new_rows: float


@dataclass(frozen=True)
class Baselines:
    """The fair fit against the baselines that apply to it, on one set of rows.

    Attributes
    ----------
    constant : the mean loss over all rows, from a constant to the fair fit.
    worst, overall : the penalty's effect on the worst group's loss, and on that of all rows.
    """

    constant: Change | None = None
    worst: PenaltyEffect | None = None
    overall: PenaltyEffect | None = None

    @classmethod
    def on_new_rows(cls, estimates: Estimates) -> Baselines:
        """From held-out losses of the models that `fit_baselines` names."""
        if "constant" not in estimates.means:
            return cls()
        effects = []
        if "unpenalised" in estimates.means:
            for change in (estimates.worst_change, estimates.overall_change):
                ordinary, fair = change("unpenalised", "ordinary"), change("unpenalised", "fair")
                effects.append(PenaltyEffect(ordinary, fair, fair.before))
        return cls(estimates.overall_change("constant", "fair"), *effects)

    @classmethod
    def on_training_rows(cls, problem: Problem[Any], models: dict[str, Any]) -> Baselines:
        """From the ordinary and the fair fit, and the models that `fit_baselines` names."""
        if not isinstance(problem, FairRegression):
            return cls()
        fair = mean_by_group(problem, models["fair"].group_losses)
        slopes, intercept, _ = models["constant"]
        constant = mean_by_group(problem, problem.evaluate(slopes, intercept))
        against_constant = Change(_overall(problem, constant), _overall(problem, fair))
        if "unpenalised" not in models:
            return cls(against_constant)

        ordinary = mean_by_group(problem, models["ordinary"].group_losses)
        unpenalised = mean_by_group(problem, models["unpenalised"].group_losses)
        expected = _expected_on_new_rows(problem, unpenalised)
        effects = []
        for measure in (_worst, _overall):
            before = measure(problem, unpenalised)
            to_ordinary = Change(before, measure(problem, ordinary))
            to_fair = Change(before, measure(problem, fair))
            effects.append(PenaltyEffect(to_ordinary, to_fair, measure(problem, expected)))
        return cls(against_constant, *effects)


def fit_baselines(problem: Problem[Any], unpenalised: bool) -> dict[str, Model]:
    """For a regression, the "constant" and, if asked for, the "unpenalised" ordinary fit."""
    if not isinstance(problem, FairRegression):
        return {}
    models: dict[str, Model] = {"constant": _constant_model(problem)}
    if unpenalised:
        with quietly():  # a warning about this fit says nothing of the user's
            free = problem.replace(ridge=0.0, lasso=0.0, cap=None)
            models["unpenalised"] = pooled_fit(free, weighted=False)
    return models


def is_penalised(problem: Problem[Any]) -> bool:
    """Whether the problem has a ridge or a lasso."""
    return isinstance(problem, FairRegression) and not problem.penalty.is_zero


def is_too_wide_for_no_penalty(data: GroupedData) -> bool:
    """Whether a fit without a penalty, which factorises the columns, would be slow."""
    widest = MAX_UNPENALISED_SPARSE_FEATURES if data.schema.sparse else MAX_UNPENALISED_FEATURES
    return data.n_features > widest


def needs_its_penalty(problem: Problem[Any]) -> bool:
    """Whether the problem has a penalty, and is too wide for fits without it."""
    return is_penalised(problem) and is_too_wide_for_no_penalty(problem.data)


def can_drop_penalty(problem: Problem[Any]) -> bool:
    """Whether there is a penalty, and the rows determine a fit without it."""
    determined = problem.data.n_rows > problem.data.n_features + 1
    return is_penalised(problem) and determined and not needs_its_penalty(problem)


def separates_classes(problem: Problem[Any], fit: Solution) -> bool:
    """Whether a logistic fit gets every row right: one wrong row has a loss of at least log 2."""
    mean = _overall(problem, mean_by_group(problem, fit.group_losses))
    return problem.loss.is_binary and mean * problem.data.n_rows < np.log(2)


def mean_by_group(problem: Problem[Any], group_losses: dict[Label, float]) -> Array:
    """Each group's mean loss, from its loss on the objective's scale."""
    return Scale.of(problem, tuple(group_losses)).means(np.array([*group_losses.values()]))


def _constant_model(problem: FairRegression) -> Linear:
    """A constant with a low overall loss. Whichever is taken, losing to it is cause for alarm."""
    data = problem.data
    slopes = np.zeros((data.n_features, *(data.schema.target_shape or ())))
    return Linear(slopes, constant_score(problem.loss, data), problem.loss.link)


def _worst(problem: Problem[Any], means: Array) -> float:
    """The worst group's loss on the objective's scale, from the groups' mean losses."""
    return float(Scale.of(problem, problem.data.labels).losses(means).max())


def _overall(problem: Problem[Any], means: Array) -> float:
    """The mean loss over all rows, from the groups' mean losses.

    Every row is in the same number of groups, so this holds for overlapping groups too.
    """
    largest, power = means.max(), problem.loss.power
    if power == np.inf or largest == 0:
        return float(largest)
    sizes = [*problem.data.sizes.values()]
    return float(largest * np.average((means / largest) ** power, weights=sizes) ** (1 / power))


def _expected_on_new_rows(problem: Problem[Any], means: Array) -> Array:
    """An unpenalised fit's mean losses, raised by what it is expected to lose on new rows.

    With p parameters and n rows, least squares does (n + p) / (n - p) times worse on new rows
    than on its own (Akaike's final prediction error), and a log loss grows by about p / (n - p).
    Without this allowance, a penalty that cures overfitting would seem to do harm.
    """
    n_rows, n_parameters = problem.data.n_rows, problem.data.n_features + 1
    optimism = n_parameters / (n_rows - n_parameters)
    return means + optimism if problem.loss.is_binary else means * (1 + 2 * optimism)
