"""The Fantope relaxation through cvxpy."""

from __future__ import annotations

from typing import Any

import numpy as np

from fairopt.core.backends import check_backend, run_backend
from fairopt.core.search import Search
from fairopt.errors import InputError, SolverError
from fairopt.lowrank.dual import Relaxed
from fairopt.lowrank.space import Quadrics, Space
from fairopt.lowrank.spectral import Dual, round_dual, try_weights

BACKENDS = ("scs", "clarabel")
MAX_WIDTH = {"scs": 500, "clarabel": 80}  # an interior-point step costs the width's sixth power


def too_large(width: int, groups: int, backend: str = "scs") -> str | None:
    limit = MAX_WIDTH.get(backend, MAX_WIDTH["scs"])
    if width > limit or groups * width**2 > 5e7:
        return (
            f"the SDP is too large for {backend}, with {groups} groups and a matrix of side "
            f"{width} (the limit is {limit})"
        )
    return None


def fantope(quadrics: Quadrics, k: int, projector: Any, limits: list[Any]) -> Any:
    """Minimise the worst loss over projectors of trace k. The first constraint is the groups'."""
    import cvxpy as cp

    level, flat = cp.Variable(name="level"), quadrics.covariances.reshape(-1, projector.size)
    losses = quadrics.constants - flat @ cp.vec(projector, order="C")
    return cp.Problem(cp.Minimize(level), [losses <= level, cp.trace(projector) == k, *limits])


def plain_fantope(quadrics: Quadrics, k: int) -> Any:
    import cvxpy as cp

    projector = cp.Variable((quadrics.width, quadrics.width), PSD=True, name="projector")
    return fantope(quadrics, k, projector, [projector << np.eye(quadrics.width)])


def _conditioned_fantope(quadrics: Quadrics, k: int) -> tuple[Any, Any]:
    """The same, in terms of I - P, scaled up along axes so strong that little of them is lost.

    The space is on its principal axes whenever some are that strong.
    """
    import cvxpy as cp

    width = quadrics.width
    variances = np.einsum("ijj->j", quadrics.covariances) / len(quadrics.constants)
    shrink = 1 / np.sqrt(np.maximum(variances, 1.0))
    lost = cp.multiply(np.outer(shrink, shrink), cp.Variable((width, width), PSD=True))
    projector = np.eye(width) - lost
    return fantope(quadrics, k, projector, [projector >> 0]), projector


def sdp(space: Space, k: int, search: Search, *, backend: str = "scs") -> None:
    """The backend only proposes: the bound is that of its weights, by their eigenvalues."""
    backend = check_backend(backend, BACKENDS)
    if obstacle := too_large(space.width, len(space.starts), backend):
        raise InputError(f"The solver 'sdp' does not apply: {obstacle}. Use 'spectral'.")
    try_weights(space, k, search, np.full(len(space.starts), 1 / len(space.starts)))
    if k >= space.width or not search.running():
        return
    quadrics = space.restricted()
    problem, relaxed_projector = _conditioned_fantope(quadrics, k)
    run_backend(problem, backend, search)
    projector, weights = relaxed_projector.value, problem.constraints[0].dual_value
    if projector is None or weights is None or not np.isfinite(projector).all():
        if search.limited:
            return
        raise SolverError(f"The backend {backend!r} ended with {problem.status!r} and no point.")
    weights = np.maximum(np.nan_to_num(weights), 1e-300)
    weights /= weights.sum()
    try_weights(space, k, search, weights)
    shares, vectors = np.linalg.eigh(projector)
    relaxed = Relaxed(weights, vectors[:, ::-1], np.clip(shares[::-1], 0, 1), -np.inf, np.inf)
    round_dual(space, Dual(quadrics, relaxed, None), k, search)
