"""From a relaxed projector to a subspace.

If every eigenvalue of the relaxed P is 0 or 1, it is a projector, and optimal. Otherwise P is moved
to an extreme point of the relaxation's optimal set, which has few fractional eigenvalues, and none
for two groups. Its top k eigenvectors, and random subspaces near P, then start a local search.

That search is the method of multipliers. The maximum of the losses L is not smooth, so each round
minimises instead, by L-BFGS,

    max over the simplex of  u @ L - |u - w|² / (2 * penalty),

whose maximiser u is the projection of `w + penalty * L` on the simplex. It then sets w to u, and
raises the penalty. This finds a local minimum, and proves nothing.

References: Pataki (1998), On the Rank of Extreme Matrices in Semidefinite Programs and the
Multiplicity of Optimal Eigenvalues. Bertsekas (1982), Constrained Optimization and Lagrange
Multiplier Methods.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from fairopt.data.threads import blas_for
from fairopt.data.types import Array
from fairopt.lowrank.bases import complement, orthonormal
from fairopt.lowrank.program import AffineLosses, LowRankProgram
from fairopt.lowrank.relaxation import Relaxation, RelaxedSolution, maximise_dual
from fairopt.optim.search import Search

# The walk to an extreme point.
INTEGRAL = 1e-7  # an eigenvalue of P this near 0 or 1 counts as that
CONSTRAINT_RCOND = 1e-11  # constraints this near to dependent count as one
NO_DIRECTION = 1e-7  # a random direction that the constraints cut to this share is rounding
ZERO_COSINE = 1e-9  # a cosine this small is zero, so that rounding does not pick the sign
MIN_DISTANCE = 1e-12  # between a loss and the worst, where it divides

# The local search.
DEFAULT_STARTS = 12
FINALISTS = 2  # the best of the short searches are continued
NEAR_SMOOTHING = 1e-6  # added to the eigenvalues of P and I - P, for a start inside P's range
FAR_SMOOTHING = 0.3  # the same, summed over all eigenvalues, for a start that strays

# Choosing among equally fair subspaces.
TIED = 1e-3  # from this eigenvalue k + 1 of P on, the optimum may not be unique
TIE_WEIGHT = 1e-4  # of the overall loss, and the least relative gain in it that counts
TIE_START_GAP = 1e-3  # how far the known weights may then be from optimal, relative to the value
TIE_ACCURACY = 1e-10  # relative to the value: far finer than TIE_WEIGHT, to resolve that term

MAX_PENALTY = 300  # over the worst loss; beyond it, L-BFGS crawls along the kinks
MIN_SCALE = 1e-9  # stands in for a worst loss of zero, at the program's unit scale
CONVERGED = 0.01  # a round that changes less than this share of the tolerance is the last
EQUAL_SHARE = 0.1  # of equal weights in the preconditioner, for the groups of weight zero
START_OFFSET = 1e-6  # a symmetric start can be a saddle point, so L-BFGS begins just beside it
LBFGS_STEPS = 60  # in one round
LBFGS_OPTIONS = {"ftol": 1e-14, "gtol": 1e-9}


def round_relaxation(
    program: LowRankProgram,
    relaxation: Relaxation,
    k: int,
    search: Search,
    starts: int = DEFAULT_STARTS,
) -> Array:
    """Offer subspaces until the gap closes or the starts run out.

    Returns the eigenvectors of the relaxed projector, the most used first.
    """
    affine, solution, _ = relaxation
    with blas_for(affine.dimension):
        relaxation.offer(search, solution.vectors[:, :k])
        if not search.closed and k < affine.dimension:
            solution = extreme_point(affine, solution, search)
            first = solution.vectors[:, :k]
            relaxation.offer(search, first)
            others = _random_starts(relaxation.solution, k, starts - 1, search.rng())
            _search_from(relaxation, [first, *others], search)
        if search.closed and program.blend == 1:  # a blend counts the overall loss already
            _break_ties(program, relaxation, k, search)
    return relaxation.embed(solution.vectors)


def extreme_point(
    affine: AffineLosses, solution: RelaxedSolution, search: Search
) -> RelaxedSolution:
    """Move P to an extreme point of the relaxation, without raising the worst loss.

    On t fractional eigenvectors, P can move in t(t+1)/2 directions. Keeping the trace, and the
    worst groups' losses equal, takes one constraint for each of those groups. So with two groups
    a direction is left for as long as any eigenvalue is fractional.
    """
    vectors, eigenvalues = solution.vectors.copy(), solution.eigenvalues.copy()
    losses = affine.losses(vectors, eigenvalues)
    worst_groups = [int(losses.argmax())]
    generic = np.random.default_rng(0).standard_normal((affine.dimension, affine.dimension))
    generic = generic + generic.T

    for _ in range(affine.dimension + len(losses)):
        fractional = np.flatnonzero((eigenvalues > INTEGRAL) & (eigenvalues < 1 - INTEGRAL))
        if len(fractional) < 2 or not search.in_time():
            break
        face = vectors[:, fractional]
        covariances = face.T @ affine.covariances[worst_groups] @ face
        direction = _feasible_direction(covariances, face.T @ generic @ face)
        if direction is None:
            break
        loss_rates = -affine.flat @ (face @ direction @ face.T).ravel()

        # Go until an eigenvalue reaches 0 or 1, or another group joins the worst. Each of those
        # events has a rate, which is one over the step that it takes.
        rate = _boundary_rate(eigenvalues[fractional], direction)
        distances = np.maximum(losses[worst_groups[0]] - losses, MIN_DISTANCE)
        joining_rates = (loss_rates - loss_rates[worst_groups[0]]) / distances
        joining_rates[worst_groups] = 0.0
        if joining_rates.max() > rate:
            rate = joining_rates.max()
            worst_groups.append(int(joining_rates.argmax()))
        moved = np.diag(eigenvalues[fractional]) + direction / rate
        eigenvalues[fractional], rotation = np.linalg.eigh(moved)
        vectors[:, fractional] = face @ rotation
        losses = losses + loss_rates / rate

    order = np.argsort(-eigenvalues, kind="stable")
    eigenvalues = np.clip(eigenvalues[order], 0, 1)
    return solution._replace(vectors=vectors[:, order], eigenvalues=eigenvalues)


def _feasible_direction(covariances: Array, generic: Array) -> Array | None:
    """A change of P with zero trace that moves these groups' losses alike, and not upwards.

    It is the projection of the symmetric matrix `generic` on such changes. None if there are none.
    """
    flat = covariances.reshape(len(covariances), -1)
    normals = np.vstack([np.eye(len(generic)).ravel(), flat[1:] - flat[0]]).T
    multipliers = np.linalg.lstsq(normals, generic.ravel(), rcond=CONSTRAINT_RCOND)[0]
    direction = generic.ravel() - normals @ multipliers
    length = np.linalg.norm(direction)
    if length < NO_DIRECTION * np.linalg.norm(generic):
        return None
    if flat[0] @ direction < -ZERO_COSINE * np.linalg.norm(flat[0]) * length:
        direction = -direction
    return direction.reshape(generic.shape)


def _boundary_rate(eigenvalues: Array, direction: Array) -> float:
    """One over the longest step t that keeps `0 <= diag(eigenvalues) + t * direction <= I`."""
    below = eigenvalues**-0.5
    above = (1 - eigenvalues) ** -0.5
    towards_zero = -np.linalg.eigvalsh(direction * below * below[:, None])[0]
    towards_one = np.linalg.eigvalsh(direction * above * above[:, None])[-1]
    return float(max(towards_zero, towards_one))


def _random_starts(
    solution: RelaxedSolution, k: int, count: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Subspaces that favour each eigenvector by its odds p / (1 - p). Every second one strays."""
    vectors, p = solution.vectors, solution.eigenvalues
    for start in range(count):
        smoothing = NEAR_SMOOTHING if start % 2 == 0 else FAR_SMOOTHING / len(vectors)
        deviations = np.sqrt((p + smoothing) / (1 - p + smoothing))
        gaussian = rng.standard_normal((len(vectors), k))
        yield orthonormal((vectors * deviations) @ vectors.T @ gaussian)


def _search_from(relaxation: Relaxation, starts: list[Array], search: Search) -> None:
    """Search briefly from every start, and then at length from the best results."""
    affine, solution, _ = relaxation
    results = []
    for start in starts:
        if not search.running():
            return
        results.append(local_search(affine, start, solution.weights, SHORT_SEARCH, search))
        relaxation.offer(search, results[-1].basis)
    results.sort(key=lambda result: result.value)
    for finalist in results[:FINALISTS]:
        if search.running():
            result = local_search(affine, finalist.basis, finalist.weights, LONG_SEARCH, search)
            relaxation.offer(search, result.basis)


def _break_ties(program: LowRankProgram, relaxation: Relaxation, k: int, search: Search) -> None:
    """Among optimal subspaces, seek a lower overall loss, by adding a little of it to each loss."""
    affine, solution, _ = relaxation
    size = abs(search.value)
    if k >= affine.dimension or solution.eigenvalues[k] < TIED or size <= search.noise:
        return
    overall = program.overall(search.candidate)
    weight = TIE_WEIGHT * size / max(overall, size)
    covariances = affine.covariances + weight * affine.covariance(program.overall_weights)
    tilted = AffineLosses(covariances, affine.constants)
    gap, accuracy = TIE_START_GAP * size, TIE_ACCURACY * size
    solution = maximise_dual(tilted, k, solution.weights, gap, accuracy, search.in_time)

    vectors = extreme_point(tilted, solution, search).vectors[:, :k]
    value = float(affine.losses(vectors).max())
    basis = relaxation.embed(vectors)
    still_optimal = value <= max(search.value, search.bound + abs(search.bound) * search.tol / 2)
    if still_optimal and program.overall(basis) < (1 - TIE_WEIGHT) * overall:
        search.set_candidate(basis, value)


class Effort(NamedTuple):
    """The most rounds of a search, and its first penalty, over the worst loss."""

    rounds: int
    penalty: float


SHORT_SEARCH = Effort(rounds=4, penalty=2.0)  # smooth at first, to leave a poor start
LONG_SEARCH = Effort(rounds=30, penalty=20.0)  # sharp at once, to stay near a good one


class LocalMinimum(NamedTuple):
    """A subspace, its multipliers w and its worst loss."""

    basis: Array
    weights: Array
    value: float


def local_search(
    affine: AffineLosses, basis: Array, weights: Array, effort: Effort, search: Search
) -> LocalMinimum:
    """The best subspace met on the way from this basis and these multipliers."""
    best = LocalMinimum(basis, weights, float(affine.losses(basis).max()))
    scale = max(abs(best.value), MIN_SCALE)
    penalty = effort.penalty / scale
    for _ in range(effort.rounds):
        basis = _minimise_smoothed(affine, basis, weights, penalty, scale, search)
        losses = affine.losses(basis)
        weights = _next_weights(weights, losses, penalty)
        gain = best.value - losses.max()
        if gain > 0:
            best = LocalMinimum(basis, weights, float(losses.max()))
        slackness = losses.max() - weights @ losses
        if max(slackness, abs(gain)) <= CONVERGED * search.tol * scale or not search.in_time():
            break
        penalty = min(2 * penalty, MAX_PENALTY / scale)
    return best


def _next_weights(weights: Array, losses: Array, penalty: float) -> Array:
    """The projection of `weights + penalty * losses` on the simplex."""
    point = weights + penalty * (losses - losses.max())  # a common shift only saves digits
    ranked = np.sort(point)[::-1]
    shifts = (np.cumsum(ranked) - 1) / np.arange(1, len(point) + 1)
    n_positive = np.count_nonzero(ranked > shifts)
    return np.maximum(point - shifts[n_positive - 1], 0.0)


def _minimise_smoothed(
    affine: AffineLosses, basis: Array, weights: Array, penalty: float, scale: float, search: Search
) -> Array:
    """Minimise over Z, for the span of `V = inside + outside @ Z`. Z = 0 is the present basis.

    Entry (a, b) of Z trades variance b inside the span for variance a outside it. Their
    difference is its curvature, by which it is preconditioned.
    """
    covariance = affine.covariance((1 - EQUAL_SHARE) * weights + EQUAL_SHARE / len(weights))
    kept, inside = principal_axes(covariance, basis)
    lost, outside = principal_axes(covariance, complement(basis))
    preconditioner = 1 / np.sqrt(1 + np.abs(kept - lost[:, None]) / scale)
    stacked = affine.covariances.reshape(-1, affine.dimension)

    def spanning(z: Array) -> Array:
        return inside + outside @ (preconditioner * z.reshape(preconditioner.shape))

    def value_and_gradient(z: Array) -> tuple[float, Array]:
        V = spanning(z)
        W = V @ np.linalg.inv(V.T @ V)  # the projector is V @ W.T
        images = (stacked @ W).reshape(len(weights), -1)
        losses = affine.constants - images @ V.ravel()
        u = _next_weights(weights, losses, penalty)
        value = u @ losses - ((u - weights) ** 2).sum() / (2 * penalty)
        # The gradient in V is -2 (I - P) C(u) W.
        image = (u @ images).reshape(V.shape)
        normal_part = image - W @ (V.T @ image)
        gradient = -2 * preconditioner * (outside.T @ normal_part)
        return value / scale, gradient.ravel() / scale

    z = minimise_from_zero(value_and_gradient, preconditioner.size, search)
    return orthonormal(spanning(z))


def minimise_from_zero(
    value_and_gradient: Callable[[Array], tuple[float, Array]],
    size: int,
    search: Search,
    max_steps: int = LBFGS_STEPS,
) -> Array:
    """Where L-BFGS gets from zero, within these steps and the search's time."""

    def stop_if_late(_: Array) -> None:
        if not search.in_time():
            raise StopIteration

    start = START_OFFSET * np.cos(np.arange(size))
    options = LBFGS_OPTIONS | {"maxiter": max_steps}
    return minimize(
        value_and_gradient,
        start,
        jac=True,
        method="L-BFGS-B",
        callback=stop_if_late,
        options=options,
    ).x


def principal_axes(covariance: Array, basis: Array) -> tuple[Array, Array]:
    """The variances and axes of a covariance, inside the span of an orthonormal basis."""
    variances, rotation = np.linalg.eigh(basis.T @ covariance @ basis)
    return variances, basis @ rotation
