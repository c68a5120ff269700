"""Finding sharp steps in a number, which a smooth curve would blur.

A step at a cut is the column s = 1 above the cut and 0 below. With r what is left of s once the
curve has imitated it, the score statistic of adding it is ``(r @ slopes)**2 / variance``. Steps are
added one at a time while the best of all cuts is far beyond chance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairopt.data.types import EPS, Array

#: A step must be this many standard errors from none, since hundreds of cuts are tried.
LEAST_Z = 4.0
MAX_STEPS = 16
#: A number with more values than this is cut only at so many of its quantiles.
MAX_BINS = 1024
#: The curve imitates a step too well for a test, if it leaves less than this share of it.
LEAST_LEFT = 1e-6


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


def find_steps(bins: Bins, columns: Array, ridges: Array, dispersion: float) -> Array:
    """The cuts at which a fitted curve needs a step.

    `columns` are the curve's at the bins' centres, and `ridges` their penalties.
    """
    slopes, curvatures = bins.slopes, bins.curvatures
    columns = np.column_stack([columns, np.ones(len(slopes))])
    ridges = np.append(ridges, EPS * curvatures.sum())
    whole = _above(curvatures)
    found: list[int] = []
    while len(found) < min(MAX_STEPS, len(bins.cuts)) and dispersion > 0:
        weighted = curvatures[:, None] * columns
        overlaps = _above(weighted)
        imitations = overlaps @ np.linalg.pinv(columns.T @ weighted + np.diag(ridges))
        left = whole - np.einsum("ij,ij->i", imitations, overlaps)
        left[left <= LEAST_LEFT * whole] = np.inf
        pulls = _above(slopes)
        best = int(np.argmax(pulls**2 / left))
        step = np.arange(len(slopes)) > best
        rest = step - columns @ imitations[best]
        # The second variance allows for noise that is greater near the cut, or for one outlier.
        variance = max(dispersion * left[best], rest**2 @ bins.variances)
        if pulls[best] ** 2 <= LEAST_Z**2 * variance:
            break
        found.append(best)
        slopes = slopes - curvatures * rest * pulls[best] / left[best]
        columns, ridges = np.column_stack([columns, step]), np.append(ridges, 0.0)
    return bins.cuts[sorted(found)]


def _above(values: Array) -> Array:
    """For each cut, the sum over the bins above it."""
    return np.cumsum(values[::-1], axis=0)[-2::-1]
