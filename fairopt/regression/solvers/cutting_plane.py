"""The solver "cutting-plane", for any loss, on any source of rows.

It is the level method of `optim/level_method.py`, with `Program.separate` as its oracle. A
step costs one pass over the rows.

The bound. A convex term is above each of its tangents, so the objective is above any mean of
tangents to any terms. That mean is an affine function. Its slope is near zero at the end, but not
zero, so the bound is its least value on a ball that is known to hold a minimiser. The ball comes
from the whitened design: a point far from the least-squares fit has large residuals, and so cannot
beat the best value found. See `Program.ball` and `LossOracle.radius`.
"""

from __future__ import annotations

from contextlib import nullcontext

import numpy as np

from fairopt.data.types import Array
from fairopt.optim.level_method import CutProof, minimise
from fairopt.optim.search import Search
from fairopt.regression.program import Program
from fairopt.regression.program.regulariser import NO_TERM
from fairopt.regression.solvers.dual_bounds import Duals, prove_smooth

#: With no more numbers than this in a pass, and so few unknowns, the last digits cost little.
CHEAP_PASS = 200_000
CHEAP_SIZE = 30
#: A cut with a smaller multiplier takes no real part in the proof.
NEGLIGIBLE_MULTIPLIER = 1e-9


def cutting_plane(program: Program, search: Search) -> Array | None:
    """Solve, and return rows whose product with a step between equally good points is zero."""
    is_small = program.oracle.pass_size <= CHEAP_PASS and program.size <= CHEAP_SIZE
    with search.polishing() if is_small and not program.has_constraints else nullcontext():
        proof = minimise(program.separate, program.ball, search)
    if proof is None:
        return None
    tags, of_cuts = proof.cuts.tags, proof.multipliers
    from_term = tags != NO_TERM
    of_terms = np.bincount(tags[from_term], of_cuts[from_term], len(program.terms))
    search.prove(proof.bound, program.terms.group_weights(of_terms))
    if program.loss.is_smooth and not search.finished and search.in_time():
        # Such a loss may have no ball, and on its flat tails the cuts' slopes never quite cancel.
        duals = _duals(program, proof, of_terms, search.candidate)
        prove_smooth(program, search, search.candidate, duals, np.zeros(program.size))
    return proof.cuts.slopes[of_cuts > NEGLIGIBLE_MULTIPLIER] if proof.slopes_cancel else None


def _duals(program: Program, proof: CutProof, of_terms: Array, point: Array) -> Duals:
    """The duals that a proof suggests. Its cuts from the box and the constraints mix into one."""
    if (regulariser := program.regulariser) is None:
        return Duals(of_terms)
    penalty_slope = regulariser.penalty.subgradient(regulariser.at(point))
    of_restrictions = np.where(proof.cuts.tags == NO_TERM, proof.multipliers, 0.0)
    cut_slope = of_restrictions @ proof.cuts.slopes
    cut_intercept = float(of_restrictions @ proof.cuts.intercepts)
    return Duals(of_terms, penalty_slope, cut_slope, cut_intercept)
