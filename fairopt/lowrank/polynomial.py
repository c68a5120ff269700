"""Algorithm 2: lower the level by (1 + eps) until the polynomial system is infeasible."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import numpy as np

from fairopt.core.checks import integer, number
from fairopt.core.search import Search
from fairopt.data.types import Array
from fairopt.errors import InputError
from fairopt.lowrank.polynomial_system import decide
from fairopt.lowrank.refine import refine
from fairopt.lowrank.space import Space, complete, orthonormal
from fairopt.lowrank.spectral import offer, spectral
from fairopt.regression.right_factor import fair_right_factor
from fairopt.sketch.embeddings import gaussian_embedding

MAX_WIDTH, MAX_UNKNOWNS = 30, 150
QUICK, DEFAULT_SECONDS = 8, 60.0  # with more unknowns than QUICK, there is a time limit by default


def too_large(width: int, k: int) -> str | None:
    if k < width and (width > MAX_WIDTH or width * min(k, width - k) > MAX_UNKNOWNS):
        return (
            f"the polynomial system is too large, with rank {k} in {width} dimensions (the limits "
            f"are {MAX_WIDTH} dimensions and {MAX_UNKNOWNS} unknowns; sketch= narrows it)"
        )
    return None


def polynomial(
    space: Space, k: int, search: Search, *, eps: float = 0.01, sketch: int | None = None
) -> None:
    """End with `value <= (1 + eps)**2 * bound`. With a sketch, that holds in the sketch alone."""
    eps = number("eps", eps, 0, 1, closed=False)
    if sketch is None:
        width = max(k + 1, math.ceil(k**2 * math.log(len(space.starts) + 1) / eps**2))
    else:
        width = integer("sketch", sketch, k + 1)
    width = min(width, space.width)
    if obstacle := too_large(width, k):
        raise InputError(f"The solver 'polynomial' does not apply: {obstacle}. Use 'spectral'.")
    if math.isinf(search.deadline) and width * min(k, width - k) > QUICK:
        search.deadline = time.perf_counter() + DEFAULT_SECONDS
    search.info |= {"width": width, "systems": 0}
    spectral(space, k, search)
    if width == space.width:
        _shrink(space, k, eps, search, search, lambda basis: _lift(space, basis, search))
        return

    embedding = gaussian_embedding(width, space.width, search.rng()).T
    rows = space.rows @ embedding
    small, inner, lifted = (
        Space(rows, space.starts, space.offsets, space.shares, blend=space.blend),
        search.child(),
        [],
    )

    def lift(basis: Array) -> None:
        lifted.append(_lift(space, embedding @ basis, search))

    spectral(small, k, inner)
    lift(inner.candidate)
    _shrink(small, k, eps, inner, search, lift)
    search.limited |= inner.limited
    search.info |= {
        "lifted_value": search.unit * min(lifted),
        "sketch_bound": search.unit * inner.bound,
    }


def _shrink(
    space: Space, k: int, eps: float, search: Search, outer: Search, lift: Callable[[Array], object]
) -> None:
    factor = (1 + eps) ** 2 * (1 - 1e-4 * eps)  # a hair inside, for the final recomputation
    while search.value / factor > search.bound and search.running():
        quadrics, level = space.restricted(), search.value / factor
        outer.info["systems"] += 1
        basis, bound = decide(quadrics, k, search.bound, level, search.seconds_left)
        search.prove(bound)
        if basis is None:
            outer.limited |= bound < level
            return
        lift(basis)
        before, even = search.value, np.full(len(space.starts), 1 / len(space.starts))
        offer(space, search, refine(quadrics, basis, even, 30, search).basis)
        if search.value > (before + level) / 2:  # eps is finer than SCIP's own tolerance
            return


def _lift(space: Space, directions: Array, search: Search) -> float:
    """Fix the left factors, and find the right factor by fair regression. Returns its value."""
    k = directions.shape[1]
    blocks, offsets = space.blended_blocks, space.blend * space.offsets
    lefts = [block @ directions for block in blocks]
    right = fair_right_factor(lefts, blocks, offsets, search.child(max_iter=100))
    basis = complete(orthonormal(right.T), k)
    return offer(space, search, basis)
