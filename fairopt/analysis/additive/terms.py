"""The terms that an additive model starts with, made without the target, and their prior.

Every number has a straight line, and all lines share one ridge. A curve adds waves in a mixture of
the number's rank and its value. Their prior variance falls as the cube of their frequency, which is
a penalty on roughness. Each curve and each category has a ridge of its own. The pairs share one.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.interpolate import PchipInterpolator

from fairopt.analysis.additive.ridges import (
    Prior,
)
from fairopt.analysis.additive.sample import Sample
from fairopt.arguments import check_size
from fairopt.data.arrays import to_dense
from fairopt.data.grouped import GroupedData
from fairopt.data.types import EPS, Array
from fairopt.encoding.feature_kinds import Number
from fairopt.model.basis import Basis, Curve, Levels, Term
from fairopt.regression.additive import features_of

FIRST_WAVES = 6
#: The power of the waves' frequency at which their variance falls.
SMOOTHNESS = 3
#: The rank's share in a number's position. The rest is its value, which spreads out a long tail.
RANK_SHARE = 0.8
#: The ranks are interpolated between so many quantiles.
QUANTILES = 8
KNOTS_PER_QUANTILE = 6
#: The marginal likelihood leaves curves too wiggly, since it treats its own choice as known.
CAUTION = 2.0
#: A factor of a pair is cut off so many standard deviations from its mean. A product of two
#: extremes would otherwise predict far beyond anything in the training rows.
FACTOR_LIMIT = 1.5
#: Once so many levels have a coefficient each, a longer category has one for all of its levels.
MAX_LEVELS = 400
#: A category of up to so many levels is never long.
FEW_LEVELS = 50
#: The most numbers that get a curve, and the most columns without the curves.
MAX_CURVES = 40
MAX_WIDTH = 2500


def first_basis(data: GroupedData, sample: Sample, curves: bool) -> Basis:
    """A term for each of the table's columns, made without the target."""
    features = features_of(data)
    n_levels = np.array([len(feature.levels or ()) for feature in features], int)
    rising = np.argsort(n_levels, kind="stable")
    is_long = (np.cumsum(n_levels[rising]) > MAX_LEVELS) & (n_levels[rising] > FEW_LEVELS)
    too_long = rising[is_long].tolist()
    width = data.n_features - (n_levels[too_long] - 1).sum()
    advice = "For so many, use tune(FairRegression(data, ridge=...))."
    check_size("columns for an additive model", width, MAX_WIDTH, advice)

    X = sample.X.tocsc() if sample.block.schema.sparse else sample.X
    terms: list[Term] = []
    column = 0
    for index, feature in enumerate(features):
        if isinstance(feature, Number):
            x = to_dense(X[:, column : column + 1])[:, 0]
            ends = sample.low[column], sample.high[column]
            terms.append(_curve(feature, x, sample.targets.weights, ends, curves))
        else:
            loadings = np.zeros(feature.width) if index in too_long else None
            terms.append(Levels(feature.column, feature.width, loadings))
        column += feature.width
    return Basis(tuple(terms))


def prior_of(basis: Basis, known: Mapping[int, float] | None = None) -> Prior:
    """The prior on a basis. `known` has the variance of the first column of some terms."""
    numbers: dict[object, int] = {}
    columns = [
        (numbers.setdefault(block, len(numbers)), shape, caution, False)
        for block, shape, caution in _priors_by_column(basis)
    ]
    for index, variance in (known or {}).items():
        columns[basis.slices[index].start] = (len(numbers), variance, 1.0, True)
    table = np.array(columns, float).reshape(-1, 4).T
    return Prior(table[0].astype(int), table[1], table[2], table[3] > 0)


def _priors_by_column(basis: Basis) -> Iterator[tuple[object, float, float]]:
    """Each column's block, shape and caution. A block's effect has a variance near its factor."""
    for index, term in enumerate(basis.terms):
        if isinstance(term, Curve):
            degrees = np.arange(1.0, term.n_waves + 1)
            shares = degrees**-SMOOTHNESS / (degrees**-SMOOTHNESS).sum()
            shapes = 2 * shares  # a wave's mean square is about one half
            yield "lines", 1.0, 1.0
            yield from (((index, "waves"), each, CAUTION) for each in shapes)
            yield from [((index, "steps"), 1.0, 1.0)] * len(term.steps)
            yield from [("lines", 4.0, 1.0)] * (term.span - 1)  # as a column of two values
        elif term.span <= 2:
            yield from [("lines", 2.0, 1.0)] * term.width
        else:
            yield from [(index, 1.0, 1.0)] * term.width
    variance = sum((a.limit * b.limit / FACTOR_LIMIT**2) ** 2 for a, b in basis.pairs)
    for _ in basis.pairs:
        yield "pairs", 1 / variance, CAUTION


def _curve(
    feature: Number, x: Array, weights: Array, ends: tuple[float, float], curves: bool
) -> Curve:
    """A number's term, from a sample of its values and the ends of its range."""
    low, high = ends
    values, codes = np.unique(np.append(x, ends), return_inverse=True)
    shares = np.bincount(codes[:-2], weights, len(values)) / weights.sum()
    center, scale = (low + high) / 2, (high - low) / 2 or 1.0
    knots, positions = values, np.arange(len(values), dtype=float)
    if len(values) > 2:
        knots, positions = _positions(values, shares)
        center = shares @ values
        scale = scale * np.sqrt(shares @ ((values - center) / scale) ** 2) or scale
    imputed = None
    if feature.flagged and feature.median is not None:
        imputed = (feature.median - feature.center) / feature.scale
    return Curve(
        name=feature.column,
        center=float(center),
        scale=float(scale),
        knots=knots,
        positions=positions,
        n_waves=min(FIRST_WAVES, len(values) - 1) if curves and len(values) > 2 else 0,
        steps=np.zeros(0),
        flat=curves,
        imputed=imputed,
    )


def _positions(values: Array, shares: Array) -> tuple[Array, Array]:
    """Knots, and their positions from -1 to 1: a mixture of value and smoothed rank."""
    ends = np.cumsum(shares)
    # Rounding must not decide which value is a quantile.
    even = np.arange(1, QUANTILES) / QUANTILES + np.sqrt(EPS)
    # The rank jumps on both sides of a common value, such as a zero.
    common = np.flatnonzero(shares > even[0])
    marked = [0, len(values) - 1, *np.searchsorted(ends, even), *common - 1, *common + 1]
    anchors = np.unique(np.clip(marked, 0, len(values) - 1))
    ranks = (ends - shares / 2)[anchors]
    ranks = (ranks - ranks[0]) / ((ranks[-1] - ranks[0]) or 1)

    between = np.arange(KNOTS_PER_QUANTILE * (len(anchors) - 1) + 1) / KNOTS_PER_QUANTILE
    knots = np.unique(np.interp(between, np.arange(len(anchors)), values[anchors]))
    knots = values if len(values) <= len(knots) else knots
    smooth = PchipInterpolator(values[anchors], ranks)(knots)
    scaled = (knots - knots[0]) / (knots[-1] - knots[0])
    return knots, 2 * (RANK_SHARE * smooth + (1 - RANK_SHARE) * scaled) - 1
