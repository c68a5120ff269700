"""The solver "polynomial": a global search that ends within a factor (1 + eps)² of the optimum.

It starts from the answer of "spectral". Each step sets a level that factor below the value, and
asks whether any subspace keeps every loss at or below it. The unknowns are k rows Y and their
projector P:

    Y @ Y.T = I,   P = Y.T @ Y,   c_i - <C_i, P> <= level  for every group i.

SCIP decides this system by spatial branch and bound, to its own tolerance. A solution lowers the
value. If there is none, the optimum is above the level, and the level is the bound. The factor is a
square because the paper's costs are norms.

Data wider than `k² log(ℓ + 1) / eps²` dimensions, for ℓ groups, are first multiplied by a Gaussian
sketch. That keeps the errors only with some probability, so the bound is then that of "spectral",
and the sketch's own goes into `info`.

Reference: Song, Vakilian, Woodruff and Zhou (2024), On Socially Fair Low-Rank Approximation and
Column Subset Selection, Algorithms 1 and 2. docs/paper.md lists the departures.
"""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fairopt.arguments import integer, number
from fairopt.data.grouped import GroupedData
from fairopt.data.types import Array
from fairopt.errors import InputError, SolverError
from fairopt.lowrank.bases import complement, complete, orthonormal
from fairopt.lowrank.program import AffineLosses, LowRankProgram
from fairopt.lowrank.rounding import LONG_SEARCH, local_search
from fairopt.lowrank.solvers.spectral import spectral
from fairopt.model.losses import Squared
from fairopt.optim.search import Search
from fairopt.regression.program import Program
from fairopt.regression.program.oracles.factors import FactorOracle
from fairopt.regression.program.preconditioner import Preconditioner, Scatter
from fairopt.regression.program.terms import Terms
from fairopt.regression.solvers.choice import solve_subproblem
from fairopt.sketch import gaussian_embedding

MAX_DIMENSION = 30
MAX_UNKNOWNS = 150
FEW_UNKNOWNS = 8  # with more than this, the search has a time limit by default
DEFAULT_SECONDS = 60.0
REGRESSION_MAX_ITER = 100
#: The search aims this share of eps inside its factor, so that the recomputed value keeps it too.
EPS_MARGIN = 1e-4

SCIP_TOL = 1e-6  # SCIP's feasibility tolerance, here relative to the level
#: SCIP takes numbers under 1e-9 for zero. A level that is under this share of the covariances is
#: too close to that, and SCIP can call a feasible system infeasible.
MIN_LEVEL = 1e-7
# The time limits that SCIP is given. It refuses any above the second, which stands for none.
MIN_SECONDS = 1e-3
MAX_SECONDS = 1e20


def polynomial(
    program: LowRankProgram, k: int, search: Search, *, eps: float = 0.01, sketch: int | None = None
) -> None:
    """End with value and bound a factor (1 + eps)² apart at most. With a sketch, in that alone."""
    eps = number("eps", eps, 0, 1, closed=False)
    if sketch is None:
        dimension = max(k + 1, math.ceil(k**2 * math.log(program.n_groups + 1) / eps**2))
    else:
        dimension = integer("sketch", sketch, k + 1)
    dimension = min(dimension, program.dimension)
    if obstacle := too_large(dimension, k):
        raise InputError(f"The solver 'polynomial' does not apply: {obstacle}. Use 'spectral'.")
    if math.isinf(search.deadline) and _n_unknowns(dimension, k) > FEW_UNKNOWNS:
        search.deadline = time.perf_counter() + DEFAULT_SECONDS

    search.info |= {"width": dimension, "systems": 0}
    spectral(program, k, search)
    if dimension == program.dimension:
        _lower_level(program, k, eps, search, lambda basis: _lift(program, basis, search))
    else:
        _search_in_sketch(program, k, eps, search, dimension)


def too_large(dimension: int, k: int) -> str | None:
    """Why a system of this size is out of reach, or None if it is not."""
    if k < dimension and (dimension > MAX_DIMENSION or _n_unknowns(dimension, k) > MAX_UNKNOWNS):
        return (
            f"the polynomial system is too large, with rank {k} in {dimension} dimensions (the "
            f"limits are {MAX_DIMENSION} dimensions and {MAX_UNKNOWNS} unknowns; sketch= narrows "
            "it)"
        )
    return None


def _n_unknowns(dimension: int, k: int) -> int:
    """The entries in a basis of the subspace, or of its complement if that is smaller."""
    return dimension * min(k, dimension - k)


def _search_in_sketch(
    program: LowRankProgram, k: int, eps: float, search: Search, dimension: int
) -> None:
    """Lower the level on the sketched rows, and lift each subspace found back to the real ones."""
    S = gaussian_embedding(dimension, program.dimension, search.rng()).T
    sketched = LowRankProgram(
        program.rows @ S,
        program.starts,
        program.offsets,
        program.overall_weights,
        blend=program.blend,
    )
    inner = search.child()
    inner.info = search.info  # so that the systems are counted there
    lifted_values = []

    def lift(basis: Array) -> None:
        lifted_values.append(_lift(program, S @ basis, search))

    spectral(sketched, k, inner)
    lift(inner.candidate)
    _lower_level(sketched, k, eps, inner, lift)
    search.limited |= inner.limited
    search.info["lifted_value"] = search.unit * min(lifted_values)
    search.info["sketch_bound"] = search.unit * inner.bound


def _lower_level(
    program: LowRankProgram, k: int, eps: float, search: Search, lift: Callable[[Array], object]
) -> None:
    """Algorithm 2: lower the level until the system has no solution. `lift` gets each one found."""
    factor = (1 + eps) ** 2 * (1 - EPS_MARGIN * eps)
    while True:
        value = search.value
        level = min(value / factor, value * factor)  # the second, where the value is negative
        if level <= search.bound or not search.running():
            return
        affine = program.affine_losses()
        if k >= program.dimension or not can_decide(affine, level):
            return
        search.info["systems"] += 1
        basis, bound = decide(affine, k, search.bound, level, search.seconds_left)
        search.prove(bound)
        if basis is None:
            search.limited |= bound < level
            return
        lift(basis)
        polished = local_search(affine, basis, program.equal_weights, LONG_SEARCH, search)
        program.offer(search, polished.basis)
        if search.value > (value + level) / 2:  # eps is finer than SCIP's own tolerance
            return


def _lift(program: LowRankProgram, directions: Array, search: Search) -> float:
    """Algorithm 1's output: offer the subspace of a fair regression, and return its value.

    With the left factors `X_i = A_i @ directions` fixed, the right factor V that minimises the
    worst `|X_i V - A_i|²` is a convex problem.
    """
    blocks = program.blocks()
    lefts = [block @ directions for block in blocks]
    offsets = program.blend * program.offsets
    right = fair_right_factor(lefts, blocks, offsets, search.child(max_iter=REGRESSION_MAX_ITER))
    basis = complete(orthonormal(right.T), directions.shape[1])
    return program.offer(search, basis)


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


def fair_right_factor(
    lefts: Sequence[Array], blocks: Sequence[Array], offsets: Array, search: Search
) -> Array:
    """The V that minimises the largest of `|lefts[i] @ V - blocks[i]|² - offsets[i]`."""
    data = GroupedData.from_blocks(lefts, blocks)
    scatter = Scatter.of(data.moments, data.n_features, intercept=False, loss=Squared())
    preconditioner = Preconditioner.of(scatter)
    rows_per_block = data.n_rows / len(lefts)
    unit = rows_per_block * preconditioner.sigma**2
    terms = Terms.worst_of(sparse.eye_array(len(lefts)) / rows_per_block, offsets / unit)
    floor = -float(terms.offsets.min())
    program = Program(FactorOracle.of(preconditioner), terms, preconditioner.size, floor=floor)
    solve_subproblem(program, search)
    coef, _ = preconditioner.model(search.candidate)
    return coef
