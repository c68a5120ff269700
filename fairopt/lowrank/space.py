"""Conditioning: the groups' factors in as few coordinates as they need, at unit scale."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from fairopt.core.losses import per_run
from fairopt.core.objectives import GroupLoss
from fairopt.data.factor import compress
from fairopt.data.sizes import MAX_STATISTICS, check_size
from fairopt.data.threads import WIDE, blas_for, parallel_map
from fairopt.data.types import EPS, Array

# A direction with more than this many times the size of the error is shrunk to that. Shrinking a
# coordinate can only lower every rank's optimum, so bounds stay valid. It lowers it by about
# STIFF**-2, which is also the rounding error of an eigenvalue afterwards.
STIFF = 1e4


def orthonormal(matrix: Array) -> Array:
    return np.linalg.qr(matrix).Q


def complete(basis: Array, rank: int) -> Array:
    """Extend an orthonormal basis to at least this rank, with the axes that it covers least."""
    while basis.shape[1] < rank:
        axis = int(np.round((basis**2).sum(axis=1), 9).argmin())
        extra = np.eye(1, len(basis), axis)[0] - basis @ basis[axis]
        basis = np.column_stack([basis, extra / np.linalg.norm(extra)])
    return basis


def fix_signs(columns: Array) -> Array:
    """Make the first of each column's largest entries positive."""
    size = np.abs(columns)
    leading = (size >= (1 - 1e-4) * size.max(axis=0)).argmax(axis=0)
    return columns * np.where(columns[leading, np.arange(columns.shape[1])] < 0, -1.0, 1.0)


@dataclass(frozen=True, eq=False)
class Quadrics:
    """Losses `constants[i] - <covariances[i], P>` of a projector P on a few coordinates."""

    covariances: Array
    constants: Array

    @property
    def width(self) -> int:
        return int(self.covariances.shape[1])

    def mixed(self, weights: Array) -> Array:
        return (weights @ self.covariances.reshape(len(weights), -1)).reshape(self.width, -1)

    def losses(self, basis: Array, shares: Array | float = 1.0) -> Array:
        """The losses of `P = basis @ diag(shares) @ basis.T`."""
        projector = (basis * shares) @ basis.T
        return (
            self.constants - self.covariances.reshape(len(self.constants), -1) @ projector.ravel()
        )


@dataclass(frozen=True, eq=False)
class Space:
    """Group i's loss on an orthonormal basis V is `|rows_i - rows_i V V.T|² - offsets[i]`.

    `lift` takes a basis back to the user's columns. `shares` weigh the groups' errors into the
    overall one. Each loss is `blend` times the group's own, plus the rest times the overall error.
    """

    rows: Array
    starts: Array
    offsets: Array
    shares: Array
    lift: Array | None = None
    unit: float = 1.0
    blend: float = 1.0

    @classmethod
    def of(
        cls, factors: Sequence[Array], loss: GroupLoss, overall_scale: float, k: int, blend: float
    ) -> Space:
        heights = np.array([len(factor) for factor in factors])
        starts, lift = np.cumsum(heights) - heights, None
        rows = np.empty((heights.sum(), factors[0].shape[1]))
        for start, factor, scale in zip(starts, factors, loss.scale, strict=True):
            np.multiply(factor, np.sqrt(scale), out=rows[start : start + len(factor)])
        space = cls(rows, starts, loss.offset, overall_scale / loss.scale, blend=blend)
        values = np.zeros(1)
        if len(rows) > rows.shape[1]:
            values = np.linalg.eigvalsh(space.mixed(np.full(len(factors), 1 / len(factors))))[::-1]
            values *= len(factors)
        if min(values[k:].sum() * 100, values[-1] * 1e13) <= values[0]:
            # Wide, rank-deficient or stiff: turn to the principal axes, and keep those in use.
            emphasis = blend + (1 - blend) * len(factors) * space.shares
            short = (
                rows
                if blend == 1
                else rows * per_run(np.sqrt(emphasis), starts, len(rows))[:, None]
            )
            short = compress(short) if rows.any() else rows[:1]
            axes, sizes, _ = np.linalg.svd(short.T, full_matrices=False)
            # An axis is dropped only if it is rounding both to the losses and to the largest axis.
            noise = max(float((emphasis * loss.noise).min()) / 100, (EPS * sizes[0]) ** 2 / 100)
            used = max(1, int((sizes**2 > min(noise, (1e-14 * sizes[0]) ** 2)).sum()))
            sizes, lift = sizes[:used], fix_signs(axes[:, :used])
            error = np.linalg.norm(sizes[k:]) or sizes[-1]
            shrink = np.maximum(sizes / (STIFF * error), 1.0) if error else np.ones(used)
            rows, lift, values = rows @ lift / shrink, lift * shrink, (sizes / shrink) ** 2
        unit = float(values[k:].sum() or values[-1] or 1.0) / len(factors)
        rows /= np.sqrt(unit)
        scaled = replace(space, rows=rows, offsets=loss.offset / unit, lift=lift, unit=unit)
        if lift is None and space._covariances is not None:  # these are too dear to form twice
            scaled.__dict__["_covariances"] = np.divide(
                space._covariances, unit, space._covariances
            )
        return scaled

    @property
    def width(self) -> int:
        return int(self.rows.shape[1])

    @property
    def n_features(self) -> int:
        return self.width if self.lift is None else len(self.lift)

    @property
    def blocks(self) -> list[Array]:
        return np.split(self.rows, self.starts[1:])

    @cached_property
    def blended_blocks(self) -> list[Array]:
        """For each group, rows whose squared error less `blend * offset` is its blended loss."""
        if self.blend == 1:
            return self.blocks
        roots = np.sqrt((1 - self.blend) * self.shares)
        pooled = compress(self.rows * per_run(roots, self.starts, len(self.rows))[:, None])
        return [np.vstack([math.sqrt(self.blend) * block, pooled]) for block in self.blocks]

    def blended(self, blend: float) -> Space:
        other = replace(self, blend=blend)
        other.__dict__.update(_traces=self._traces, _covariances=self._covariances)
        return other

    def _sums(self, rows: Array) -> Array:
        return np.add.reduceat(np.einsum("ij,ij->i", rows, rows), self.starts)

    def _blend(self, each: Array) -> Array:
        if self.blend == 1:
            return each
        return self.blend * each + (1 - self.blend) * np.tensordot(self.shares, each, 1)

    @cached_property
    def _traces(self) -> Array:
        return self._sums(self.rows)

    @cached_property
    def _covariances(self) -> Array | None:
        """The groups' Gram matrices, where they take little more room than the rows."""
        tall = len(self.starts) * self.width <= 2 * len(self.rows)
        return self._grams(self.rows) if tall else None

    def _grams(self, rows: Array) -> Array:
        shape = len(self.starts), rows.shape[1], rows.shape[1]
        advice = "Use fewer groups or a lower rank."
        check_size("numbers in the groups' covariances", math.prod(shape), MAX_STATISTICS, advice)
        grams = np.empty(shape)
        pairs = list(zip(np.split(rows, self.starts[1:]), grams, strict=True))
        each = parallel_map if len(pairs) >= 4 and shape[1] >= WIDE else map
        list(each(lambda pair: np.matmul(pair[0].T, *pair), pairs))
        return grams

    @cached_property
    def constants(self) -> Array:
        """The losses of the empty basis."""
        return self._blend(self._traces) - self.blend * self.offsets

    def errors(self, basis: Array) -> Array:
        """The groups' own squared errors, with no offset or blend."""
        return self._traces - self._sums(self.rows @ basis)

    def losses(self, basis: Array) -> Array:
        return self.constants - self._blend(self._sums(self.rows @ basis))

    def mixed(self, weights: Array) -> Array:
        weights = self.blend * weights + (1 - self.blend) * self.shares
        if self._covariances is not None:
            return np.tensordot(weights, self._covariances, 1)
        rows = self.rows * per_run(np.sqrt(weights), self.starts, len(self.rows))[:, None]
        return rows.T @ rows

    def bound(self, weights: Array, rank: int, extra: int = 0) -> tuple[float, Array]:
        """The least weighted loss at this rank, and the top eigenvectors, largest first.

        For weights that sum to one, no basis has a worst loss below that weighted one (Ky Fan).
        """
        width, count = self.width, min(rank + extra, self.width)
        mixed = self.mixed(weights)
        if 5 * count < width:
            # SciPy has a BLAS of its own, whose threads would spin against NumPy's.
            with blas_for(width // 4):
                top = width - count, width - 1
                values, vectors = eigh(mixed, subset_by_index=top, driver="evx", check_finite=False)
        if 5 * count >= width or len(values) < count:  # bisection can lose tied eigenvalues
            values, vectors = np.linalg.eigh(mixed)
        values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
        bound = weights @ self.constants - values[:rank].sum() - 16 * EPS * np.trace(mixed)
        return float(bound), vectors

    def restricted(self, basis: Array | None = None) -> Quadrics:
        """The losses of projectors inside the span of an orthonormal basis, or of any."""
        grams = self._covariances if basis is None else self._grams(self.rows @ basis)
        return Quadrics(
            self._blend(self._grams(self.rows) if grams is None else grams), self.constants
        )

    def to_columns(self, basis: Array) -> Array:
        """An orthonormal basis of the same subspace in the user's columns."""
        if self.lift is None:
            return basis
        # With the shrunk axes in echelon form, stretching them back cancels nothing.
        return orthonormal(self.lift @ np.linalg.qr(basis.T).R.T)
