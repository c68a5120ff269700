"""The low-rank problem as every solver sees it.

Group i has rows A_i and the covariance C_i = A_i.T @ A_i. On an orthonormal basis V, with the
projector P = V @ V.T, it has the error and the loss

    E_i = |A_i - A_i P|² = trace(C_i) - <C_i, P>,
    L_i = blend * (E_i - offsets[i]) + (1 - blend) * sum_j overall_weights[j] * E_j.

The problem is to minimise max_i L_i over the projectors of rank k. Each L_i is affine in P. The
blend is part of every L_i, so a solver that minimises the largest one serves any blend.

A bound subtracts eigenvalues from a trace, so it loses every digit where one direction is far
larger than the error. `condition` turns such data, and data that fill fewer dimensions than they
have columns, to their principal axes. There an empty axis is dropped, and a huge one is shrunk.

Bounds stay valid. Shrinking a coordinate turns every approximation of rank k into another of rank
at most k, with no larger error for any group. So it can only lower the optimum.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from fairopt.data.factor import compress
from fairopt.data.runs import Grams, gram_matrices, per_run, run_squares
from fairopt.data.threads import blas_for
from fairopt.data.types import EPS, Array
from fairopt.lowrank.bases import BASIS_ROUNDING, fix_signs, orthonormal
from fairopt.model.objectives import GroupLoss
from fairopt.optim.search import Search

#: The rounding error of a sum of eigenvalues, as a share of the trace. Every bound gives it up.
EIGENVALUE_ROUNDING = 16 * EPS
#: Finding only the top eigenvectors is quicker if there are this many times more in all.
PARTIAL_SPECTRUM_RATIO = 5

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


@dataclass(frozen=True, eq=False)
class AffineLosses:
    """The losses `constants[i] - <covariances[i], P>`, with every covariance written out."""

    covariances: Array  # (groups, dimension, dimension)
    constants: Array  # (groups,)

    @property
    def dimension(self) -> int:
        return int(self.covariances.shape[1])

    @property
    def flat(self) -> Array:
        """The covariances, one a row."""
        return self.covariances.reshape(len(self.constants), -1)

    def covariance(self, weights: Array) -> Array:
        """The weighted sum of the covariances."""
        return (weights @ self.flat).reshape(self.dimension, -1)

    def losses(self, basis: Array, eigenvalues: Array | float = 1.0) -> Array:
        """The losses at `P = basis @ diag(eigenvalues) @ basis.T`."""
        projector = (basis * eigenvalues) @ basis.T
        return self.constants - self.flat @ projector.ravel()


class LowRankProgram:
    """Minimise the largest L_i, in the coordinates and at the scale that suit the solvers.

    Parameters
    ----------
    rows : ndarray of shape (n_rows, dimension)
        The matrices A_i, stacked, and already scaled as the objective asks.
    starts : ndarray of shape (n_groups,)
        The first row of each.
    offsets, overall_weights : ndarray of shape (n_groups,)
        As in the formula for L_i.
    blend : float, default 1
        The weight of a group's own loss, against the overall loss.
    axes : ndarray of shape (n_features, dimension), optional
        Takes a direction to the user's columns. By default the coordinates are those columns.
    unit : float, default 1
        Takes a loss to the user's units.
    """

    def __init__(
        self,
        rows: Array,
        starts: Array,
        offsets: Array,
        overall_weights: Array,
        *,
        blend: float = 1.0,
        axes: Array | None = None,
        unit: float = 1.0,
    ) -> None:
        self.rows = rows
        self.starts = starts
        self.offsets = offsets
        self.overall_weights = overall_weights
        self.blend = blend
        self.axes = axes
        self.unit = unit

    @property
    def n_groups(self) -> int:
        return len(self.starts)

    @property
    def dimension(self) -> int:
        return int(self.rows.shape[1])

    @property
    def n_features(self) -> int:
        return self.dimension if self.axes is None else len(self.axes)

    @property
    def equal_weights(self) -> Array:
        return np.full(self.n_groups, 1 / self.n_groups)

    @cached_property
    def grams(self) -> Grams:
        """The covariances C_i."""
        return Grams.of(self.rows, self.starts)

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """All eigenvalues and eigenvectors under equal weights, where most searches begin."""
        return _top_eigenpairs(self.covariance(self.equal_weights), self.dimension)

    @cached_property
    def traces(self) -> Array:
        """The errors of the empty basis."""
        return run_squares(self.rows, self.starts)

    @property
    def constants(self) -> Array:
        """The losses of the empty basis."""
        return self._blended(self.traces) - self.blend * self.offsets

    @property
    def floor(self) -> float:
        """A lower bound at every rank, since no error is negative."""
        return 0.0 - self.blend * float(self.offsets.min())  # never the float -0.0

    def with_blend(self, blend: float) -> LowRankProgram:
        """The same program with another blend. The two share their arrays."""
        other = copy.copy(self)
        other.blend = blend
        vars(other).pop("spectrum", None)
        return other

    def _blended(self, by_group: Array) -> Array:
        """Mix each group's entry, along the first axis, with the overall one."""
        if self.blend == 1:
            return by_group
        overall = np.tensordot(self.overall_weights, by_group, 1)
        return self.blend * by_group + (1 - self.blend) * overall

    def blocks(self) -> list[Array]:
        """For each group, rows whose squared error is `L_i + blend * offsets[i]`."""
        own = np.split(self.rows, self.starts[1:])
        if self.blend == 1:
            return own
        pooled = compress(self.weighted_rows((1 - self.blend) * self.overall_weights))
        return [np.vstack([math.sqrt(self.blend) * block, pooled]) for block in own]

    def weighted_rows(self, weights: Array) -> Array:
        """Rows whose squared error is the sum of `weights[i] * E_i`."""
        roots = per_run(np.sqrt(weights), self.starts, len(self.rows))
        return self.rows * roots[:, None]

    def overall(self, basis: Array) -> float:
        """The overall loss on an orthonormal basis."""
        errors = self.traces - run_squares(self.rows @ basis, self.starts)
        return float(self.overall_weights @ errors)

    def losses(self, basis: Array) -> Array:
        """Every L_i on an orthonormal basis."""
        explained = run_squares(self.rows @ basis, self.starts)
        return self.constants - self._blended(explained)

    def offer(self, search: Search, basis: Array) -> float:
        """Measure a basis, hand it to the search, and return its value."""
        value = float(self.losses(basis).max())
        search.offer(basis, value)
        return value

    def covariance(self, weights: Array) -> Array:
        """C(w): the sum of `weights[i] * L_i` is a constant less <C(w), P>, if they sum to one."""
        error_weights = self.blend * weights + (1 - self.blend) * self.overall_weights
        return self.grams.weighted_sum(error_weights)

    def bound(
        self, weights: Array, rank: int, extra: int = 0, added: Array | None = None
    ) -> tuple[float, Array]:
        """A lower bound at this rank, and the top `rank + extra` eigenvectors behind it.

        For weights w that are not negative and sum to one, and any projector P of this rank,

            max_i L_i  >=  sum_i w_i L_i  =  w @ constants - <C(w), P>
                       >=  w @ constants - (the sum of the top `rank` eigenvalues of C(w)).

        The last step is Ky Fan's maximum principle. With `added`, a symmetric matrix that is added
        to C(w), the bound is on `max_i L_i - <added, P>`.
        """
        if added is None and np.array_equal(weights, self.equal_weights):
            values, vectors = self.spectrum
        else:
            matrix = self.covariance(weights) if added is None else self.covariance(weights) + added
            values, vectors = _top_eigenpairs(matrix, min(rank + extra, self.dimension))
        bound = self._bound_from(weights, values[:rank])
        if added is not None:
            bound -= EIGENVALUE_ROUNDING * rank * float(np.linalg.norm(added))
        return bound, vectors[:, : rank + extra]

    def bound_alone(self, weights: Array, rank: int) -> float:
        """That bound without its eigenvectors, which are up to half of the work."""
        return self._bound_from(weights, np.linalg.eigvalsh(self.covariance(weights))[-rank:])

    def _bound_from(self, weights: Array, top_eigenvalues: Array) -> float:
        rounding = EIGENVALUE_ROUNDING * weights @ self._blended(self.traces)
        return float(weights @ self.constants - top_eigenvalues.sum() - rounding)

    def try_weights(self, search: Search, weights: Array, rank: int, extra: int = 0) -> Array:
        """Give the search the bound and the basis of some weights. Returns the eigenvectors."""
        bound, vectors = self.bound(weights, rank, extra)
        search.prove(bound, weights)
        self.offer(search, vectors[:, :rank])
        return vectors

    def affine_losses(self, subspace: Array | None = None) -> AffineLosses:
        """The losses of all projectors, or of those inside the span of an orthonormal basis."""
        if subspace is not None:
            covariances = gram_matrices(self.rows @ subspace, self.starts)
        elif self.grams.stored is not None:
            covariances = self.grams.stored
        else:
            covariances = gram_matrices(self.rows, self.starts)
        return AffineLosses(self._blended(covariances), self.constants)

    def to_columns(self, basis: Array) -> Array:
        """An orthonormal basis of the same subspace in the user's columns."""
        if self.axes is None:
            return basis
        # Shrunk axes come first. In echelon form, stretching them back cancels no digits.
        echelon = np.linalg.qr(basis.T).R.T
        return orthonormal(self.axes @ echelon)

    def from_columns(self, directions: Array) -> Array:
        """Rows that take a row in the user's columns to its coordinates along these directions."""
        if self.axes is None:
            return directions.T
        return directions.T @ (self.axes / (self.axes**2).sum(axis=0)).T

    @property
    def is_shrunk(self) -> bool:
        """Whether the strongest axis was shrunk."""
        return self.axes is not None and bool(np.linalg.norm(self.axes[:, 0]) > 1 + BASIS_ROUNDING)


def _top_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues of a symmetric matrix and their eigenvectors, largest first."""
    size = len(matrix)
    if PARTIAL_SPECTRUM_RATIO * count < size:
        # SciPy has a BLAS of its own, whose threads would spin against NumPy's.
        with blas_for(size // 4):
            wanted = size - count, size - 1
            values, vectors = eigh(matrix, subset_by_index=wanted, driver="evx", check_finite=False)
        if len(values) == count:  # this driver can lose tied eigenvalues
            return values[::-1], vectors[:, ::-1]
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1][:count], vectors[:, ::-1][:, :count]


def condition(
    factors: Sequence[Array], loss: GroupLoss, overall_scale: float, k: int, blend: float
) -> LowRankProgram:
    """The program for these factors, scaled so that a typical group's error at rank k is one."""
    rows, starts = stack(factors, loss.scale)
    overall_weights = overall_scale / loss.scale
    unscaled = LowRankProgram(rows, starts, loss.offset, overall_weights, blend=blend)
    # What each group's error counts for, when none is known to be the worst. One without a blend.
    emphasis = blend + (1 - blend) * len(factors) * overall_weights

    axes = None
    variances = _variances_if_well_conditioned(unscaled, k)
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
    if axes is None:  # these are too costly to form twice
        program.spectrum = unscaled.spectrum[0] / unit, unscaled.spectrum[1]
        if (covariances := unscaled.grams.stored) is not None:
            covariances /= unit
            program.grams = Grams(rows, starts, covariances)
    return program


def stack(factors: Sequence[Array], scales: Array) -> tuple[Array, Array]:
    """The factors in one array, each with its error multiplied by its scale, and their starts."""
    heights = np.array([len(factor) for factor in factors])
    starts = np.cumsum(heights) - heights
    rows = np.empty((heights.sum(), factors[0].shape[1]))
    for start, factor, scale in zip(starts, factors, scales, strict=True):
        np.multiply(factor, np.sqrt(scale), out=rows[start : start + len(factor)])
    return rows, starts


def _variances_if_well_conditioned(program: LowRankProgram, k: int) -> Array | None:
    """The eigenvalues of the groups' summed covariances, or None if the axes must be turned."""
    if len(program.rows) <= program.dimension:
        return None
    variances = program.n_groups * program.spectrum[0]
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
