"""One small table, which the tests save in many ways."""

import numpy as np
import pandas as pd
import pytest

import fairopt as fo
from fairopt.data.grouped import local_block

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "region": rng.choice(["Zürich", "NA", "None"], 60),
        "age": rng.integers(20, 80, 60),
        "income": rng.normal(50_000, 9000, 60).round(2),
        "plan": rng.choice(["basic", "café, plus"], 60),
        "visits": rng.integers(1000, 5000, 60),
    }
).assign(spend=lambda f: (0.03 * f.income + 5 * f.age + rng.normal(0, 200, 60)).round(2))
CLEAN = FRAME.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)
FEATURES = pd.get_dummies(FRAME.drop(columns=["region", "spend"]), prefix_sep="=", dtype=float)
ENCODED = ["age", "income", "plan=basic", "plan=café, plus", "visits"]


def with_cell(column, row, text):
    frame = FRAME.astype(str)
    frame.loc[row, column] = text
    return frame.to_csv(index=False)


def rows(data):
    """The features, target and labels of data in memory, row by row."""
    block = local_block(data, "A test")
    labels = np.empty(len(block.Y), object)
    for key, members in block.cells.items():
        labels[members] = ", ".join(key)
    return block.X, block.Y.ravel(), labels.tolist()


def assert_is_the_sample(source, target="spend", groups="region", **options):
    X, y, labels = rows(fo.read(source, target, groups, **options))
    assert pytest.approx(FEATURES[ENCODED].to_numpy(), rel=1e-12) == X
    assert y == pytest.approx(FRAME.spend.to_numpy(), rel=1e-12)
    assert labels == FRAME.region.tolist()
