"""Algorithm 5: one ordinary fit on the stacked rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fairopt.core.losses import Norm
from fairopt.core.search import Search
from fairopt.regression.program.program import Program
from fairopt.regression.program.terms import Terms
from fairopt.regression.solvers.choice import solve_natively


def pooled(program: Program, search: Search, *, weighted: bool = True) -> None:
    """Minimise a mean of the groups' losses. No mean is above their maximum, so it is a bound.

    With `weighted` the groups count equally, on the objective's scale: the ℓ-approximation.
    Without it the rows count equally: the fit that other tools make.
    """
    terms, power = program.terms, program.loss.power
    scales = terms.matrix.data[terms.matrix.indptr[:-1]]
    weights = np.ones(len(scales)) if weighted else (scales.min() / scales) ** power
    weights /= weights.sum()
    bounds_worst = weighted or not isinstance(program.loss, Norm)
    if not bounds_worst:  # the last atom is the norm of all rows
        mean = Terms.worst_of(scales.min() * np.eye(1, len(scales) + 1, len(scales)))
    elif not weighted and power == np.inf:
        mean = Terms.worst_of(
            np.full((1, terms.matrix.shape[1]), scales.min()), terms.offsets.max()
        )
    else:
        mean = terms.mixed(weights, power)
    # The offset moves no minimiser, and without it the tolerance is relative to a positive loss.
    stacked = replace(program, terms=Terms.worst_of(mean.matrix), floor=0.0)
    inner = search.child(0.1 * search.tol, search.max_iter)
    inner.noise = search.noise
    solve_natively(stacked, inner)
    search.insist(*program.ask(inner.candidate)[1:])
    search.iterations, search.limited = inner.iterations, inner.limited
    if bounds_worst:
        search.prove(inner.bound - mean.offsets[0], weights)
