"""Which columns become features, and as what."""

import numpy as np
import pandas as pd
import pytest

import fairopt as fo
from tests.tables.samples import ENCODED, FRAME, assert_is_the_sample, rows

STAMPS = pd.Timestamp("2024-01-05 08:00") + pd.to_timedelta(31 * np.arange(60), unit="h")
DAYS = (STAMPS - pd.Timestamp(0)) / pd.Timedelta(days=1)


def read(source, **options):
    return fo.read(source, "spend", "region", **options)


@pytest.mark.parametrize(
    "names",
    [
        [f"Person {row % 50}" for row in range(60)],
        [f"PC {row}" if row % 4 == 0 else f"{7919 * row}" for row in range(60)],
    ],
    ids=["names", "tickets"],
)
def test_text_that_hardly_repeats_is_a_feature_only_if_named(names):
    frame = FRAME.assign(name=names)
    with pytest.warns(match="Left out the column 'name', as its text hardly repeats"):
        data = read(frame)
    assert list(data.feature_names) == ENCODED
    assert list(data.source.left_out) == ["name"]
    assert read(frame, categorical="name").n_features == len(ENCODED) + len(set(names))
    assert_is_the_sample(frame, drop="name")


def test_naming_a_text_column_as_a_feature_keeps_it():
    assert (
        read(FRAME.assign(name=[f"p{row}" for row in range(60)]), features="name").n_features == 60
    )


@pytest.mark.parametrize(
    "stamps",
    [
        STAMPS,
        STAMPS.strftime("%d/%m/%Y %H:%M"),
        STAMPS.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        STAMPS.strftime("%a, %d %b %Y %H:%M:%S GMT"),
    ],
    ids=["stored", "day first", "with a zone", "with a weekday"],
)
def test_timestamps_become_one_number(stamps):
    frame = FRAME.assign(seen=stamps)
    with pytest.warns(match="'seen' has many dates"):
        data = read(frame, features="seen")
    assert rows(data)[0].ravel() == pytest.approx(DAYS.to_numpy(), rel=1e-14)
    for new in (frame[:2], FRAME.assign(seen=STAMPS.as_unit("ns"))[:2]):
        assert data.encoding.from_frame(new).ravel() == pytest.approx(
            DAYS[:2].to_numpy(), rel=1e-14
        )
    with pytest.raises(fo.InputError, match=r"must hold dates.*'soon'"):
        data.encoding.from_frame(pd.DataFrame({"seen": ["soon"]}))
    with pytest.raises(fo.InputError, match="must hold dates, but has numbers"):
        data.encoding.from_frame(pd.DataFrame({"seen": [45306]}))
    assert read(frame, features="seen", categorical="seen").n_features == 60


def test_timestamps_that_read_two_ways_are_refused():
    frame = FRAME.assign(seen=[f"01/{row % 12 + 1:02}/{2000 + row}" for row in range(60)])
    with pytest.raises(fo.InputError, match="the day or the month could come first"):
        read(frame)


def test_the_categorical_type_makes_levels_of_numbers():
    frame = FRAME.assign(floor=pd.Categorical([10, 2, 1] * 20, categories=[1, 2, 10, 99]))
    assert read(frame, features="floor").feature_names == ("floor=1", "floor=2", "floor=10")


@pytest.mark.parametrize("name", [None, "customer"])
@pytest.mark.parametrize("method", ["to_parquet", "to_feather"])
def test_a_stored_index_is_a_feature_only_if_named(name, method, tmp_path):
    getattr(FRAME.set_axis(pd.Index(FRAME.age.to_numpy(), name=name)), method)(tmp_path / "t")
    with pytest.warns(match="a stored row index"):
        assert_is_the_sample(tmp_path / "t")
    if name:
        assert rows(read(tmp_path / "t", features=name))[0].ravel().tolist() == FRAME.age.tolist()


@pytest.mark.parametrize("method", [None, "to_csv", "to_excel"])
def test_a_repeated_column(method, tmp_path):
    def twice(second):
        frame = pd.concat([FRAME, second.rename("age")], axis=1)
        if method is None:
            return frame
        getattr(frame, method)(tmp_path / "t.xlsx", index=False)
        return tmp_path / "t.xlsx"

    with pytest.warns(match="Left out the column 'age.1', as it repeats the column 'age'"):
        assert_is_the_sample(twice(FRAME.age))
    different = twice(FRAME.age + 1)
    with pytest.raises(fo.InputError, match="repeats the column name 'age', and the two differ"):
        read(different)
    assert_is_the_sample(different, drop="age.1")
    assert read(different, features="income").n_features == 1
    assert read(different, drop="age").n_features == len(ENCODED) - 1
    with pytest.raises(fo.InputError, match="the two differ"):
        fo.read(different, like=read(FRAME))
    assert fo.read(different, like=read(different, drop="age.1")).n_rows == 60


@pytest.mark.parametrize("name", ["Unnamed: 0", "Unnamed: 0.1", "...1", "rownames"])
def test_an_index_that_was_read_back_is_a_feature_only_if_named(name, tmp_path):
    FRAME.assign(**{name: range(60)}).to_csv(tmp_path / "t", index=False)
    with pytest.warns(match="a stored row index"):
        assert_is_the_sample(tmp_path / "t")
    with pytest.warns(match="looks like an ID"):
        assert read(tmp_path / "t", features=name).feature_names == (name,)


def test_codes_with_leading_zeros_draw_a_warning():
    frame = FRAME.assign(zip=["90210", "02134", "10001"] * 20)
    with pytest.warns(match="'02134' has a leading zero"):
        assert read(frame, features="zip").feature_names == ("zip",)
    assert "zip=02134" in read(frame, categorical="zip").feature_names
