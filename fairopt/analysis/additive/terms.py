"""Choosing the terms of an additive model, and the prior on each.

Every number has a straight line, and all lines share one ridge. A curve adds waves in a mixture of
the number's rank and its value. Their prior variance falls as the cube of their frequency, which is
a penalty on roughness. Each curve and each category has a ridge of its own. After a first fit come
more waves or steps, where the residuals call for them, and products of the largest effects, which
share one ridge. A part that its ridge has all but removed is dropped.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from fairopt.analysis.additive.ridges import (
    FIRST_RIDGE_ROWS,
    Prior,
    RidgeFit,
    dispersions,
    effective_rows,
    fit_ridges,
    slope_variances,
)
from fairopt.analysis.additive.sample import Sample
from fairopt.analysis.additive.sharpening import Bins, sharpen
from fairopt.analysis.tune.quadratics import parabolas
from fairopt.data.arrays import to_dense
from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData
from fairopt.data.sizes import check_size
from fairopt.data.types import EPS, Array
from fairopt.encoding.feature_kinds import Number
from fairopt.errors import listing, warn
from fairopt.model.basis import Basis, Curve, Factor, Levels, Term
from fairopt.model.links import LOG
from fairopt.model.losses import Loss
from fairopt.regression.additive import features_of

#: The waves of a curve: at first, and if its residuals call for more.
FIRST_WAVES, MOST_WAVES = 6, 16
#: The power of their frequency at which their variance falls.
SMOOTHNESS = 3
#: The rank's share in a number's position. The rest is its value, so that a long tail has room.
RANK_SHARE = 0.8
#: The ranks are interpolated between so many quantiles.
QUANTILES = 8
KNOTS_PER_QUANTILE = 6
#: The marginal likelihood leaves curves too wiggly, since it treats its own choice as known.
CAUTION = 2.0
#: A factor of a pair is cut off so many standard deviations from its mean. A product of two
#: extremes would otherwise predict far beyond anything in the training rows.
FACTOR_LIMIT = 1.5
#: A curve stays smooth, and so easy to defend, unless sharpening it removes this share of the loss.
LEAST_GAIN = 0.01
#: A curve, or the pairs, with fewer effective degrees of freedom are dropped.
LEAST_FREEDOM = 0.1
#: The most curves, the most levels that have a coefficient each, and the most columns in all.
MAX_CURVES = 40
MAX_LEVELS = 400
MAX_WIDTH = 2500
#: The bins by which a column's gain from a curve is judged, where not all can have one.
SCREENING_BINS = 8
#: For a category of too many levels: the passes over all rows, and MacKay's updates in each.
LEVEL_PASSES, LEVEL_UPDATES = 2, 30


class Chosen(NamedTuple):
    """A basis, the sample's rows in its columns, and the fit to those.

    `level_errors` has the standard errors of each category whose levels share one coefficient.
    """

    basis: Basis
    Z: Array
    fit: RidgeFit
    level_errors: Mapping[int, Array]


def choose_terms(
    data: GroupedData,
    sample: Sample,
    loss: Loss,
    curves: bool,
    interactions: int,
    known: Mapping[int, float] | None = None,
) -> Chosen:
    """The basis for some data, with its ridges.

    `known` has, for some numbers, the prior variance of their own slope. Their lines stay straight
    beyond the training range.
    """
    basis = first_basis(data, sample, curves)
    free = {index: replace(basis.terms[index], flat=False) for index in known or {}}  # type: ignore[call-arg]
    variances = {index: known[index] * term.scale**2 for index, term in free.items() if known}  # type: ignore[attr-defined]
    basis = basis.with_terms(free)
    level_errors: dict[int, Array] = {}

    def fitted(basis: Basis, earlier: Chosen | None = None) -> Chosen:
        Z, start = basis.expand(sample.X), None if earlier is None else earlier.fit.scores
        prior = prior_of(basis, variances)
        return Chosen(basis, Z, fit_ridges(Z, sample.targets, loss, prior, start), level_errors)

    curved = [index for index, term in enumerate(basis.terms) if getattr(term, "n_waves", 0)]
    if loss.link is LOG:
        basis = basis.with_terms({index: _levelled(basis.terms[index]) for index in curved})
    if len(curved) > MAX_CURVES:
        straight = fitted(_straightened(basis, curved))
        curved = _most_worth_a_curve(straight, sample, loss, curved, [*free])
        basis = straight.basis.with_terms({index: basis.terms[index] for index in curved})
    chosen = fitted(basis)

    for index in _long_categories(basis) * LEVEL_PASSES:
        term, variances[index], level_errors[index] = _with_loadings(
            data, sample, loss, chosen, index
        )
        chosen = fitted(chosen.basis.with_terms({index: term}))

    if sharpened := _sharpened(chosen, sample, loss, curved):
        chosen = fitted(chosen.basis.with_terms(sharpened), chosen)
    chosen = _without_idle_curves(chosen)
    factors = _factors(chosen, sample, interactions)
    if len(factors) > 1:
        paired = fitted(replace(chosen.basis, factors=factors), chosen)
        if paired.fit.freedom[chosen.basis.width :].sum() >= LEAST_FREEDOM:
            return paired
    return chosen


def first_basis(data: GroupedData, sample: Sample, curves: bool) -> Basis:
    """A term for each of the table's columns, made without the target."""
    features = features_of(data)
    n_levels = np.array([len(feature.levels or ()) for feature in features], int)
    rising = np.argsort(n_levels, kind="stable")
    too_long = rising[np.cumsum(n_levels[rising]) > MAX_LEVELS].tolist()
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
    anchors = [0, len(values) - 1, *np.searchsorted(ends, even), *common - 1, *common + 1]
    anchors = np.unique(np.clip(anchors, 0, len(values) - 1))
    ranks = (ends - shares / 2)[anchors]
    ranks = (ranks - ranks[0]) / ((ranks[-1] - ranks[0]) or 1)

    between = np.arange(KNOTS_PER_QUANTILE * (len(anchors) - 1) + 1) / KNOTS_PER_QUANTILE
    knots = np.unique(np.interp(between, np.arange(len(anchors)), values[anchors]))
    knots = values if len(values) <= len(knots) else knots
    smooth = PchipInterpolator(values[anchors], ranks)(knots)
    scaled = (knots - knots[0]) / (knots[-1] - knots[0])
    return knots, 2 * (RANK_SHARE * smooth + (1 - RANK_SHARE) * scaled) - 1


def _levelled(term: Term) -> Curve:
    """A curve whose waves are cosines in the position, and so level off at both ends.

    The rows there are few, and a log link would raise a steep end's error to a power.
    """
    assert isinstance(term, Curve)
    return replace(term, positions=np.sin(np.pi / 2 * term.positions))


def _straightened(basis: Basis, indices: Sequence[int]) -> Basis:
    return basis.with_terms({i: replace(basis.terms[i], n_waves=0) for i in indices})  # type: ignore[call-arg]


def _bins(chosen: Chosen, sample: Sample, loss: Loss, indices: Sequence[int]) -> Iterator[Bins]:
    """The fit's slopes and curvatures, summed along each of some numbers."""
    targets = sample.targets
    _, slopes, curvatures = parabolas(loss, targets.y, chosen.fit.scores)
    variances = slope_variances(loss, targets, slopes, curvatures)
    by_row = targets.weights, targets.weights * slopes, targets.weights * curvatures, variances
    columns = [chosen.basis.spans[index].start for index in indices]
    for x in to_dense(sample.X[:, columns]).T:
        yield Bins.of(x, *by_row)


def _most_worth_a_curve(
    straight: Chosen, sample: Sample, loss: Loss, candidates: list[int], kept: list[int]
) -> list[int]:
    """The numbers whose line, and a coarse staircase on top of it, lower the loss most."""
    gains = []
    for index, bins in zip(candidates, _bins(straight, sample, loss, candidates), strict=True):
        slope = straight.fit.coef[straight.basis.slices[index].start]
        gain = slope**2 * bins.curvatures.sum() + bins.staircase_gain(SCREENING_BINS)
        gains.append(np.inf if index in kept else gain)
    best = [candidates[each] for each in np.argsort(gains)[::-1][:MAX_CURVES]]
    warn(
        f"Of {len(candidates)} numbers, only the {MAX_CURVES} that matter most have curves: "
        f"{listing(straight.basis.terms[index].name for index in best)}. The others have lines."
    )
    return sorted(best)


def _sharpened(chosen: Chosen, sample: Sample, loss: Loss, curved: list[int]) -> dict[int, Term]:
    """The curves that their residuals show to be too smooth, with more waves or with steps."""
    fit, targets = chosen.fit, sample.targets
    least_gain = LEAST_GAIN * targets.weights @ parabolas(loss, targets.y, fit.scores)[0]
    found: dict[int, Term] = {}
    for index, bins in zip(curved, _bins(chosen, sample, loss, curved), strict=True):
        term, first = chosen.basis.terms[index], chosen.basis.slices[index].start
        assert isinstance(term, Curve)
        most = max(min(MOST_WAVES, len(bins.cuts)), term.n_waves)
        finer = replace(term, n_waves=most)
        all_columns = replace(finer, imputed=None).expand(bins.centres[:, None]).T
        columns, waves = np.hsplit(all_columns, [1 + term.n_waves])
        own = slice(first, first + 1 + term.n_waves)
        added = sharpen(bins, columns, fit.coef[own], fit.ridges[own], waves, fit.dispersion)
        if added.gain > least_gain:
            found[index] = replace(finer if added.needs_waves else term, steps=added.steps)
    return found


def _without_idle_curves(chosen: Chosen) -> Chosen:
    basis, Z, fit, _ = chosen
    idle, kept = [], np.ones(basis.width, bool)
    for index, (term, columns) in enumerate(zip(basis.terms, basis.slices, strict=True)):
        waves = columns.start + 1 + np.arange(getattr(term, "n_waves", 0))
        if len(waves) and fit.freedom[waves].sum() < LEAST_FREEDOM:
            idle.append(index)
            kept[waves] = False
    if not idle:
        return chosen
    fit = fit._replace(
        scores=fit.scores - Z @ (fit.coef * ~kept),
        **{name: getattr(fit, name)[kept] for name in ("coef", "ridges", "data_ridges", "freedom")},
    )
    return chosen._replace(basis=_straightened(basis, idle), Z=Z.compress(kept, axis=1), fit=fit)


def effects_on(Z: Array, basis: Basis, coef: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation of each term's part of the score."""
    placed = np.zeros((len(basis.slices), basis.width))
    for row, columns in zip(placed, basis.slices, strict=True):
        row[columns] = coef[columns]
    effects, shares = Z @ placed.T, weights / weights.sum()
    means = shares @ effects
    effects -= means
    return means, np.sqrt(shares @ np.square(effects, out=effects))


def _factors(chosen: Chosen, sample: Sample, count: int) -> tuple[Factor, ...]:
    """The largest effects. Two large ones are the likeliest to interact, so they stay larger."""
    if count < 2:
        return ()
    basis, Z, fit, _ = chosen
    means, spreads = effects_on(Z, basis, fit.coef, sample.targets.weights)
    noise = np.sqrt(EPS) * (np.abs(fit.scores).max() + spreads.max())
    factors = []
    for index in np.sort(np.argsort(-spreads, kind="stable")[:count]).tolist():
        if spreads[index] > noise:
            size = np.sqrt(spreads[index] / spreads.max())
            scale = size / spreads[index]
            coef, mean = scale * fit.coef[basis.slices[index]], float(scale * means[index])
            factors.append(Factor(index, coef, mean, float(FACTOR_LIMIT * size)))
    return tuple(factors)


def _long_categories(basis: Basis) -> list[int]:
    """The categories whose levels share one coefficient."""
    long = [i for i, term in enumerate(basis.terms) if getattr(term, "loadings", None) is not None]
    if long:
        warn(
            f"{listing(basis.terms[index].name for index in long)}: too many levels for a "
            "coefficient each. Their shrunken effects were fitted first, with all rows alike, and "
            "the final fit and its certificate only scale them."
        )
    return long


def _with_loadings(
    data: GroupedData, sample: Sample, loss: Loss, chosen: Chosen, index: int
) -> tuple[Levels, float, Array]:
    """A long category's effects at unit length, their prior variance, and their standard errors.

    The levels' Hessian is diagonal, so one pass over all rows gives their Newton step. The ridge of
    the one coefficient is then that of the levels, so it scales them by about the right factor.
    """
    basis, _, fit, _ = chosen
    term = basis.terms[index]
    assert isinstance(term, Levels) and term.loadings is not None
    sums = partial(_level_sums, loss, basis, fit.coef, fit.intercept, basis.spans[index])
    gradient, hessian = data.rows.fold(sums, partial(np.sum, axis=0))
    pull = hessian * term.loadings * fit.coef[basis.slices[index]] - gradient

    targets = sample.targets
    _, slopes, curvatures = parabolas(loss, targets.y, fit.scores)
    _, dispersion = dispersions(loss, targets, slopes, curvatures, fit.freedom.sum())
    ridge = FIRST_RIDGE_ROWS * hessian.sum() / max(data.n_rows, effective_rows(targets))
    for _ in range(LEVEL_UPDATES):
        effects = pull / (hessian + ridge)
        if not (effects.any() and dispersion):
            return term, 1.0, np.zeros(term.n_levels)
        variance = effects @ effects / (hessian / (hessian + ridge)).sum()
        ridge = min(dispersion / variance, hessian.sum())
    term = replace(term, loadings=effects / np.linalg.norm(effects))
    return term, float(dispersion / ridge), np.sqrt(dispersion / (hessian + ridge))


def _level_sums(
    loss: Loss, basis: Basis, coef: Array, intercept: float, span: slice, block: Block
) -> Array:
    rows = np.concatenate([np.zeros(0, int), *block.cells.values()])
    X = block.X[rows]
    scores = basis.product(X, coef) + intercept
    _, slopes, curvatures = parabolas(loss, block.Y[rows, 0].astype(float), scores)
    return np.array([slopes, curvatures]) * block.weights_of(rows) @ X[:, span]
