"""What a classifier decides for each group, and how well its probabilities rank and calibrate.

A model's score is the log odds of class 1, which it predicts above a threshold. Everything but the
AUC follows from sums by group and class, so it takes one pass over any row source.

The intervals take the rows to be independent and the models to be fixed. A rate has Wilson's score
interval, on Kish's effective number of rows. The AUC has the same, on the number of rows that
gives DeLong's variance.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, ndtri

from fairopt.data.block import Block
from fairopt.data.frames import name_order
from fairopt.data.grouped import GroupedData
from fairopt.data.labels import label_of
from fairopt.data.runs import run_starts
from fairopt.data.types import EPS, Array, Key, Label, Matrix
from fairopt.errors import InputError
from fairopt.grid import Part, Printed, dicts_by_group, frame_by_group, none_for_nan, prose
from fairopt.model.losses.logistic import DEFAULT_THRESHOLD, above_threshold
from fairopt.regression.additive import AdditiveSolution
from fairopt.regression.checks.matching import check_additive

LEVEL = 0.95
#: The standard errors that a normal interval reaches to each side.
NORMAL_REACH = float(ndtri((1 + LEVEL) / 2))
#: A few rows seldom span their own distribution, so an interval from their spread is far too
#: narrow: from one row, a point. Fewer rows than this get none.
FEWEST_ROWS = 5
#: A rate is clearly worse if it rises by this much, and by more than chance explains.
CLEAR_RISE = 0.03
#: The scores that part the bins of a calibration curve: probabilities from 0.25% to 99.75%.
BIN_EDGES = np.linspace(-6, 6, 49)
#: The rates of mistakes, and the true classes that each is taken over.
MISTAKES = {"error_rate": [0, 1], "false_positive_rate": [0], "false_negative_rate": [1]}


class Rise(NamedTuple):
    """A group's rate of mistakes that is clearly higher under a `model` than under the first."""

    model: str
    label: Label
    rate: str
    before: float
    after: float


@dataclass(frozen=True, eq=False, repr=False)
class Rates(Printed):
    """Each group's decisions, AUC and calibration, under one or more models.

    Attributes
    ----------
    labels : tuple
        The groups. They are not split by class, even if the problem's groups are.
    classes : tuple
        The negative and the positive class.
    rates : dict
        For each model, a dict of arrays with a number for each group: "selection_rate", the
        share that is predicted positive; "error_rate", "false_positive_rate" and
        "false_negative_rate"; "auc"; and "calibration", the mean predicted probability less the
        share of positives. A rate of no rows is NaN, and so is the AUC of rows not in memory.
    intervals : dict
        The same, with the low and high ends of 95% intervals in arrays of shape (2, groups).
    threshold : float
        The probability above which the positive class is predicted.
    gaps : dict
        For each model, "demographic_parity" and "equalized_odds".
    rises : tuple
        The rates of mistakes that are clearly higher than under the first model, the largest first.
    curves : dict
        For each model, an array of shape (3, groups, bins). By bin of the predicted probability,
        it holds the weight of the rows, the sum of their probabilities, and that of the positives.
    """

    labels: tuple[Label, ...]
    classes: tuple[Label, ...]
    rates: dict[str, dict[str, Array]]
    intervals: dict[str, dict[str, Array]] = field(default_factory=dict)
    threshold: float = DEFAULT_THRESHOLD
    rises: tuple[Rise, ...] = ()
    curves: dict[str, Array] = field(default_factory=dict)

    @property
    def gaps(self) -> dict[str, dict[str, float]]:
        """For each model, how far apart the groups' decisions are, as fairlearn defines it.

        "demographic_parity" is the range of the selection rates. "equalized_odds" is the larger
        of the ranges of the false positive and of the false negative rates. A group that lacks a
        class is left out of that class's range.
        """
        return {
            model: {
                "demographic_parity": _range(rates["selection_rate"]),
                "equalized_odds": max(
                    _range(rates["false_positive_rate"]), _range(rates["false_negative_rate"])
                ),
            }
            for model, rates in self.rates.items()
        }

    @property
    def notes(self) -> list[str]:
        """A sentence on the `rises`, if there are any."""
        return prose("rates").notes(self)

    def columns(self) -> dict[str, Sequence[Any]]:
        """A column for each model and rate, such as "fair_auc", with "_low" and "_high" beside."""
        columns: dict[str, Sequence[Any]] = {}
        for model, rates in self.rates.items():
            for name, values in rates.items():
                low, high = self.intervals[model][name].tolist()
                key = f"{model}_{name}"
                columns |= {key: values.tolist(), f"{key}_low": low, f"{key}_high": high}
        return columns

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each group."""
        return frame_by_group(self.labels, self.columns())

    def to_dict(self) -> dict[str, Any]:
        """The same columns, each a dict by label with None for NaN, the threshold and the gaps."""
        document: dict[str, Any] = dicts_by_group(self.labels, self.columns())
        document["threshold"] = self.threshold
        for model, gaps in self.gaps.items():
            document |= {f"{model}_{name}_gap": none_for_nan(gap) for name, gap in gaps.items()}
        return document

    def parts(self, rows: str = "by group") -> list[Part]:
        """A caption, which names the `rows` that were measured, and the tables."""
        return prose("rates").parts(self, rows)


def _range(rates: Array) -> float:
    known = rates[~np.isnan(rates)]
    return float(np.ptp(known)) if len(known) else 0.0


class Scored(NamedTuple):
    """Rows under several models, with an entry for each group that a row is in.

    `squares` are the squared weights, such that a row with several entries in a group counts once.
    """

    groups: Array
    target: Array
    weights: Array
    squares: Array
    scores: Mapping[str, Array]


class _Tally(NamedTuple):
    """One model's weighted sums, of shape (groups, true class). Those of two blocks add up."""

    weight: Array
    squared_weight: Array
    mistakes: Array
    disagreements: Array  # with the first model's decisions, under squared weights
    errors: Array  # probability less target
    squared_errors: Array  # under squared weights
    bin_weights: Array  # these two have a last axis of bins
    bin_probabilities: Array


def without_classes(data: GroupedData) -> tuple[tuple[Label, ...], Array]:
    """The labels that the data had before any split by class, and each group's place among them."""
    labels: Sequence[Any] = data.labels
    if data.schema.split_classes is not None:
        labels = [label_of(label[:-1]) for label in labels]
    position = {label: i for i, label in enumerate(dict.fromkeys(labels))}
    return tuple(position), np.array([position[label] for label in labels])


def rates_of_rows(data: GroupedData, scored: Scored, threshold: float) -> Rates:
    """The rates of rows in memory, whose `groups` are positions in `data.labels`."""
    labels, places = without_classes(data)
    scored = scored._replace(groups=places[scored.groups])
    return _rates(data, _tallies(scored, len(labels), threshold), threshold, scored)


def measure_rates(data: GroupedData, solutions: Mapping[str, Any]) -> Rates:
    """The rates of logistic solutions on any row source, at the last one's threshold."""
    if data.schema.target_shape not in ((), (1,)):
        raise InputError("Error rates need data with one target column, of 0 and 1.")
    models = {name: _scorer(solution, data) for name, solution in solutions.items()}
    threshold = float([*solutions.values()][-1].threshold)
    score_block = partial(_score_block, data.moments.index, data.membership.T.tocsr(), models)
    if data.rows.why_not_local is None:
        return rates_of_rows(data, score_block(data.rows.local()[0]), threshold)
    labels, places = without_classes(data)
    tally_block = partial(_tally_block, score_block, places, len(labels), threshold)
    return _rates(data, data.rows.fold(tally_block, _add), threshold, None)


def _scorer(solution: Any, data: GroupedData) -> Callable[[Matrix], Array]:
    """The function from rows of the data's features to a solution's scores."""
    if isinstance(solution, AdditiveSolution):
        check_additive(solution, data)
        return solution.scores
    order = name_order(solution.feature_names, data.feature_names, "The solution's features")
    coef = np.ravel(solution.coef)[order]
    if len(coef) != data.n_features:
        raise InputError(f"The data must have {len(coef)} features; got {data.n_features}.")
    intercept = float(np.ravel(solution.intercept)[0])
    return lambda X: X @ coef + intercept


def _score_block(
    index: Mapping[Key, int],
    groups_of_cells: sparse.csr_array,
    models: Mapping[str, Callable[[Matrix], Array]],
    block: Block,
) -> Scored:
    rows, cells = block.sorted_rows(index)
    entries, groups = groups_of_cells[cells].nonzero()
    rows = rows[entries]
    target = block.Y[rows, 0]
    if not np.isin(target, (0, 1)).all():
        raise InputError("Error rates need a target of 0 and 1.")
    weights = block.weights_of(rows)
    with np.errstate(invalid="ignore"):  # rows of weight zero may hold anything
        scores = {name: scorer(block.X)[rows] for name, scorer in models.items()}
    return Scored(groups, target, weights, weights**2, scores)


def _tally_block(
    score_block: Any, places: Array, n_groups: int, threshold: float, block: Block
) -> dict[str, _Tally]:
    scored = score_block(block)
    return _tallies(scored._replace(groups=places[scored.groups]), n_groups, threshold)


def _add(parts: Sequence[Mapping[str, _Tally]]) -> dict[str, _Tally]:
    return {
        model: _Tally(*map(np.add.reduce, zip(*(part[model] for part in parts), strict=True)))
        for model in parts[0]
    }


def _tallies(scored: Scored, n_groups: int, threshold: float) -> dict[str, _Tally]:
    positive = scored.target == 1
    owners = 2 * scored.groups + positive
    weights, squares = scored.weights, scored.squares
    n_bins = len(BIN_EDGES) + 1

    def sums(terms: Array) -> Array:
        return np.bincount(owners, terms, 2 * n_groups).reshape(n_groups, 2)

    def sums_by_bin(terms: Array, bins: Array) -> Array:
        flat = np.bincount(owners * n_bins + bins, terms, 2 * n_groups * n_bins)
        return flat.reshape(n_groups, 2, n_bins)

    first = above_threshold(next(iter(scored.scores.values())), threshold)
    tallies = {}
    for model, scores in scored.scores.items():
        predicted = above_threshold(scores, threshold)
        probabilities = expit(scores)
        errors = probabilities - positive
        bins = np.searchsorted(BIN_EDGES, scores)
        tallies[model] = _Tally(
            weight=sums(weights),
            squared_weight=sums(squares),
            mistakes=sums(weights * (predicted != positive)),
            disagreements=sums(squares * (predicted != first)),
            errors=sums(weights * errors),
            squared_errors=sums(squares * errors**2),
            bin_weights=sums_by_bin(weights, bins),
            bin_probabilities=sums_by_bin(weights * probabilities, bins),
        )
    return tallies


@np.errstate(invalid="ignore", divide="ignore")  # a group may have one class only, or no rows
def _rates(
    data: GroupedData, tallies: Mapping[str, _Tally], threshold: float, scored: Scored | None
) -> Rates:
    """The rates of the groups that have any rows. Without the `scored` rows, the AUC is unknown."""
    labels, _ = without_classes(data)
    present = next(iter(tallies.values())).weight.sum(axis=1) > 0
    rates, intervals, curves = {}, {}, {}
    for model, tally in tallies.items():
        auc = np.full((3, len(labels)), np.nan) if scored is None else _auc(scored, model, tally)
        figures = {**_decisions(tally), "auc": auc, "calibration": _calibration(tally)}
        rates[model] = {name: each[0, present] for name, each in figures.items()}
        intervals[model] = {name: each[1:, present] for name, each in figures.items()}
        weights, probabilities = tally.bin_weights[present], tally.bin_probabilities[present]
        curves[model] = np.array([weights.sum(axis=1), probabilities.sum(axis=1), weights[:, 1]])
    shown = tuple(label for label, has_rows in zip(labels, present, strict=True) if has_rows)
    classes = tuple(data.classes or (0, 1))
    return Rates(shown, classes, rates, intervals, threshold, _rises(labels, tallies), curves)


def _decisions(tally: _Tally) -> dict[str, Array]:
    """The selection rate and the rates of mistakes, each with the ends of its interval."""

    def share(count: Array, classes: list[int]) -> Array:
        size = tally.weight[:, classes].sum(axis=1)
        return _with_wilson(count / size, size**2 / tally.squared_weight[:, classes].sum(axis=1))

    selected = tally.mistakes[:, 0] + (tally.weight[:, 1] - tally.mistakes[:, 1])
    return {"selection_rate": share(selected, [0, 1])} | {
        name: share(tally.mistakes[:, classes].sum(axis=1), classes)
        for name, classes in MISTAKES.items()
    }


def _with_wilson(share: Array, n_rows: Array) -> Array:
    """A share of so many rows, and the ends of Wilson's interval."""
    share = np.clip(share, 0, 1)
    prior = NORMAL_REACH**2 / n_rows
    centre = (share + prior / 2) / (1 + prior)
    reach = np.sqrt(prior * share * (1 - share) + prior**2 / 4) / (1 + prior)
    return np.array([share, np.clip(centre - reach, 0, share), np.clip(centre + reach, share, 1)])


def _calibration(tally: _Tally) -> Array:
    """The mean of probability less target, and the ends of its normal interval."""
    size, squares = tally.weight.sum(axis=1), tally.squared_weight.sum(axis=1)
    mean = tally.errors.sum(axis=1) / size
    variance = np.maximum(tally.squared_errors.sum(axis=1) - squares * mean**2, 0) / size**2
    reach = NORMAL_REACH * np.sqrt(variance)
    reach[size**2 / squares < FEWEST_ROWS] = np.nan
    return np.array([mean, mean - reach, mean + reach])


def _auc(scored: Scored, model: str, tally: _Tally) -> Array:
    """The chance that a positive outscores a negative, and its interval. A tie counts half."""
    order = np.lexsort((scored.scores[model], scored.groups))
    groups, scores = scored.groups[order], scored.scores[model][order]
    classes = (scored.target[order] == 1).astype(int)
    weights = scored.weights[order]
    ties = np.union1d(run_starts(groups), run_starts(scores))
    lengths = np.diff(ties, append=len(order))

    # For each row, the share of the other class in its group with which it is in the right order.
    in_order = np.zeros(len(order))
    for other in (0, 1):
        size = tally.weight[:, other]
        tied = np.add.reduceat(weights * (classes == other), ties)
        below = np.repeat(np.cumsum(tied) - tied / 2, lengths) - (np.cumsum(size) - size)[groups]
        share = below / size[groups]
        in_order = np.where(classes == other, in_order, 1 - share if other else share)

    n_groups = len(tally.weight)
    auc = np.bincount(groups, weights * classes * in_order, n_groups) / tally.weight[:, 1]
    deviations = (in_order - auc[groups]) / tally.weight[groups, classes]
    variance = np.bincount(groups, scored.squares[order] * deviations**2, n_groups)
    rarer_class = (tally.weight**2 / tally.squared_weight).min(axis=1)
    n_rows = auc * (1 - auc) / variance
    has_spread = (variance > EPS) & (n_rows > 0)  # not if the classes are apart, or all tied
    figures = _with_wilson(auc, np.where(has_spread, n_rows, rarer_class))
    figures[1:, ~(rarer_class >= FEWEST_ROWS)] = np.nan
    return figures


def _rises(labels: Sequence[Label], tallies: Mapping[str, _Tally]) -> tuple[Rise, ...]:
    """McNemar's test of each model against the first, allowing for the number of rates."""
    first, *_ = tallies.values()
    critical = -ndtri((1 - LEVEL) / (len(MISTAKES) * len(labels)))
    rises = []
    for model, tally in tallies.items():
        for rate, classes in MISTAKES.items():
            size = first.weight[:, classes].sum(axis=1)
            before = first.mistakes[:, classes].sum(axis=1) / size
            after = tally.mistakes[:, classes].sum(axis=1) / size
            error = np.sqrt(tally.disagreements[:, classes].sum(axis=1)) / size
            is_clear = after - before >= np.maximum(CLEAR_RISE, critical * error)
            rises += [
                Rise(model, labels[group], rate, float(before[group]), float(after[group]))
                for group in np.flatnonzero(is_clear).tolist()
            ]
    return tuple(sorted(rises, key=lambda rise: rise.before - rise.after))
