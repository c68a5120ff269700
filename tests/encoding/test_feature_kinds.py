"""Each kind of feature keeps the table's values, and survives being saved."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import fairopt as fo
from fairopt.encoding.feature_kinds import Category, Number, Timestamp, load_feature
from tests.tables.samples import FRAME, rows

TABLE = FRAME[["region", "spend", "plan"]].assign(
    income=FRAME.income.mask(FRAME.index == 4),
    joined=pd.date_range("1969-12-01 08:30", periods=60, freq="25h").where(FRAME.index != 7),
)


@pytest.fixture(scope="module")
def data():
    with pytest.warns(match="'joined' has many dates"):
        return fo.read(TABLE, "spend", "region", missing="impute", standardize=True)


def test_each_kind_gives_back_the_tables_own_values(data):
    X = rows(data)[0]
    assert [*map(type, data.encoding.features)] == [Category, Number, Timestamp]
    for feature, columns in zip(data.encoding.features, data.encoding.slices, strict=True):
        assert data.feature_names[columns] == tuple(feature.names)
        encoded, expected = X[:, columns], TABLE[feature.column]
        if feature.levels is None:
            found = pd.Series(feature.unscaled(encoded[:, 0])).mask(encoded[:, 1] == 1)
        else:
            found = pd.Series(np.array(feature.levels)[encoded.argmax(axis=1)])
        found.name = feature.column
        pd.testing.assert_series_equal(found.astype(expected.dtype), expected)


def test_a_value_in_words():
    assert Number("pay", center=2e6, scale=10.0).text(-3.0) == "1999970"
    assert Timestamp("day", center=365.0, scale=2.0).text(0.5) == "1971-01-02"
    assert Timestamp("day").text(-0.25) == "1969-12-31 18:00:00"


def test_each_kind_saves_itself(data):
    for feature in data.encoding.features:
        assert load_feature(json.loads(json.dumps(feature.to_json()))) == feature


def test_the_tuples_in_earlier_pickles_become_features():
    former = b"cfairopt.encoding.features\nFeature\n"  # a pickle's reference to the class
    fields = pickle.dumps(("day", None, 5.0, 2.0, True, None, False, 3.0, True, None), 2)
    feature = pickle.loads(former + fields[2:-1] + pickle.NEWOBJ + pickle.STOP)
    assert feature == Timestamp("day", center=5.0, scale=2.0, median=3.0, flagged=True)
