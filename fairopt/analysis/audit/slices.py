"""Groups that nobody named: rules on the table's own columns, where a model is off.

Half of the rows propose rules, and the other half test them, so the search cannot flatter the test.
A rule's *strength* is the squared z-score of its rows' residuals, less a charge for each condition.
A beam search finds the strongest rule. Its rows are then centred, and the search is repeated.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fairopt.analysis.additive.correction import best_shift
from fairopt.analysis.avoidable import Avoidable, avoided, clear_findings, plain_groups
from fairopt.data.arrays import to_dense
from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData, local_block
from fairopt.data.types import Array
from fairopt.encoding.feature_kinds import Feature, Number
from fairopt.grid import none_for_nan
from fairopt.model.losses import Loss
from fairopt.regression.additive import features_of
from fairopt.validation.folds import Folds

MOST_CONDITIONS = 3
MOST_SEARCHES = 6
#: A rule of this many charges is strong, and keeps a condition only if that is worth two charges.
STRONG = 5
#: The rules of each length that are extended.
BEAM_WIDTH = 4
#: A number is cut at this many places at most, and a condition names at most so many categories.
MOST_CUTS, MOST_NAMED = 200, 4
#: A negation is charged as this share of a category, so "is yes" comes before "is not no".
NEGATION = 0.1
#: Of a sparse matrix, only the fullest columns are searched.
MOST_SPARSE_COLUMNS = 200
#: A slice has at least this many rows in the searched half, and this share of them.
LEAST_ROWS, LEAST_SHARE = 25, 0.005
MOST_SEARCHED_ROWS = 30_000
#: A rule is the same finding again if this share of its rows is in earlier ones.
MOST_OVERLAP = 0.5
#: The search favours residuals that are large by chance. So a rule's shift is scaled by the share
#: of its squared z-score that is left after the charges, or by this if that is less.
LEAST_CREDIT = 0.6
#: Undoing `standardize` leaves errors below this share of a column's centre and scale.
UNSCALING_ERROR = 1e-12


@dataclass(frozen=True, eq=False)
class Slice:
    """Rows where a model is off.

    The bias and the avoidable loss are measured on the half of the rows that did not find the rule.

    Attributes
    ----------
    rule : str
        Up to three conditions, such as "age > 45 and hours > 42".
    mask : ndarray of bool
        Which of the data's rows meet the rule.
    size : float
        Their number, or total weight.
    bias : float or list
        Their mean of prediction less target, for each target if there are several.
    avoidable : Avoidable
        The `share` of their loss that one shift of their scores removes, from `low` to `high`.
    """

    rule: str
    mask: Array = field(repr=False)
    size: float
    bias: Any
    avoidable: Avoidable

    def to_dict(self) -> dict[str, Any]:
        """Everything but the mask."""
        share, *interval = map(none_for_nan, self.avoidable[:3])
        figures = {"avoidable": share, "avoidable_interval": interval}
        return {"rule": self.rule, "size": self.size, "bias": self.bias} | figures


def find_slices(
    data: GroupedData, loss: Loss, scores: Array, seed: int | None, folds: Folds | None = None
) -> list[Slice]:
    """The slices that pass their test, by the loss they could save. Scores are (rows, targets)."""
    block = local_block(data, "Finding slices")
    rng = np.random.default_rng(seed)
    rows = rng.permutation(block.used_rows)
    searched, tested = _halves(block, rows, folds)
    if len(searched) < 2 * LEAST_ROWS:
        return []
    found, savings = [], []
    for rule, mask, credit in _proposals(data, loss, scores, searched, rows):
        fitted, held_out = searched[mask[searched]], tested[mask[tested]]
        if not len(held_out):
            continue
        by_target = zip(block.Y[fitted].T, scores[fitted].T, strict=True)
        shift = np.array([best_shift(loss, *each, block.weights_of(fitted)) for each in by_target])
        before = scores[held_out]
        (avoidable,) = avoided(data, loss, [held_out], before, before + credit * shift, rng)
        errors = loss.link.mean(before) - block.Y[held_out]
        bias = np.average(errors, axis=0, weights=block.weights_of(held_out)).squeeze().tolist()
        size = float(block.weights_of(np.flatnonzero(mask)).sum())
        found.append(Slice(rule, mask, size, bias, avoidable))
        savings.append(size * avoidable.loss * avoidable.share)
    is_clear = clear_findings([each.avoidable for each in found])
    return [found[place] for place in np.argsort(savings)[::-1] if is_clear[place]]


def _halves(block: Block, shuffled: Array, folds: Folds | None) -> tuple[Array, Array]:
    """The rows to search and to test on. The user's folds may keep dependent rows together."""
    if not folds:
        middle = min(len(shuffled) // 2, MOST_SEARCHED_ROWS)
        return shuffled[:middle], shuffled[middle:]
    later = [*folds][len(folds) // 2 :]
    tested = np.unique(np.concatenate([fold.test(block) for fold in later]))
    is_barred = np.isin(shuffled, np.append(tested, later[0].withheld(block)))
    return shuffled[~is_barred][:MOST_SEARCHED_ROWS], tested


def _proposals(
    data: GroupedData, loss: Loss, scores: Array, searched: Array, used: Array
) -> Iterator[tuple[str, Array, float]]:
    """Rules in words, with mask and credit. Named groups and repeated findings are left out."""
    block = local_block(data, "Finding slices")
    columns = [column for column in _columns(data, block, used) if np.ptp(column.codes[used])]
    groups = plain_groups(data).values()
    is_used = np.bincount(used, minlength=len(scores)) > 0
    covered = np.zeros(len(scores), bool)
    for target, score in zip(block.Y[searched].T, scores[searched].T, strict=True):
        search = _Search(columns, searched, loss, target, score, block.weights_of(searched))
        for _ in range(MOST_SEARCHES):
            rule = search.strongest()
            search.centre(rule.conditions)
            mask = is_used.copy()
            for column, allowed, *_ in rule.conditions:
                mask &= allowed[columns[column].codes]
            size = mask.sum()
            is_named = any(len(rows) == size and mask[rows].all() for rows in groups)
            if rule.conditions and not is_named and covered[mask].mean() <= MOST_OVERLAP:
                covered |= mask
                texts = [each.text for each in sorted(rule.conditions, key=_place)]
                charges = sum(each.charge for each in rule.conditions)
                credit = max(rule.strength / (rule.strength + charges), LEAST_CREDIT)
                yield " and ".join(texts), mask, credit
            if rule.strength <= search.charge * max(len(rule.conditions), 1):
                break  # chance could have given this rule, and those after it would be weaker


class _Condition(NamedTuple):
    """The rows whose code in a column is one of those that a mask allows."""

    column: int
    allowed: Array
    text: str
    charge: float


class _Rule(NamedTuple):
    conditions: tuple[_Condition, ...]
    strength: float


def _place(condition: _Condition) -> tuple[int, bool]:
    """Conditions are written in the order of the columns, a lower limit before an upper one."""
    return condition.column, bool(condition.allowed[0])


@dataclass(frozen=True, eq=False)
class _Ordered:
    """A number, coded by how many cuts lie below it. The last code is for a missing value."""

    name: str
    codes: Array
    cuts: Sequence[str]

    def choices(self, sums: Array) -> tuple[Array, Array]:
        """The sums under each possible condition, from those by code, and its number of parts."""
        below = np.cumsum(sums[:, :-2], axis=1)
        present = sums[:, :-1].sum(axis=1, keepdims=True)
        choices = np.hstack([below, present - below, sums[:, -1:], present])
        return choices, np.ones(choices.shape[1])

    @property
    def n_codes(self) -> int:
        return len(self.cuts) + 2

    def condition(self, choice: int, sums: Array) -> tuple[Array, str]:
        """The codes that one of the `choices` allows, and its words."""
        codes = np.arange(self.n_codes)
        is_missing = codes == codes[-1]
        if choice == 2 * len(self.cuts):
            return is_missing, f"{self.name} is missing"
        if choice > 2 * len(self.cuts):
            return ~is_missing, f"{self.name} is not missing"
        is_above, cut = divmod(choice, len(self.cuts))
        if is_above:
            return (codes > cut) & ~is_missing, f"{self.name} > {self.cuts[cut]}"
        return codes <= cut, f"{self.name} <= {self.cuts[cut]}"


@dataclass(frozen=True, eq=False)
class _Unordered:
    """A category, coded by its level. The last code is for a row with no level."""

    name: str
    codes: Array
    levels: Sequence[str]

    @property
    def n_codes(self) -> int:
        return len(self.levels) + 1

    def _extremes(self, sums: Array) -> Array:
        """The levels with the lowest and with the highest z-scores, in two rows."""
        order = np.argsort(_z_scores(sums[:, :-1]), kind="stable")
        return np.array([order, order[::-1]])[:, :MOST_NAMED]

    def choices(self, sums: Array) -> tuple[Array, Array]:
        """As for a number. A condition takes the few most extreme levels, or all but those."""
        extremes = self._extremes(sums)
        among = np.cumsum(sums[:, extremes], axis=2).reshape(len(sums), -1)
        counts = np.tile(1 + np.arange(extremes.shape[1]), 2)
        n_named = np.append(counts, counts + NEGATION)
        return np.hstack([among, sums.sum(axis=1, keepdims=True) - among]), n_named

    def condition(self, choice: int, sums: Array) -> tuple[Array, str]:
        """The codes that one of the `choices` allows, and its words."""
        extremes = self._extremes(sums)
        is_negated, side, last = np.unravel_index(choice, (2, *extremes.shape))
        named = np.sort(extremes[side, : last + 1])
        allowed = np.isin(np.arange(self.n_codes), named, invert=bool(is_negated))
        levels = [self.levels[level] for level in named]
        if len(levels) == 1:
            return allowed, f"{self.name} {'is not' if is_negated else 'is'} {levels[0]}"
        return allowed, f"{self.name} {'not in' if is_negated else 'in'} ({', '.join(levels)})"


def _z_scores(sums: Array) -> Array:
    """From sums of residuals and of variances, in the first two rows."""
    return sums[0] / np.sqrt(np.where(sums[1] > 0, sums[1], np.inf))


class _Search:
    """The searched rows' codes and residuals."""

    def __init__(
        self,
        columns: Sequence[_Ordered | _Unordered],
        rows: Array,
        loss: Loss,
        target: Array,
        scores: Array,
        weights: Array,
    ) -> None:
        self.columns = columns
        self.codes = [column.codes[rows] for column in columns]
        self.weights = weights
        self.least_rows = max(LEAST_ROWS, LEAST_SHARE * len(rows))
        #: Half the largest squared z-score that chance gives to one of all the conditions.
        self.charge = math.log(2 * sum(column.n_codes for column in columns) + 2)
        self.curvatures = np.ones(len(rows))
        self.residuals = target - scores
        if loss.summand is not None:
            self.residuals = -loss.summand.pointwise(target, scores)[1]
            if not loss.of_residual and loss.is_smooth:
                self.curvatures = loss.summand.curvature(target, scores)

    def centre(self, conditions: Sequence[_Condition]) -> None:
        """Take out the residuals that a shift of a rule's scores would, to first order."""
        rows = self._rows(conditions)
        weights, curvatures = self.weights[rows], self.curvatures[rows]
        if weights @ curvatures > 0:
            self.residuals[rows] -= (
                curvatures * (weights @ self.residuals[rows]) / (weights @ curvatures)
            )

    def strongest(self) -> _Rule:
        """The strongest rule that the search finds. It may have no conditions."""
        # A row's own square keeps a noisy corner from winning, and the typical square a quiet one.
        squares = self.residuals**2
        typical = self.curvatures * squares.sum() / max(self.curvatures.sum(), np.finfo(float).tiny)
        terms = np.array([self.weights * self.residuals, self.weights**2 * (squares + typical) / 2])
        best = self._rule((), terms)
        beam = [best]
        for length in range(1, MOST_CONDITIONS + 1):
            longer = [each for rule in beam for each in self._extended(rule.conditions, terms)]
            longer += self._bands(terms) if length == 2 else []
            distinct = {frozenset(each.text for each in rule.conditions): rule for rule in longer}
            beam = sorted(distinct.values(), key=lambda rule: -rule.strength)[:BEAM_WIDTH]
            best = max([best, *beam], key=lambda rule: rule.strength)
        # An early condition was chosen without the later ones, so choose each again, or drop it.
        for _ in range(2 * len(best.conditions)):
            if not best.conditions:
                break
            others = best.conditions[1:]
            turned = best._replace(conditions=others + best.conditions[:1])
            best = max([turned, *self._extended(others, terms)], key=lambda rule: rule.strength)
            shorter = self._rule(others, terms)
            margin = self.charge if shorter.strength > STRONG * self.charge else 0
            if shorter.strength + margin > best.strength:
                best = shorter
        return best

    def _rule(self, conditions: tuple[_Condition, ...], terms: Array) -> _Rule:
        z_score = float(_z_scores(terms[:, self._rows(conditions)].sum(axis=1)))
        return _Rule(conditions, z_score**2 - sum(each.charge for each in conditions))

    def _rows(self, conditions: Sequence[_Condition]) -> Array:
        mask = np.ones(len(self.weights), bool)
        for column, allowed, *_ in conditions:
            mask &= allowed[self.codes[column]]
        return np.flatnonzero(mask)

    def _sums(self, place: int, rows: Array, residuals: Array, variances: Array) -> Array:
        """By a column's code, the sums of some rows' residuals and variances, and their number."""
        codes, n_codes = self.codes[place][rows].astype(np.intp), self.columns[place].n_codes
        return np.array(
            [np.bincount(codes, each, n_codes) for each in (residuals, variances, None)]
        )

    def _bands(self, terms: Array) -> list[_Rule]:
        """Each number's strongest range. Neither of its limits need show anything alone."""
        rules = []
        for place, column in enumerate(self.columns):
            if not isinstance(column, _Ordered) or len(column.cuts) < 2:
                continue
            sums = self._sums(place, self._rows(()), *terms)
            below = np.cumsum(sums[:, :-2], axis=1)
            between = below[:, None, :] - below[:, :, None]
            strengths = _z_scores(between) ** 2 * (between[2] >= self.least_rows)
            low, high = divmod(int(strengths.argmax()), len(column.cuts))
            limits = (column.condition(choice, sums) for choice in (len(column.cuts) + low, high))
            conditions = tuple(_Condition(place, *limit, self.charge) for limit in limits)
            rules.append(_Rule(conditions, strengths.max() - 2 * self.charge))
        return rules

    def _extended(self, conditions: Sequence[_Condition], terms: Array) -> list[_Rule]:
        """For each column, the strongest rule with one more condition, which is on that column."""
        rows = self._rows(conditions)
        residuals, variances = terms[:, rows]
        rules = []
        for place, column in enumerate(self.columns):
            sums = self._sums(place, rows, residuals, variances)
            choices, n_named = column.choices(sums)
            charges = self.charge + math.log(column.n_codes) * (n_named - 1)
            strengths = _z_scores(choices) ** 2 - charges - sum(each.charge for each in conditions)
            strengths[(choices[2] < self.least_rows) | (choices[2] == len(rows))] = -np.inf
            choice = int(strengths.argmax())
            if strengths[choice] > -np.inf:
                added = _Condition(place, *column.condition(choice, sums), charges[choice])
                rules.append(_Rule((*conditions, added), strengths[choice]))
        return rules


def _columns(data: GroupedData, block: Block, used: Array) -> Iterator[_Ordered | _Unordered]:
    """The table's columns behind the features, and then those behind the groups."""
    features = features_of(data)
    starts = np.cumsum([0, *(feature.width for feature in features)])
    X, places = block.X, np.arange(len(features))
    if sparse.issparse(X):
        X = sparse.csc_array(X)
        fullness = np.diff(X.indptr[starts])
        places = np.sort(np.argsort(-fullness, kind="stable")[:MOST_SPARSE_COLUMNS])
    for place in places:
        feature, encoded = features[place], X[:, starts[place] : starts[place + 1]]
        if isinstance(feature, Number):
            yield _coded_number(feature, to_dense(encoded).astype(float), used)
        else:
            yield _coded_category(feature, encoded)

    taken = {feature.column for feature in features}
    for position, name in enumerate(data.schema.label_names):
        levels = {key[position]: None for key in data.moments.keys}
        code_of = {level: code for code, level in enumerate(levels)}
        codes = np.full(len(block.Y), len(levels))
        for key, rows in block.cells.items():
            if key[position] in code_of:
                codes[rows] = code_of[key[position]]
        unnamed = "group" if len(data.schema.label_names) == 1 else f"label {position}"
        if name not in taken:
            yield _Unordered(name if isinstance(name, str) else unnamed, codes, [*map(str, levels)])


def _coded_category(feature: Feature, indicators: Any) -> _Unordered:
    codes = np.full(indicators.shape[0], feature.width)
    rows, levels = (indicators == 1).nonzero()
    codes[rows] = levels
    return _Unordered(feature.column, codes, feature.levels or ())


def _coded_number(feature: Number, encoded: Array, used: Array) -> _Ordered:
    values = encoded[:, 0] * feature.scale + feature.center
    if (feature.center, feature.scale) != (0, 1):
        values -= UNSCALING_ERROR * (abs(feature.center) + feature.scale)
    is_missing = encoded[:, -1] != 0 if feature.flagged else np.zeros(len(values), bool)
    ordered = np.sort(values[used[~is_missing[used]]])
    marks = np.unique(ordered)
    if len(marks) > MOST_CUTS:
        marks = np.unique(ordered[np.linspace(0, len(ordered) - 1, MOST_CUTS).astype(int)])
    cuts = [_roundest(low, high) for low, high in itertools.pairwise(marks.tolist())]
    codes = np.where(is_missing, len(cuts) + 1, np.searchsorted(cuts, values))
    if feature.timestamp:
        texts = [feature.text((cut - feature.center) / feature.scale) for cut in cuts]
    else:
        texts = [repr(cut + 0.0).removesuffix(".0") for cut in cuts]
    return _Ordered(feature.column, codes.astype(np.uint8), texts)


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits that is at least `low` and clearly below `high`."""
    limit = high - (high - low) / 100
    coarsest = -math.ceil(math.log10(high - low))
    rounded = (round((low + limit) / 2, coarsest + extra) for extra in range(3))
    return next((cut for cut in rounded if low <= cut < limit), low)
