"""The relaxation in many dimensions, solved inside a subspace that grows.

The relaxed projector lives on the top few eigenvectors of the weighted covariance. So each round
solves the relaxation inside the span of the eigenvectors seen so far, which proposes weights. One
eigenvalue problem in the whole space then gives their true bound, and eigenvectors to add.

Keeping P in a subspace can only raise the relaxation's optimum. The rounds end when that raised
optimum meets the bound.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairopt.data.threads import blas_for
from fairopt.data.types import Array
from fairopt.lowrank.bases import orthonormal
from fairopt.lowrank.program import AffineLosses, LowRankProgram
from fairopt.lowrank.relaxation.barrier import RelaxedSolution, maximise_dual
from fairopt.optim.search import Search

MAX_ROUNDS = 300
FEW_DIMENSIONS = 64  # up to this many, or four times the rank, a subspace saves nothing
MIN_SPARE_VECTORS = 4  # eigenvectors past the k-th to add in a round, for those that may tie
NEW_DIRECTION = 1e-7  # the least part of a unit vector, outside the subspace, that is worth adding

# The duality gap to aim at. Most of the tolerance is left for rounding P to a subspace.
GAP_SHARE = 0.05  # of the tolerance, times the bound
MIN_BOUND_SHARE = 1e-3  # a bound near zero counts as this share of the value
MIN_GAP = 1e-14  # rounding error, at the program's unit scale

# The accuracy that is asked of the barrier method.
WHOLE_SPACE_ACCURACY = 0.01  # as a share of that gap, where one round is all
SUBSPACE_ACCURACY = 0.1  # as a share of that gap, in the last rounds
EARLY_ACCURACY = 0.01  # as a share of the present gap, in the rounds before


class Relaxation(NamedTuple):
    """The solved relaxation, in the coordinates of `subspace` (None for the whole space)."""

    affine: AffineLosses
    solution: RelaxedSolution
    subspace: Array | None

    def embed(self, vectors: Array) -> Array:
        """From the subspace's coordinates to the program's."""
        return vectors if self.subspace is None else self.subspace @ vectors

    def offer(self, search: Search, basis: Array) -> None:
        """Measure a basis, given in the subspace's coordinates, and hand it to the search."""
        search.offer(self.embed(basis), self.affine.losses(basis).max())


def solve_relaxation(program: LowRankProgram, k: int, search: Search) -> Relaxation | None:
    """Maximise the bound. Returns None if the first weights settle it, or a limit comes first."""
    n_spare = max(MIN_SPARE_VECTORS, k // 2)
    weights = program.equal_weights if search.weights is None else search.weights
    vectors = program.try_weights(search, weights, k, n_spare)
    subspace = vectors if program.dimension > max(FEW_DIMENSIONS, 4 * k) else None
    relaxation = None
    gap = search.value - search.bound

    while search.running(MAX_ROUNDS):
        scale = max(abs(search.bound), MIN_BOUND_SHARE * abs(search.value))
        wanted_gap = max(GAP_SHARE * search.tol * scale, MIN_GAP)
        if subspace is None:
            accuracy = WHOLE_SPACE_ACCURACY * wanted_gap
        else:
            accuracy = max(SUBSPACE_ACCURACY * wanted_gap, EARLY_ACCURACY * gap)
        affine = program.affine_losses(subspace)
        with blas_for(affine.dimension):
            solution = maximise_dual(affine, k, weights, gap, accuracy, search.in_time)
        relaxation = Relaxation(affine, solution, subspace)
        weights = solution.weights

        bound, vectors = program.bound(weights, k, n_spare)
        search.prove(bound, weights)
        relaxation.offer(search, solution.vectors[:, :k])
        gap = solution.upper - search.bound
        # If the barrier method fell short by half the gap, a larger subspace would not help.
        stalled = solution.upper - solution.lower > max(accuracy, gap / 2)
        if subspace is None or gap <= wanted_gap or stalled:
            break
        additions = _new_directions(subspace, vectors)
        if not additions.size and accuracy <= SUBSPACE_ACCURACY * wanted_gap:
            break
        subspace = np.hstack([subspace, additions])
    return relaxation


def _new_directions(subspace: Array, vectors: Array) -> Array:
    """An orthonormal basis of what the vectors add to the subspace."""
    outside = vectors - subspace @ (subspace.T @ vectors)
    directions, lengths, _ = np.linalg.svd(outside, full_matrices=False)
    directions = directions[:, lengths > NEW_DIRECTION]
    # Scaling a short remainder up scales its rounding too, so project once more.
    return orthonormal(directions - subspace @ (subspace.T @ directions))
