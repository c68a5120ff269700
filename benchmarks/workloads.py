"""Seeded data for the benchmarks."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

import fairopt as fo


class Rows(NamedTuple):
    X: Any
    y: Any
    labels: Any

    def masks(self):
        return [self.labels == label for label in np.unique(self.labels)]


def linear(n, d, groups, part=0):
    """Gaussian rows and noise. Each group's slopes stray by 0.3 from the common ones."""
    model, rng = np.random.default_rng(0), np.random.default_rng([1, part])
    slopes = model.standard_normal(d) + 0.3 * model.standard_normal((groups, d))
    X, y, labels = rng.standard_normal((n, d)), rng.standard_normal(n), rng.integers(groups, size=n)
    for start in range(0, n, 10_000):
        rows = slice(start, start + 10_000)
        y[rows] += np.einsum("ij,ij->i", X[rows], slopes[labels[rows]])
    return Rows(X, y, labels)


def unit_interval(n, d, groups):
    """The same with y in [0, 1] and unequal groups, for fairlearn's bounded loss."""
    X, y, labels = linear(n, d, groups)
    return Rows(X, (y - y.min()) / np.ptp(y), np.minimum(labels, 2))


def spectra(n, d, groups):
    """Variances that fall as 1/j, along axes that differ by group but are related."""
    rng = np.random.default_rng(0)
    common, sizes = rng.standard_normal((d, d)), np.arange(1.0, d + 1) ** -0.5
    blocks = [
        rng.standard_normal((n // groups, d))
        * sizes
        @ np.linalg.qr(common + rng.standard_normal((d, d))).Q.T
        for _ in range(groups)
    ]
    return Rows(np.vstack(blocks), None, np.repeat(np.arange(groups), n // groups))


def scattered(n, d, groups, density):
    rng = np.random.default_rng(0)
    X, labels = (
        sparse.random_array((n, d), density=density, format="csr", rng=rng),
        rng.integers(groups, size=n),
    )
    slopes = rng.standard_normal((d, 1)) + 0.3 * rng.standard_normal((d, groups))
    return Rows(X, (X @ slopes)[np.arange(n), labels] + rng.standard_normal(n), labels)


def credit(path, standardised=False):
    """The credit limit from 20 columns, in six groups of sex by education."""
    frame = fo.datasets.load_credit(path)
    X = frame.drop(columns=["LIMIT_BAL", "SEX", "EDUCATION"]).to_numpy().copy()
    labels = (3 * frame.SEX + frame.EDUCATION.clip(1, 3)).to_numpy(int)
    if standardised:
        return Rows((X - X.mean(axis=0)) / X.std(axis=0), None, labels)
    return Rows(X, frame.LIMIT_BAL.to_numpy(), labels)
