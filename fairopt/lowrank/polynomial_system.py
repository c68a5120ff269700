"""Is there a subspace on which no group's loss is above a level? The paper's Algorithm 1.

The unknowns are k rows Y and their projector P:

    Y @ Y.T = I,   P = Y.T @ Y,   c_i - <C_i, P> <= level  for every group i.

SCIP decides this system by spatial branch and bound. Its verdict holds to its own tolerance.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

from fairopt.data.types import Array
from fairopt.errors import SolverError
from fairopt.lowrank.bases import complement, orthonormal
from fairopt.lowrank.program import AffineLosses

SCIP_TOL = 1e-6  # SCIP's feasibility tolerance, here relative to the level
#: SCIP takes numbers under 1e-9 for zero. A level that is under this share of the covariances is
#: too close to that, and SCIP can call a feasible system infeasible.
MIN_LEVEL = 1e-7
# The time limits that SCIP is given. It refuses any above the second, which stands for none.
MIN_SECONDS = 1e-3
MAX_SECONDS = 1e20


class Verdict(NamedTuple):
    """A subspace at the level, if one was found, and a bound: the level itself if none exists."""

    basis: Array | None
    bound: float


def can_decide(affine: AffineLosses, level: float) -> bool:
    """Whether SCIP can tell this level from zero."""
    return bool(abs(level) > MIN_LEVEL * np.abs(affine.covariances).max())


def decide(affine: AffineLosses, k: int, bound: float, level: float, seconds: float) -> Verdict:
    """Seek a subspace whose worst loss is between a known bound and the level."""
    unit = abs(level)
    covariances, constants = affine.covariances / unit, affine.constants / unit
    # Above half the dimension, the complement has fewer unknowns. Its projector is I - P.
    by_complement = 2 * k > affine.dimension
    if by_complement:
        k = affine.dimension - k
        constants = constants - np.einsum("ijj->i", covariances)
        covariances = -covariances
    model, Y = _build(AffineLosses(covariances, constants), k, bound / unit, level / unit)
    model.setParam("limits/time", min(max(seconds, MIN_SECONDS), MAX_SECONDS))
    model.optimize()

    status = model.getStatus()
    if status == "infeasible":
        return Verdict(None, level)
    if status == "userinterrupt":
        raise KeyboardInterrupt
    if status not in ("timelimit", "sollimit", "optimal"):
        raise SolverError(f"SCIP ended with the status {status!r}.")
    proven = min(level, unit * (model.getDualbound() - SCIP_TOL))
    if not model.getNSols():
        return Verdict(None, proven)
    rows = np.zeros((k, affine.dimension))
    for place, variable in Y.items():
        rows[place] = model.getVal(variable)
    return Verdict(complement(rows.T) if by_complement else orthonormal(rows.T), proven)


def _build(
    affine: AffineLosses, k: int, bound: float, level: float
) -> tuple[Any, dict[tuple[int, int], Any]]:
    """The SCIP model, which stops at its first solution, and its variables Y by position."""
    from pyscipopt import Model, quicksum

    model = Model()
    model.hideOutput()
    model.setParams({"limits/solutions": 1, "constraints/nonlinear/tightenlpfeastol": False})
    size = affine.dimension
    pairs = list(itertools.combinations_with_replacement(range(size), 2))

    # Every subspace has a basis that is triangular with no negative diagonal entry. Asking for
    # that one spares SCIP all the rotations of it.
    Y = {}
    for j in range(k):
        for a in range(j, size):
            Y[j, a] = model.addVar(lb=0 if a == j else -1, ub=1)
    # No entry off a projector's diagonal is larger than a half.
    P = {}
    for a, b in pairs:
        P[a, b] = model.addVar(lb=0, ub=1) if a == b else model.addVar(lb=-0.5, ub=0.5)

    for i, j in itertools.combinations_with_replacement(range(k), 2):
        model.addCons(quicksum(Y[i, a] * Y[j, a] for a in range(j, size)) == float(i == j))
    for a, b in pairs:
        model.addCons(P[a, b] == quicksum(Y[j, a] * Y[j, b] for j in range(min(a + 1, k))))
    model.addCons(quicksum(P[a, a] for a in range(size)) == k)

    worst = model.addVar(lb=bound, ub=level)
    for constant, C in zip(affine.constants.tolist(), affine.covariances.tolist(), strict=True):
        explained = quicksum((1 if a == b else 2) * C[a][b] * P[a, b] for a, b in pairs)
        model.addCons(constant - explained <= worst)
    model.setObjective(worst)
    return model, Y
