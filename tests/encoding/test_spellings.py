"""Codes, decimals, dates and periods are the same values in every format."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fairopt as fo
from fairopt.encoding.encoder import Encoding
from fairopt.encoding.feature_kinds import Category, Number
from fairopt.encoding.reading import reload_data
from tests.tables.samples import rows

DAYS = ["2020-01-02", "2020-02-01", "2021-03-25"]
COLUMNS = {
    "dates": (pd.to_datetime(DAYS), DAYS),
    "times": (
        pd.to_datetime(DAYS) + pd.Timedelta("90min"),
        [f"{day} 01:30:00" for day in DAYS],
    ),
    "periods": (pd.period_range("2020-01", periods=3, freq="M"), ["2020-01", "2020-02", "2020-03"]),
    "codes": (
        [10**14 + 1, 10**14 + 2, 3 * 10**14],
        [f"{10**14 + 1}", f"{10**14 + 2}", "3" + "0" * 14],
    ),
    "decimals": ([Decimal("0.75"), Decimal("1.15"), Decimal("19.99")], ["0.75", "1.15", "19.99"]),
}


def table(values):
    return pd.DataFrame({"c": [*values] * 2, "g": list("aaabbb"), "y": [1.0, 2, 4] * 2})


def copies(frame, folder):
    yield frame
    yield pa.Table.from_pandas(frame)
    for method in ("to_csv", "to_parquet", "to_excel"):
        path = folder / {"to_csv": "t.csv", "to_parquet": "t.parquet", "to_excel": "t.xlsx"}[method]
        getattr(frame, method)(path, index=False)
        yield path


@pytest.mark.parametrize("kind", COLUMNS)
def test_levels_and_labels_do_not_depend_on_the_format(kind, tmp_path):
    values, levels = COLUMNS[kind]
    for source in copies(table(values), tmp_path):
        data = fo.read(source, "y", "g", categorical="c")
        assert data.feature_names == tuple(f"c={level}" for level in levels)
        assert fo.read(source, None, "c", features="y").labels == tuple(sorted(levels))


def test_codes_of_18_digits_stay_apart(tmp_path):
    codes = [10**17 + 1, 10**17 + 2, 10**17 + 300]
    for values in (codes, [*map(Decimal, codes)]):
        table(values).to_parquet(tmp_path / "t.parquet")
        assert fo.read(tmp_path / "t.parquet", None, "c").labels == tuple(map(str, codes))
    data = fo.read(table(codes), "y", "g", categorical="c")
    with pytest.raises(fo.InputError, match="has not seen"):
        data.encoding.from_frame(pd.DataFrame({"c": [10**17 + 3]}))


@pytest.mark.parametrize("form", ["%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%b %d, %Y", "%Y/%m/%d 0:00"])
def test_one_date_in_any_spelling(form):
    written = pd.to_datetime(DAYS).strftime(form)
    solution = fo.FairRegression(fo.read(table(written), "y", "g")).solve()
    assert solution.feature_names == tuple(f"c={day}" for day in DAYS)
    dates = pl.DataFrame({"c": [*map(datetime.date.fromisoformat, DAYS)]})
    assert solution.predict(dates) == pytest.approx([1, 2, 4])
    # Alone, this date does not show whether the day comes first. Training did.
    assert solution.predict(pd.DataFrame({"c": written[:1]})) == pytest.approx([1])


def test_two_spellings_in_one_column_are_one_level():
    data = fo.read(table(["2020-02-01", "2020-02-01 00:00:00", "1 Feb 2020"]), "y", "g")
    assert data.feature_names == ("c=2020-02-01",)


def test_a_duration_is_its_seconds_in_any_unit():
    spans = pd.to_timedelta([1, 2, 4], unit="min")
    solution = fo.FairRegression(fo.read(table(spans), "y", "g")).solve()
    for unit in ("s", "ns"):
        assert solution.predict(pd.DataFrame({"c": spans.as_unit(unit)})) == pytest.approx(
            [1, 2, 4]
        )


@pytest.mark.parametrize(
    ("levels", "cells"),
    [
        (("2020-01-02 00:00:00.000000", "2020-02-01 00:00:00.000000"), DAYS[:2]),
        (("2020-01-02", "2020-01-02 00:00:00"), ["2020-01-02", "2020-01-02 00:00:00"]),
        (("1.23456789012e+11", "7"), [123456789012.0, 7.0]),
        (("0.7000000000000001", "1.1500000000000001"), [Decimal("0.70"), Decimal("1.15")]),
        (("1e+17", "1.000000000000002e+17"), [1e17, 1e17 + 200]),
        (("600", "601"), pd.period_range("2020-01", periods=2, freq="M")),
        (("False", "True"), [False, True]),
        (("NA", "None"), ["NA", "None"]),
    ],
)
def test_the_levels_that_the_release_wrote_are_found(levels, cells):
    matrix = Encoding((Category("c", levels),)).from_frame(pd.DataFrame({"c": cells}))
    assert matrix.tolist() == np.eye(2).tolist()


def test_a_released_model_reads_periods_as_it_did():
    frame = table(pd.period_range("1970-03", periods=3, freq="M"))
    data = reload_data(frame, Encoding((Number("c"),)), groups=["g"], target="y")
    assert rows(data)[0].ravel().tolist() == [2, 3, 4] * 2
