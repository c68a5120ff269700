"""Algorithm 1: is there a subspace on which no group's loss is above a level? SCIP decides."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from fairopt.data.types import Array
from fairopt.errors import SolverError
from fairopt.lowrank.space import Quadrics, orthonormal


class Verdict(NamedTuple):
    """A subspace at the level, if one was found, and a bound: the level itself if none exists."""

    basis: Array | None
    bound: float


def decide(quadrics: Quadrics, k: int, bound: float, level: float, seconds: float) -> Verdict:
    """The unknowns are orthonormal rows Y, triangular to remove rotations, and P = Y.T @ Y.

    Above half the width, Y spans the complement instead.
    """
    from pyscipopt import Model, quicksum

    m, size = quadrics.width, abs(level) or 1.0
    covariances, constants = quadrics.covariances / size, quadrics.constants / size
    flipped = 2 * k > m
    if flipped:
        k, constants = m - k, constants - np.einsum("ijj->i", covariances)
        covariances = -covariances
    model = Model()
    model.hideOutput()
    model.setParams({"limits/solutions": 1, "constraints/nonlinear/tightenlpfeastol": False})
    if math.isfinite(seconds):
        model.setParam("limits/time", max(seconds, 1e-3))
    Y = {(j, a): model.addVar(lb=0 if a == j else -1, ub=1) for j in range(k) for a in range(j, m)}
    pairs = list(itertools.combinations_with_replacement(range(m), 2))
    P = {(a, b): model.addVar(lb=0 if a == b else -0.5, ub=1 if a == b else 0.5) for a, b in pairs}
    for i, j in itertools.combinations_with_replacement(range(k), 2):
        model.addCons(quicksum(Y[i, a] * Y[j, a] for a in range(j, m)) == float(i == j))
    for a, b in pairs:
        model.addCons(P[a, b] == quicksum(Y[j, a] * Y[j, b] for j in range(min(a + 1, k))))
    model.addCons(quicksum(P[a, a] for a in range(m)) == k)
    worst = model.addVar(lb=bound / size, ub=level / size)
    for constant, covariance in zip(constants.tolist(), covariances.tolist(), strict=True):
        kept = quicksum((1 if a == b else 2) * covariance[a][b] * P[a, b] for a, b in pairs)
        model.addCons(constant - kept <= worst)
    model.setObjective(worst)
    model.optimize()

    status = model.getStatus()
    if status == "infeasible":
        return Verdict(None, level)
    if status == "userinterrupt":
        raise KeyboardInterrupt
    if status not in ("timelimit", "sollimit", "optimal"):
        raise SolverError(f"SCIP ended with the status {status!r}.")
    proven = min(level, size * (model.getDualbound() - 1e-6))
    if not model.getNSols():
        return Verdict(None, proven)
    rows = np.zeros((k, m))
    for place, variable in Y.items():
        rows[place] = model.getVal(variable)
    if flipped:
        return Verdict(np.linalg.qr(rows.T, mode="complete").Q[:, k:], proven)
    return Verdict(orthonormal(rows.T), proven)
