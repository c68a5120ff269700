"""A model that was fitted on a raw table gets that table's own cells, or is refused."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import fairopt as fo
from tests.analysis.cases import neglected

X, y, labels = neglected(n=100)
FRAME = pd.DataFrame(
    {"x": 10 + X[:, 0], "side": np.where(X[:, 1] > 0, "up", "down"), "y": y, "g": labels},
    index=np.arange(100)[::-1],
)
GAPPY = FRAME.assign(x=FRAME.x.where(np.arange(100) % 7 > 0))


def squared_errors(frame, predictions):
    return ((frame.y - predictions) ** 2).groupby(frame.g).mean().to_dict()


def pipeline():
    encode = make_column_transformer(
        (OneHotEncoder(), ["side"]), (SimpleImputer(strategy="constant"), ["x"])
    )
    return make_pipeline(encode, LinearRegression()).fit(GAPPY[["side", "x"]], y)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("convert", [pd.DataFrame.copy, pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize("missing", ["drop", "impute"])
def test_a_pipeline_gets_the_text_and_gaps_of_the_kept_rows(convert, missing):
    model, kept = pipeline(), GAPPY.dropna() if missing == "drop" else GAPPY
    data = fo.read(convert(GAPPY), "y", "g", features=["x", "side"], missing=missing)
    expected = squared_errors(kept, model.predict(kept[["side", "x"]]))
    assert fo.audit(data, model, cv=0).group_losses == pytest.approx(expected)


def test_changing_the_frame_after_reading_it_changes_nothing():
    frame, model = FRAME.copy(), pipeline()
    data = fo.read(frame, "y", "g", standardize=True)
    frame["x"] = 0.0
    del frame["side"]
    expected = squared_errors(FRAME, model.predict(FRAME[["side", "x"]]))
    assert fo.audit(data, model, cv=0).group_losses == pytest.approx(expected)


def test_pickled_data_hold_no_column_that_was_left_out():
    data = fo.read(FRAME.assign(name="Ada Lovelace"), "y", "g", features=["x"])
    assert b"Lovelace" not in pickle.dumps(data)
    assert "name" in data.source.frame


def test_a_file_gives_a_model_its_numbers_only_as_they_were(tmp_path):
    FRAME.to_csv(tmp_path / "rows.csv", index=False)
    model = LinearRegression().fit(FRAME[["x"]], y)
    data = fo.read(tmp_path / "rows.csv", "y", "g")
    expected = squared_errors(FRAME, model.predict(FRAME[["x"]]))
    assert fo.audit(data, model, cv=0).group_losses == pytest.approx(expected)
    with pytest.raises(fo.InputError, match="needs the columns 'side'"):
        fo.audit(data, pipeline())
    with pytest.raises(fo.InputError, match="standardised"):
        fo.audit(fo.read(tmp_path / "rows.csv", "y", "g", standardize=True), model)


def test_a_model_that_names_no_columns_gets_the_raw_features_and_not_the_target():
    class Rule:
        def predict(self, frame):
            assert [*frame] == ["x", "side"]
            return frame.x * (frame.side == "up")

    data = fo.read(FRAME[["y", "g", "x", "side"]], "y", "g", standardize=True)
    expected = squared_errors(FRAME, Rule().predict(FRAME[["x", "side"]]))
    assert fo.audit(data, Rule(), cv=0).group_losses == pytest.approx(expected)


def test_standardised_features_meet_plain_arrays_only_with_a_warning():
    arrays = fo.GroupedData(FRAME[["x"]], y, labels)
    scaled = fo.read(FRAME, "y", "g", features=["x"], standardize=True)
    unnamed = LinearRegression().fit(FRAME[["x"]].to_numpy(), y)
    for data, model in ((scaled, unnamed), (arrays, fo.FairRegression(scaled).solve())):
        with pytest.warns(fo.FairoptWarning, match="standardize=True"):
            fo.audit(data, model, cv=0)
    with pytest.warns(fo.FairoptWarning, match="standardize=True"):
        fo.compare(fo.FairRegression(scaled), test=arrays)
    unscaled = fo.read(FRAME, "y", "g", features=["x"])
    assert fo.audit(unscaled, unnamed, cv=0).worst == fo.audit(arrays, unnamed, cv=0).worst
