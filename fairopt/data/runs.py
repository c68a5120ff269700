"""Runs: stretches of consecutive rows, such as one cell's, which are handled without a loop.

`starts` holds the first row of each run. No run is empty.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from fairopt.data.types import Array, Matrix

#: A loop over runs beats a sparse product if there are this few, or each has this many numbers.
FEW_RUNS = 8
LONG_RUN = 10_000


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
