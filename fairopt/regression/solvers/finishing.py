"""After the solver: of the equally fair models, take the sparsest or the best overall."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fairopt.data.types import Array, Matrix
from fairopt.errors import SolverError
from fairopt.optim.search import Search
from fairopt.regression.program import Program
from fairopt.regression.program.oracles.factors import FactorOracle
from fairopt.regression.program.terms import Terms
from fairopt.regression.program.wide import WideProgram
from fairopt.regression.solvers.choice import solve_subproblem

#: Making a lasso's zeros exact may use this share of the tolerance.
ZEROING_SHARE = 0.05

#: A cell with less dual weight than this, relative to the most, sets nothing.
ACTIVE_WEIGHT = 1e-5
#: A direction is free if its singular value among the normals, or its eigenvalue in the active
#: cells' Gram matrix, is this far below the largest. A trace counts as at least LEAST_TRACE.
FREE_SINGULAR_VALUE = 3e-8
FREE_EIGENVALUE = 1e-12
LEAST_TRACE = 1e-3
#: A tie-break needs slack for rounding above the value: a share of the tolerance, between these.
TIE_SHARE = 0.02
MOST_TIE_SLACK = 1e-9
LEAST_TIE_SLACK = 1e-14
TIE_TOL = 1e-9
TIE_MAX_ITER = 500


def zero_small(program: Program | WideProgram, search: Search) -> None:
    """Make the lasso's zeros exact, as far as the tolerance allows."""
    tolerance = search.tol * abs(search.value)
    for sparser in program.sparser(search.candidate, tolerance):
        point, value = program.evaluate(sparser)
        if value <= search.value + ZEROING_SHARE * tolerance:
            search.set_candidate(point, value)
            return


def break_ties(
    program: Program, search: Search, overall: Terms, membership: Matrix, normals: Array | None
) -> None:
    """Minimise the overall loss along any free directions, with no group above the value.

    `normals` are rows from the solver's proof, whose product with a step between ties is zero.
    """
    if search.weights is None:
        return
    # A curved constraint touches its cuts at one point only, so they say nothing of ties.
    if normals is not None and program.loss.has_faces and not program.has_constraints:
        directions = _orthogonal_to(normals)
    else:
        directions = _unseen_by(program, search.weights @ membership)
    if directions.shape[1] <= program.n_null_directions:
        return

    relative_slack = min(TIE_SHARE * search.tol, MOST_TIE_SLACK)
    slack = max(relative_slack * abs(search.value), LEAST_TIE_SLACK)
    capped = replace(program, terms=overall.capping(program.terms, search.value + slack), floor=0.0)
    with suppress(SolverError):  # the candidate is optimal as it is
        inner = search.child(TIE_TOL, TIE_MAX_ITER)
        solve_subproblem(capped.within(search.candidate, directions), inner)
        point, value = program.evaluate(search.candidate + directions @ inner.candidate)
        if value <= search.value + 2 * slack:
            search.set_candidate(point, value)


def _orthogonal_to(normals: Array) -> Array:
    """Orthonormal directions whose product with every normal is zero."""
    triangle = np.linalg.qr(normals).R
    values = np.linalg.svd(triangle, compute_uv=False)
    rank = np.count_nonzero(values > FREE_SINGULAR_VALUE * values.max(initial=1.0))
    if rank == normals.shape[1]:
        return np.zeros((rank, 0))
    return np.linalg.svd(triangle).Vh[rank:].T


def _unseen_by(program: Program, cell_weights: Array) -> Array:
    """Orthonormal directions that change no prediction in any cell of positive weight."""
    oracle, preconditioner = program.oracle, program.oracle.preconditioner
    factors = oracle if isinstance(oracle, FactorOracle) else FactorOracle.of(preconditioner)
    active = cell_weights > ACTIVE_WEIGHT * cell_weights.max()
    gram = factors.hessian(active / preconditioner.scatter.moments.weights)
    threshold = FREE_EIGENVALUE * max(np.trace(gram), LEAST_TRACE)
    with suppress(np.linalg.LinAlgError):  # far quicker than finding the eigenvalues
        np.linalg.cholesky(gram - threshold * np.eye(len(gram)))
        return np.zeros((program.size, 0))
    values, vectors = np.linalg.eigh(gram)
    return np.kron(vectors[:, values <= threshold], np.eye(factors.n_targets))
