"""Local search for the least worst loss over subspaces, by the method of multipliers.

The maximum of the losses L is not smooth. Each round minimises instead, by L-BFGS,

    max over the simplex of  u @ L - |u - w|² / (2 * penalty),

whose maximiser u is the projection of `w + penalty * L` on the simplex. It then sets w to u, and
raises the penalty. This finds a local minimum, and proves nothing.

Reference: Bertsekas (1982), Constrained Optimization and Lagrange Multiplier Methods.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from fairopt.data.types import Array
from fairopt.lowrank.bases import complement, orthonormal
from fairopt.lowrank.program import AffineLosses
from fairopt.optim.search import Search

MAX_PENALTY = 300  # over the worst loss; beyond it, L-BFGS crawls along the kinks
MIN_SCALE = 1e-9  # stands in for a worst loss of zero, at the program's unit scale
CONVERGED = 0.01  # a round that changes less than this share of the tolerance is the last
EQUAL_SHARE = 0.1  # of equal weights in the preconditioner, for the groups of weight zero
START_OFFSET = 1e-6  # a symmetric start can be a saddle point, so L-BFGS begins just beside it
LBFGS_OPTIONS = {"maxiter": 60, "ftol": 1e-14, "gtol": 1e-9}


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
        basis = _minimise_smoothed(affine, basis, weights, penalty, scale)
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
    affine: AffineLosses, basis: Array, weights: Array, penalty: float, scale: float
) -> Array:
    """Minimise over Z, for the span of `V = inside + outside @ Z`. Z = 0 is the present basis.

    Entry (a, b) of Z trades variance b inside the span for variance a outside it. Their
    difference is its curvature, by which it is preconditioned.
    """
    covariance = affine.covariance((1 - EQUAL_SHARE) * weights + EQUAL_SHARE / len(weights))
    kept, inside = _principal_axes(covariance, basis)
    lost, outside = _principal_axes(covariance, complement(basis))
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

    start = START_OFFSET * np.cos(np.arange(preconditioner.size))
    result = minimize(value_and_gradient, start, jac=True, method="L-BFGS-B", options=LBFGS_OPTIONS)
    return orthonormal(spanning(result.x))


def _principal_axes(covariance: Array, basis: Array) -> tuple[Array, Array]:
    """The variances and axes of a covariance, inside the span of an orthonormal basis."""
    variances, rotation = np.linalg.eigh(basis.T @ covariance @ basis)
    return variances, basis @ rotation
