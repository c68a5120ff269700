"""The solver "pooled": one ordinary fit on the stacked rows, the paper's Algorithm 5.

It minimises a mean of the groups' losses. No mean is above the maximum, so the least mean is a
bound. With the ℓ groups counted equally, the maximum is at most ℓ times the mean, and so the fit
is within a factor ℓ of the optimum.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fairopt.data.types import Array
from fairopt.model.losses import Loss
from fairopt.optim.search import Search
from fairopt.regression.program import Program, Traits
from fairopt.regression.program.terms import Terms
from fairopt.regression.program.wide import WideProgram
from fairopt.regression.solvers.choice import solve_subproblem
from fairopt.regression.solvers.finishing import zero_small

#: The ordinary fit is solved to this share of the tolerance.
INNER_TOL_SHARE = 0.1


def pooled_obstacle(traits: Traits) -> str | None:
    """Why the solver does not apply, or None if it does."""
    return "it cannot hold a cap" if traits.has_cap else None


def pooled(program: Program | WideProgram, search: Search, *, weighted: bool = True) -> bool:
    """Fit with the groups counted equally, on the objective's scale. False if that fit stalled.

    Without `weighted` the rows count equally, which is the fit that other tools make.
    """
    loss = program.loss
    weights, mean = _mean_term(program.terms, loss, weighted)

    # The offset moves no minimiser, and without it the tolerance is relative to a positive loss.
    stacked = replace(program, terms=replace(mean, offsets=np.zeros(1)), floor=0.0)
    inner = search.child(INNER_TOL_SHARE * search.tol, search.max_iter)
    inner.noise = search.noise
    solve_subproblem(stacked, inner, search.candidate)
    zero_small(stacked, inner)
    search.set_candidate(*program.evaluate(inner.candidate))
    search.iterations, search.limited = inner.iterations, inner.limited
    if weighted or loss.splits:  # a user's norm of all rows may be above every group's
        search.prove(inner.bound - mean.offsets[0], weights)
    return inner.gap <= search.tol or inner.limited


def _mean_term(terms: Terms, loss: Loss, weighted: bool) -> tuple[Array, Terms]:
    """The terms' weights, and the one term that the pooled fit minimises."""
    scales = terms.matrix.data[terms.matrix.indptr[: len(terms)]]
    weights = np.ones(len(terms)) if weighted else (scales.min() / scales) ** loss.power
    weights /= weights.sum()
    if not weighted and (loss.power == np.inf or not loss.splits):
        return weights, _all_rows(terms, float(scales.min()), loss.splits)
    return weights, terms.mean(weights, loss.power)


def _all_rows(terms: Terms, scale: float, splits: bool) -> Terms:
    """The loss of all rows, where no mean of the groups' losses gives it."""
    row = np.full((1, terms.matrix.shape[1]), scale)
    if not splits:  # the last cell is all rows
        row[0, :-1] = 0.0
    return Terms.worst_of(row, terms.offsets.max()).sharing(terms.matrix[len(terms) :])
