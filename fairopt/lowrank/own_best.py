"""Each group's own best: the least squared error of any approximation of rank k to its rows.

A group is given by its factor, a matrix with the same Gram matrix as its centred rows.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from functools import partial

import numpy as np

from fairopt.data.threads import blas_for, parallel_map
from fairopt.data.types import Array

#: An error under this share of the top eigenvalue has lost too many digits in the Gram matrix.
MIN_GRAM_ERROR = 1e-3
THREADED_HEIGHT = 100  # factors taller than this are each worth a thread
#: A lower limit looks at this many columns more than k at a time. More are tighter, and slower.
SPARE_COLUMNS = 64


class OwnBests:
    """The own bests of some factors, found on demand.

    Attributes
    ----------
    work : int
        About the arithmetic that all of them take.
    """

    def __init__(self, factors: Sequence[Array], k: int) -> None:
        self.factors = factors
        self.k = k
        self.work = sum(factor.size * min(factor.shape) for factor in factors)
        self._errors = np.full(len(factors), np.nan)  # NaN until it is known

    def settle(self, deadline: float = math.inf) -> bool:
        """Work until all are known, or the deadline passes between two groups. True if all are."""

        def settle_group(group: int) -> None:
            if time.perf_counter() < deadline:
                self._errors[group] = _rank_error(self.k, self.factors[group])

        unknown = np.flatnonzero(np.isnan(self._errors)).tolist()
        if len(self.factors[0]) > THREADED_HEIGHT:
            parallel_map(settle_group, unknown)
        else:
            with blas_for(self.factors[0].shape[1]):
                for group in unknown:
                    settle_group(group)
        return not np.isnan(self._errors).any()

    def exact(self) -> Array:
        """All own bests, however long they take."""
        self.settle()
        return self._errors.copy()

    def lower_limits(self) -> Array:
        """Each own best that is known, and a cheap lower limit on each of the others.

        An approximation of rank k has rank at most k on every block of columns. So the blocks' own
        bests add up to no more than that of the whole.
        """
        limits, width = self._errors.copy(), self.k + SPARE_COLUMNS
        for group in np.flatnonzero(np.isnan(limits)).tolist():
            factor = self.factors[group]
            blocks = np.hsplit(factor, range(width, factor.shape[1], width))
            limits[group] = rank_errors(blocks, self.k).sum()
        return limits


def rank_errors(factors: Sequence[Array], rank: int) -> Array:
    """For each factor, the least squared error of any approximation of this rank."""
    rank_error = partial(_rank_error, rank)
    if len(factors[0]) > THREADED_HEIGHT:
        return np.array(parallel_map(rank_error, factors))
    return np.array([rank_error(factor) for factor in factors])


def _rank_error(rank: int, factor: Array) -> float:
    """The sum of the squared singular values after the first `rank` (Eckart and Young)."""
    if rank >= min(factor.shape):
        return 0.0
    gram = factor @ factor.T if len(factor) < factor.shape[1] else factor.T @ factor
    variances = np.linalg.eigvalsh(gram)[::-1]
    if variances[rank:].sum() < MIN_GRAM_ERROR * variances[0]:
        variances = np.linalg.svd(factor, compute_uv=False) ** 2
    return float(variances[rank:].sum())
