"""Seeded data for the benchmarks."""

from tempfile import NamedTemporaryFile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv
from scipy import sparse
from scipy.special import expit

BATCH_ROWS = 100_000
LEVELS = (3, 5, 8, 12, 20)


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


def batches(n, d, groups):
    """`linear` in parts, each made when it is asked for."""
    for part, start in enumerate(range(0, n, BATCH_ROWS)):
        yield linear(min(BATCH_ROWS, n - start), d, groups, part)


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


def yes_or_no(n, d, groups):
    """Unequal groups with a logistic outcome, whose log odds have a variance of about 1."""
    rng = np.random.default_rng(0)
    X, labels = rng.standard_normal((n, d)), unequal_labels(rng, n, groups)
    chances = expit(signal(rng, X, labels) / np.sqrt(d))
    return Rows(X, 1.0 * (rng.random(n) < chances), labels)


def counts(n, d, groups):
    """Unequal groups with Poisson counts, whose log rates have a variance of about 0.3."""
    rng = np.random.default_rng(0)
    X, labels = rng.standard_normal((n, d)), unequal_labels(rng, n, groups)
    rates = np.exp(0.5 * signal(rng, X, labels) / np.sqrt(d))
    return Rows(X, 1.0 * rng.poisson(rates), labels)


def slopes_of_curves(d):
    """The straight part of `curved`."""
    return np.random.default_rng(1).standard_normal(d) / np.sqrt(d)


def curved(n, d, groups, loss="squared"):
    """Straight lines, a wave, a bend and a product, with slopes that differ by group."""
    rng = np.random.default_rng(0)
    X, labels = rng.standard_normal((n, d)), unequal_labels(rng, n, groups)
    score = X @ slopes_of_curves(d) + np.sin(2 * X[:, 0]) + np.abs(X[:, 1]) - 0.8
    score += 0.5 * X[:, 2] * X[:, 3] + 0.1 * labels * X[:, 4]
    if loss == "logistic":
        return Rows(X, 1.0 * (rng.random(n) < expit(score)), labels)
    return Rows(X, score + rng.standard_normal(n), labels)


def mixed_frame(n, n_numbers, n_texts):
    """Numbers of five decimals, text columns of LEVELS levels, the target y and eight groups."""
    X, y, labels = unequal(n, n_numbers, 8)
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(X.round(5)).add_prefix("x")
    for position, n_levels in enumerate(LEVELS[:n_texts]):
        levels = np.array([f"level {level}" for level in range(n_levels)], dtype=object)
        frame[f"text{position}"] = levels[rng.integers(n_levels, size=n)]
    return frame.assign(y=y.round(5), group=labels)


def csv_file(n, n_numbers, n_texts):
    """`mixed_frame` as a file, which is deleted with the returned object."""
    file = NamedTemporaryFile(suffix=".csv")  # noqa: SIM115
    table = pa.Table.from_pandas(mixed_frame(n, n_numbers, n_texts))
    csv.write_csv(table, file.name, csv.WriteOptions(quoting_style="none"))
    return file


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
