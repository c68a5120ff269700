"""A ridge for each block of columns, learnt by marginal likelihood.

A ridge is a normal prior: with the dispersion phi, a coefficient of prior variance v adds
``phi / v * coef**2 / 2`` to the summed loss. The columns of a block share one unknown factor in
their variances. In the loss's quadratic model, the marginal likelihood is stationary where::

    factor = (the block's squared coefficients) / (its effective degrees of freedom)

Repeating that update (MacKay, 1992; Wood and Fasiolo, 2017) needs the Hessian, and not the rows. It
alternates with Newton's steps. Nothing here is certified: it chooses the problem that then is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from fairopt.analysis.tune.quadratics import parabolas
from fairopt.data.runs import ONE_RUN
from fairopt.data.threads import parallel_map
from fairopt.data.types import EPS, Array
from fairopt.model.basis import RUN_ROWS
from fairopt.model.losses import Loss
from fairopt.regression.program.oracles.rows import weighted_gram

#: Each ridge starts with the weight of so many rows.
FIRST_RIDGE_ROWS = 30
#: The updates after each Newton step, and the least and the most steps.
UPDATES = 3
LEAST_STEPS, MOST_STEPS = 4, 12
#: Newton's steps end when one moves the loss by less than this many dispersions a coefficient.
SETTLED = 2.0
MOST_HALVINGS = 20
#: No ridge is further than this factor from the curvature of its column and the intercept.
RIDGE_RANGE = 1e9


class Targets(NamedTuple):
    """The targets of some rows, and what each row stands for.

    Attributes
    ----------
    y, weights : the targets, and the rows' weights in the loss.
    counts : the independent observations in each row. One, unless the weights count repeats.
    inflation : the rows of the data that each stands for, if these are a sample.
    """

    y: Array
    weights: Array
    counts: Array | float = 1.0
    inflation: Array | float = 1.0

    @property
    def squared_weights(self) -> Array:
        """What multiplies the variance of each row's slope, in that of the gradient."""
        return self.weights**2 / self.counts


class Prior(NamedTuple):
    """For each column, how its prior variance is found.

    Attributes
    ----------
    blocks : the number of its block, from 0.
    shapes : its variance relative to the block's factor.
    caution : what its ridge is multiplied by at the end.
    is_known : whether its shape is the variance itself, with nothing to learn.
    """

    blocks: Array
    shapes: Array
    caution: Array
    is_known: Array


class RidgeFit(NamedTuple):
    """A fit with learnt ridges.

    Attributes
    ----------
    coef, intercept, scores : the model, and its scores on the rows.
    ridges : the curvature of the penalty on the summed loss, for each column.
    data_ridges : the ridges that the same prior gives on all the rows that these stand for.
    freedom : each column's effective degrees of freedom.
    dispersion : the variance of the gradient, over the Hessian.
    """

    coef: Array
    intercept: float
    scores: Array
    ridges: Array
    data_ridges: Array
    freedom: Array
    dispersion: float


def fit_ridges(
    Z: Array,
    targets: Targets,
    loss: Loss,
    prior: Prior,
    start: Array | None = None,
    offset: Array | float = 0.0,
) -> RidgeFit:
    """Fit ``offset + Z @ coef + intercept``, and learn the ridges.

    `start` is the scores of an earlier fit whose columns these span. By default the fit starts from
    the offset, or without one from the best constant.
    """
    y, weights = targets.y, targets.weights
    point = np.zeros(Z.shape[1] + 1)
    if not np.ndim(offset):
        point[-1] = loss.best_constant(y, weights)
    scores = offset + np.full(len(y), point[-1]) if start is None else start
    _, slopes, curvatures = parabolas(loss, y, scores)
    hessian = _hessian(Z, weights * curvatures)
    if start is not None:
        inverse = _inverse(hessian, _within_range(np.zeros(Z.shape[1]), hessian))
        point = inverse @ _transposed_product(Z, weights * curvatures * (start - offset))
    ridges = FIRST_RIDGE_ROWS * hessian[-1, -1] / effective_rows(targets) / prior.shapes
    freedom, is_settled = np.zeros(Z.shape[1]), False

    for step in range(1, MOST_STEPS + 1):
        pull = _transposed_product(Z, weights * (curvatures * (scores - offset) - slopes))
        for _ in range(UPDATES):
            dispersion, of_data = dispersions(loss, targets, slopes, curvatures, freedom.sum() + 1)
            ridges[prior.is_known] = of_data / prior.shapes[prior.is_known]
            ridges = _within_range(ridges, hessian)
            inverse = _inverse(hessian, ridges)
            freedom = np.maximum(1 - ridges * inverse.diagonal()[:-1], EPS)
            ridges = _updated(prior, ridges, (inverse @ pull)[:-1], freedom, dispersion)

        is_last = step == MOST_STEPS or (is_settled and step >= LEAST_STEPS)
        ridges = _within_range(ridges * (prior.caution if is_last else 1), hessian)
        goal = _inverse(hessian, ridges) @ pull
        change, moved = goal - point, offset + Z @ goal[:-1] + goal[-1] - scores
        length, fall = _step_length(loss, targets, ridges, point, scores, change, moved)
        point, scores = point + length * change, scores + length * moved
        if is_last:
            break

        # Near the end, the Hessian of an earlier point does as well as a new one.
        is_settled = fall <= SETTLED * dispersion * (freedom.sum() + 1)
        _, slopes, latest = parabolas(loss, y, scores)
        if not is_settled:
            curvatures, hessian = latest, _hessian(Z, weights * latest)
    shrinkage = of_data / dispersion if dispersion else 1.0
    data_ridges = np.where(prior.is_known, ridges, ridges * shrinkage)
    return RidgeFit(point[:-1], point[-1], scores, ridges, data_ridges, freedom, dispersion)


def effective_rows(targets: Targets) -> float:
    """The number of equally weighted rows that would give as precise a mean."""
    return float(targets.weights.sum() ** 2 / targets.squared_weights.sum())


def slope_variances(loss: Loss, targets: Targets, slopes: Array, curvatures: Array) -> Array:
    """Each row's part in the variance of the gradient. That of a class is known from its chance."""
    return targets.squared_weights * (curvatures if loss.is_binary else slopes**2)


def dispersions(
    loss: Loss, targets: Targets, slopes: Array, curvatures: Array, freedom: float
) -> tuple[float, float]:
    """The variance of the gradient over the Hessian: on these rows, and on all that they stand for.

    It is estimated, so overdispersed counts and unequal weights get the stronger ridge they need.
    """
    variances = slope_variances(loss, targets, slopes, curvatures)
    curvature = max(float(targets.weights @ curvatures), EPS**2)
    if not loss.is_binary:  # the fit has taken some of the noise out of the residuals
        rows = effective_rows(targets)
        curvature *= max(rows - freedom, 1) / max(rows, 1)
    return variances.sum() / curvature, (variances / targets.inflation).sum() / curvature


def covariance(Z: Array, targets: Targets, loss: Loss, ridges: Array, scores: Array) -> Array:
    """The posterior covariance of the coefficients, given all the rows that these stand for."""
    _, slopes, curvatures = parabolas(loss, targets.y, scores)
    hessian = _hessian(Z, targets.weights * curvatures)
    ridges = _within_range(ridges, hessian)
    inverse = _inverse(hessian, ridges)[:-1, :-1]
    freedom = len(hessian) - ridges @ inverse.diagonal()
    return dispersions(loss, targets, slopes, curvatures, freedom)[1] * inverse


def _updated(prior: Prior, ridges: Array, coef: Array, freedom: Array, dispersion: float) -> Array:
    """MacKay's update."""
    squares = np.bincount(prior.blocks, coef**2 / prior.shapes)[prior.blocks]
    factors = squares / np.bincount(prior.blocks, freedom)[prior.blocks]
    is_learnt = ~prior.is_known & (factors * prior.shapes > 0)
    with np.errstate(over="ignore"):
        return np.divide(dispersion, factors * prior.shapes, out=ridges.copy(), where=is_learnt)


def _hessian(Z: Array, curvatures: Array) -> Array:
    """The Gram matrix of [Z, 1], from runs of rows that stay in cache."""

    def of_run(start: int) -> Array:
        rows = slice(start, start + RUN_ROWS)
        return weighted_gram(Z[rows], np.maximum(curvatures[rows], EPS**2))

    return np.sum(parallel_map(of_run, range(0, len(Z), RUN_ROWS)), axis=0)


def _within_range(ridges: Array, hessian: Array) -> Array:
    sizes = hessian.diagonal()[:-1] + hessian[-1, -1]
    return np.clip(ridges, sizes / RIDGE_RANGE, sizes * RIDGE_RANGE)


def _inverse(hessian: Array, ridges: Array) -> Array:
    """The inverse of the penalised Hessian, which is positive definite. The intercept is free."""
    factor, _ = lapack.dpotrf(hessian + np.diag(np.append(ridges, 0.0)), overwrite_a=True)
    upper, _ = lapack.dpotri(factor, overwrite_c=True)
    return upper + np.triu(upper, 1).T


def _transposed_product(Z: Array, values: Array) -> Array:
    return np.append(values @ Z, values.sum())


def _step_length(
    loss: Loss,
    targets: Targets,
    ridges: Array,
    point: Array,
    scores: Array,
    change: Array,
    moved: Array,
) -> tuple[float, float]:
    """The longest of the halved steps that lowers the penalised loss, and by how much it does."""

    def value(length: float) -> float:
        (total,), _ = loss.measure(targets.y, scores + length * moved, targets.weights, ONE_RUN)
        return float(total + ridges @ (point + length * change)[:-1] ** 2 / 2)

    if loss.is_quadratic:
        return 1.0, 0.0
    now = value(0.0)
    for length in 0.5 ** np.arange(MOST_HALVINGS):
        if (fall := now - value(length)) >= 0:
            return float(length), fall
    return 0.0, 0.0
