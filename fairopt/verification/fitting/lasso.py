"""A weighted fit with a lasso on many features, with no matrix of features by features.

scikit-learn's coordinate descent proposes a model, but the bound does not rest on it. Take any
slopes s, one a row, whose weighted sum is zero if there is an intercept, and let g = X'(w s). The
loss lies above its tangents with those slopes, so every model's value is at least

    Σ w tangent(0) + min over coef of (g @ coef + ridge |coef|² + lasso |coef|₁).

The minimum is -Σ max(|g| - lasso, 0)² / (4 ridge). It is zero, with or without a ridge, once the
slopes are shrunk until no |g| is above the lasso.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from fairopt.data.types import Array
from fairopt.verification.fitting.problem import WeightedFit, predictions
from fairopt.verification.tolerances import ROUNDING, SOLVER_TOL

MOST_SWEEPS = 20_000  # over the features


def lasso_step(fit: WeightedFit, model: Array, value: float) -> tuple[Array, float]:
    """A Newton step from a model of this value, and a lower bound on the minimum."""
    f = predictions(fit.X, model)
    slope, curvature = fit.derivatives(f)
    # The loss's quadratic model is least squares on these targets, with these weights.
    targets, weights = f - slope / curvature[:, None], fit.w * curvature
    pairs = zip(targets.T, model.T, strict=True)
    fits = [_elastic_net(fit, target, weights, start, value) for target, start in pairs]
    step = np.column_stack(fits) - model

    slope = slope + curvature[:, None] * predictions(fit.X, step)
    if fit.rules.intercept:
        slope -= curvature[:, None] * (fit.w @ slope) / weights.sum()
    return step, _bound(fit, slope) if fit.has_tangents(slope, value) else -np.inf


def _bound(fit: WeightedFit, slope: Array) -> float:
    ridge, lasso = fit.rules.ridge, fit.rules.lasso

    def tangents(slope: Array) -> float:
        return float(fit.w @ fit.loss.tangent(fit.y, np.zeros_like(slope), slope).sum(axis=1))

    g = abs(fit.X.T @ (fit.w[:, None] * slope))
    shrunk = tangents(slope * lasso / np.maximum(g.max(axis=0), lasso))
    if not ridge:
        return shrunk
    return max(shrunk, tangents(slope) - np.sum(np.maximum(g - lasso, 0) ** 2) / (4 * ridge))


def _elastic_net(fit: WeightedFit, y: Array, weights: Array, start: Array, value: float) -> Array:
    """The intercept and coefficients that minimise Σ weights (y - f)² / 2 plus the penalty."""
    from sklearn.linear_model import ElasticNet

    rules, X = fit.rules, fit.X
    if sparse.issparse(X):  # its compiled loop takes only 32-bit indices
        X = sparse.csc_array(X)
        X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    strength = rules.lasso + 2 * rules.ridge
    # Its tolerance is on the duality gap, as a share of the target's sum of squares.
    squares = weights @ (y - rules.intercept * np.average(y, weights=weights)) ** 2
    net = ElasticNet(
        strength / weights.sum(),
        l1_ratio=rules.lasso / strength,
        fit_intercept=rules.intercept,
        max_iter=MOST_SWEEPS,
        tol=max(SOLVER_TOL * value / max(squares, value), ROUNDING),
        warm_start=True,
    )
    net.coef_ = start[1:].copy()
    net.fit(X, y, sample_weight=weights)
    return np.append(net.intercept_, net.coef_)
