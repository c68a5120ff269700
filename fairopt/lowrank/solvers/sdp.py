"""The solver "sdp": the convex relaxation as a semidefinite program, through cvxpy.

    minimise    level
    subject to  c_i - <C_i, P> <= level  for every group i,
                trace(P) = k,  0 <= P <= I.

The backend only proposes. The multipliers of the first constraints are group weights w, and the
bound is `w @ c - (the sum of the top k eigenvalues of C(w))`, which holds for any weights on the
simplex. P is rounded as in "spectral".

Reference: Tantipongpipat, Samadi, Singh, Morgenstern and Vempala (2019), Multi-Criteria
Dimensionality Reduction with Applications to Fairness.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fairopt.data.types import TINY
from fairopt.errors import InputError, SolverError
from fairopt.lowrank.program import AffineLosses, LowRankProgram
from fairopt.lowrank.relaxation import Relaxation, RelaxedSolution
from fairopt.lowrank.rounding import round_relaxation
from fairopt.optim.backends import check_backend, run_backend
from fairopt.optim.search import Search

#: By backend, the default first. An interior-point step costs the dimension's sixth power.
MAX_DIMENSION = {"scs": 500, "clarabel": 80}
MAX_COEFFICIENTS = 50_000_000  # in the groups' constraints together

# Nothing interrupts cvxpy or a backend before its first step ends. These are rough costs of that.
SECONDS_PER_COEFFICIENT = 1e-6
CLARABEL_SECONDS = 5e-11  # times the dimension's sixth power
MAX_OVERRUN = 1.5  # it is not begun if it should take this many times the time that is left


def sdp(program: LowRankProgram, k: int, search: Search, *, backend: str = "scs") -> None:
    """Solve the relaxation on a cvxpy backend, and round it."""
    backend = check_backend(backend, tuple(MAX_DIMENSION))
    if obstacle := too_large(program.dimension, program.n_groups, backend):
        raise InputError(f"The solver 'sdp' does not apply: {obstacle}. Use 'spectral'.")
    program.try_weights(search, program.equal_weights, k)
    if k >= program.dimension or not search.running():
        return
    if _setup_seconds(program, backend) > MAX_OVERRUN * search.seconds_left:
        search.limited = True
        return

    affine = program.affine_losses()
    model, variable = _scaled_model(affine, k)
    run_backend(model, backend, search)
    projector, multipliers = variable.value, model.constraints[0].dual_value
    if projector is None or multipliers is None or not np.isfinite(projector).all():
        if search.limited:
            return
        raise SolverError(f"The backend {backend!r} ended with {model.status!r} and no point.")

    weights = np.maximum(np.nan_to_num(multipliers), TINY)  # so that their sum is positive
    weights /= weights.sum()
    program.try_weights(search, weights, k)
    eigenvalues, vectors = np.linalg.eigh(projector)
    eigenvalues = np.clip(eigenvalues, 0, 1)
    solution = RelaxedSolution(weights, vectors[:, ::-1], eigenvalues[::-1], -np.inf, np.inf)
    round_relaxation(program, Relaxation(affine, solution, None), k, search)


def _setup_seconds(program: LowRankProgram, backend: str) -> float:
    seconds = SECONDS_PER_COEFFICIENT * program.n_groups * program.dimension**2
    return seconds + (backend == "clarabel") * CLARABEL_SECONDS * program.dimension**6


def too_large(dimension: int, n_groups: int, backend: str = "scs") -> str | None:
    """Why the backend cannot take an SDP of this size, or None if it can."""
    limit = MAX_DIMENSION.get(backend, MAX_DIMENSION["scs"])
    if dimension > limit or n_groups * dimension**2 > MAX_COEFFICIENTS:
        return (
            f"the SDP is too large for {backend}, with {n_groups} groups and a matrix of side "
            f"{dimension} (the limit is {limit})"
        )
    return None


def plain_model(affine: AffineLosses, k: int) -> Any:
    """The cvxpy problem as it is written above."""
    import cvxpy as cp

    projector = cp.Variable((affine.dimension, affine.dimension), PSD=True, name="projector")
    return _model(affine, k, projector, projector << np.eye(affine.dimension))


def _scaled_model(affine: AffineLosses, k: int) -> tuple[Any, Any]:
    """The same problem and its P, with I - P as the variable, scaled up along strong axes.

    So little of a strong axis is lost that a backend's tolerance would hide it. The coordinates
    are the principal axes whenever some are that strong.
    """
    import cvxpy as cp

    size = affine.dimension
    variances = np.einsum("ijj->j", affine.covariances) / len(affine.constants)
    scales = 1 / np.sqrt(np.maximum(variances, 1.0))
    lost = cp.multiply(np.outer(scales, scales), cp.Variable((size, size), PSD=True))
    projector = np.eye(size) - lost
    return _model(affine, k, projector, projector >> 0), projector


def _model(affine: AffineLosses, k: int, projector: Any, other_side: Any) -> Any:
    """The variable behind `projector` keeps one side of 0 <= P <= I, and `other_side` the other."""
    import cvxpy as cp

    level = cp.Variable(name="level")
    losses = affine.constants - affine.flat @ cp.vec(projector, order="C")
    return cp.Problem(cp.Minimize(level), [losses <= level, cp.trace(projector) == k, other_side])
