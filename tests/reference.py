"""Seeded data, and plain models of the problems that share no code with fairopt."""

import contextlib
import itertools

import cvxpy as cp
import numpy as np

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


def masks_of(labels):
    return [labels == label for label in np.unique(labels)]


def raw_loss(loss, r):
    """A cvxpy expression, and what divides it into a mean."""
    n = r.shape[0]
    if loss == "squared":
        return cp.sum_squares(r), n
    if loss == "absolute":
        return cp.norm1(r), n
    if loss == "max":
        return cp.norm_inf(r), 1
    if isinstance(loss, fo.Lp):
        return cp.pnorm(r, loss.p), n ** (1 / loss.p)
    if isinstance(loss, fo.Huber):
        return cp.sum(cp.huber(r, loss.delta)) / 2, n
    return cp.sum(cp.maximum(loss.q * r, (loss.q - 1) * r)), n


def minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    for tol in (1e-10, 1e-9):
        with contextlib.suppress(cp.SolverError):
            return problem.solve(solver="CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
    raise AssertionError("the reference model did not solve")


def regression_optimum(
    X, y, masks, loss="squared", objective="mean", intercept=True, *,
    ridge=0, lasso=0, bounds=None, constraints=None, cap=None,
):  # fmt: skip
    coef = cp.Variable((X.shape[1], *y.shape[1:]))
    level = np.ones((len(y), 1)[: y.ndim]) * intercept
    level = level * cp.Variable() if y.ndim == 1 else level @ cp.Variable((1, y.shape[1]))
    r = y - X @ coef - level
    losses = []
    for mask in masks:
        raw, count = raw_loss(loss, r[mask])
        if objective == "regret":
            losses.append((raw - minimum(raw)) / count)
        elif objective == "ratio":
            losses.append(raw / minimum(raw))
        elif objective == "relative":
            losses.append(raw / minimum(raw, [coef == 0]))
        else:
            losses.append(raw / (count if objective == "mean" else 1))
    worst = cp.max(cp.hstack(losses))
    penalty = ridge * cp.sum_squares(coef) + lasso * cp.sum(cp.abs(coef))
    rules = list(constraints(coef)) if constraints else []
    low, high = bounds or (None, None)
    rules += [coef >= low] if low is not None else []
    rules += [coef <= high] if high is not None else []
    if cap is None:
        return minimum(worst + penalty, rules)
    raw, count = raw_loss(loss, r)
    return minimum(raw / (1 if objective == "total" else count) + penalty, [*rules, worst <= cap])


def centred_blocks(X, masks, center="pooled"):
    X = X - X.mean(axis=0) if center == "pooled" else X
    return [X[mask] - (X[mask].mean(axis=0) if center == "group" else 0) for mask in masks]


def on_scale(raw, block, k, objective):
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


def assert_certified(solution, optimum, rel=2e-6):
    assert solution.status == "optimal", (solution.solver, solution.gap)
    assert_brackets(solution, optimum)
    assert solution.value <= optimum + rel * abs(optimum) + 1e-8, solution.solver


def assert_brackets(solution, optimum):
    """bound <= optimum <= value, up to the reference's own accuracy."""
    slack = 1e-7 * abs(optimum) + 1e-8
    assert solution.lower_bound <= optimum + slack, solution.solver
    assert solution.value >= optimum - slack, solution.solver
