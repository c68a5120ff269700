"""Seeded data for the benchmarks."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv
from scipy import sparse
from scipy.special import expit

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


def unequal_labels(rng, n, groups):
    """Group shares in proportion to 1, 1/2, 1/3, ..."""
    shares = 1 / np.arange(1, groups + 1)
    return rng.choice(groups, n, p=shares / shares.sum())


def signal(rng, X, labels):
    """Each group's slopes are a shared normal vector plus half of one of its own."""
    shared = rng.standard_normal(X.shape[1])
    values = np.empty(len(labels))
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        values[rows] = X[rows] @ (shared + 0.5 * rng.standard_normal(X.shape[1]))
    return values


def unequal(n, d, groups, density=None):
    """Standard normal entries, unequal groups and unit noise. With a density, X is sparse."""
    rng = np.random.default_rng(0)
    if density is None:
        X = rng.standard_normal((n, d))
    else:
        X = sparse.random_array(
            (n, d), density=density, format="csr", rng=rng, data_sampler=rng.standard_normal
        )
    labels = unequal_labels(rng, n, groups)
    return Rows(X, signal(rng, X, labels) + rng.standard_normal(n), labels)


def equal(n, d, groups):
    """The same with groups of one size."""
    rng = np.random.default_rng(0)
    X, labels = rng.standard_normal((n, d)), np.arange(n) % groups
    return Rows(X, signal(rng, X, labels) + rng.standard_normal(n), labels)


def yes_or_no(n, d, groups):
    """Unequal groups with a logistic outcome, whose log odds have a variance of about 1."""
    rng = np.random.default_rng(0)
    X, labels = rng.standard_normal((n, d)), unequal_labels(rng, n, groups)
    chances = expit(signal(rng, X, labels) / np.sqrt(d))
    return Rows(X, 1.0 * (rng.random(n) < chances), labels)


def frame(n, d, groups):
    """`unequal` as a pandas frame, with the labels as text."""
    X, y, labels = unequal(n, d, groups)
    names = np.array([f"group {label}" for label in range(groups)])
    return Rows(pd.DataFrame(X).add_prefix("x"), pd.Series(y), pd.Series(names[labels]))


def csv_files(n, d, groups, share_missing):
    """A folder, deleted with the returned object, that holds clean.csv and gaps.csv."""
    X, y, labels = unequal(n, d, groups)
    rng, folder = np.random.default_rng(1), TemporaryDirectory()
    for name, share in (("clean.csv", 0.0), ("gaps.csv", share_missing)):
        columns = {
            f"x{j}": pa.array(X[:, j].round(5), mask=rng.random(n) < share) for j in range(d)
        }
        table = pa.table(columns | {"y": y.round(5), "group": labels})
        csv.write_csv(table, Path(folder.name) / name)
    return folder


def correlated(n, d, groups):
    """Columns that mix ten hidden factors, with loadings that differ by group, and some noise."""
    rng = np.random.default_rng(0)
    labels, sizes = unequal_labels(rng, n, groups), 0.8 ** np.arange(10)
    loadings = rng.standard_normal((10, d)) + 0.3 * rng.standard_normal((groups, 10, d))
    X = np.einsum("ik,ikj->ij", rng.standard_normal((n, 10)) * sizes, loadings[labels])
    X += 0.5 * rng.standard_normal((n, d))
    return Rows(X / X.std(axis=0), None, labels)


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
