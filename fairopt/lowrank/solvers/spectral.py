"""The solvers "spectral", which maximises the eigenvalue bound and rounds, and "pooled".

The problem is to minimise max_i L_i(P) over the projectors P of rank k, where
L_i(P) = c_i - <C_i, P>. For weights w on the simplex, with C(w) the sum of w_i C_i,

    max_i L_i(P)  >=  w @ c - <C(w), P>  >=  w @ c - (the sum of the top k eigenvalues of C(w)).

The right side is concave in w, and is the bound. At its maximum, if eigenvalue k is above
eigenvalue k + 1, the top k eigenvectors attain it. If the two tie, the relaxed projector is
rounded. That still attains the bound for two groups. With more the problem is NP-hard, and a gap
can remain.

"pooled" stops at fixed weights: it is the SVD of all groups' rows, stacked. With equal weights on ℓ
groups, and no loss below zero, the worst loss is at most ℓ times the mean. So its answer is within
a factor ℓ of the optimum.

Reference: Samadi, Tantipongpipat, Morgenstern, Singh and Vempala (2018), The Price of Fair PCA:
One Extra Dimension.
"""

from __future__ import annotations

from fairopt.arguments import integer
from fairopt.lowrank.program import LowRankProgram
from fairopt.lowrank.relaxation import solve_relaxation
from fairopt.lowrank.rounding import DEFAULT_STARTS, round_relaxation
from fairopt.optim.search import Search


def spectral(
    program: LowRankProgram,
    k: int,
    search: Search,
    *,
    extra_rank: int = 0,
    starts: int = DEFAULT_STARTS,
) -> None:
    """Solve the relaxation, and round it with a local search from `starts` subspaces.

    With `extra_rank`, add as few dimensions as reach the rank-k bound, and at most that many.
    """
    extra_rank = integer("extra_rank", extra_rank, 0)
    starts = integer("starts", starts)
    relaxation = solve_relaxation(program, k, search)
    if relaxation is None:
        return
    vectors = round_relaxation(program, relaxation, k, search, starts)
    if not extra_rank or search.closed:
        return

    search.info["rank_k_bound"] = search.unit * search.bound
    goal = search.bound + search.tol * abs(search.bound)
    for rank in range(k + 1, min(k + extra_rank, program.dimension) + 1):
        if search.value <= goal or not search.in_time():
            break
        search.restart()  # a bound holds for one rank alone
        search.prove(program.floor)
        program.offer(search, vectors[:, :rank])
        spectral(program, rank, search, starts=starts)


def pooled(program: LowRankProgram, k: int, search: Search, *, weighted: bool = True) -> None:
    """With `weighted` the groups count equally. Without it the rows do, as in ordinary PCA."""
    if weighted:
        weights = program.equal_weights
    else:
        weights = program.overall_weights / program.overall_weights.sum()
    program.try_weights(search, weights, k)
    search.step()
