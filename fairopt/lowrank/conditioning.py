"""Put the groups' factors in as few coordinates as they need, at unit scale.

A bound subtracts eigenvalues from a trace, so it loses every digit where one direction dwarfs the
error. Such data, and data that fill fewer dimensions than they have columns, are turned to their
principal axes. There an empty axis is dropped, and a huge one is shrunk.

Bounds stay valid. Shrinking a coordinate turns every approximation of rank k into another of rank
at most k, with no larger error for any group. So it can only lower the optimum.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fairopt.data.factor import compress
from fairopt.data.runs import Grams
from fairopt.data.types import EPS, Array
from fairopt.lowrank.bases import fix_signs
from fairopt.lowrank.program import LowRankProgram
from fairopt.model.objectives import GroupLoss

#: An axis is shrunk to at most this many times the norm of the error. That lowers the optimum by
#: a share of about MAX_STRENGTH**-2. For each such axis, the bound also gives up a share of
#: `EIGENVALUE_ROUNDING * MAX_STRENGTH**2`. The two together must stay under the default tolerance.
MAX_STRENGTH = 2500

# The user's columns are kept as coordinates if both of these hold, as shares of the top eigenvalue.
MIN_ERROR = 1e-2  # the error at rank k is above this, so a bound loses two digits at most
MIN_EIGENVALUE = 1e-13  # every eigenvalue is above this, so no direction is empty

# An axis is dropped only if it is rounding error by both of these measures.
NEGLIGIBLE_NOISE = 1e-2  # its variance is under this share of the losses' own rounding error
NEGLIGIBLE_LENGTH = 1e-14  # its singular value is under this share of the largest


def condition(
    factors: Sequence[Array], loss: GroupLoss, overall_scale: float, k: int, blend: float
) -> LowRankProgram:
    """The program for these factors, scaled so that a typical group's error at rank k is one."""
    rows, starts = _stack(factors, loss.scale)
    overall_weights = overall_scale / loss.scale
    unscaled = LowRankProgram(rows, starts, loss.offset, overall_weights, blend=blend)
    # What each group's error counts for, when none is known to be the worst. One without a blend.
    emphasis = blend + (1 - blend) * len(factors) * overall_weights

    axes = None
    variances = _variances_if_well_conditioned(unscaled, emphasis, k)
    if variances is None:
        emphasised = rows if blend == 1 else unscaled.weighted_rows(emphasis)
        axes, lengths = _principal_axes(emphasised, float((emphasis * loss.noise).min()))
        shrinkage = _shrinkage(lengths, k)
        rows = rows @ axes / shrinkage
        axes = axes * shrinkage
        variances = (lengths / shrinkage) ** 2

    unit = float(variances[k:].sum() or variances[-1] or 1.0) / len(factors)
    rows /= np.sqrt(unit)
    program = LowRankProgram(
        rows, starts, loss.offset / unit, overall_weights, blend=blend, axes=axes, unit=unit
    )
    if axes is None and (covariances := unscaled.grams.stored) is not None:
        covariances /= unit  # they are too costly to form twice
        program.grams = Grams(rows, starts, covariances)
    return program


def _stack(factors: Sequence[Array], scales: Array) -> tuple[Array, Array]:
    """The factors in one array, each with its error multiplied by its scale, and their starts."""
    heights = np.array([len(factor) for factor in factors])
    starts = np.cumsum(heights) - heights
    rows = np.empty((heights.sum(), factors[0].shape[1]))
    for start, factor, scale in zip(starts, factors, scales, strict=True):
        np.multiply(factor, np.sqrt(scale), out=rows[start : start + len(factor)])
    return rows, starts


def _variances_if_well_conditioned(program: LowRankProgram, weights: Array, k: int) -> Array | None:
    """The weighted covariance's eigenvalues, largest first, or None if the axes must be turned."""
    if len(program.rows) <= program.dimension:
        return None
    variances = np.linalg.eigvalsh(program.grams.weighted_sum(weights))[::-1]
    error_is_visible = variances[k:].sum() > MIN_ERROR * variances[0]
    has_full_rank = variances[-1] > MIN_EIGENVALUE * variances[0]
    return variances if error_is_visible and has_full_rank else None


def _principal_axes(rows: Array, noise: float) -> tuple[Array, Array]:
    """The right singular vectors that the rows use, as columns, and their singular values."""
    factor = compress(rows) if rows.any() else rows[:1]
    axes, lengths, _ = np.linalg.svd(factor.T, full_matrices=False)
    noise = max(noise, (EPS * lengths[0]) ** 2)
    negligible = min(NEGLIGIBLE_NOISE * noise, (NEGLIGIBLE_LENGTH * lengths[0]) ** 2)
    n_used = max(1, int(np.count_nonzero(lengths**2 > negligible)))
    return fix_signs(axes[:, :n_used]), lengths[:n_used]


def _shrinkage(lengths: Array, k: int) -> Array:
    """What to divide each principal axis by, so that none is stronger than MAX_STRENGTH."""
    error_norm = np.linalg.norm(lengths[k:]) or lengths[-1]
    if not error_norm:
        return np.ones(len(lengths))
    return np.maximum(lengths / (MAX_STRENGTH * error_norm), 1.0)
