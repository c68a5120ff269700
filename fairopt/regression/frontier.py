"""Regression models from the ordinary fit to the fair one."""

from __future__ import annotations

import numpy as np

from fairopt.core.pooled import pooled_fit
from fairopt.regression.problem import FairRegression
from fairopt.regression.solution import RegressionSolution


def sweep_cap(problem: FairRegression, points: int, tol: float) -> list[RegressionSolution]:
    """Loosen a cap step by step, so that each model is a feasible start for the next."""
    free = problem._with_cap(None)
    found, ordinary = [free.solve(tol=tol)], pooled_fit(free, weighted=False)
    if ordinary.worst > found[0].worst * (1 + 10 * tol):
        capped = free
        for cap in np.linspace(found[0].worst, ordinary.worst, points)[1:-1]:
            capped = capped._with_cap(float(cap))
            capped._start = capped._point_of(found[-1])
            found.append(capped.solve(tol=tol))
    return [ordinary, *reversed(found)]
