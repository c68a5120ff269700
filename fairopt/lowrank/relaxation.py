"""The convex relaxation of fair low-rank approximation, by a barrier method on its dual.

The convex hull of the projectors of rank k is the Fantope, {P : 0 <= P <= I, trace(P) = k}. With
C(w) the weighted covariance and c the losses' constants, the dual of minimising the largest loss
over it is to maximise

    g(w) = min over the Fantope of  w @ c - <C(w), P>

over the simplex. It has a kink wherever eigenvalues k and k + 1 of C(w) tie. Logarithmic barriers
of weight mu on `0 <= P <= I` and on `w >= 0` make it smooth:

    g_mu(w) = min over trace(P) = k of  w @ c - <C(w), P> - mu * (logdet(P) + logdet(I - P))
              + mu * sum(log(w)).

The inner minimum has a closed form. P has the eigenvectors of C(w). An eigenvalue lambda of C(w)
gives P the eigenvalue p that maximises `margin * p + log(p) + log(1 - p)`, where
`margin = (lambda - threshold) / mu`, and the threshold makes the trace k. Newton's method follows
the maximiser of g_mu, the central path, as mu falls. At every step,

    g(w) <= the relaxation's optimum <= the largest loss at P.

P lives on the top few eigenvectors of C(w). So in many dimensions each round works inside the span
of the eigenvectors seen so far, which proposes weights. One eigenvalue problem in the whole space
then gives their true bound, and eigenvectors to add. Keeping P in a subspace can only raise the
relaxation's optimum, and the rounds end when that raised optimum meets the bound.

References: Tantipongpipat, Samadi, Singh, Morgenstern and Vempala (2019), Multi-Criteria
Dimensionality Reduction with Applications to Fairness. Boyd and Vandenberghe (2004), Convex
Optimization, chapter 11.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from fairopt.data.threads import blas_for
from fairopt.data.types import TINY, Array
from fairopt.lowrank.bases import orthonormal
from fairopt.lowrank.program import AffineLosses, LowRankProgram
from fairopt.optim.interior import longest_step, solver_for
from fairopt.optim.search import Search

MAX_ROUNDS = 300
FEW_DIMENSIONS = 64  # up to this many, or four times the rank, a subspace saves nothing
MIN_SPARE_VECTORS = 4  # eigenvectors past the k-th to add in a round, for those that may tie
DERIVATIVES_SHARE = 0.25  # of the dimension: the most that the eigenvectors' derivatives may add
MIN_DISTANCE = 1e-6  # between two eigenvalues, where it divides, at the program's unit scale
NEW_DIRECTION = 1e-7  # the least part of a unit vector, outside the subspace, that is worth adding

# The duality gap to aim at. Most of the tolerance is left for rounding P to a subspace.
GAP_SHARE = 0.05  # of the tolerance, times the bound
MIN_BOUND_SHARE = 1e-3  # a bound near zero counts as this share of the value
MIN_GAP = 1e-14  # rounding error, at the program's unit scale

# The accuracy that is asked of the barrier method.
WHOLE_SPACE_ACCURACY = 0.01  # as a share of that gap, where one round is all
SUBSPACE_ACCURACY = 0.1  # as a share of that gap, in the last rounds
EARLY_ACCURACY = 0.01  # as a share of the present gap, in the rounds before

# The central path. On it, the duality gap is about mu times the number of barrier terms.
MU_DIVISOR = 10  # mu falls by this factor at a time
SMOOTH_MU_DIVISOR = 1000  # or by this one where no eigenvalues tie, as the path is then straight
NO_TIE = 0.02  # which it is taken to be once eigenvalue k + 1 of P is under this
CENTRED = 0.5  # it may fall once Newton's step promises less than this multiple of mu
FINAL_GAP = 0.3  # the last mu aims at this share of the accuracy that was asked for
MAX_START_SHIFT = 1e-2  # the most that is added to the starting weights, to make them positive
TO_BOUNDARY = 0.95  # a step goes at most this share of the way to a zero weight

# Where rounding ends the search.
VALUE_ROUNDING = 1e-15  # of g_mu, as a share of the largest constant
ALLOWED_FALL = 10  # a step may lower g_mu by this many of those rounding errors
MAX_STALLS = 4  # the steps that may gain less than one of them
NO_GAIN = 1e-12  # a promised gain under this multiple of mu is none
THRESHOLD_RTOL = 1e-12  # of the root-finder that sets the trace

#: With more groups than entries of P, Newton's system is solved by an SVD, which keeps more digits.
#: Beyond this many entries that is too slow, unless the groups outnumber them several times.
MAX_SVD_ENTRIES = 300
MAX_CHOLESKY_RATIO = 4

MAX_STEPS = 300
MAX_HALVINGS = 25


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
    is_first_search = search.weights is None
    weights = program.equal_weights if search.weights is None else search.weights
    vectors = program.try_weights(search, weights, k, n_spare)
    subspace = vectors if program.dimension > max(FEW_DIMENSIONS, 4 * k) else None
    relaxation = None
    gap = search.value - search.bound
    may_be_last = False  # whether the next round may well be the only one
    has_few_groups = 0 < (program.n_groups - 1) * k <= DERIVATIVES_SHARE * program.dimension
    if subspace is not None and has_few_groups and is_first_search and not search.closed:
        subspace = np.hstack([subspace, _derivatives(program, k, subspace.shape[1])])
        may_be_last = True

    while search.running(MAX_ROUNDS):
        scale = max(abs(search.bound), MIN_BOUND_SHARE * abs(search.value))
        wanted_gap = max(GAP_SHARE * search.tol * scale, MIN_GAP)
        if subspace is None:
            accuracy = WHOLE_SPACE_ACCURACY * wanted_gap
        else:
            accuracy = max(
                SUBSPACE_ACCURACY * wanted_gap, 0.0 if may_be_last else EARLY_ACCURACY * gap
            )
        affine = program.affine_losses(subspace)
        with blas_for(affine.dimension):
            solution = maximise_dual(affine, k, weights, gap, accuracy, search.in_time)
        relaxation = Relaxation(affine, solution, subspace)
        weights = solution.weights

        relaxation.offer(search, solution.vectors[:, :k])
        if may_be_last:
            search.prove(program.bound_alone(weights, k), weights)
            may_be_last = False
        if subspace is not None and search.closed:  # then no more eigenvectors are needed
            break
        bound, vectors = program.bound(weights, k, n_spare)
        search.prove(bound, weights)
        gap = solution.upper - search.bound
        # If the barrier method fell short by half the gap, a larger subspace would not help.
        stalled = solution.upper - solution.lower > max(accuracy, gap / 2)
        if subspace is None or gap <= wanted_gap or stalled or search.closed:
            break
        additions = new_directions(subspace, vectors)
        if not additions.size and accuracy <= SUBSPACE_ACCURACY * wanted_gap:
            break
        subspace = np.hstack([subspace, additions])
    return relaxation


def _derivatives(program: LowRankProgram, k: int, n_known: int) -> Array:
    """Orthonormal directions, past the first `n_known`, in which the top k eigenvectors turn.

    As weight i grows from equal weights, eigenvector b turns towards eigenvector a at the rate
    `v_a @ C_i @ v_b / (lambda_b - lambda_a)`. A subspace that holds those rates misses the best
    eigenvectors only to second order, and the optimum to fourth.
    """
    values, vectors = program.spectrum
    top, others = vectors[:, :k], vectors[:, n_known:]
    distances = np.maximum(values[:k] - values[n_known:, None], MIN_DISTANCE)
    # The groups' rates add up to zero, as scaling all weights turns nothing. So one is left out.
    groups = np.split(program.rows, program.starts[1:])[1:]
    rates = [others.T @ (rows.T @ (rows @ top)) / distances for rows in groups]
    return others @ orthonormal(np.hstack(rates))


def new_directions(subspace: Array, vectors: Array, share: float = 0.0) -> Array:
    """An orthonormal basis of what the vectors add to the subspace.

    Directions that they add less of than `share` times the most are left out.
    """
    outside = vectors - subspace @ (subspace.T @ vectors)
    directions, lengths, _ = np.linalg.svd(outside, full_matrices=False)
    directions = directions[:, lengths > max(NEW_DIRECTION, share * lengths[0])]
    # Scaling a short remainder up scales its rounding too, so project once more.
    return orthonormal(directions - subspace @ (subspace.T @ directions))


class RelaxedSolution(NamedTuple):
    """Group weights, and the relaxed projector `vectors @ diag(eigenvalues) @ vectors.T`."""

    weights: Array
    vectors: Array
    eigenvalues: Array  # between 0 and 1, largest first
    lower: float  # the relaxation's optimum, in these dimensions, lies between these two
    upper: float


class _Iterate(NamedTuple):
    solution: RelaxedSolution
    smoothed: float  # g_mu(w)
    losses: Array  # at the relaxed projector
    margins: Array


def maximise_dual(
    affine: AffineLosses,
    k: int,
    weights: Array,
    gap: float,
    accuracy: float,
    in_time: Callable[[], bool],
    target: float | None = None,
) -> RelaxedSolution:
    """From weights that are about `gap` short of the optimum, get within `accuracy` of it.

    With a `target`, stop as soon as it is clear on which side of that the optimum lies.
    """
    if k >= affine.dimension:
        return _keep_everything(affine)
    n_barriers = len(weights) + affine.dimension
    rounding = VALUE_ROUNDING * float(np.abs(affine.constants).max()) + TINY
    final_mu = max(FINAL_GAP * accuracy / n_barriers, rounding)
    mu = max(gap / n_barriers, final_mu)
    iterate = _evaluate(affine, k, weights + min(MAX_START_SHIFT, mu), mu)
    stalls = 0

    for _ in range(MAX_STEPS):
        solution = iterate.solution
        uncertainty = solution.upper - solution.lower
        if uncertainty <= accuracy or stalls > MAX_STALLS or not in_time():
            break
        if target is not None and not solution.lower < target < solution.upper + uncertainty:
            break
        step_towards = _newton_steps(affine, iterate, mu)
        step, promised = step_towards(mu)
        if promised <= CENTRED * mu and mu > final_mu:
            is_smooth = solution.eigenvalues[k] < NO_TIE
            mu = max(mu / (SMOOTH_MU_DIVISOR if is_smooth else MU_DIVISOR), final_mu)
            step, _ = step_towards(mu)
            iterate = _evaluate(affine, k, _advance(solution.weights, step), mu)
            if iterate.solution.upper - iterate.solution.lower > uncertainty / 2:  # it may be worse
                unmoved = _evaluate(affine, k, solution.weights, mu)
                iterate = max(iterate, unmoved, key=lambda each: each.smoothed)
            continue
        if promised <= NO_GAIN * mu:
            break
        least_accepted = iterate.smoothed - ALLOWED_FALL * rounding
        trial = _backtrack(affine, k, solution.weights, step, mu, least_accepted)
        if trial is None:
            break
        if trial.smoothed <= iterate.smoothed + rounding:
            stalls += 1
        iterate = trial
    return iterate.solution


def _keep_everything(affine: AffineLosses) -> RelaxedSolution:
    """At full rank P is the identity, and all the weight goes to its worst group."""
    identity = np.eye(affine.dimension)
    losses = affine.losses(identity)
    weights = np.zeros(len(losses))
    weights[losses.argmax()] = 1.0
    return RelaxedSolution(weights, identity, np.ones(affine.dimension), losses.max(), losses.max())


def _advance(weights: Array, step: Array) -> Array:
    """Take a step, or as much of it as keeps the weights positive."""
    length = min(1.0, TO_BOUNDARY * longest_step(weights, step))
    return weights + length * step


def _backtrack(
    affine: AffineLosses, k: int, weights: Array, step: Array, mu: float, least_accepted: float
) -> _Iterate | None:
    """Halve the step until g_mu is high enough. None if it never is."""
    for _ in range(MAX_HALVINGS):
        trial = _evaluate(affine, k, _advance(weights, step), mu)
        if trial.smoothed >= least_accepted:
            return trial
        step = (trial.solution.weights - weights) / 2
    return None


def _projector_eigenvalues(margins: Array) -> Array:
    """The p in (0, 1) that maximises `margin * p + log(p) + log(1 - p)`.

    Negating the margins gives 1 - p, with all its digits.
    """
    nearer_end = 2 / (np.abs(margins) + 2 + np.hypot(margins, 2))
    return np.where(margins > 0, 1 - nearer_end, nearer_end)


def _margins(variances: Array, k: int, mu: float) -> Array:
    """`(variances - threshold) / mu`, for the threshold that gives P the trace k."""
    margins = (variances - (variances[k - 1] + variances[k]) / 2) / mu
    sides = np.where(np.arange(len(margins)) < k, -1.0, 1.0)

    def excess_trace(shift: float) -> float:
        """What P has outside the top k, less what it lacks inside them."""
        outwards = sides * (margins - shift)  # never above `reach`, so that few digits cancel
        return float(sides @ (2 / (2 - outwards + np.hypot(outwards, 2))))

    # This far from the threshold, all the eigenvalues on one side add up to less than a half.
    reach = 2.0 * len(margins)
    low, high = margins[k] - reach, margins[k - 1] + reach
    return margins - brentq(excess_trace, low, high, rtol=THRESHOLD_RTOL, disp=False)


def _evaluate(affine: AffineLosses, k: int, weights: Array, mu: float) -> _Iterate:
    """g_mu and its inner minimiser P, at these weights once they are scaled to sum to one."""
    weights = weights / weights.sum()
    variances, vectors = np.linalg.eigh(affine.covariance(weights))
    variances, vectors = variances[::-1], vectors[:, ::-1]
    margins = _margins(variances, k, mu)
    p = _projector_eigenvalues(margins)
    one_less_p = _projector_eigenvalues(-margins)
    losses = affine.losses(vectors, p)

    dual_value = weights @ affine.constants - variances[:k].sum()
    # What P explains less than the top k eigenvectors do, over mu. No term of it cancels.
    shortfall = margins[:k] @ one_less_p[:k] - margins[k:] @ p[k:]
    smoothing = shortfall - np.log(p * one_less_p).sum() + np.log(weights).sum()
    solution = RelaxedSolution(weights, vectors, p, dual_value, losses.max())
    return _Iterate(solution, dual_value + mu * smoothing, losses, margins)


def _newton_steps(
    affine: AffineLosses, iterate: _Iterate, mu: float
) -> Callable[[float], tuple[Array, float]]:
    """For a `next_mu`, Newton's step in the weights, and the gain that its gradient promises.

    The iterate was evaluated at `mu`. With a lower `next_mu`, the step also follows the tangent of
    the central path. The unknowns are relative changes, step / weights, in which the Hessian of
    g_mu is `-(root @ root.T + mu * I)`.
    """
    weights, vectors, p = iterate.solution[:3]
    one_less_p = _projector_eigenvalues(-iterate.margins)
    # In the eigenbasis, entry (a, b) of P moves at rates[a, b] times that entry of C(w).
    rates = 1 / (mu * (1 / np.outer(p, p) + 1 / np.outer(one_less_p, one_less_p)))
    diagonal_rates = np.diag(rates)
    rotated = vectors.T @ affine.covariances @ vectors
    # The threshold moves too, to keep the trace. `diagonals` is a view, so this changes `rotated`.
    diagonals = np.einsum("ijj->ij", rotated)
    diagonals -= (diagonals @ diagonal_rates / diagonal_rates.sum())[:, None]
    a, b = _upper_triangle(len(p))
    multiplicity = np.where(a == b, 1, 2)
    root = rotated[:, a, b] * np.sqrt(rates[a, b] * multiplicity) * weights[:, None]
    solve = _ridge_solver(root, mu)
    tangent = diagonals @ (diagonal_rates * iterate.margins)

    def step_towards(next_mu: float) -> tuple[Array, float]:
        losses = iterate.losses - (mu - next_mu) * tangent
        gradient = weights * (losses - weights @ losses) + next_mu * (1 - len(weights) * weights)
        free_step, correction = solve(np.column_stack([gradient, weights])).T
        # Take off as much of the correction as keeps the weights' sum.
        relative_step = free_step - correction * (weights @ free_step) / (weights @ correction)
        return weights * relative_step, float(gradient @ relative_step)

    return step_towards


@lru_cache(maxsize=1)
def _upper_triangle(size: int) -> tuple[Array, Array]:
    """The rows and columns of its entries. Every step of a solve asks for the same ones."""
    return np.triu_indices(size)


def _ridge_solver(root: Array, mu: float) -> Callable[[Array], Array]:
    """Solve `(root @ root.T + mu * I) @ x = right`, on the shorter side of `root`."""
    n_groups, n_entries = root.shape
    if n_groups <= n_entries * (MAX_CHOLESKY_RATIO if n_entries > MAX_SVD_ENTRIES else 1):
        return solver_for(root @ root.T + mu * np.eye(n_groups))
    basis, singular_values, _ = np.linalg.svd(root, full_matrices=False)

    def solve(right: Array) -> Array:
        inside = basis.T @ right
        outside = right - basis @ inside
        return outside / mu + basis @ (inside / (singular_values**2 + mu)[:, None])

    return solve
