"""Algorithm 3: embed in Lp, select columns, sample rows by Lewis weights, solve in closed form.

The rows here are the groups' factors. A Gaussian matrix times a factor is distributed exactly as
one times the data, so nothing is lost by that.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fairopt.core.checks import flag, integer, number
from fairopt.core.search import Search
from fairopt.data.types import Array
from fairopt.errors import InputError
from fairopt.lowrank.space import Space, complete
from fairopt.lowrank.spectral import offer, solve_dual, try_weights
from fairopt.sketch.embeddings import dvoretzky_embedding
from fairopt.sketch.lp_columns import select_lp_columns
from fairopt.sketch.scores import lewis_weights, sample_rows

EXPERIMENT_SIZE = 30  # rows of G and columns of H in the paper's experiments


@dataclass(frozen=True)
class Plan:
    """The sizes of one run."""

    rank: int
    p: float
    sketch_rows: int  # of G: for each group, or in all if `simplified`
    sketch_columns: int  # of H
    simplified: bool

    @classmethod
    def of(
        cls,
        groups: int,
        rank: int,
        c: float | None = None,
        p: float | None = None,
        sketch_rows: int | None = None,
        sketch_columns: int | None = None,
        simplified: bool = False,
    ) -> Plan:
        if c is not None and p is not None:
            raise InputError("Give c or p, not both: p is c times the log of the number of groups.")
        c = 0.5 if c is None else number("c", c, closed=False)
        p = max(1.0, c * math.log(groups)) if p is None else number("p", p, 1, 100)
        rows = columns = max(EXPERIMENT_SIZE, rank)
        if not flag("simplified", simplified):
            columns = max(EXPERIMENT_SIZE, 4 * rank)
            rows = max(4, min(2 * columns, 100 * columns // groups))
        rows = rows if sketch_rows is None else integer("sketch_rows", sketch_rows, 1, 10**5)
        if sketch_columns is not None:
            columns = integer("sketch_columns", sketch_columns, 1, 10**5)
        return cls(rank, p, rows, columns, simplified)


def sketch(space: Space, plan: Plan, rng: np.random.Generator) -> tuple[Array, Array]:
    """Steps 1 to 3: T G A H S and T G A."""
    p = plan.p
    blocks = space.blended_blocks
    if plan.simplified:
        blocks = [space.rows if space.blend == 1 else np.vstack(blocks)]
    GA = np.vstack([dvoretzky_embedding(plan.sketch_rows, len(A), p, rng) @ A for A in blocks])
    GAHS = GA @ dvoretzky_embedding(plan.sketch_columns, space.width, p, rng).T
    samples = plan.rank  # without S, it is T that limits the rank
    if not plan.simplified:
        GAHS = GAHS[:, select_lp_columns(GAHS, plan.rank, p, rng)]
        samples = math.ceil(10 * plan.rank * math.log(plan.rank + 2))
    T = sample_rows(lewis_weights(GAHS, p, tol=1e-2), samples, rng, p)
    return T(GAHS), T(GA)


def factor(TGAHS: Array, TGA: Array, rank: int) -> Array:
    """Step 4: an orthonormal basis, as columns, of the rows of `pinv(TGAHS) @ TGA`."""
    _, sizes, axes = np.linalg.svd(np.linalg.pinv(TGAHS, 1e-12) @ TGA, full_matrices=False)
    return axes[: min(rank, np.count_nonzero(sizes > 1e-12 * sizes.max(initial=0)))].T


def bicriteria(
    space: Space,
    k: int,
    search: Search,
    *,
    rank: int | None = None,
    repeats: int = 10,
    c: float | None = None,
    p: float | None = None,
    sketch_rows: int | None = None,
    sketch_columns: int | None = None,
    simplified: bool = False,
) -> None:
    """The best of `repeats` runs, with `rank` components, bounded at that rank."""
    d = space.n_features
    rank = wider_rank(k, d) if rank is None else integer("rank", rank, 1, d)
    plan = Plan.of(len(space.starts), rank, c, p, sketch_rows, sketch_columns, simplified)
    repeats, rng, values = integer("repeats", repeats), search.rng(), []
    inner = search.child()  # for the bound alone; its subspaces are not this method's
    inner.noise = search.noise
    search.restart()
    try_weights(space, rank, inner, space.shares / space.shares.sum())
    search.prove(inner.bound)
    search.info |= {"rank": rank, "p": plan.p, "svd_value": search.unit * inner.value}
    for run in range(repeats):
        if not search.step() and run:
            break
        basis = complete(factor(*sketch(space, plan, rng), rank), min(rank, space.width))
        values.append(search.unit * offer(space, search, basis))
    solve_dual(space, rank, inner)
    search.prove(inner.bound, inner.weights)
    search.limited |= inner.limited
    search.info["run_values"] = values


def wider_rank(k: int, d: int) -> int:
    """Twice k, but below d, where the error would be zero for no merit."""
    return max(k, min(2 * k, d - 1))
