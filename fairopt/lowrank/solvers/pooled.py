"""The solver "pooled": the SVD of all groups' rows, stacked.

For fixed group weights w, the top k eigenvectors of the weighted covariance minimise the sum of
w_i L_i. That sum is never above max_i L_i, so its minimum is also the bound.

With equal weights on ℓ groups, and no loss below zero, the worst loss is at most ℓ times the sum.
So the answer is within a factor ℓ of the optimum.

Reference: Eckart and Young (1936), The Approximation of One Matrix by Another of Lower Rank.
"""

from __future__ import annotations

from fairopt.lowrank.program import LowRankProgram
from fairopt.optim.search import Search


def pooled(program: LowRankProgram, k: int, search: Search, *, weighted: bool = True) -> None:
    """With `weighted` the groups count equally. Without it the rows do, as in ordinary PCA."""
    if weighted:
        weights = program.equal_weights
    else:
        weights = program.overall_weights / program.overall_weights.sum()
    program.try_weights(search, weights, k)
    search.step()
