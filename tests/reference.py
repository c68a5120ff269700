"""Seeded data, and plain models of the problems that share no code with fairopt."""

import contextlib
import itertools
import warnings

import cvxpy as cp
import numpy as np
from scipy.special import xlogy

import fairopt as fo

LOSSES = [
    "squared",
    "absolute",
    "max",
    fo.Lp(1.5),
    fo.Lp(2),
    fo.Lp(3),
    fo.Huber(1),
    fo.Quantile(0.8),
]
OBJECTIVES = ["mean", "total", "regret", "ratio", "relative"]


def sample(seed=0, n=90, d=3, groups=3):
    """Groups of unequal size, each with its own slopes and scales."""
    rng = np.random.default_rng(seed)
    shares = np.arange(1.0, groups + 1)
    labels = rng.choice(groups, n, p=shares / shares.sum())
    labels[: groups * (d + 2)] = np.arange(groups * (d + 2))[:n] % groups
    mixes = rng.normal(size=(groups, d, d))
    X = np.einsum("ni,nij->nj", rng.normal(size=(n, d)), mixes[labels])
    slopes = rng.normal(size=d) + 0.5 * rng.normal(size=(groups, d))
    y = (X * slopes[labels]).sum(axis=1) + rng.normal(size=n) + 0.3 * labels
    return X, y, labels


def binary_sample(seed=0, n=150, d=3, groups=3):
    """Like `sample`, with a target of 0 and 1 that is too noisy for any group to be separable."""
    X, y, labels = sample(seed, n, d, groups)
    noise = np.random.default_rng(seed).logistic(size=n)
    return X, 1.0 * (y / y.std() + noise > 0.3 * labels), labels


def tweedie_sample(p, seed=0, n=150, d=3, groups=3):
    """Like `sample`, with counts, amounts that are often zero, or positive amounts."""
    X, y, labels = sample(seed, n, d, groups)
    rng, mean = np.random.default_rng(seed), 2 * np.exp(0.6 * y / y.std())
    if p == 2:
        return X, rng.gamma(3, mean / 3), labels
    counts = rng.poisson(mean).astype(float)
    return X, counts if p == 1 else rng.gamma(2 * counts, 0.5), labels


def deviance(p, y, score):
    """Each row's Tweedie deviance at the mean exp(score), in its textbook form."""
    if p == 1:
        return 2 * (xlogy(y, y) - cp.multiply(y, score) - y + cp.exp(score))
    if p == 2:
        return 2 * (score - np.log(y) + cp.multiply(y, cp.exp(-score)) - 1)
    below = cp.multiply(y / (p - 1), cp.exp((1 - p) * score))
    return 2 * (y ** (2 - p) / ((1 - p) * (2 - p)) + below + cp.exp((2 - p) * score) / (2 - p))


def masks_of(labels):
    return [labels == label for label in np.unique(labels)]


def raw_loss(loss, y, prediction, weights):
    """A cvxpy expression, and what divides it into a mean."""
    r, total = y - prediction, weights.sum()
    if loss == "squared":
        return cp.sum_squares(
            cp.multiply(np.sqrt(weights).reshape(-1, *[1] * (y.ndim - 1)), r)
        ), total
    if loss == "absolute":
        return weights @ cp.abs(r), total
    if loss == "max":
        return cp.norm_inf(r), 1
    if loss == "logistic":
        return weights @ (cp.logistic(prediction) - cp.multiply(y, prediction)), total
    if isinstance(loss, fo.Tweedie):
        return weights @ deviance(loss.p, y, prediction), total
    if isinstance(loss, fo.Lp):
        return cp.pnorm(cp.multiply(weights ** (1 / loss.p), r), loss.p), total ** (1 / loss.p)
    if isinstance(loss, fo.Huber):
        return weights @ cp.huber(r, loss.delta) / 2, total
    assert isinstance(loss, fo.Quantile), f"add {loss} to the reference"
    return weights @ cp.maximum(loss.q * r, (loss.q - 1) * r), total


def minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    inexact = []
    for tol, step in [(1e-10, 0.99), (1e-10, 0.8), (1e-9, 0.99)]:
        with contextlib.suppress(cp.SolverError):
            tolerances = {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol}
            value = problem.solve("CLARABEL", max_step_fraction=step, **tolerances)
            if problem.status != cp.OPTIMAL_INACCURATE:
                return value
            inexact.append(value)
    assert inexact, "the reference model did not solve"
    return inexact[0]


def regression_optimum(
    X, y, masks, loss="squared", objective="mean", intercept=True, *,
    ridge=0, lasso=0, bounds=None, constraints=None, cap=None, blend=1, weights=None, mixture=None,
):  # fmt: skip
    coef = cp.Variable((X.shape[1], *y.shape[1:]))
    level = np.ones((len(y), 1)[: y.ndim]) * intercept
    level = level * cp.Variable() if y.ndim == 1 else level @ cp.Variable((1, y.shape[1]))
    prediction = X @ coef + level
    weights = np.ones(len(y)) if weights is None else weights
    losses = []
    for mask in masks:
        raw, count = raw_loss(loss, y[mask], prediction[mask], weights[mask])
        if objective == "regret":
            losses.append((raw - minimum(raw)) / count)
        elif objective == "ratio":
            losses.append(raw / minimum(raw))
        elif objective == "relative":
            losses.append(raw / minimum(raw, [coef == 0]))
        else:
            losses.append(raw / (count if objective == "mean" else 1))
    worst = cp.max(cp.hstack(losses))
    ridges = np.broadcast_to(np.transpose(ridge), coef.shape[::-1]).T
    top = ridges.max()  # Clarabel can fail on a sum of squares that are all zero
    squares = cp.sum_squares(cp.multiply(np.sqrt(ridges / top), coef) if top else coef)
    penalty = top * squares + lasso * cp.sum(cp.abs(coef))
    rules = list(constraints(coef)) if constraints else []
    low, high = bounds or (None, None)
    rules += [coef >= low] if low is not None else []
    rules += [coef <= high] if high is not None else []
    raw, count = raw_loss(loss, y, prediction, weights)
    overall = raw / (1 if objective == "total" else count)
    if cap is not None:
        return minimum(overall + penalty, [*rules, worst <= cap])
    if mixture is not None:
        fixed = mixture @ cp.hstack([*losses, overall])
        return minimum(fixed + max(1 - mixture.sum(), 0) * worst + penalty, rules)
    return minimum(
        (worst if blend == 1 else blend * worst + (1 - blend) * overall) + penalty, rules
    )


def centred_blocks(X, masks, center="pooled"):
    X = X - X.mean(axis=0) if center == "pooled" else X
    return [X[mask] - (X[mask].mean(axis=0) if center == "group" else 0) for mask in masks]


def on_scale(raw, block, k, objective):
    if objective == "variance":
        return (raw - (block**2).sum()) / len(block)
    """A group's squared reconstruction error on the objective's scale."""
    best = (np.linalg.svd(block, compute_uv=False)[k:] ** 2).sum()
    if objective == "regret":
        return (raw - best) / len(block)
    return (
        raw
        / {"mean": len(block), "total": 1, "ratio": best, "relative": (block**2).sum()}[objective]
    )


def subspace_losses(blocks, components, k, objective="mean"):
    errors = [((A - A @ components.T @ components) ** 2).sum() for A in blocks]
    return [on_scale(raw, A, k, objective) for raw, A in zip(errors, blocks, strict=True)]


def column_losses(blocks, columns, k, objective="mean"):
    columns = list(columns)
    errors = [
        ((A - A[:, columns] @ np.linalg.pinv(A[:, columns], 1e-10) @ A) ** 2).sum() for A in blocks
    ]
    return [on_scale(raw, A, k, objective) for raw, A in zip(errors, blocks, strict=True)]


def column_optimum(blocks, k, objective="mean", include=(), exclude=()):
    subsets = itertools.combinations(range(blocks[0].shape[1]), k)
    allowed = [s for s in subsets if set(include) <= set(s) and not set(exclude) & set(s)]
    return min(max(column_losses(blocks, subset, k, objective)) for subset in allowed)


def solve_briefly(problem, *arguments, **limits):
    """Solve under a limit, which must warn if and only if it was reached."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fo.LimitWarning)
        solution = problem.solve(*arguments, **limits)
    warned = any(each.category is fo.LimitWarning for each in caught)
    assert warned == (solution.status == "limit")
    return solution


def assert_certified(solution, optimum, rel=2e-6):
    assert solution.status == "optimal", (solution.solver, solution.gap)
    assert_brackets(solution, optimum)
    assert solution.value <= optimum + rel * abs(optimum) + 1e-8, solution.solver


def assert_brackets(solution, optimum):
    """bound <= optimum <= value, up to the reference's own accuracy."""
    slack = 1e-7 * abs(optimum) + 1e-8
    assert solution.lower_bound <= optimum + slack, solution.solver
    assert solution.value >= optimum - slack, solution.solver
