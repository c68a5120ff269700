"""Seeded data for problem files.

NumPy keeps the streams of RandomState fixed for ever, so a recorded optimum stays true.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fairopt.arguments import integer, number
from fairopt.data.grouped import GroupedData
from fairopt.data.sizes import MAX_GROUPS, check_size

MAX_NUMBERS = 200_000_000


def _start(rows: int, columns: int, groups: int, seed: int) -> np.random.RandomState:
    integer("rows", rows, integer("groups", groups, 1, MAX_GROUPS))
    size = rows * integer("columns", columns)
    check_size("generated numbers", size, MAX_NUMBERS, "Use fewer rows or columns.")
    return np.random.RandomState(integer("seed", seed, 0, 2**32 - 1))


def linear(
    rows: int, columns: int, groups: int, seed: int = 0, spread: float = 0.5, scale: float = 1.0
) -> GroupedData:
    """Gaussian features and noise. Each group's slopes and feature sizes stray by `spread`.

    The columns' units then run from 1 / scale to scale.
    """
    random, spread = _start(rows, columns, groups, seed), number("spread", spread, 0, 10)
    labels = np.append(np.arange(groups), random.randint(groups, size=rows - groups))
    slopes = random.randn(columns) + spread * random.randn(groups, columns)
    X = random.randn(rows, columns) * np.exp(spread * random.randn(groups, columns))[labels]
    y = np.einsum("ij,ij->i", X, slopes[labels]) + random.randn(rows)
    return GroupedData(
        X * number("scale", scale, 1, 1e50) ** np.linspace(-1, 1, columns), y, labels
    )


def unit_vectors(columns: int, groups: int, seed: int = 0) -> GroupedData:
    """One random unit vector a group: the family that makes fair low rank hard."""
    vectors = _start(groups, columns, groups, seed).randn(groups, 1, columns)
    return GroupedData.from_blocks(list(vectors / np.linalg.norm(vectors, axis=2, keepdims=True)))


GENERATORS: dict[str, Callable[..., GroupedData]] = {"linear": linear, "unit-vectors": unit_vectors}
