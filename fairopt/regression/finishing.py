"""After the solver: of the equally fair models, take the sparsest or the best overall."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fairopt.core.losses import Squared
from fairopt.core.search import Search
from fairopt.data.types import Array, Matrix
from fairopt.regression.program.oracles.factors import Quadratics
from fairopt.regression.program.preconditioner import Frame
from fairopt.regression.program.program import Program
from fairopt.regression.program.terms import Terms
from fairopt.regression.solvers.choice import solve_natively

ACTIVE = 1e-5  # a group with less dual weight than this, relative to the most, sets nothing


def zero_small(program: Program, search: Search) -> None:
    """Make the lasso's zeros exact, as far as the tolerance has room."""
    placed, fair = program.placed, search.value
    if placed is None or not placed.rules.lasso.any():
        return
    x = placed.at(search.candidate)
    for small in (1e-4, 1e-6, 1e-8):
        _, point, value = program.ask(search.candidate - placed.inverse @ (x * (np.abs(x) < small)))
        if value <= fair + 0.05 * search.tol * abs(fair):
            search.insist(point, value)
            return


def _free_directions(
    program: Program, frame: Frame, cell_weights: Array, pins: Array | None
) -> Array:
    """Orthonormal directions that may leave the worst groups' losses unchanged.

    These change no prediction in a cell of positive weight. For a loss with flat faces, `pins`
    from the solver's proof rule out fewer directions, and take the cells' place. But a curved
    constraint touches its cuts at one point only, so they say nothing of ties.
    """
    if (
        pins is not None
        and program.loss.has_faces
        and not (program.placed and program.placed.region)
    ):
        upper = np.linalg.qr(pins).R
        sizes = np.linalg.svd(upper, compute_uv=False)
        rank = np.count_nonzero(sizes > 3e-8 * sizes.max(initial=1.0))
        return np.linalg.svd(upper)[2][rank:].T if rank < pins.shape[1] else upper[:, :0]
    active = cell_weights > ACTIVE * cell_weights.max()
    atoms, targets = program.atoms, frame.shape[1]
    factors = atoms if isinstance(atoms, Quadratics) else Quadratics.of(frame, Squared())
    gram = factors.hessian(active / frame.scatter.moments.weights)
    flat = 1e-12 * max(np.trace(gram), 1e-3)
    try:
        np.linalg.cholesky(gram - flat * np.eye(len(gram)))
        return np.zeros((len(gram) * targets, 0))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(gram)
        return np.kron(vectors[:, values <= flat], np.eye(targets))


def break_ties(
    program: Program,
    search: Search,
    overall: Terms,
    frame: Frame,
    membership: Matrix,
    pins: Array | None,
) -> None:
    """Minimise the overall loss along any free directions, with no group above the value."""
    if search.weights is None:
        return
    directions = _free_directions(program, frame, search.weights @ membership, pins)
    if directions.shape[1] <= program.loose:
        return
    # Rounding needs some room; it is taken from what the tolerance has to spare.
    cap = search.value + max(min(0.02 * search.tol, 1e-9) * abs(search.value), 1e-14)
    second = replace(program, terms=overall.capping(program.terms, cap), floor=0.0)
    inner = solve_natively(second.within(search.candidate, directions), search.child(1e-9, 500))
    _, point, value = program.ask(search.candidate + directions @ inner.candidate)
    if value <= 2 * cap - search.value:
        search.insist(point, value)
