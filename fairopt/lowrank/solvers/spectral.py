"""The solver "spectral": maximise the eigenvalue bound, then round.

The problem is to minimise max_i L_i(P) over the projectors P of rank k, where
L_i(P) = c_i - <C_i, P>. For weights w on the simplex, with C(w) the sum of w_i C_i,

    max_i L_i(P)  >=  w @ c - <C(w), P>  >=  w @ c - (the sum of the top k eigenvalues of C(w)).

The right side is concave in w, and is the bound. At its maximum, if eigenvalue k is above
eigenvalue k + 1, the top k eigenvectors attain it. If the two tie, the relaxed projector is
rounded. That still attains the bound for two groups. With more the problem is NP-hard, and a gap
can remain.

Reference: Samadi, Tantipongpipat, Morgenstern, Singh and Vempala (2018), The Price of Fair PCA:
One Extra Dimension.
"""

from __future__ import annotations

from fairopt.arguments import integer
from fairopt.lowrank.program import LowRankProgram
from fairopt.lowrank.relaxation.rounding import DEFAULT_STARTS, round_relaxation
from fairopt.lowrank.relaxation.subspace import solve_relaxation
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
