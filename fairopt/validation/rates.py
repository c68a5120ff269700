"""Error rates and calibration by group, for a target of 0 and 1.

A model's score is the log odds of class 1, and it predicts that class where the score is positive.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from fairopt.data.block import Block
from fairopt.data.frames import name_order
from fairopt.data.grouped import GroupedData
from fairopt.data.labels import label_of
from fairopt.data.types import Array, Key, Label
from fairopt.errors import InputError
from fairopt.grid import Grid, Printed, dicts_by_group, frame_by_group, percent

#: Each rate's name in frames and JSON, and its heading in print.
HEADINGS = {
    "error_rate": "error rate",
    "false_positive_rate": "false positive rate",
    "false_negative_rate": "false negative rate",
    "calibration": "calibration",
}


@dataclass(frozen=True, eq=False, repr=False)
class Rates(Printed):
    """Each group's error rates and calibration, under one or more models.

    Attributes
    ----------
    labels : tuple
        The groups. They are not split by class, even if the problem's groups are.
    classes : tuple
        The negative and the positive class.
    rates : dict
        For each model, a dict of arrays with a number for each group: "error_rate",
        "false_positive_rate", "false_negative_rate" and "calibration", which is the mean
        predicted probability less the share of positives. A rate of no rows is NaN.
    """

    labels: tuple[Label, ...]
    classes: tuple[Label, ...]
    rates: dict[str, dict[str, Array]]

    def columns(self) -> dict[str, Sequence[Any]]:
        """A column for each model and rate, named such as "fair_error_rate"."""
        return {
            f"{model}_{name}": values.tolist()
            for model, rates in self.rates.items()
            for name, values in rates.items()
        }

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each group."""
        return frame_by_group(self.labels, self.columns())

    def to_dict(self) -> dict[str, Any]:
        """The same columns, each a dict by label, with None for NaN."""
        return dicts_by_group(self.labels, self.columns())

    def parts(self, rows: str = "by group") -> list[Grid | str]:
        """A caption, which names the `rows` that were measured, and the table."""
        columns = {}
        for name, heading in HEADINGS.items():
            by_group = np.transpose([rates[name] for rates in self.rates.values()]).tolist()
            columns[heading] = [" / ".join(map(percent, models)) for models in by_group]
        models = " / ".join(name.replace("_", " ") for name in self.rates)
        caption = (
            f"Rates {rows} ({models}), predicting the positive class, {self.classes[1]}, above "
            "a probability of one half. Calibration is the mean probability less the share of "
            "positives. The certificate is about log loss, not these rates."
        )
        return [caption, Grid.by_group(self.labels, columns)]


def tally(target: Array, score: Array, weights: Array, owners: Array, n_owners: int) -> Array:
    """Weighted sums by owner, from which the rates follow. Tallies of other rows can be added.

    The columns are negatives, positives, false positives, false negatives, and probabilities.
    """
    positive = target == 1
    predicted = score > 0
    terms = (~positive, positive, predicted & ~positive, ~predicted & positive, expit(score))
    return np.transpose([np.bincount(owners, weights * term, n_owners) for term in terms])


def rates_from(data: GroupedData, tallies: Mapping[str, Array]) -> Rates:
    """The rates of the groups that have any rows, from each model's tally by group of `data`."""
    labels: Sequence[Any] = data.labels
    if data.schema.split_classes is not None:
        labels = [label_of(label[:-1]) for label in labels]
    position = {label: i for i, label in enumerate(dict.fromkeys(labels))}
    owners = [position[label] for label in labels]
    rates = {}
    for model, by_group in tallies.items():
        sums = np.zeros((len(position), by_group.shape[1]))
        np.add.at(sums, owners, by_group)
        present = sums[:, 0] + sums[:, 1] > 0
        rates[model] = _rates_of(*sums[present].T)
    shown = tuple(label for label in position if present[position[label]])
    return Rates(shown, tuple(data.classes or (0, 1)), rates)


def _rates_of(
    negatives: Array,
    positives: Array,
    false_positives: Array,
    false_negatives: Array,
    probabilities: Array,
) -> dict[str, Array]:
    size = negatives + positives
    with np.errstate(invalid="ignore"):  # a group may have one class only
        return {
            "error_rate": (false_positives + false_negatives) / size,
            "false_positive_rate": false_positives / negatives,
            "false_negative_rate": false_negatives / positives,
            "calibration": (probabilities - positives) / size,
        }


def measure_rates(data: GroupedData, solutions: Mapping[str, Any]) -> Rates:
    """The rates of logistic solutions on the data, in one pass over any row source."""
    if data.schema.target_shape not in ((), (1,)):
        raise InputError("Error rates need data with one target column, of 0 and 1.")
    models = []
    for solution in solutions.values():
        order = name_order(solution.feature_names, data.feature_names, "The solution's features")
        coef = np.ravel(solution.coef)[order]
        if len(coef) != data.n_features:
            raise InputError(f"The data must have {len(coef)} features; got {data.n_features}.")
        models.append((coef, float(np.ravel(solution.intercept)[0])))
    by_cell = data.rows.fold(partial(_tally_block, data.moments.index, models), _add)
    by_group = [data.membership @ tallies for tallies in by_cell]
    return rates_from(data, dict(zip(solutions, by_group, strict=True)))


def _tally_block(
    index: Mapping[Key, int], models: Sequence[tuple[Array, float]], block: Block
) -> Array:
    """Each model's tally by cell."""
    rows, cells = block.sorted_rows(index)
    target = block.Y[rows, 0]
    if not np.isin(target, (0, 1)).all():
        raise InputError("Error rates need a target of 0 and 1.")
    weights = block.weights_of(rows)
    with np.errstate(invalid="ignore"):  # rows of weight zero may hold anything
        scores = [(block.X @ coef + intercept)[rows] for coef, intercept in models]
    return np.array([tally(target, score, weights, cells, len(index)) for score in scores])


def _add(tallies: Sequence[Array]) -> Array:
    return np.sum(tallies, axis=0)
