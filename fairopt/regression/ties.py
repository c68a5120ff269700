"""Among equally fair models, the one with the lowest overall loss."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fairopt.core.search import Search
from fairopt.data.types import Array
from fairopt.regression.atoms import Quadratics
from fairopt.regression.native import solve_natively
from fairopt.regression.program import Program
from fairopt.regression.terms import Terms

ACTIVE = 1e-5  # a group with less dual weight than this, relative to the most, sets nothing


def free_directions(
    factors: Quadratics, cell_weights: Array, pins: Array | None, targets: int
) -> Array:
    """Orthonormal directions that may leave the worst groups' losses unchanged.

    These change no prediction in a cell of positive weight. For a loss with flat faces, `pins`
    from the solver's proof rule out fewer directions, and take the cells' place.
    """
    if pins is not None:
        upper = np.linalg.qr(pins).R
        sizes = np.linalg.svd(upper, compute_uv=False)
        rank = np.count_nonzero(sizes > 3e-8 * sizes.max(initial=1.0))
        return np.linalg.svd(upper)[2][rank:].T if rank < pins.shape[1] else upper[:, :0]
    active = cell_weights > ACTIVE * cell_weights.max()
    gram = factors.hessian(active / factors.frame.scatter.moments.weights)
    flat = 1e-12 * max(np.trace(gram), 1e-3)
    try:
        np.linalg.cholesky(gram - flat * np.eye(len(gram)))
        return np.zeros((len(gram) * targets, 0))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(gram)
        return np.kron(vectors[:, values <= flat], np.eye(targets))


def break_ties(program: Program, overall: Terms, directions: Array, search: Search) -> None:
    """Minimise the overall loss along the directions, with no group above the value reached."""
    # Rounding needs some room; it is taken from what the tolerance has to spare.
    cap = search.value + max(min(0.02 * search.tol, 1e-9) * abs(search.value), 1e-14)
    second = replace(program, terms=overall.capping(program.terms, cap), floor=0.0)
    inner = solve_natively(second.within(search.candidate, directions), search.child(1e-9, 500))
    _, point, value = program.ask(search.candidate + directions @ inner.candidate)
    if value <= 2 * cap - search.value:
        search.insist(point, value)
