"""A model's error on each of some rows, in the form that a loss measures."""

from __future__ import annotations

import numpy as np

from fairopt.columns.solution import ColumnSolution
from fairopt.core.solution import Solution
from fairopt.data.block import Block, to_dense
from fairopt.data.types import Array, Label
from fairopt.lowrank.solution import LowRankSolution
from fairopt.regression.solution import RegressionSolution, shifted_intercept


def residuals_of(solution: Solution, block: Block, rows: Array, label: Label) -> Array:
    """One number for each of some rows of a group."""
    if isinstance(solution, RegressionSolution):
        origin, coef = block.dense(rows[:1])[0], solution.coef.reshape(len(solution.coef), -1)
        X, Y = block.take(rows, origin)
        r = Y - X @ coef - shifted_intercept(origin, coef, solution.intercept)
        return r[:, 0] if r.shape[1] == 1 else np.linalg.norm(r, axis=1)
    assert isinstance(solution, LowRankSolution | ColumnSolution)
    means = solution.group_means
    centre, step = solution.mean if means is None else means[label], 1 + 2**20 // block.width
    lengths = []
    for start in range(0, len(rows), step):
        centred = to_dense(block.X[rows[start : start + step]]) - centre
        if isinstance(solution, LowRankSolution):
            rebuilt = centred @ solution.components.T @ solution.components
        else:
            rebuilt = centred[:, solution.columns] @ solution.coefficients[label]
        lengths.append(np.linalg.norm(centred - rebuilt, axis=1))
    return np.concatenate(lengths)
