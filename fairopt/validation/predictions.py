"""Several models on the same rows: their predictions, and each group's mean loss.

`predict_groups` is the one way in which a model meets held-out rows. `Predictions` keeps its
results row by row, for intervals and rates. `Scores` keeps only means, so it suits any row source.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fairopt.columns.solution import ColumnSolution
from fairopt.data.arrays import to_dense
from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData, cells_of, local_block
from fairopt.data.sources import Partitions
from fairopt.data.types import Array, Key, Label, Matrix
from fairopt.lowrank.solution import CentredSolution, LowRankSolution
from fairopt.model.links import IDENTITY
from fairopt.model.losses import Loss, mean_losses
from fairopt.optim.problem import Problem
from fairopt.optim.solution import Solution
from fairopt.regression.additive import AdditiveSolution
from fairopt.regression.solution import Linear, shifted_intercept
from fairopt.validation.folds import Fold, Folds
from fairopt.validation.rates import Rates, Scored, rates_of_rows

#: Numbers of X that are copied at a time.
CHUNK = 2**20
#: Predictions that are measured at a time.
CACHED = 2**13

Model = Solution | Linear
#: Fits the models to be checked, given the problem on one fold's training rows.
Fitter = Callable[[Problem[Any], Fold], Mapping[str, Model]]
#: For some groups, by position in the data: the label, and the keys of the cells.
Members = Mapping[int, tuple[Label, Sequence[Key]]]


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
    by_model : each model's predictions. Under a link they are scores.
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

    def rates(self, models: Sequence[str], threshold: float) -> Rates:
        """The decisions and calibration of some of the models, which must be classifiers."""
        weights = self.weights
        scores = {name: self.by_model[name] for name in models}
        scored = Scored(self.groups, self.target, weights, weights * self.row_weights, scores)
        return rates_of_rows(self.data, scored, threshold)


@dataclass(frozen=True, eq=False)
class Scores:
    """Mean losses, of shape (models, groups), and the weight of the rows behind each group's.

    A group without rows has weight 0 and losses of 0.
    """

    means: Array
    sizes: Array


def predict_all(data: GroupedData, models: Mapping[str, Model]) -> Predictions:
    """Every row's predictions. The models' features must be in the order of the data's."""
    return _joined(_predictions(data, local_block(data, "Held-out evidence"), models))


def cross_predict(problem: Problem[Any], folds: Folds, fit: Fitter) -> Predictions:
    """Each fold's test rows, as predicted by models that were fitted on its training rows."""
    data = problem.data
    parts: list[Predictions] = []
    for fold in folds:
        with folds.fitting(fold):
            models = fit(problem.replace(data=fold.training_data(data)), fold)
        (tested,) = fold.test_rows(data).local()
        parts += _predictions(data, tested, models)
    return _joined(parts)


def score(
    problem: Problem[Any], models: Sequence[Model], rows: Partitions[Block], wanted: Array
) -> Scores:
    """Measure models on some of a problem's rows, in one pass, for the groups in a mask."""
    members = members_of(problem.data, wanted)
    score_block = partial(_score_block, problem.loss, members, len(wanted), models)
    return rows.fold(score_block, partial(pool, problem.loss.power))


def pool(power: float, parts: Sequence[Scores]) -> Scores:
    """The scores of the rows of several parts together, for a loss with this `Loss.power`."""
    means = np.array([part.means for part in parts])
    sizes = np.array([part.sizes for part in parts])
    return Scores(power_mean(means, sizes[:, None, :], power), sizes.sum(axis=0))


def power_mean(values: Array, weights: Array, power: float) -> Array:
    """The weighted power mean along the first axis, and 0 where there is no weight."""
    largest = values.max(axis=0)
    if power == math.inf:
        return largest
    totals = weights.sum(axis=0)
    shares = weights / np.where(totals > 0, totals, 1)
    fractions = values / np.where(largest > 0, largest, 1)  # whose powers cannot overflow
    return largest * (shares * fractions**power).sum(axis=0) ** (1 / power)


def rmse_of(problem: Problem[Any], means: Mapping[str, Array]) -> dict[str, Array] | None:
    """Each model's RMSE by group, from its mean losses, if the problem is least squares.

    With several targets, the mean runs over them too.
    """
    if problem.kind != "regression" or not problem.loss.is_quadratic:
        return None
    n_targets = math.prod(problem.data.schema.target_shape or ())
    return {model: np.sqrt(each / n_targets) for model, each in means.items()}


def members_of(data: GroupedData, wanted: Array | None = None) -> Members:
    """The cells of each group, or of those in a mask, in a form that a worker can be sent."""
    groups = np.arange(data.n_groups) if wanted is None else np.flatnonzero(wanted)
    keys = data.moments.keys
    return {
        group: (data.labels[group], [keys[cell] for cell in cells_of(data, group)])
        for group in groups.tolist()
    }


def predict_groups(
    block: Block, members: Members, models: Sequence[Model]
) -> Iterator[tuple[int, Array, Array, Array]]:
    """For each group with rows in a block: its position, rows, target, and predictions by model."""
    is_centred = isinstance(models[0], CentredSolution)  # which makes sparse rows dense
    step = 1 + CHUNK // (block.width if is_centred else block.row_size)
    for group, (label, keys) in members.items():
        cells = [block.cells[key] for key in keys if len(block.cells.get(key, ()))]
        if not cells:
            continue
        rows = np.sort(np.concatenate(cells))
        chunks = [
            _predict_rows(block, rows[start : start + step], label, models)
            for start in range(0, len(rows), step)
        ]
        targets, predictions = zip(*chunks, strict=True)
        yield group, rows, np.concatenate(targets), np.hstack(predictions)


def _predictions(data: GroupedData, block: Block, models: Mapping[str, Model]) -> list[Predictions]:
    """The predictions for each group's rows in a block."""
    parts = []
    for group, rows, target, each in predict_groups(block, members_of(data), [*models.values()]):
        by_model = dict(zip(models, each, strict=True))
        parts.append(Predictions(data, np.full(len(rows), group), rows, target, by_model))
    return parts


def _score_block(
    loss: Loss, members: Members, n_groups: int, models: Sequence[Model], block: Block
) -> Scores:
    means = np.zeros((len(models), n_groups))
    sizes = np.zeros(n_groups)
    for group, rows, target, predictions in predict_groups(block, members, models):
        weights = block.weights_of(rows)
        sizes[group] = weights.sum()
        step = 1 + CACHED // len(rows)
        for first in range(0, len(models), step):  # each model's rows are a run
            some = predictions[first : first + step]
            targets, repeated = np.tile(target, len(some)), np.tile(weights, len(some))
            starts = len(rows) * np.arange(len(some))
            losses = mean_losses(loss, targets, some.ravel(), repeated, starts)
            means[first : first + step, group] = losses
    return Scores(means, sizes)


def _predict_rows(
    block: Block, rows: Array, label: Label, models: Sequence[Any]
) -> tuple[Array, Array]:
    """The target, and each model's predictions, for some rows of one group."""
    zeros = np.zeros(len(rows))
    if isinstance(models[0], CentredSolution):
        X = to_dense(block.X[rows])
        return zeros, np.array([_rebuilding_error(model, X, label) for model in models])

    is_additive = [isinstance(model, AdditiveSolution) for model in models]
    if any(is_additive):  # their coefficients are not those of X
        X = block.X[rows]
        scores = [
            model.scores(X) if additive else _predict_rows(block, rows, label, [model])[1][0]
            for model, additive in zip(models, is_additive, strict=True)
        ]
        return block.Y[rows, 0].astype(float), np.array(scores)

    # Measured from one of the rows, large offsets in X and y cancel before anything is rounded.
    origin = block.dense(rows[:1])[0]
    X, Y = block.take(rows, origin)
    target = block.Y[rows].astype(float)
    if any(getattr(model, "link", IDENTITY) is not IDENTITY for model in models):
        # A score is then not in the target's units, and a large target would round it away.
        origin[X.shape[1] :] = 0
        return target[:, 0], _shifted_scores(models, X, origin)[:, :, 0]
    errors = _shifted_scores(models, X, origin) - Y
    if Y.shape[1] > 1:
        return zeros, np.linalg.norm(errors, axis=2)
    return target[:, 0], target[:, 0] + errors[:, :, 0]


def _shifted_scores(models: Sequence[Any], X: Matrix, origin: Array) -> Array:
    """Scores by model, row and target, once `origin` is subtracted from features and targets."""
    n_features = X.shape[1]
    shape = n_features, len(origin) - n_features
    coef = np.hstack([model.coef.reshape(shape) for model in models])
    intercept = np.hstack([model.intercept for model in models])
    origin = np.append(origin[:n_features], np.tile(origin[n_features:], len(models)))
    scores = X @ coef + shifted_intercept(origin, coef, intercept)
    return scores.reshape(len(scores), len(models), -1).swapaxes(0, 1)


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
