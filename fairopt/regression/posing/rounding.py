"""Choosing the last digits of a slope so that a huge intercept can be stored.

A column with a large offset needs a large intercept to cancel it. Rounding that intercept to
float64 moves every prediction, which can cost more than the tolerance. Changing the column's slope
in its last digits moves the intercept by as much, and the predictions by far less. So some
neighbouring slope has an intercept that needs almost no rounding.
"""

from __future__ import annotations

import numpy as np

from fairopt.data.types import Array
from fairopt.regression.program.scatter import Scatter

#: Neighbouring floats to try on each side. Extended precision can tell no more apart.
NEIGHBOURS = 1000
#: A move of the predictions below this share of the residuals' size does no harm.
HARMLESS_MOVE = 1e-9


def with_storable_intercept(scatter: Scatter, coef: Array, level: Array, sigma: float) -> Array:
    """Nearly the slopes `coef`, given the intercepts about the origin and the residuals' size."""
    offsets, of_targets = np.split(scatter.origin.astype(np.longdouble), [len(coef)])
    intercepts = level + of_targets - offsets @ coef
    harmful = np.abs(intercepts - intercepts.astype(float)) > HARMLESS_MOVE * sigma
    coef = coef.copy()
    for target in np.flatnonzero(harmful & (np.abs(offsets) @ np.abs(coef) > 0)):
        column = np.abs(offsets * coef[:, target]).argmax()
        slope = coef[column, target]
        changes = np.spacing(slope) * np.arange(-NEIGHBOURS, NEIGHBOURS + 1)
        changes = (slope + changes) - slope  # as they are once stored
        moved = intercepts[target] - offsets[column] * changes
        by_intercept = np.abs(moved - moved.astype(float))
        by_slope = np.abs(changes) * np.linalg.norm(scatter.X[:, column])
        coef[column, target] += changes[(by_intercept + by_slope).argmin()]
    return coef
