"""Data to try the package on: two built-in sets, the paper's, and generators for problem files.

The generators draw from RandomState, whose streams NumPy keeps fixed for ever, so a recorded
optimum stays true.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from fairopt.arguments import MAX_GROUPS, check_size, integer, number
from fairopt.data.grouped import GroupedData
from fairopt.data.types import Array
from fairopt.errors import InputError, listing, unknown

__all__ = ["load_credit", "load_diabetes", "load_digits"]

CREDIT_OPENML_ID = 42477
CREDIT_COLUMNS = [
    *("LIMIT_BAL", "SEX", "EDUCATION", "MARRIAGE", "AGE"),
    *(f"{name}{month}" for name in ("PAY_", "BILL_AMT", "PAY_AMT") for month in range(1, 7)),
]
CREDIT_ALIASES = {"PAY_0": "PAY_1"} | {f"X{i + 1}": name for i, name in enumerate(CREDIT_COLUMNS)}

MAX_NUMBERS = 200_000_000
OUTCOMES = ("numbers", "classes", "counts", "amounts")
MAX_SCORE = 5.0
GAMMA_SHAPE = 2.0


def load_diabetes() -> GroupedData:
    """Disease progression in 442 patients (Efron et al., 2004), by sex and age band.

    Sex and age are not among the features.
    """
    from sklearn import datasets

    raw = datasets.load_diabetes(scaled=False)
    sex = [f"sex {code:.0f}" for code in raw.data[:, 1]]
    age = np.array(["<40", "40-59", "60+"])[np.searchsorted([40, 60], raw.data[:, 0], "right")]
    labels = {"sex": sex, "age": age}
    return GroupedData(raw.data[:, 2:], raw.target, labels, feature_names=raw.feature_names[2:])


def load_digits() -> GroupedData:
    """1,797 handwritten digits of 8 x 8 pixels (Alpaydin and Kaynak, 1998), by digit."""
    from sklearn import datasets

    raw = datasets.load_digits()
    return GroupedData(raw.data, groups=raw.target, feature_names=raw.feature_names)


BUILTIN: dict[str, Callable[[], GroupedData]] = {"diabetes": load_diabetes, "digits": load_digits}


def load_credit(path: str | os.PathLike[str] | None = None) -> Any:
    """Default of Credit Card Clients (Yeh and Lien, 2009; UCI repository, CC BY 4.0).

    Returns a pandas DataFrame of the 23 features, without the ID and the default flag. `path` is
    a CSV file or UCI's workbook. Without it, the data come from OpenML, through scikit-learn's
    cache.
    """
    import pandas as pd
    from python_calamine import CalamineError
    from sklearn import datasets

    try:
        if path is None:
            frame = datasets.fetch_openml(data_id=CREDIT_OPENML_ID, as_frame=True).data
        elif Path(path).suffix.lower() in (".xls", ".xlsx"):
            frame = pd.read_excel(path, engine="calamine")
        else:
            frame = pd.read_csv(Path(path))
    except (OSError, ValueError, OverflowError, CalamineError) as error:
        what = (
            f"fetch OpenML {CREDIT_OPENML_ID}; pass the path of a copy"
            if path is None
            else f"read {path}"
        )
        raise InputError(f"Cannot {what} ({error}).") from None
    frame = frame.rename(
        columns=lambda name: CREDIT_ALIASES.get(str(name).upper(), str(name).upper())
    )
    if absent := [name for name in CREDIT_COLUMNS if name not in frame]:
        raise InputError(f"This is not the credit data: it lacks the columns {listing(absent)}.")
    frame = frame[frame["LIMIT_BAL"] != "LIMIT_BAL"]  # UCI's workbook has two headers
    return frame[CREDIT_COLUMNS].astype(float).reset_index(drop=True)


def _checked_random_state(rows: int, columns: int, groups: int, seed: int) -> np.random.RandomState:
    integer("rows", rows, integer("groups", groups, 1, MAX_GROUPS))
    size = rows * integer("columns", columns)
    check_size("generated numbers", size, MAX_NUMBERS, "Use fewer rows or columns.")
    return np.random.RandomState(integer("seed", seed, 0, 2**32 - 1))


def linear(
    rows: int,
    columns: int,
    groups: int,
    seed: int = 0,
    spread: float = 0.5,
    scale: float = 1.0,
    outcome: str = "numbers",
) -> GroupedData:
    """Gaussian features and noise. Each group's slopes and feature sizes stray by `spread`.

    The columns' units then run from 1 / scale to scale. The other outcomes suit the losses with a
    link: "classes", Poisson "counts" and Gamma "amounts", from scores of variance one.
    """
    if outcome not in OUTCOMES:
        raise unknown("outcome", outcome, OUTCOMES)
    random = _checked_random_state(rows, columns, groups, seed)
    spread = number("spread", spread, 0, 10)
    labels = np.append(np.arange(groups), random.randint(groups, size=rows - groups))
    slopes = random.randn(columns) + spread * random.randn(groups, columns)
    X = random.randn(rows, columns) * np.exp(spread * random.randn(groups, columns))[labels]
    y = _draw(outcome, np.einsum("ij,ij->i", X, slopes[labels]), random)
    return GroupedData(
        X * number("scale", scale, 1, 1e50) ** np.linspace(-1, 1, columns), y, labels
    )


def _draw(outcome: str, scores: Array, random: np.random.RandomState) -> Array:
    if outcome == "numbers":
        return scores + random.randn(len(scores))
    # Groups with large features have far-off scores, whose exponentials would swamp the rest.
    scores = np.clip(scores / np.sqrt(np.mean(scores**2)), -MAX_SCORE, MAX_SCORE)
    if outcome == "classes":
        return (random.logistic(size=len(scores)) < scores).astype(float)
    if outcome == "counts":
        return random.poisson(np.exp(scores)).astype(float)
    return random.gamma(GAMMA_SHAPE, np.exp(scores) / GAMMA_SHAPE)


def unit_vectors(columns: int, groups: int, seed: int = 0) -> GroupedData:
    """One random unit vector a group: the family that makes fair low rank hard."""
    vectors = _checked_random_state(groups, columns, groups, seed).randn(groups, 1, columns)
    return GroupedData.from_blocks(list(vectors / np.linalg.norm(vectors, axis=2, keepdims=True)))


GENERATORS: dict[str, Callable[..., GroupedData]] = {"linear": linear, "unit-vectors": unit_vectors}
