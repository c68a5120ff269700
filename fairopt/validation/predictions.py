"""Several models' predictions for the same rows, in the form that a loss measures."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fairopt.columns.solution import ColumnSolution
from fairopt.data.arrays import to_dense
from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData, local_block, rows_of
from fairopt.data.types import Array, Label
from fairopt.errors import InputError, quietly
from fairopt.lowrank.solution import CentredSolution, LowRankSolution
from fairopt.optim.problem import Problem
from fairopt.optim.solution import Solution
from fairopt.regression.solution import shifted_intercept
from fairopt.validation.folds import Fold, Folds, training_data
from fairopt.validation.rates import Rates, rates_from, tally

#: Numbers of X that are copied at a time.
CHUNK = 2**20


class Constant(NamedTuple):
    """The linear model that ignores its features."""

    coef: Array
    intercept: Array


Model = Solution | Constant
#: Fits the models to be checked, given the problem on one fold's training rows.
Fitter = Callable[[Problem[Any], Fold], Mapping[str, Model]]


@dataclass(frozen=True, eq=False)
class Predictions:
    """Arrays with one entry for each time that a row was predicted as a member of a group.

    So a row has several entries if groups overlap, or if several folds test it. Where a row's
    error is a vector (several targets, or a rebuilt row), the target is zero and the prediction
    is the error's length, which gives the same squared loss.

    Attributes
    ----------
    data : the data that the rows belong to.
    groups : each entry's position in `data.labels`.
    rows : each entry's row.
    target : the value to be predicted.
    by_model : each model's predictions. For the logistic loss they are scores.
    """

    data: GroupedData
    groups: Array
    rows: Array
    target: Array
    by_model: dict[str, Array]

    @property
    def row_weights(self) -> Array:
        """The sample weight of each entry's row."""
        return local_block(self.data, "Held-out evidence").weights_of(self.rows)

    @property
    def repeats(self) -> Array:
        """For each entry, the number of entries of its row in its group."""
        per_test = self.data.membership.nnz // self.data.membership.shape[1]  # groups of a row
        return np.bincount(self.rows)[self.rows] / per_test

    @property
    def weights(self) -> Array:
        """Weights under which a row that was tested several times still counts once."""
        return self.row_weights / self.repeats

    def sum_by_group(self, values: Array) -> Array:
        """The sum of one number an entry, for each group of the data."""
        return np.bincount(self.groups, values, self.data.n_groups)

    def rates(self, models: Sequence[str]) -> Rates:
        """The error rates and calibration of some of the models, which must be classifiers."""
        by_group = self.weights, self.groups, self.data.n_groups
        tallies = {name: tally(self.target, self.by_model[name], *by_group) for name in models}
        return rates_from(self.data, tallies)


def predict_all(data: GroupedData, models: Mapping[str, Model]) -> Predictions:
    """Every row's predictions. The models' features must be in the order of the data's."""
    block = local_block(data, "Held-out evidence")
    members = [rows_of(data, block, group) for group in range(data.n_groups)]
    return _joined(list(_predict_groups(data, block, members, models)))


def cross_predict(problem: Problem[Any], folds: Folds, fit: Fitter) -> Predictions:
    """Each fold's test rows, as predicted by models that were fitted on its training rows."""
    data = problem.data
    block = local_block(data, "Held-out evidence")
    members = [rows_of(data, block, group) for group in range(data.n_groups)]
    parts: list[Predictions] = []
    for number, fold in enumerate(folds, 1):
        try:
            with quietly():  # the whole data gave these warnings already
                models = fit(problem.replace(data=training_data(data, fold)), fold)
        except InputError as error:
            raise InputError(f"In fold {number} of {len(folds)}: {error}") from error
        tested = np.zeros(fold.n_rows, bool)
        tested[fold.test] = True
        parts += _predict_groups(data, block, [rows[tested[rows]] for rows in members], models)
    return _joined(parts)


def _predict_groups(
    data: GroupedData, block: Block, members: Sequence[Array], models: Mapping[str, Model]
) -> Iterator[Predictions]:
    """Predictions for some rows of each group, a chunk at a time."""
    step = 1 + CHUNK // block.row_size
    if any(isinstance(model, CentredSolution) for model in models.values()):
        step = 1 + CHUNK // block.width  # centring makes sparse rows dense
    for group, group_rows in enumerate(members):
        for start in range(0, len(group_rows), step):
            rows = group_rows[start : start + step]
            target, by_model = predict_rows(block, rows, data.labels[group], models)
            yield Predictions(data, np.full(len(rows), group), rows, target, by_model)


def predict_rows(
    block: Block, rows: Array, label: Label, models: Mapping[str, Any]
) -> tuple[Array, dict[str, Array]]:
    """The target, and each model's predictions, for some rows of one group."""
    zeros = np.zeros(len(rows))
    if any(isinstance(model, CentredSolution) for model in models.values()):
        X = to_dense(block.X[rows])
        return zeros, {name: _rebuilding_error(model, X, label) for name, model in models.items()}

    # Measured from one of the rows, large offsets in X and y cancel before anything is rounded.
    origin = block.dense(rows[:1])[0]
    X, Y = block.take(rows, origin)
    errors = {}
    for name, model in models.items():
        coef = model.coef.reshape(len(model.coef), -1)
        errors[name] = X @ coef + shifted_intercept(origin, coef, model.intercept) - Y
    if Y.shape[1] > 1:
        return zeros, {name: np.linalg.norm(error, axis=1) for name, error in errors.items()}
    target = block.Y[rows, 0].astype(float)
    return target, {name: target + error[:, 0] for name, error in errors.items()}


def _rebuilding_error(model: CentredSolution, X: Array, label: Label) -> Array:
    """Each row's distance from the row as the model rebuilds it."""
    centred = X - (model.mean if model.group_means is None else model.group_means[label])
    if isinstance(model, LowRankSolution):
        rebuilt = centred @ model.components.T @ model.components
    else:
        assert isinstance(model, ColumnSolution)
        rebuilt = centred[:, model.columns] @ model.coefficients[label]
    return np.linalg.norm(centred - rebuilt, axis=1)


def _joined(parts: Sequence[Predictions]) -> Predictions:
    return Predictions(
        parts[0].data,
        np.concatenate([part.groups for part in parts]),
        np.concatenate([part.rows for part in parts]),
        np.concatenate([part.target for part in parts]),
        {
            name: np.concatenate([part.by_model[name] for part in parts])
            for name in parts[0].by_model
        },
    )
