"""The solver "bicriteria": a random sketch, solved in closed form, at a rank above k.

The largest of ℓ group errors is close to their p-norm, for p near log(ℓ). Gaussian matrices G and
H turn each group's Euclidean error into an entrywise p-norm. So the fair problem is close to the
ordinary low-rank approximation of G A H in that norm, where A is the stacked rows.

1. Embed: draw G, with one block for each group, and H.
2. Select columns S of G A H that fit the others well in the p-norm.
3. Sample rows T of G A H S by their Lewis weights, which turns the p-norm into least squares.
4. Solve that: the subspace is the row space of pinv(T G A H S) @ T G A.

A holds the groups' factors, not their rows. A Gaussian matrix times a factor is distributed exactly
as one times the rows, so nothing is lost by that.

The method proves nothing about one run. The bound is the relaxation's, as in "spectral", at the
rank that is returned.

Reference: Song, Vakilian, Woodruff and Zhou (2024), On Socially Fair Low-Rank Approximation and
Column Subset Selection, Algorithm 3. docs/paper.md lists the departures.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fairopt.arguments import flag, integer, number
from fairopt.data.types import Array
from fairopt.errors import InputError
from fairopt.lowrank.bases import complete
from fairopt.lowrank.program import LowRankProgram
from fairopt.lowrank.relaxation import solve_relaxation
from fairopt.optim.search import Search
from fairopt.sketch import (
    InTime,
    dvoretzky_embedding,
    lewis_weights,
    no_limit,
    sample_rows,
    select_lp_columns,
)

# Practical sizes. Those of the paper's proofs are far larger than any data.
EXPERIMENT_SIZE = 30  # rows of G and columns of H in the paper's experiments
COLUMNS_PER_RANK = 4  # of H
ROWS_PER_COLUMN = 2  # of one group's block of G, for each column of H
TOTAL_ROWS_PER_COLUMN = 100  # of all blocks together, which limits the work for many groups
MIN_ROWS = 4  # of one block
OVERSAMPLING = 10  # T has this many times rank * log(rank) rows
MAX_SKETCH_SIZE = 100_000
DEFAULT_C = 0.5
MAX_P = 100

LEWIS_TOL = 1e-2  # sampling needs the weights only to within a constant factor
RANK_RCOND = 1e-12  # a singular value under this share of the largest is zero


@dataclass(frozen=True)
class SketchSizes:
    """The sizes of one run. `simplified` is the experiments' form: one dense G, and no S."""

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
    ) -> SketchSizes:
        """Check the user's options, and choose the sizes that they leave open."""
        if c is not None and p is not None:
            raise InputError("Give c or p, not both: p is c times the log of the number of groups.")
        c = DEFAULT_C if c is None else number("c", c, closed=False)
        p = max(1.0, c * math.log(groups)) if p is None else number("p", p, 1, MAX_P)
        if flag("simplified", simplified):
            rows = columns = max(EXPERIMENT_SIZE, rank)
        else:
            columns = max(EXPERIMENT_SIZE, COLUMNS_PER_RANK * rank)
            rows = min(ROWS_PER_COLUMN * columns, TOTAL_ROWS_PER_COLUMN * columns // groups)
            rows = max(MIN_ROWS, rows)
        if sketch_rows is not None:
            rows = integer("sketch_rows", sketch_rows, 1, MAX_SKETCH_SIZE)
        if sketch_columns is not None:
            columns = integer("sketch_columns", sketch_columns, 1, MAX_SKETCH_SIZE)
        return cls(rank, p, rows, columns, simplified)


def bicriteria(
    program: LowRankProgram,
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
    rank = checked_rank(rank, k, program.n_features)
    sizes = SketchSizes.of(program.n_groups, rank, c, p, sketch_rows, sketch_columns, simplified)
    repeats = integer("repeats", repeats)
    rng = search.rng()

    bounding = search.child()  # for the bound alone: its subspaces are not this method's
    bounding.noise = search.noise
    search.restart()  # a bound holds for one rank alone
    program.try_weights(bounding, program.overall_weights / program.overall_weights.sum(), rank)
    search.prove(max(bounding.bound, program.floor))
    search.info |= {"rank": rank, "p": sizes.p, "svd_value": search.unit * bounding.value}

    values = []
    for run in range(repeats):
        if not search.step() and run > 0:
            break
        basis = right_factor(*sketch(program, sizes, rng, search.in_time), rank)
        basis = complete(basis, min(rank, program.dimension))
        values.append(search.unit * program.offer(search, basis))
    search.info["run_values"] = values

    solve_relaxation(program, rank, bounding)
    search.prove(bounding.bound, bounding.weights)
    search.limited |= bounding.limited


def checked_rank(rank: int | None, k: int, n_features: int) -> int:
    """The user's rank. By default it is twice k, but not full, where any error would be zero."""
    if rank is None:
        return max(k, min(2 * k, n_features - 1))
    return integer("rank", rank, 1, n_features)


def sketch(
    program: LowRankProgram,
    sizes: SketchSizes,
    rng: np.random.Generator,
    in_time: InTime = no_limit,
) -> tuple[Array, Array]:
    """Steps 1 to 3: T G A H S and T G A. When time is up, S and T are drawn with less care."""
    p, rank = sizes.p, sizes.rank
    blocks = program.blocks()
    if sizes.simplified:
        blocks = [np.vstack(blocks)]
    GA = np.vstack([dvoretzky_embedding(sizes.sketch_rows, len(A), p, rng) @ A for A in blocks])
    GAH = GA @ dvoretzky_embedding(sizes.sketch_columns, program.dimension, p, rng).T
    if sizes.simplified:
        GAHS = GAH
        n_samples = rank  # without S, it is T that limits the rank
    else:
        GAHS = GAH[:, select_lp_columns(GAH, rank, p, rng, in_time=in_time)]
        n_samples = math.ceil(OVERSAMPLING * rank * math.log(rank + 2))
    T = sample_rows(lewis_weights(GAHS, p, tol=LEWIS_TOL, in_time=in_time), n_samples, rng, p)
    return T(GAHS), T(GA)


def right_factor(TGAHS: Array, TGA: Array, rank: int) -> Array:
    """Step 4: an orthonormal basis, as columns, of the rows of `pinv(TGAHS) @ TGA`."""
    coefficients = np.linalg.pinv(TGAHS, RANK_RCOND) @ TGA
    _, values, axes = np.linalg.svd(coefficients, full_matrices=False)
    found_rank = np.count_nonzero(values > RANK_RCOND * values.max(initial=0))
    return axes[: min(rank, found_rank)].T
