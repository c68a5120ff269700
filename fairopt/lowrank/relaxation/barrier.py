"""The relaxation in a few dimensions, by a barrier method on its dual.

With C(w) the weighted covariance and c the losses' constants, the dual is to maximise

    g(w) = min over the Fantope of  w @ c - <C(w), P>

over the simplex. It has a kink wherever eigenvalues k and k + 1 of C(w) tie. Logarithmic barriers
of weight mu on `0 <= P <= I` and on `w >= 0` make it smooth:

    g_mu(w) = min over trace(P) = k of  w @ c - <C(w), P> - mu * (logdet(P) + logdet(I - P))
              + mu * sum(log(w)).

The inner minimum has a closed form. P has the eigenvectors of C(w). An eigenvalue lambda of C(w)
gives P the eigenvalue p that maximises `margin * p + log(p) + log(1 - p)`, where
`margin = (lambda - threshold) / mu`, and the threshold makes the trace k. Newton's method follows
the maximiser of g_mu, the central path, as mu falls.

At every step, g(w) <= the relaxation's optimum <= the largest loss at P.

Reference: Boyd and Vandenberghe (2004), Convex Optimization, chapter 11.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from fairopt.data.types import Array
from fairopt.lowrank.program import AffineLosses
from fairopt.optim.interior import longest_step, solver_for

# The central path. On it, the duality gap is about mu times the number of barrier terms.
MU_DIVISOR = 10  # mu falls by this factor at a time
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
TINY = 1e-300  # keeps mu positive when every constant is zero

MAX_STEPS = 300
MAX_HALVINGS = 25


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
) -> RelaxedSolution:
    """From weights that are about `gap` short of the optimum, get within `accuracy` of it."""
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
        if solution.upper - solution.lower <= accuracy or stalls > MAX_STALLS or not in_time():
            break
        step, promised = _newton_step(affine, iterate, mu, mu)
        if promised <= CENTRED * mu and mu > final_mu:
            next_mu = max(mu / MU_DIVISOR, final_mu)
            step, _ = _newton_step(affine, iterate, mu, next_mu)
            mu = next_mu
            predicted = _evaluate(affine, k, _advance(solution.weights, step), mu)
            unmoved = _evaluate(affine, k, solution.weights, mu)
            iterate = predicted if predicted.smoothed >= unmoved.smoothed else unmoved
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

    def excess_trace(shift: float) -> float:
        gained = _projector_eigenvalues(margins[k:] - shift).sum()
        lost = _projector_eigenvalues(shift - margins[:k]).sum()
        return float(gained - lost)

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


def _newton_step(
    affine: AffineLosses, iterate: _Iterate, mu: float, next_mu: float
) -> tuple[Array, float]:
    """Newton's step in the weights, and the gain that its slope promises.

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
    a, b = np.triu_indices(len(p))
    multiplicity = np.where(a == b, 1, 2)
    root = rotated[:, a, b] * np.sqrt(rates[a, b] * multiplicity) * weights[:, None]

    losses = iterate.losses - (mu - next_mu) * diagonals @ (diagonal_rates * iterate.margins)
    gradient = weights * (losses - weights @ losses) + next_mu * (1 - len(weights) * weights)
    free_step, correction = _solve_ridge(root, mu, np.column_stack([gradient, weights])).T
    # Take off as much of the correction as keeps the weights' sum.
    relative_step = free_step - correction * (weights @ free_step) / (weights @ correction)
    return weights * relative_step, float(gradient @ relative_step)


def _solve_ridge(root: Array, mu: float, right: Array) -> Array:
    """Solve `(root @ root.T + mu * I) @ x = right`, on the shorter side of `root`."""
    if len(root) <= root.shape[1]:
        return solver_for(root @ root.T + mu * np.eye(len(root)))(right)
    basis, singular_values, _ = np.linalg.svd(root, full_matrices=False)
    inside = basis.T @ right
    outside = right - basis @ inside
    return outside / mu + basis @ (inside / (singular_values**2 + mu)[:, None])
