"""Named columns are matched by name or refused, whatever library holds them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fairopt as fo
from fairopt.data.frames import by_feature, name_order, select_columns
from fairopt.data.grouped import aligned_with, split_by_class

RNG = np.random.default_rng(0)
COLUMNS = {name: RNG.normal(size=40) for name in ("a", "b", "c", "u", "v")}
COLUMNS |= {"sex": ["f", "m"] * 20, "old": np.arange(40) < 15}
every_library = pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
FRAME = pd.DataFrame(COLUMNS)


def pick(table, *names):
    return table({name: COLUMNS[name] for name in names})


def data_of(table, features="abc", targets="uv", labels=("sex", "old")):
    return fo.GroupedData(pick(table, *features), pick(table, *targets), pick(table, *labels))


@every_library
def test_tables_give_their_names(table):
    data = data_of(table)
    assert (data.feature_names, data.target_names) == (("a", "b", "c"), ("u", "v"))
    assert data.sizes == FRAME.groupby(["sex", "old"]).size().to_dict()
    chosen = select_columns(pick(table, "c", "u", "a"), ["a", "c"])
    assert np.array_equal(chosen, FRAME[["a", "c"]])


@every_library
def test_data_in_another_order_are_aligned(table):
    reference = data_of(pd.DataFrame)
    aligned = aligned_with(data_of(table, "cab", "vu", ("old", "sex")), reference, "The test set")
    assert aligned.labels == reference.labels
    for moments in (aligned.moments, aligned_with(aligned, reference, "It").moments):
        assert moments.origin + moments.means == pytest.approx(
            FRAME.groupby(["sex", "old"]).mean().to_numpy()
        )
    assert np.array_equal(aligned.rows.local()[0].X, FRAME[["a", "b", "c"]])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"features": "abu"}, "column names: found no 'c'"),
        ({"features": "abcu"}, "found 'u', not among"),
        ({"targets": "ua"}, "target columns: found no 'v'"),
        ({"labels": ["sex"]}, "number of label columns"),
    ],
)
def test_other_names_are_refused(other, message):
    with pytest.raises(fo.InputError, match=message):
        aligned_with(data_of(pd.DataFrame, **other), data_of(pd.DataFrame), "The test set")


def test_later_batches_are_matched_by_name():
    first, second = FRAME[:20], FRAME[20:]
    data = fo.GroupedData.from_batches(
        [
            (first[["a", "b"]], first[["u", "v"]], first[["sex", "old"]]),
            (second[["b", "a"]], second[["v", "u"]], second[["old", "sex"]]),
        ]
    )
    assert data.n_groups == 4
    mean = data.moments.origin + data.moments.mean
    assert mean == pytest.approx(FRAME[["a", "b", "u", "v"]].mean().to_numpy())


def test_blocks_refuse_targets_in_another_order():
    with pytest.raises(fo.InputError, match="targets differ in their column names"):
        fo.GroupedData.from_blocks([FRAME[["a"]]] * 2, [FRAME[["u", "v"]], FRAME[["v", "u"]]])


def test_values_by_feature():
    names = ["a", "b"]
    assert by_feature(pd.Series({"b": 2, "a": 1}), names, "coef") == [1, 2]
    table = pd.DataFrame([[2, 1], [4, 3]], columns=["b", "a"])
    assert by_feature(table, names, "components", axis=1).tolist() == [[1, 2], [3, 4]]
    assert by_feature(table.T, names, "components", axis=1).tolist() == [[1, 2], [3, 4]]
    with pytest.raises(fo.InputError, match="found no 'b'"):
        by_feature({"a": 1, "z": 2}, names, "coef")
    with pytest.raises(fo.InputError, match="occurs twice"):
        name_order(["a", "b", "a"], ["a", "a", "b"], "coef")


def test_multi_level_indexes():
    levels = pd.MultiIndex.from_product([range(10), list("wxyz")], names=["person", "visit"])
    indexed = FRAME.set_index(levels)
    assert fo.GroupedData(FRAME[["a"]], indexed.u, indexed.sex.swaplevel()).n_rows == 40
    for labels in (indexed.sex[::-1], indexed.sex.swaplevel()[::-1], [indexed.sex[::-1]]):
        with pytest.warns(fo.FairoptWarning, match="groups has X's index in another order"):
            fo.GroupedData(indexed[["a"]], indexed.u, labels)


def test_an_index_label_is_not_taken_for_an_attribute():
    labels = pd.Series(list("aabb"), index=["columns", "chunks", "collect", "schema"])
    assert fo.GroupedData(np.eye(4), groups=labels).labels == ("a", "b")


@pytest.mark.parametrize(
    "column",
    [
        pd.Series,
        pl.Series,
        pa.array,
        lambda items: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(items))),
    ],
)
@pytest.mark.parametrize("items", [[["a"], ["a", "b"]], [{"k": 1}, {"k": 2}]])
def test_labels_that_cannot_be_hashed(column, items):
    with pytest.raises(fo.InputError, match=r"hashable|one-dimensional"):
        fo.GroupedData(FRAME[["a"]], groups={"tags": column(items * 20)})


@pytest.mark.parametrize(
    "labels",
    [
        pa.array(["a", "b", None, "a"]).dictionary_encode(),
        pa.chunked_array([[1, 2], [None, 1]]),
        pl.Series(["a", "b", None, "a"], dtype=pl.Categorical),
        pd.Categorical(["a", "b", None, "a"]),
        np.ma.masked_equal([1, 2, 9, 1], 9),
        np.ma.masked_equal([[1, 1], [2, 1], [1, 9], [1, 1]], 9),
    ],
)
def test_missing_labels_in_every_library(labels):
    with pytest.raises(fo.InputError, match=r"missing.*row 2"):
        fo.GroupedData(np.eye(4), groups=labels)


@every_library
@pytest.mark.parametrize("unit", ["datetime64[ms]", "timedelta64[ms]"])
def test_dates_are_refused_by_column(table, unit):
    features = table({"n": np.arange(40), "when": np.arange(40).astype(unit)})
    with pytest.raises(fo.InputError, match="dates or times in column 'when'"):
        fo.GroupedData(features, groups=FRAME.sex)


def test_a_frame_of_mixed_types():
    frame = FRAME[["a", "old"]].assign(n=pd.array(range(40), "Int64"))
    moments = fo.GroupedData(frame, groups=FRAME.sex).moments
    assert moments.origin + moments.mean == pytest.approx([FRAME.a.mean(), 15 / 40, 19.5])
    frame.loc[7, "n"] = pd.NA
    with pytest.raises(fo.InputError, match="NaN in column 'n', first at row 7"):
        fo.GroupedData(frame, groups=FRAME.sex)


def test_splitting_overlapping_groups_by_class():
    approved = (FRAME.u > 0).astype(int)
    data = fo.GroupedData(FRAME[["a"]], approved, FRAME[["sex", "old"]], overlapping=True)
    expected = {
        (name, *key): size
        for name in ("sex", "old")
        for key, size in FRAME.groupby([name, approved]).size().items()
    }
    assert split_by_class(data).sizes == expected
    with pytest.raises(fo.InputError, match="0 or 1; row 0"):
        split_by_class(fo.GroupedData(FRAME[["a"]], FRAME.u, FRAME.sex))


@pytest.mark.parametrize(
    "labels",
    [
        np.array([0, 1, 1, 2], "datetime64[ns]"),
        np.array([0, 1, 1, 2], "timedelta64[ns]"),
        pd.to_datetime([0, 1, 1, 2], unit="ns"),
        pd.date_range("2020-10-25", periods=3, freq="h", tz="UTC")[[0, 1, 1, 2]].tz_convert("CET"),
    ],
)
def test_times_that_python_cannot_tell_apart_stay_apart(labels):
    assert list(fo.GroupedData(np.eye(4), groups=labels).sizes.values()) == [1, 2, 1]


@pytest.mark.parametrize("kind", ["U", "S"])
def test_rare_labels_in_a_long_text_array(kind):
    labels = np.random.default_rng(0).choice(["b", "d"], 5000).astype(f"{kind}2")
    labels[[1, 2, 3, 4]] = "a", "c", "dd", "c"
    data = fo.GroupedData(np.ones((5000, 1)), groups=labels)
    assert data.sizes == pd.Series(labels.tolist()).value_counts().to_dict()


def test_a_set_of_labels_has_no_order():
    with pytest.raises(fo.InputError, match="one value a row"):
        fo.GroupedData(np.eye(2), groups={"a", "b"})


@pytest.mark.parametrize("fill", [0.0, 1.0, np.nan])
def test_a_frame_of_sparse_columns(fill):
    frame = pd.DataFrame(np.eye(4), columns=list("abcd")).astype(pd.SparseDtype(float, fill))
    data = fo.GroupedData(frame, groups=[0, 0, 0, 0])
    assert data.schema.sparse == (fill == 0)
    assert data.feature_names == tuple("abcd")
    assert data.moments.origin + data.moments.mean == pytest.approx([0.25] * 4)


def test_the_levels_of_an_index_are_label_columns():
    columns = pd.DataFrame({"sex": list("ffmm"), "age": [1, 2, 1, 2]})
    data = fo.GroupedData(np.eye(4), None, pd.MultiIndex.from_frame(columns), overlapping=True)
    assert data.labels == (("sex", "f"), ("sex", "m"), ("age", 1), ("age", 2))


def test_records_are_not_read_as_their_keys():
    with pytest.raises(fo.InputError, match="not dicts"):
        fo.GroupedData(np.eye(2), None, [{"sex": "f"}, {"sex": "m"}])
