"""The Fantope relaxation on a few coordinates, by Newton's method on its smoothed dual.

The dual maximises `w @ constants - (sum of the top k eigenvalues of the mixed covariance)` over
the simplex. Logarithmic barriers on w and on `0 <= P <= I` make it smooth; P then shares the mixed
covariance's eigenvectors, and its eigenvalues have a closed form.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from fairopt.core.interior import longest_step, solver_for
from fairopt.data.types import Array
from fairopt.lowrank.space import Quadrics


class Relaxed(NamedTuple):
    """Weights and the relaxed projector `vectors @ diag(shares) @ vectors.T`, largest first."""

    weights: Array
    vectors: Array
    shares: Array
    lower: float  # the relaxation's optimum on these coordinates lies between these two
    upper: float


class _Point(NamedTuple):
    relaxed: Relaxed
    smooth: float
    losses: Array
    gaps: Array  # the eigenvalues less the threshold, in units of the barrier


def _shares(gaps: Array) -> Array:
    """The p in (0, 1) that maximises `gap * p + log(p) + log(1 - p)`."""
    small = 2 / (np.abs(gaps) + 2 + np.hypot(gaps, 2))
    return np.where(gaps > 0, 1 - small, small)


def _at(quadrics: Quadrics, k: int, weights: Array, mu: float) -> _Point:
    values, vectors = np.linalg.eigh(quadrics.mixed(weights))
    values, vectors = values[::-1], vectors[:, ::-1]
    gaps = (values - (values[k - 1] + values[k]) / 2) / mu

    def excess(shift: float) -> float:
        return float(_shares(gaps[k:] - shift).sum() - _shares(shift - gaps[:k]).sum())

    reach = 2.0 * len(gaps)
    gaps = gaps - brentq(excess, gaps[k] - reach, gaps[k - 1] + reach, rtol=1e-12, disp=False)
    shares, holes = _shares(gaps), _shares(-gaps)
    losses = quadrics.losses(vectors, shares)
    lower = weights @ quadrics.constants - values[:k].sum()
    leak = gaps[:k] @ holes[:k] - gaps[k:] @ shares[k:]
    smooth = lower + mu * (leak - np.log(shares * holes).sum() + np.log(weights).sum())
    return _Point(Relaxed(weights, vectors, shares, lower, losses.max()), smooth, losses, gaps)


def _newton_step(
    quadrics: Quadrics, point: _Point, mu: float, stale_mu: float
) -> tuple[Array, float]:
    """The step in the weights, and the rise that its slope promises.

    The point was evaluated at `stale_mu`. For a lower `mu` the step follows the central path.
    """
    weights, vectors, shares = point.relaxed[:3]
    holes, count = _shares(-point.gaps), len(weights)
    # Divided differences of the shares in the eigenvalues, from the barrier's own Hessian.
    rates = 1 / (stale_mu * (1 / np.outer(shares, shares) + 1 / np.outer(holes, holes)))
    turned = vectors.T @ quadrics.covariances @ vectors
    diagonal, own = np.einsum("ijj->ij", turned), np.diag(rates)
    diagonal -= (diagonal @ own / own.sum())[:, None]  # the threshold moves to keep the trace
    a, b = np.triu_indices(len(shares))
    root = turned[:, a, b] * np.sqrt(rates[a, b] * np.where(a == b, 1, 2)) * weights[:, None]
    losses = point.losses - (stale_mu - mu) * diagonal @ (own * point.gaps)
    slope = weights * (losses - weights @ losses) + mu * (1 - count * weights)
    right = np.column_stack([slope, weights])
    if count <= len(a):
        solved = solver_for(root @ root.T + stale_mu * np.eye(count))(right)
    else:
        left, sizes, _ = np.linalg.svd(root, full_matrices=False)
        inside = left.T @ right
        solved = (right - left @ inside) / stale_mu + left @ (inside.T / (sizes**2 + stale_mu)).T
    step = solved[:, 0] - solved[:, 1] * (weights @ solved[:, 0]) / (weights @ solved[:, 1])
    return weights * step, float(slope @ step)


def relax(
    quadrics: Quadrics,
    k: int,
    weights: Array,
    gap: float,
    accuracy: float,
    going: Callable[[], bool],
) -> Relaxed:
    """From weights that are about `gap` short of the optimum, get within `accuracy` of it."""
    count = len(weights)
    if k >= quadrics.width:
        losses = quadrics.losses(np.eye(quadrics.width))
        worst, top = np.eye(1, count, int(losses.argmax()))[0], losses.max()
        return Relaxed(worst, np.eye(quadrics.width), np.ones(quadrics.width), top, top)
    barriers = count + quadrics.width
    floor = 1e-15 * float(np.abs(quadrics.constants).max()) + 1e-300
    final = max(0.3 * accuracy / barriers, floor)
    mu, stalls = max(gap / barriers, final), 0
    weights = weights + min(1e-2, mu)
    point = _at(quadrics, k, weights / weights.sum(), mu)

    def moved(step: Array) -> _Point:
        weights = point.relaxed.weights
        weights = weights + min(1.0, 0.95 * longest_step(weights, step)) * step
        return _at(quadrics, k, weights / weights.sum(), mu)

    for _ in range(300):
        if point.relaxed.upper - point.relaxed.lower <= accuracy or stalls > 4 or not going():
            break
        step, rise = _newton_step(quadrics, point, mu, mu)
        if rise <= 0.5 * mu and mu > final:  # near the central path: lower the barrier
            stale, mu = mu, max(mu / 10, final)
            step, _ = _newton_step(quadrics, point, mu, stale)
            point = max(moved(step), moved(0 * step), key=lambda each: each.smooth)
            continue
        if rise <= 1e-12 * mu:
            break
        for _ in range(25):
            trial = moved(step)
            if trial.smooth >= point.smooth - 10 * floor:
                break
            step = (trial.relaxed.weights - point.relaxed.weights) / 2
        else:
            break
        stalls += trial.smooth <= point.smooth + floor
        point = trial
    return point.relaxed
