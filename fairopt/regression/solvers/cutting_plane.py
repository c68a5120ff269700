"""The cutting-plane solver on a regression program."""

from __future__ import annotations

from contextlib import nullcontext

import numpy as np

from fairopt.core.methods.level_method import minimise
from fairopt.core.search import Search
from fairopt.data.types import Array
from fairopt.regression.program.program import Program

CHEAP = 200_000  # with no more numbers than this in a pass, the last digits cost next to nothing


def cutting_plane(program: Program, search: Search) -> Array | None:
    """Solve, and return rows whose product with a step between equally good points is zero."""
    projects = program.placed is not None and program.placed.region is not None
    cheap = program.atoms.numbers <= CHEAP and program.size <= 30 and not projects
    with search.polishing() if cheap else nullcontext():
        proof = minimise(program.ask, search.candidate, program.ball, search)
    if proof is None:
        return None
    tags, weights = proof.cuts.tags, proof.multipliers
    multipliers = np.bincount(tags[tags >= 0], weights[tags >= 0], len(program.terms.offsets))
    search.prove(proof.bound, program.shares(multipliers))
    return proof.cuts.slopes[weights > 1e-9] if proof.exact else None
