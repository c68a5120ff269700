"""Oblivious embeddings. Each is a matrix S of shape (size, n) that maps vectors of length n."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from fairopt.data.types import Array, Matrix


def gaussian_embedding(size: int, n: int, rng: np.random.Generator) -> Array:
    """With about d / eps**2 rows, keeps all lengths in a d-dimensional subspace within 1 ± eps."""
    return rng.standard_normal((size, n)) / math.sqrt(size)


def sparse_embedding(size: int, n: int, rng: np.random.Generator, copies: int = 4) -> Matrix:
    """The same with `copies` signs a column, one in each band of rows; one copy is CountSketch."""
    copies = min(copies, size)
    edges = np.linspace(0, size, copies + 1).astype(int)
    rows = rng.integers(edges[:-1], edges[1:], (n, copies))
    signs = rng.choice([-1.0, 1.0], n * copies) / math.sqrt(copies)
    return sparse.csc_array((signs, rows.ravel(), np.arange(n + 1) * copies), (size, n))


def dvoretzky_embedding(size: int, n: int, p: float, rng: np.random.Generator) -> Array:
    """With enough rows, the p-norm of `S @ y` is within 1 ± eps of the 2-norm of y, for all y."""
    log_moment = p / 2 * math.log(2) + math.lgamma((p + 1) / 2) - math.log(math.pi) / 2  # E|g|^p
    return rng.standard_normal((size, n)) * math.exp(-(math.log(size) + log_moment) / p)
