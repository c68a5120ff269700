"""Finding where a fitted curve is too smooth: a sharp step, or bends that need more waves.

A step at a cut is a column that is 1 above the cut and 0 below. With r what is left of a new column
once the curve has imitated it, the score statistic of adding it is ``(r @ slopes)**2 / variance``.
The best addition is made while it is far beyond chance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from fairopt.data.types import Array

#: The significance level of an addition. It is small, since hundreds of cuts are tried.
CHANCE = 5e-5
MAX_STEPS = 16
#: A number with more values than this is cut only at so many of its quantiles.
MAX_BINS = 1024
#: The curve imitates a step too well for a test, if it leaves less than this share of it.
LEAST_LEFT = 1e-6
#: This share of the curvature keeps the systems regular.
LEAST_RIDGE = 1e-9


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
