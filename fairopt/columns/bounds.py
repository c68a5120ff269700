"""Lower bounds on each group's error after choosing some more columns.

Groups fit their own coefficients, so columns can beat the best shared subspace, and the fair
low-rank bound does not hold. These bounds look at each group alone.
"""

from __future__ import annotations

import numpy as np

from fairopt.columns.table import Table, span, squares
from fairopt.data.types import Array
from fairopt.lowrank.reconstruction import rank_errors

THOROUGH = 1e9  # the most work to spend on the sharper bound before any branching


def least_errors(residual: Array, sizes: Array, candidates: Array, more: int) -> Array:
    """Split the residual into what all the candidates together miss, and what they span.

    Of the second part, `more` columns keep at most its best approximation of that rank. Also, each
    candidate that is left out keeps the part of itself that no other candidate has.
    """
    basis, duals, _ = span(residual[:, :, candidates], sizes[:, candidates])
    inside = basis.mT @ residual
    missed = residual - basis @ inside
    missed[:, :, candidates] = 0.0
    tail = (np.linalg.svd(inside, compute_uv=False)[:, more:] ** 2).sum(axis=1)
    lengths = squares(duals)
    own = np.divide(1.0, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    left_out = np.sort(own, axis=1)[:, : len(candidates) - more].sum(axis=1)
    return squares(missed).sum(axis=1) + np.maximum(tail, left_out)


def root_bound(table: Table, k: int) -> float:
    """A bound on the worst loss of any k columns that the table allows."""
    residual, more = table.residual(list(table.include)), k - len(table.include)
    if not more:
        errors = squares(residual).sum(axis=1)
    elif table.work <= THOROUGH:
        errors = least_errors(residual, table.sizes, table.free, more)
    else:
        errors = rank_errors(list(residual), more)
    return float((errors - table.offsets).max())
