"""The cutting-plane solver on a regression program."""

from __future__ import annotations

import numpy as np

from fairopt.core.cutting_plane import minimise
from fairopt.core.search import Search
from fairopt.data.types import Array
from fairopt.regression.program import Program


def cutting_plane(program: Program, search: Search) -> Array | None:
    """Solve, and return rows whose product with a step between equally good points is zero."""
    proof = minimise(program.ask, search.candidate, program.ball, search)
    if proof is None:
        return None
    tags, weights = proof.cuts.tags, proof.multipliers
    multipliers = np.bincount(tags[tags >= 0], weights[tags >= 0], len(program.terms.offsets))
    search.prove(proof.bound, program.shares(multipliers))
    return weights[:, None] * proof.cuts.slopes if proof.exact else None
