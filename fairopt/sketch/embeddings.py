"""Oblivious embeddings: random matrices S of shape (size, n), drawn without looking at the data.

Reference: Woodruff (2014), Sketching as a Tool for Numerical Linear Algebra.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from fairopt.data.types import Array, Matrix


def gaussian_embedding(size: int, n: int, rng: np.random.Generator) -> Array:
    """A dense S that keeps Euclidean lengths.

    With about d / eps² rows, it keeps all lengths in a d-dimensional subspace within 1 ± eps.

    Parameters
    ----------
    size, n : int
        The length of a vector after and before.
    rng : numpy.random.Generator
        The source of the entries.

    Returns
    -------
    ndarray of shape (size, n)
    """
    return rng.standard_normal((size, n)) / math.sqrt(size)


def sparse_embedding(size: int, n: int, rng: np.random.Generator, copies: int = 4) -> Matrix:
    """A sparse S that keeps Euclidean lengths.

    Parameters
    ----------
    size, n : int
        The length of a vector after and before.
    rng : numpy.random.Generator
        The source of the entries.
    copies : int, default 4
        The random signs in a column, one in each band of rows. One copy is CountSketch.

    Returns
    -------
    sparse array of shape (size, n)
    """
    copies = min(copies, size)
    band_edges = np.linspace(0, size, copies + 1).astype(int)
    rows = rng.integers(band_edges[:-1], band_edges[1:], (n, copies))
    entries = rng.choice([-1.0, 1.0], n * copies) / math.sqrt(copies)
    column_starts = copies * np.arange(n + 1)
    return sparse.csc_array((entries, rows.ravel(), column_starts), (size, n))


def dvoretzky_embedding(size: int, n: int, p: float, rng: np.random.Generator) -> Array:
    """A dense S that turns Euclidean lengths into p-norms.

    It is scaled so that the mean of `|S @ y|_p ** p` is `|y|_2 ** p`. With enough rows the two
    norms are close for all y at once, which is Dvoretzky's theorem.

    Parameters
    ----------
    size, n : int
        The length of a vector after and before.
    p : float
        The norm, at least 1.
    rng : numpy.random.Generator
        The source of the entries.

    Returns
    -------
    ndarray of shape (size, n)
    """
    # The mean of |g|**p for a standard normal g, as a logarithm because it soon overflows.
    log_moment = p / 2 * math.log(2) + math.lgamma((p + 1) / 2) - math.log(math.pi) / 2
    scale = math.exp(-(math.log(size) + log_moment) / p)
    return scale * rng.standard_normal((size, n))
