"""The two steps that every interior-point method here shares."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from fairopt.data.types import EPS, Array
from fairopt.errors import SolverError

#: Added in turn to a unit diagonal, until the Cholesky factorisation succeeds.
DAMPINGS = (1e-15, 1e-13, 1e-10, 1e-6, 1e-2)


def longest_step(values: Array, change: Array) -> float:
    """How far positive values can move along `change` before one reaches zero."""
    fastest_fall = float((change / values).min(initial=0.0))
    return -1 / fastest_fall if fastest_fall < 0 else np.inf


def solver_for(matrix: Array) -> Callable[[Array], Array]:
    """Solve with a positive semidefinite matrix, damped as little as its rounding allows."""
    if solve := _cholesky_solver(matrix):
        return solve
    # A row that is nothing but rounding error has no scale of its own.
    if solve := _cholesky_solver(matrix + EPS * np.trace(matrix) * np.eye(len(matrix))):
        return solve
    raise SolverError("The Newton system is not finite. Rescale the data or the penalties.")


def _cholesky_solver(matrix: Array) -> Callable[[Array], Array] | None:
    diagonal = np.diag(matrix)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    scaled = matrix * scale * scale[:, None]
    for damping in DAMPINGS:
        np.fill_diagonal(scaled, 1 + damping)
        factor, failed = lapack.dpotrf(scaled)
        if not failed:
            break
    else:
        return None

    def solve(right: Array) -> Array:
        # The transposes scale the rows of a vector and of a matrix alike.
        solution, _ = lapack.dpotrs(factor, (scale * right.T).T)
        return (scale * solution.T).T

    return solve
