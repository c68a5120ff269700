"""The two steps that every interior-point method here shares."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from fairopt.data.types import Array
from fairopt.errors import SolverError


def longest_step(values: Array, change: Array) -> float:
    """How far positive values can move along `change` before one reaches zero."""
    fastest = float((change / values).min(initial=0.0))
    return -1 / fastest if fastest < 0 else np.inf


def solver_for(matrix: Array) -> Callable[[Array], Array]:
    """Solve with a positive semidefinite matrix, damped as little as its rounding allows."""
    diagonal = np.diag(matrix)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    unit = matrix * scale * scale[:, None]
    for damping in (1e-15, 1e-13, 1e-10, 1e-6, 1e-2):
        np.fill_diagonal(unit, 1 + damping)
        factor, failed = lapack.dpotrf(unit)
        if not failed:
            break
    else:
        raise SolverError("The Newton system is not finite. Rescale the data or the penalties.")

    def solve(right: Array) -> Array:
        return (scale * lapack.dpotrs(factor, (scale * right.T).T)[0].T).T

    return solve
