"""`fairopt.read` on data frames: roles, options, and the record that it leaves."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

import fairopt as fo
from tests.tables.samples import FRAME, assert_is_the_sample, rows

FRAMES = {
    "pandas": lambda: FRAME,
    "objects": lambda: FRAME.astype(object),
    "text": lambda: FRAME.astype(str),
    "categories": lambda: FRAME.astype({"plan": "category", "region": "category"}),
    "nullable": FRAME.convert_dtypes,
    "arrow-backed": lambda: FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "labels in the index": lambda: FRAME.set_index("region"),
    "another index": lambda: FRAME.set_axis(pd.Index(range(60, 0, -1), name="row")),
    "polars": lambda: pl.from_pandas(FRAME),
    "polars categories": lambda: pl.from_pandas(FRAME).cast({"plan": pl.Categorical}),
    "pyarrow": lambda: pa.Table.from_pandas(FRAME),
    "pyarrow in chunks": lambda: pa.Table.from_batches(pa.table(FRAME).to_batches(7)),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_every_kind_of_frame_gives_the_same_rows(kind):
    assert_is_the_sample(FRAMES[kind]())


def test_roles_match_the_arrays_made_by_hand():
    roles = {"features": ["income", "age"], "weight": "visits", "overlapping": True}
    data = fo.read(FRAME, "spend", ["region", "age:40,60"], standardize=True, **roles)
    X, weights = FRAME[["income", "age"]], FRAME.visits
    X = X - np.average(X, axis=0, weights=weights)
    X = X / np.average(X**2, axis=0, weights=weights) ** 0.5
    labels = [FRAME.region, np.digitize(FRAME.age, [40, 60])]
    by_hand = fo.GroupedData(X, FRAME.spend, labels, sample_weight=weights, overlapping=True)
    coef, expected = (fo.FairRegression(each, ridge=0.5).solve().coef for each in (data, by_hand))
    assert coef == pytest.approx(expected)
    assert {("age", "<40"), ("age", "40 to <60"), ("age", "60+")} < set(data.labels)
    assert tuple(data.source.by_group) == data.labels
    assert data.source.groups == ("region", "age:40,60")


def test_a_constant_column_is_not_scaled():
    data = fo.read(FRAME.assign(rate=0.1), "spend", "region", features="rate", standardize=True)
    assert not rows(data)[0].any()


def test_a_column_of_predictions_follows_the_rows():
    frame = FRAME.assign(model=FRAME.spend + 1, age=FRAME.age.mask(FRAME.index == 7))
    frame.loc[3, "model"] = np.nan
    with pytest.warns(match="Dropped 2 of 60"):
        data = fo.read(frame, "spend", "region", prediction="model", missing="drop")
    assert "model" not in data.feature_names
    assert data.source.predictions == pytest.approx(rows(data)[1] + 1)
    assert data.source.kept_rows.tolist() == [row for row in range(60) if row not in (3, 7)]


def shops(n_levels):
    row = np.arange(2 * n_levels)
    shop = [f"s{each}" for each in row % n_levels]
    return pd.DataFrame(
        {"g": row // n_levels, "shop": shop, "y": row % 7 + 2.0 * (row >= n_levels)}
    )


def test_many_levels_make_sparse_data():
    assert fo.FairRegression(fo.read(shops(280), "y", "g")).solve().value == pytest.approx(1)
    data = fo.read(shops(20_000), "y", "g")
    assert sparse.issparse(X := rows(data)[0])
    assert (X.shape, X.nnz) == ((40_000, 20_000), 40_000)


def test_too_many_levels_are_refused():
    with pytest.raises(fo.InputError, match=r"Too many different values in .*'shop'"):
        fo.read(shops(100_001), "y", "g")


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (FRAME, {"groups": None}, "Name at least one column in groups="),
        (FRAME, {"groups": FRAME.region}, "not a column's values"),
        (FRAME, {"target": FRAME.spend}, "target= takes a name"),
        (FRAME, {"target": "spent"}, "Did you mean 'spend'"),
        (FRAME, {"missing": "mean"}, "missing= must be one of"),
        (FRAME, {"unseen": "zero"}, "unseen= must be one of"),
        (FRAME, {"standardize": "no"}, "True or False"),
        (FRAME, {"delimiter": ";"}, "is for files"),
        (FRAME, {"features": ["spend"]}, "cannot also be a feature"),
        (FRAME, {"groups": "age:60,40"}, "rising numbers"),
        (FRAME, {"like": FRAME}, "like= takes data"),
        (FRAME.assign(w=-1), {"weight": "w"}, "a negative weight"),
        (FRAME.assign(age=np.inf), {}, "not a finite number"),
        (FRAME[:0], {}, "has no rows"),
        (FRAME.to_numpy(), {}, "Expected a path"),
        (pl.from_pandas(FRAME).lazy(), {}, "collect"),
        ("absent.csv", {}, "Cannot read absent.csv"),
    ],
)
def test_bad_input_is_named(source, options, message):
    with pytest.raises(fo.InputError, match=message):
        fo.read(source, **{"target": "spend", "groups": "region"} | options)
