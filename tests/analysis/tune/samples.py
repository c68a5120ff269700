"""Rows for the tests of tuning."""

import numpy as np


def draw(sizes=(200, 80, 40), n_features=3, spread=0.7, seed=0):
    """X, y and labels. `spread` is how far the groups' true coefficients differ."""
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    coef = rng.normal(size=n_features) + spread * rng.normal(size=(len(sizes), n_features))
    X = rng.normal(size=(len(groups), n_features))
    return X, 1 + (X * coef[groups]).sum(axis=1) + rng.normal(size=len(groups)), groups


def group_means(values, groups, weights=None):
    weights = np.ones(len(groups)) if weights is None else weights
    return np.bincount(groups, weights * values) / np.bincount(groups, weights)


def results(solution):
    """The held-out losses, as an array (worst, expected worst or overall; blend)."""
    found = solution.info["tuning"]["results"]
    return np.array([found["worst"], found["expected_worst"], found["overall"]])
