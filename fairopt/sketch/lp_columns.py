"""Column selection for entrywise Lp low-rank approximation, after Woodruff and Yasuda (2023)."""

from __future__ import annotations

import math

import numpy as np

from fairopt.data.types import Array


def lp_costs(design: Array, targets: Array, p: float, iterations: int = 6) -> Array:
    """For each target column, about the least p-norm of its residual, by reweighted squares."""
    basis = np.linalg.qr(design).Q
    t = basis.shape[1]
    r = targets - basis @ (basis.T @ targets)
    for _ in range(0 if p == 2 else iterations):
        size = np.abs(r) / np.maximum(np.abs(r).max(axis=0), 1e-300)
        weights = np.maximum(size, 1e-4) ** (p - 2)
        grams = np.stack([weights.T @ (basis * column[:, None]) for column in basis.T], axis=1)
        moves = np.linalg.solve(grams + 1e-12 * np.eye(t), ((weights * r).T @ basis)[..., None])
        r = r - basis @ moves[..., 0].T / max(1.0, p - 1)  # above p = 2 this is Newton's step
    peaks = np.maximum(np.abs(r).max(axis=0), 1e-300)
    return peaks * (np.abs(r / peaks) ** p).sum(axis=0) ** (1 / p)


def select_lp_columns(
    matrix: Array, count: int, p: float, rng: np.random.Generator, tries: int = 3
) -> Array:
    """`count` columns that fit the others well in the p-norm.

    Each round samples a few surviving columns, regresses the other survivors on all chosen so
    far, and retires the best-fitted half. Of several tries it keeps the one that retires cheapest.
    """
    surviving, chosen = np.arange(matrix.shape[1]), np.zeros(0, int)
    if count >= len(surviving):
        return surviving
    rounds = min(count, math.ceil(math.log2(len(surviving))))
    for left in range(rounds, 0, -1):
        take = math.ceil((count - len(chosen)) / left)
        needed = count - len(chosen) - take  # survivors that later rounds must still find
        outcomes = []
        for _ in range(tries):
            sample, others = np.split(rng.permutation(surviving), [take])
            costs = lp_costs(matrix[:, np.append(chosen, sample)], matrix[:, others], p)
            order = np.argsort(costs, kind="stable")
            retired = len(others) if left == 1 else min(len(others) // 2, len(others) - needed)
            outcomes.append((costs[order[:retired]].sum(), sample, others[order[retired:]]))
        _, sample, surviving = min(outcomes, key=lambda outcome: outcome[0])
        chosen = np.append(chosen, sample)
    return np.sort(chosen)
