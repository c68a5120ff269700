"""Choosing the terms of an additive model, by fitting it several times over.

After a first fit come more waves or steps, where the residuals call for them, and products of the
largest effects. A part that its ridge has all but removed is dropped.

Sharpening finds where a fitted curve is too smooth: a sharp step, or bends that need more waves.
A step at a cut is a column that is 1 above the cut and 0 below. With r what is left of a new column
once the curve has imitated it, the score statistic of adding it is ``(r @ slopes)**2 / variance``.
The best addition is made while it is far beyond chance.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from fairopt.analysis.additive.ridges import (
    FIRST_RIDGE_ROWS,
    RidgeFit,
    dispersions,
    effective_rows,
    fit_ridges,
    slope_variances,
)
from fairopt.analysis.additive.sample import Sample
from fairopt.analysis.additive.terms import FACTOR_LIMIT, MAX_CURVES, first_basis, prior_of
from fairopt.analysis.tune.quadratics import parabolas
from fairopt.data.arrays import to_dense
from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData
from fairopt.data.types import EPS, Array
from fairopt.errors import listing, warn
from fairopt.model.basis import Basis, Curve, Factor, Levels, Term
from fairopt.model.links import LOG
from fairopt.model.losses import Loss

#: The waves of a curve whose residuals call for more.
MOST_WAVES = 16
#: A curve stays smooth, and so easy to defend, unless sharpening it removes this share of the loss.
LEAST_GAIN = 0.01
#: A curve, or the pairs, with fewer effective degrees of freedom are dropped.
LEAST_FREEDOM = 0.1
#: The bins by which a column's gain from a curve is judged, where not all can have one.
SCREENING_BINS = 8
#: For a category of too many levels: the passes over all rows, and MacKay's updates in each.
LEVEL_PASSES, LEVEL_UPDATES = 2, 30

#: The significance level of an addition. It is small, since hundreds of cuts are tried.
CHANCE = 5e-5
MAX_STEPS = 16
#: A number with more values than this is cut only at so many of its quantiles.
MAX_BINS = 1024
#: The curve imitates a step too well for a test, if it leaves less than this share of it.
LEAST_LEFT = 1e-6
#: This share of the curvature keeps the systems regular.
LEAST_RIDGE = 1e-9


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
    variances = {}
    for index, variance in (known or {}).items():
        variances[index] = variance * basis.curves[index].scale ** 2
        basis = basis.with_terms({index: replace(basis.curves[index], flat=False)})
    level_errors: dict[int, Array] = {}

    def fitted(basis: Basis, earlier: Chosen | None = None) -> Chosen:
        Z, start = basis.expand(sample.X), None if earlier is None else earlier.fit.scores
        prior = prior_of(basis, variances)
        return Chosen(basis, Z, fit_ridges(Z, sample.targets, loss, prior, start), level_errors)

    curved = [index for index, curve in basis.curves.items() if curve.n_waves]
    if loss.link is LOG:
        basis = basis.with_terms({index: _levelled(basis.curves[index]) for index in curved})
    if len(curved) > MAX_CURVES:
        straight = fitted(_straightened(basis, curved))
        curved = _most_worth_a_curve(straight, sample, loss, curved, [*variances])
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


def _levelled(term: Curve) -> Curve:
    """A curve whose waves are cosines in the position, and so level off at both ends.

    The rows there are few, and a log link would raise a steep end's error to a power.
    """
    return replace(term, positions=np.sin(np.pi / 2 * term.positions))


def _straightened(basis: Basis, indices: Sequence[int]) -> Basis:
    return basis.with_terms({i: replace(basis.curves[i], n_waves=0) for i in indices})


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
        term, first = chosen.basis.curves[index], chosen.basis.slices[index].start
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
    for index, curve in basis.curves.items():
        waves = basis.slices[index].start + 1 + np.arange(curve.n_waves)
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
    gradient, hessian = data.rows.sum(sums)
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


class Bins(NamedTuple):
    """Sums over runs of a number's values, from the least to the greatest.

    Attributes
    ----------
    centres : the mean value in each bin.
    cuts : a value between each bin and the next.
    slopes, curvatures, variances : each bin's part of the gradient, of the Hessian, and of the
        gradient's variance.
    """

    centres: Array
    cuts: Array
    slopes: Array
    curvatures: Array
    variances: Array

    @classmethod
    def of(cls, x: Array, weights: Array, *by_row: Array) -> Bins:
        """Sum the rows' slopes, curvatures and variances along x."""
        values, codes = np.unique(x, return_inverse=True)
        bin_of_value = np.arange(len(values)) * min(MAX_BINS, len(values)) // len(values)
        first = np.flatnonzero(np.diff(bin_of_value)) + 1
        codes = bin_of_value[codes]
        centres = np.bincount(codes, weights * x) / np.bincount(codes, weights)
        sums = [np.bincount(codes, each) for each in by_row]
        return cls(centres, values[first - 1] / 2 + values[first] / 2, *sums)

    def staircase_gain(self, n_stairs: int) -> float:
        """Twice the loss that a constant on each of some equal runs of bins would remove."""
        stairs = np.arange(len(self.centres)) * n_stairs // len(self.centres)
        slopes, curvatures = np.bincount(stairs, self.slopes), np.bincount(stairs, self.curvatures)
        return float((slopes[curvatures > 0] ** 2 / curvatures[curvatures > 0]).sum())


class Additions(NamedTuple):
    """Whether a curve needs more waves, the cuts where it needs steps, and the loss they remove."""

    needs_waves: bool
    steps: Array
    gain: float


def sharpen(
    bins: Bins, columns: Array, coef: Array, ridges: Array, waves: Array, dispersion: float
) -> Additions:
    """What to add to a fitted curve. Its `columns`, and other `waves`, are at the bins' centres."""
    columns = np.column_stack([columns, np.ones(len(columns))])
    needs_waves, gain = False, 0.0
    coef, ridges = np.append(coef, 0.0), np.append(ridges, 0.0)
    cuts: list[int] = []
    while len(cuts) < min(MAX_STEPS, len(bins.cuts)) and dispersion > 0:
        weighted = bins.curvatures[:, None] * columns
        hessian = columns.T @ weighted
        ridges = np.maximum(ridges, LEAST_RIDGE * (hessian.diagonal() + bins.curvatures.sum()))
        inverse = np.linalg.inv(hessian + np.diag(ridges))
        change = -inverse @ (bins.slopes @ columns + ridges * coef)  # refit the curve to the bins
        coef, bins = coef + change, bins._replace(slopes=bins.slopes + weighted @ change)

        cut = _best_cut(bins, weighted, inverse)
        options = [1.0 * (np.arange(len(columns)) > cut)[:, None]]
        if waves.size and not needs_waves:
            options.append(waves)
        rests = [new - columns @ (inverse @ (weighted.T @ new)) for new in options]
        tests = [_score_test(bins, *pair, dispersion) for pair in zip(options, rests, strict=True)]
        best = tests.index(max(tests))
        margin, fall = tests[best]
        if margin <= 0:
            break
        gain += fall
        if options[best] is waves:
            needs_waves = True
        else:
            cuts.append(cut)
        columns = np.column_stack([columns, options[best]])
        zeros = np.zeros(options[best].shape[1])
        coef, ridges = np.append(coef, zeros), np.append(ridges, zeros)
    return Additions(needs_waves, bins.cuts[sorted(cuts)], gain)


def _best_cut(bins: Bins, weighted: Array, inverse: Array) -> int:
    """The cut whose step would lower the loss most."""
    whole, overlaps = _above(bins.curvatures), _above(weighted)
    left = whole - np.einsum("ij,ij->i", overlaps @ inverse, overlaps)
    return int(
        np.argmax(_above(bins.slopes) ** 2 / np.where(left > LEAST_LEFT * whole, left, np.inf))
    )


def _score_test(bins: Bins, new: Array, rest: Array, dispersion: float) -> tuple[float, float]:
    """How far the statistic of some new columns is beyond chance, and the loss they remove."""
    pulls, whole = bins.slopes @ new, (bins.curvatures @ new**2).max()
    left = (new.T * bins.curvatures) @ rest + LEAST_LEFT * whole * np.eye(len(pulls))
    change = np.linalg.solve(left, pulls)
    gain = float(change @ pulls)
    variance = dispersion * gain
    if len(pulls) == 1:  # a step rests on the rows near it, which may be noisier, or one outlier
        variance = max(variance, (rest @ change) ** 2 @ bins.variances)
    statistic = gain**2 / variance if gain > 0 else 0.0
    return statistic - float(chdtri(len(pulls), CHANCE)), gain / 2


def _above(values: Array) -> Array:
    """For each cut, the sum over the bins above it."""
    return np.cumsum(values[::-1], axis=0)[-2::-1]
