"""The Gram matrices of runs of rows, and weighted sums of them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fairopt.data.runs import per_run
from fairopt.data.sizes import MAX_STATISTICS, check_size
from fairopt.data.threads import WIDE, parallel_map
from fairopt.data.types import Array

#: The matrices are stored if they take at most this many times the memory of the rows.
MAX_GROWTH = 2
#: From this many wide runs on, a thread for each run beats BLAS's own threads.
MANY_RUNS = 4


def gram_matrices(rows: Array, starts: Array) -> Array:
    """`run.T @ run` for each run of rows, as an array (runs, columns, columns)."""
    width = rows.shape[1]
    shape = len(starts), width, width
    advice = "Use fewer groups or fewer columns."
    check_size("numbers in the groups' covariances", math.prod(shape), MAX_STATISTICS, advice)
    grams = np.empty(shape)
    runs = np.split(rows, starts[1:])

    def fill(index: int) -> None:
        np.matmul(runs[index].T, runs[index], out=grams[index])

    if len(runs) >= MANY_RUNS and width >= WIDE:
        parallel_map(fill, range(len(runs)))
    else:
        for index in range(len(runs)):
            fill(index)
    return grams


@dataclass(frozen=True, eq=False)
class Grams:
    """Weighted sums of the runs' Gram matrices, which solvers ask for at every step.

    `stored` holds the matrices, or is None where many short runs would make that wasteful. A sum
    is then formed from the rows.
    """

    rows: Array
    starts: Array
    stored: Array | None

    @classmethod
    def of(cls, rows: Array, starts: Array) -> Grams:
        compact = len(starts) * rows.shape[1] <= MAX_GROWTH * len(rows)
        return cls(rows, starts, gram_matrices(rows, starts) if compact else None)

    def weighted_sum(self, weights: Array) -> Array:
        """The sum of `weights[i]` times the Gram matrix of run i, for non-negative weights."""
        if self.stored is not None:
            return np.tensordot(weights, self.stored, 1)
        roots = per_run(np.sqrt(weights), self.starts, len(self.rows))
        scaled = self.rows * roots[:, None]
        return scaled.T @ scaled
