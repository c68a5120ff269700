"""The spectral solver: the eigenvalue dual in a growing subspace, then rounding."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from fairopt.core.checks import integer
from fairopt.core.search import Search
from fairopt.data.threads import blas_for
from fairopt.data.types import Array
from fairopt.lowrank.dual import Relaxed, relax
from fairopt.lowrank.rounding import reduce_rank, round_and_refine
from fairopt.lowrank.space import Quadrics, Space, orthonormal

MAX_ITER = 300
NARROW = 64  # up to this width, a subspace saves nothing
STARTS = 12


class Dual(NamedTuple):
    """The solved relaxation, in the coordinates of `basis` (None for the whole space)."""

    quadrics: Quadrics
    relaxed: Relaxed
    basis: Array | None

    def widen(self, vectors: Array) -> Array:
        return vectors if self.basis is None else self.basis @ vectors

    def offer(self, search: Search, vectors: Array) -> None:
        search.offer(self.widen(vectors), self.quadrics.losses(vectors).max())


def offer(space: Space, search: Search, basis: Array) -> float:
    """Measure a basis, hand it to the search, and return its value."""
    value = float(space.losses(basis).max())
    search.offer(basis, value)
    return value


def try_weights(space: Space, k: int, search: Search, weights: Array, extra: int = 0) -> Array:
    """Take the bound and the candidate that some weights give. Returns the top eigenvectors."""
    bound, vectors = space.bound(weights, k, extra)
    search.prove(bound, weights)
    offer(space, search, vectors[:, :k])
    return vectors


def solve_dual(space: Space, k: int, search: Search) -> Dual | None:
    """Maximise the bound. In a subspace the relaxation proposes weights; the whole space then
    gives their true bound, and eigenvectors to add."""
    count, extra = len(space.starts), max(4, k // 2)
    weights = np.full(count, 1 / count) if search.weights is None else search.weights
    basis: Array | None = try_weights(space, k, search, weights, extra)
    if space.width <= max(NARROW, 4 * k):
        basis = None
    dual, gap = None, search.value - search.bound
    while search.running(MAX_ITER):
        wanted = max(0.05 * search.tol * max(abs(search.bound), 1e-3 * abs(search.value)), 1e-14)
        accuracy = 0.01 * wanted if basis is None else max(0.1 * wanted, 0.01 * gap)
        quadrics = space.restricted(basis)
        with blas_for(quadrics.width):
            relaxed = relax(quadrics, k, weights, gap, accuracy, search.in_time)
        dual, weights = Dual(quadrics, relaxed, basis), relaxed.weights
        bound, vectors = space.bound(weights, k, extra)
        search.prove(bound, weights)
        dual.offer(search, relaxed.vectors[:, :k])
        gap = relaxed.upper - search.bound
        at_rounding = relaxed.upper - relaxed.lower > max(accuracy, 0.5 * gap)
        if basis is None or gap <= wanted or at_rounding:
            break
        # Only eigenvectors that the subspace lacks add anything.
        fresh, sizes, _ = np.linalg.svd(vectors - basis @ (basis.T @ vectors), full_matrices=False)
        if sizes[0] < 1e-7 and accuracy <= 0.1 * wanted:
            break
        fresh = fresh[:, sizes > 1e-7]
        basis = np.hstack([basis, orthonormal(fresh - basis @ (basis.T @ fresh))])
    return dual


def round_dual(space: Space, dual: Dual, k: int, search: Search, starts: int = STARTS) -> Array:
    """Offer roundings of the relaxation. Returns its eigenvectors, the most used first."""
    with blas_for(dual.quadrics.width):
        take = partial(dual.offer, search)
        extreme = round_and_refine(dual.quadrics, dual.relaxed, k, starts, search, take)
        if search.closed and space.blend == 1:
            _break_ties(space, dual, k, search)
    return dual.widen(extreme.vectors)


def spectral(
    space: Space, k: int, search: Search, *, extra_rank: int = 0, starts: int = STARTS
) -> None:
    """With `extra_rank`, add as few dimensions as reach the rank-k bound, and at most that many."""
    extra_rank, starts = integer("extra_rank", extra_rank, 0), integer("starts", starts)
    dual = solve_dual(space, k, search)
    if dual is None:
        return
    vectors = round_dual(space, dual, k, search, starts)
    if not extra_rank or search.closed:
        return
    goal = search.bound
    search.info["rank_k_bound"] = search.unit * goal
    for rank in range(k + 1, min(k + extra_rank, space.width) + 1):
        if search.value <= goal + search.tol * abs(goal) or not search.in_time():
            break
        search.restart()  # a bound holds for one rank alone
        offer(space, search, vectors[:, :rank])
        spectral(space, rank, search, starts=starts)


def _break_ties(space: Space, dual: Dual, k: int, search: Search) -> None:
    """Where the relaxation is fractional, a little of the overall error picks among the ties."""
    quadrics, relaxed = dual.quadrics, dual.relaxed
    if k >= quadrics.width or relaxed.shares[k] < 1e-3 or search.value <= search.noise:
        return
    overall = float(space.shares @ space.errors(search.candidate))
    share = 1e-4 * search.value / max(overall, search.value)
    nudged = Quadrics(
        quadrics.covariances + share * quadrics.mixed(space.shares), quadrics.constants
    )
    size = abs(search.value)
    again = relax(nudged, k, relaxed.weights, 1e-3 * size, 1e-10 * size, search.in_time)
    vectors = reduce_rank(nudged, again, search).vectors[:, :k]
    basis, value = dual.widen(vectors), float(quadrics.losses(vectors).max())
    fair = value <= max(search.value, search.bound * (1 + 0.5 * search.tol))
    if fair and space.shares @ space.errors(basis) < (1 - 1e-4) * overall:
        search.insist(basis, value)
