"""Seeded data in which the right conclusion is known by construction."""

import numpy as np


def least_squares(X, y):
    fit = np.linalg.lstsq(np.c_[X, np.ones(len(y))], y)[0]
    return lambda rows: rows @ fit[:-1] + fit[-1]


def neglected(seed=0, n=1000):
    """The group "few" has a slope of its own, which least squares all but ignores."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 2))
    labels = np.where(np.arange(n) % 5 == 0, "few", "many")
    y = X[:, 0] * np.where(labels == "few", 5, 2) + 3 * X[:, 1] + rng.normal(size=n)
    return X, y, labels


def noisy_few(seed=0, n_few=30, n_many=1000, d=20):
    """One model suits everybody, so a min-max fit can only learn the noise of the group "few"."""
    rng = np.random.default_rng(seed)
    labels = np.repeat(["few", "many"], [n_few, n_many])
    X = rng.normal(size=(len(labels), d))
    y = 5 * X[:, 0] + rng.normal(size=len(labels)) * np.where(labels == "few", 3, 1)
    return X, y, labels


def notes_with(result, words):
    return [note for note in result.notes if words in note]
