"""A proof from approximate dual values of the rows: make them feasible, then pay for the rest."""

from __future__ import annotations

import numpy as np

from fairopt.core.losses import Lp, RowSum, per_run
from fairopt.core.methods.interior import solver_for
from fairopt.core.search import Search
from fairopt.data.types import Array
from fairopt.regression.methods.formulations import term_rows
from fairopt.regression.program.oracles.factors import Rows, run_sums
from fairopt.regression.program.program import Program


def prove_rows(
    program: Program,
    search: Search,
    rows: Rows,
    multipliers: Array,
    pull: Array,
    price: Array | None = None,
    wall: tuple[Array, float] | None = None,
) -> Array | None:
    """Prove a bound from the terms' multipliers and the Lagrangian's slope `pull` in the residuals.

    Returns rows whose product with a step between equally good points is zero.
    """
    loss, terms, point, placed = program.loss, program.terms, search.candidate, program.placed
    Z, r, starts = rows.Z, rows.e[:, 0] - rows.Z @ point, rows.starts
    if isinstance(loss, RowSum):
        mass = rows.weights * per_run(multipliers @ terms.matrix, starts, len(r))
        low, high = mass * loss.slopes[0], mass * loss.slopes[1]
        pull = np.clip(pull, low, high)
        room = np.minimum(pull - low, high - pull)
    else:
        spread, starts = term_rows(rows, terms, loss.power)
        Z, r, room = spread @ Z, spread @ r, np.abs(pull)
    wall_slope, wall_value = (0.0, 0.0) if wall is None else (wall[0], wall[0] @ point + wall[1])
    outside = wall_slope + (0.0 if placed is None or price is None else price @ placed.matrix)

    # The ball makes any slope that is left expensive, so the rows with room cancel it first.
    gram = (Z.T * room) @ Z
    damped = gram + 1e-14 * np.trace(gram) * np.eye(len(gram))
    for candidate in (pull, pull + room * (Z @ solver_for(damped)(outside - pull @ Z))):
        if isinstance(loss, RowSum):
            candidate = np.clip(candidate, low, high)
            value = candidate @ r - mass @ loss.conjugate(candidate / np.where(mass > 0, mass, 1))
        else:  # Hölder: pull @ r <= |pull|_q * |r|_p, so the dual norms are the multipliers
            q = 1.0 if loss.power == np.inf else loss.power / (loss.power - 1)
            multipliers, value = Lp(q).measure(candidate, np.ones(len(r)), starts)[0], candidate @ r
        total = multipliers[~terms.capped].sum()
        if not total > 0:
            return None
        program.prove(
            search,
            multipliers / total,
            point,
            (value - multipliers @ terms.offsets + wall_value) / total,
            (wall_slope - candidate @ Z) / total,
            price=None if price is None else price / total,
        )
    pinned = room > 1e-4 * max(room.max(), np.abs(pull).max())
    return np.vstack([Z[pinned], run_sums(pull, Z, starts) / total])
