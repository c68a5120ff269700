"""Runs: stretches of consecutive rows, such as one cell's, and their sums and Gram matrices.

`starts` holds the first row of each run. No run is empty.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fairopt.arguments import MAX_STATISTICS, check_size
from fairopt.data.threads import MANY_TASKS, WIDE, parallel_map
from fairopt.data.types import Array, Matrix

#: The `starts` of a single run.
ONE_RUN = np.zeros(1, int)
#: A loop over runs beats a sparse product if there are this few, or each has this many numbers.
FEW_RUNS = 8
LONG_RUN = 10_000

#: Gram matrices are stored if they take at most this many times the memory of the rows.
MAX_GROWTH = 2


def run_starts(owners: Array) -> Array:
    """The first row of each run of equal, non-negative numbers."""
    return np.flatnonzero(np.diff(owners, prepend=-1))


def per_run(values: Array, starts: Array, n_rows: int) -> Array:
    """Repeat one value a run into one value a row."""
    return np.repeat(values, np.diff(starts, append=n_rows))


def summing_matrix(starts: Array, weights: Array) -> Matrix:
    """The sparse matrix that takes the weighted sum over each run."""
    n_rows = len(weights)
    return sparse.csr_array((weights, np.arange(n_rows), np.append(starts, n_rows)))


def run_products(vector: Array, matrix: Matrix, starts: Array) -> Array:
    """`vector @ matrix` over each run: one row of the result a run."""
    if sparse.issparse(matrix):
        return (summing_matrix(starts, vector) @ matrix).toarray()
    if len(starts) > max(FEW_RUNS, matrix.size // LONG_RUN):
        return summing_matrix(starts, vector) @ matrix
    ends = np.append(starts[1:], len(vector))
    return np.array([vector[a:b] @ matrix[a:b] for a, b in zip(starts, ends, strict=True)])


def run_squares(matrix: Array, starts: Array) -> Array:
    """The sum of the squared entries in each run."""
    return np.add.reduceat(np.einsum("ij,ij->i", matrix, matrix), starts)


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

    if len(runs) >= MANY_TASKS and width >= WIDE:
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
