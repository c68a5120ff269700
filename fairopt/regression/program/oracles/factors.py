"""Atoms: the losses of the cells, as functions of a point in a frame."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fairopt.core.losses import Loss, per_run
from fairopt.data.block import to_dense
from fairopt.data.types import Array, Matrix
from fairopt.regression.program.preconditioner import Frame
from fairopt.regression.program.terms import Measured, Terms


class Rows(NamedTuple):
    """Rows in one place, sorted by cell. The residuals are `e - Z @ point`."""

    Z: Array
    e: Array
    weights: Array
    starts: Array


class Atoms(ABC):
    """Convex functions of a flat point, out of which terms are made."""

    @property
    @abstractmethod
    def numbers(self) -> int:
        """About how many numbers a pass reads."""

    @abstractmethod
    def measure(self, point: Array) -> Measured:
        """One pass: each atom's loss and a subgradient."""

    @abstractmethod
    def reach(self, terms: Terms, value: float) -> float:
        """How long the data let a feasible point of at most this value be."""

    @abstractmethod
    def within(self, base: Array, directions: Array) -> Atoms:
        """The same atoms as functions of z, at `base + directions @ z`."""

    def rows(self) -> Rows:
        """The rows themselves, for a solver that needs them all."""
        raise NotImplementedError


def cell_reach(frame: Frame, loss: Loss, terms: Terms, value: float) -> float:
    """`Atoms.reach` where the atoms are cells, and every cell is in some term.

    The terms cap the loss of all rows, which caps the mean size of the residuals r, and
    `Z @ point = e - r`. For a mean of absolute values, use that no row of Z is longer than
    `sqrt(total weight / its weight)`, so that `mean((Z @ point)**2) <= that * |point| * mean`.
    """
    moments = frame.scatter.moments
    total = moments.weights.sum()
    least = np.minimum.reduceat(terms.matrix.data, terms.matrix.indptr[:-1])
    mean_loss = (terms.allowances(value) / least).sum() / total ** (1 / loss.power)
    size = float(loss.spread(mean_loss)) + frame.scatter.error(frame.coef) / frame.sigma
    return size if loss.order == 2 else size * float(np.sqrt(total / moments.lightest))


def summing(starts: Array, weights: Array) -> Matrix:
    """The matrix that takes the weighted sum over each run of rows."""
    return sparse.csr_array((weights, np.arange(len(weights)), np.append(starts, len(weights))))


def run_sums(pull: Array, design: Matrix, starts: Array) -> Array:
    """`pull @ design` over each run of rows."""
    ends = np.append(starts, len(pull))
    if len(starts) <= max(8, design.size // 10_000) and not sparse.issparse(design):
        return np.array([pull[a:b] @ design[a:b] for a, b in zip(starts, ends[1:], strict=True)])
    return to_dense(summing(starts, pull) @ design)


@dataclass(frozen=True, eq=False)
class Quadratics(Atoms):
    """Squared losses from the cells' factors, with no pass over the rows."""

    frame: Frame
    loss: Loss
    Z: Array
    e: Array
    starts: Array
    _last: dict[bytes, Measured] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, frame: Frame, loss: Loss) -> Quadratics:
        return cls(frame, loss, *frame.factor_rows())

    @property
    def numbers(self) -> int:
        return self.Z.size

    def measure(self, point: Array) -> Measured:
        # A Newton step asks about the same point for its candidate, its bound and its direction.
        key = point.tobytes()
        if (known := self._last.get(key)) is None:
            self._last.clear()
            known = self._last[key] = self._measure(point)
        return known

    def _measure(self, point: Array) -> Measured:
        r = self.e - self.Z @ point.reshape(-1, self.e.shape[1])
        slopes = np.stack([run_sums(-2 * column, self.Z, self.starts) for column in r.T], axis=2)
        return Measured(self._sums(r), slopes.reshape(len(self.starts), -1))

    def bend(self, step: Array) -> Array:
        """What a step adds to each loss beyond its linear part."""
        return self._sums(self.Z @ step.reshape(-1, self.e.shape[1]))

    def _sums(self, r: Array) -> Array:
        return np.add.reduceat(np.einsum("ij,ij->i", r, r), self.starts)

    @cached_property
    def _grams(self) -> Array | None:
        """The cells' Gram matrices, where they take little more room than the rows."""
        if len(self.starts) * self.Z.shape[1] > 2 * len(self.Z):
            return None
        grams = np.empty((len(self.starts), self.Z.shape[1], self.Z.shape[1]))
        for gram, rows in zip(grams, np.split(self.Z, self.starts[1:]), strict=True):
            np.matmul(rows.T, rows, out=gram)
        return grams

    def hessian(self, weights: Array) -> Array:
        """The Hessian of a weighted sum of the losses, for one target."""
        if self._grams is not None:
            return np.tensordot(2 * weights, self._grams, 1)
        rows = self.Z * per_run(np.sqrt(2 * weights), self.starts, len(self.Z))[:, None]
        return rows.T @ rows

    def reach(self, terms: Terms, value: float) -> float:
        return cell_reach(self.frame, self.loss, terms, value)

    def within(self, base: Array, directions: Array) -> Quadratics:
        m = self.e.shape[1]  # the directions are the same for every target
        e = self.e - self.Z @ base.reshape(-1, m)
        return replace(self, Z=self.Z @ directions[::m, ::m], e=e)

    def rows(self) -> Rows:
        return Rows(self.Z, self.e, np.ones(len(self.Z)), self.starts)
