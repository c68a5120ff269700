"""Local search for the worst loss on the Grassmannian, by the method of multipliers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from fairopt.core.search import Search
from fairopt.data.types import Array
from fairopt.lowrank.space import Quadrics, orthonormal


class Local(NamedTuple):
    basis: Array
    weights: Array
    value: float


def onto_simplex(point: Array) -> Array:
    ranked = np.sort(point)[::-1]
    shifts = (np.cumsum(ranked) - 1) / np.arange(1, len(point) + 1)
    return np.maximum(point - shifts[np.count_nonzero(ranked > shifts) - 1], 0.0)


def refine(quadrics: Quadrics, basis: Array, weights: Array, rounds: int, search: Search) -> Local:
    """Each round minimises the maximum, smoothed about the weights, and then moves the weights."""
    best = Local(basis, weights, float(quadrics.losses(basis).max()))
    size = max(abs(best.value), 1e-9)
    sharpness = (2.0 if rounds < 10 else 20.0) / size
    for _ in range(rounds):
        basis = _descend(quadrics, basis, weights, sharpness, size)
        losses = quadrics.losses(basis)
        weights = onto_simplex(weights + sharpness * (losses - losses.max()))
        gain = best.value - losses.max()
        if gain > 0:
            best = Local(basis, weights, float(losses.max()))
        settled = max(losses.max() - weights @ losses, abs(gain)) <= 0.01 * search.tol * size
        if settled or not search.in_time():
            break
        sharpness = min(2 * sharpness, 300 / size)
    return best


def _descend(
    quadrics: Quadrics, basis: Array, weights: Array, sharpness: float, size: float
) -> Array:
    """L-BFGS on the chart `inside + outside @ Z`, scaled by the variances that Z trades."""
    k, flat = basis.shape[1], quadrics.covariances.reshape(-1, quadrics.width)
    mixed = quadrics.mixed(0.9 * weights + 0.1 / len(weights))
    outside = np.linalg.qr(basis, mode="complete").Q[:, k:]
    kept, turn = np.linalg.eigh(basis.T @ mixed @ basis)
    lost, other = np.linalg.eigh(outside.T @ mixed @ outside)
    inside, outside = basis @ turn, outside @ other
    scale = 1 / np.sqrt(1 + np.abs(kept - lost[:, None]) / size)

    def smoothed(z: Array) -> tuple[float, Array]:
        V = inside + outside @ (scale * z.reshape(scale.shape))
        dual = V @ np.linalg.inv(V.T @ V)
        images = (flat @ dual).reshape(len(weights), -1)
        losses = quadrics.constants - images @ V.ravel()
        moved = onto_simplex(weights + sharpness * (losses - losses.max()))
        pull = (moved @ images).reshape(V.shape)
        slope = -2 * scale * (outside.T @ (pull - dual @ (V.T @ pull)))
        value = moved @ losses - ((moved - weights) ** 2).sum() / (2 * sharpness)
        return value / size, slope.ravel() / size

    # A symmetric start can be a stationary point that is no minimum, so begin just beside it.
    start = 1e-6 * np.cos(np.arange(scale.size))
    options = {"maxiter": 60, "ftol": 1e-14, "gtol": 1e-9}
    z = minimize(smoothed, start, jac=True, method="L-BFGS-B", options=options).x
    return orthonormal(inside + outside @ (scale * z.reshape(scale.shape)))
