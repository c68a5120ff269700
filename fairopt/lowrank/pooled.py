"""The SVD of the stacked rows."""

from __future__ import annotations

import numpy as np

from fairopt.core.search import Search
from fairopt.lowrank.space import Space


def pooled(space: Space, k: int, search: Search, *, weighted: bool = True) -> None:
    """With `weighted` the groups count equally: the ℓ-approximation. Without it, ordinary PCA."""
    weights = np.ones(len(space.shares)) if weighted else space.shares
    weights = weights / weights.sum()
    bound, basis = space.bound(weights, k)
    search.insist(basis, space.losses(basis).max())
    search.prove(bound, weights)
    search.step()
