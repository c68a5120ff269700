"""Regression models from the ordinary fit to the fair one."""

from __future__ import annotations

import numpy as np

from fairopt.optim.pooled import pooled_fit
from fairopt.regression.problem import FairRegression, with_cap
from fairopt.regression.solution import RegressionSolution

#: The ordinary fit counts as fair already if its worst loss is within so many tolerances.
SAME_WITHIN = 10


def sweep_cap(problem: FairRegression, points: int, tol: float) -> list[RegressionSolution]:
    """Loosen a cap step by step, so that each model is a feasible start for the next."""
    free = with_cap(problem, None)
    found = [free.solve(tol=tol)]
    ordinary = pooled_fit(free, weighted=False)
    if ordinary.worst > found[0].worst * (1 + SAME_WITHIN * tol):
        capped = free
        for cap in np.linspace(found[0].worst, ordinary.worst, points)[1:-1]:
            capped = with_cap(capped, float(cap), start=found[-1])
            found.append(capped.solve(tol=tol))
    return [ordinary, *reversed(found)]
