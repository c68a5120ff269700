import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from threadpoolctl import threadpool_limits

import fairopt as fo
from tests.reference import sample

X = np.arange(24.0).reshape(12, 2)


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_keep_names_and_labels(library):
    rows, y, labels = sample()
    frame = library.DataFrame({"a": rows[:, 0], "b": rows[:, 1], "c": rows[:, 2]})
    groups = library.DataFrame({"kind": [f"k{label}" for label in labels], "up": y > 0})
    solution = fo.FairRegression(fo.GroupedData(frame, library.Series(y), groups)).solve()
    assert solution.feature_names == ("a", "b", "c")
    assert next(iter(solution.group_losses)) == ("k0", False)
    plain = fo.FairRegression(fo.GroupedData(rows, y, 2 * labels + (y > 0))).solve()
    assert solution.predict(frame[["c", "a", "b"]]) == pytest.approx(plain.predict(rows))


def test_blocks_are_labelled_in_order():
    data = fo.GroupedData.from_blocks([X[:5], X[5:]], [X[:5, 0], X[5:, 0]])
    assert data.sizes == {0: 5, 1: 7}


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA])
@pytest.mark.parametrize("container", [list, pd.Series, lambda items: np.array(items, object)])
def test_missing_labels(missing, container):
    with pytest.raises(fo.InputError, match=r"missing.*row 4"):
        fo.GroupedData(X, groups=container(["a"] * 4 + [missing] + ["b"] * 7))


def test_labels_that_look_alike_stay_apart():
    assert fo.GroupedData(X, groups=[("a,b", "c"), ("a", "b,c")] * 6).n_groups == 2
    assert fo.GroupedData(X, groups=["x" * 300 + "a", "x" * 300 + "b"] * 6).n_groups == 2
    assert fo.GroupedData(X, groups=[1, "1"] * 6).n_groups == 2


def test_unused_categories_are_ignored():
    labels = pd.Categorical(["a", "b"] * 6, categories=["a", "unused", "b"])
    assert fo.GroupedData(X, groups=labels).labels == ("a", "b")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": np.linspace(0, 1, 12)}, "binning"),
        ({}, "one group"),
        ({"groups": [0, 1] * 6, "sample_weight": [1, 0] * 6}, "weight zero"),
    ],
)
def test_warnings(options, message):
    with pytest.warns(fo.FairoptWarning, match=message):
        fo.GroupedData(X, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [0] * 11}, "11 group labels for 12 rows"),
        ({"y": np.ones(11)}, "11 rows"),
        ({"sample_weight": -np.ones(12)}, "not negative"),
        ({"sample_weight": np.zeros(12)}, "every sample weight is zero"),
        ({"X": X[:, 0]}, "rows and columns"),
        ({"X": X[:0], "groups": []}, "no rows"),
        ({"X": pd.DataFrame({"town": ["x"] * 12})}, "column 'town'"),
        ({"X": np.zeros((100_001, 1)), "groups": np.arange(100_001)}, "Too many groups"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(fo.InputError, match=message):
        fo.GroupedData(**{"X": X, "groups": [0, 1] * 6} | options)


def test_the_squared_loss_copies_no_rows(peak_memory):
    rows, y, labels = sample(n=300_000, d=2)
    rows = np.tile(rows, 25) + np.random.default_rng(0).normal(size=(300_000, 50))
    with threadpool_limits(2), peak_memory() as peak:
        fo.FairRegression(fo.GroupedData(rows, y, labels)).solve()
    assert peak.bytes < rows.nbytes / 4


def test_solving_natively_loads_no_heavy_library():
    code = (
        "import sys, fairopt as fo\n"
        "data = fo.GroupedData([[1, 2], [2, 1], [3, 5], [4, 1]], [1, 2, 2, 7], [0, 0, 1, 1])\n"
        "fo.FairRegression(data).solve(), fo.FairLowRank(data, 1).solve()\n"
        "print(sorted({'cvxpy', 'sklearn', 'pandas', 'matplotlib', 'dask'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_pandas_names_and_indexes_are_not_ignored():
    rows, y, labels = sample()
    frame, target = pd.DataFrame(rows, columns=list("abc")), pd.Series(y)
    with pytest.warns(fo.FairoptWarning, match="another order"):
        fo.GroupedData(frame, target[::-1], labels)
    with pytest.raises(fo.InputError, match="column names"):
        fo.GroupedData.from_blocks([frame, frame[list("cba")]])
    two = {"kind": labels > 0, "up": y > 0}
    low = pd.Series({"c": 5.0, "b": -9, "a": -9})
    problem = fo.FairRegression(fo.GroupedData(frame, target, two), bounds=(low, None))
    assert problem.solve().coef[2] == pytest.approx(5)
    assert problem.evaluate(low) == problem.evaluate([-9, -9, 5])
