"""What other programs write is read as they meant it, or refused by name."""

import datetime as dt
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fairopt as fo
from tests.tables.samples import BODY, CLEAN, FRAME, assert_is_the_sample, rows

SMALL = FRAME[["region", "income", "spend"]]


def read(source, **options):
    return fo.read(source, "spend", options.pop("groups", "region"), **options)


@pytest.mark.parametrize("writer", ["to_csv", "to_parquet", "to_feather", "to_stata"])
def test_float32_and_categorical_columns_are_alike_in_every_format(writer, tmp_path):
    frame = SMALL.assign(
        gpa=np.float32([3.0, 3.3, 3.7] * 20),
        zone=pd.Categorical(["10", "20"] * 30),
        floor=pd.Categorical([1, 2, 3, 3] * 15),
    )
    options = {"to_csv": {"index": False}, "to_stata": {"write_index": False}}.get(writer, {})
    stored = frame.astype({"floor": str}).astype({"floor": "category"})  # Stata's labels are text
    getattr(stored if writer == "to_stata" else frame, writer)(tmp_path / "t", **options)
    named = ["zone", "floor"] if writer == "to_csv" else None
    for data in (
        read(tmp_path / "t", groups="gpa:3.3", categorical=named),
        read(frame, groups="gpa:3.3"),
    ):
        assert data.sizes == {"<3.3": 20, "3.3+": 40}
        assert data.feature_names[-5:] == ("zone=10", "zone=20", "floor=1", "floor=2", "floor=3")


def test_float32_classes():
    data = read(SMALL.assign(spend=np.float32([0.1, 0.7] * 30)), classify=True)
    assert data.classes == (0.1, 0.7)
    assert rows(data)[1].tolist() == [0, 1] * 30


def test_an_arrow_dictionary_of_numbers_stays_categorical_in_a_folder(tmp_path):
    table = pa.table(SMALL).append_column("zone", pa.array([7, 9] * 30).dictionary_encode())
    pq.write_table(table.replace_schema_metadata(), tmp_path / "b.parquet")
    table.to_pandas().to_csv(tmp_path / "a.csv", index=False)
    assert read(tmp_path).feature_names == ("income", "zone=7", "zone=9")


def test_sparks_timestamps_do_not_overflow(tmp_path):
    until = pa.array([dt.datetime(9999, 12, 31), dt.datetime(1, 1, 1)] * 30)
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    pq.write_table(pa.table(SMALL).append_column("until", until), tmp_path / "t", **options)
    assert read(tmp_path / "t").feature_names[1:] == ("until=0001-01-01", "until=9999-12-31")


@pytest.mark.parametrize("chunked", [False, True])
def test_nulls_in_an_arrow_dictionary_stay_missing(chunked):
    column = pa.array([0, 1, None] * 20).dictionary_encode()
    column = pa.chunked_array([column]) if chunked else column
    X, groups = SMALL[["income"]], SMALL.region
    for estimator in (fo.FairClassifier(), fo.FairRegressor()):
        with pytest.raises(ValueError, match=r"missing|NaN"):
            estimator.fit(X, column, sensitive_features=groups)
    with pytest.raises(fo.InputError, match="NaN"):
        fo.FairRegression(fo.GroupedData(X, column, groups)).solve()
    with pytest.raises(fo.InputError, match="NaN"):
        fo.FairRegression(fo.GroupedData(pa.table({"x": column}), SMALL.spend, groups)).solve()
    with pytest.raises(fo.InputError, match="sample_weight"):
        fo.GroupedData(X, SMALL.spend, groups, sample_weight=column)


@pytest.mark.parametrize(
    "times",
    [
        [dt.date(2024, 1, 1), dt.datetime(2024, 1, 1, 8), dt.datetime(2024, 1, 1, 16)],
        [dt.datetime(1970, 1, 1), 0, dt.date(2024, 1, 1)],
    ],
)
def test_a_mix_of_times_is_not_forced_into_the_first_ones_type(times):
    data = read(SMALL.assign(region=pd.Series(times * 20, dtype=object)))
    assert [*data.sizes.values()] == [20, 20, 20]


def test_half_a_surrogate_pair_is_escaped(saved):
    records = [
        row | {"cut\ud83d": "\ud83d\ude00"[i % 2]} for i, row in enumerate(SMALL.to_dict("records"))
    ]
    frame = SMALL.set_axis(pd.Index(SMALL.columns, dtype=object), axis=1)
    frame["cut"] = pd.Series([row["cut\ud83d"] for row in records], dtype=object)
    assert read(frame).feature_names[1] == "cut=\\ud83d"
    assert read(saved(json.dumps(records))).feature_names[1] == "cut\\ud83d=\\ud83d"


@pytest.mark.parametrize("name", ["PAR1", "ARROW1", "FEA1", "<stata_dta>"])
def test_text_that_starts_like_a_binary_format_is_text(name, saved):
    assert_is_the_sample(saved(CLEAN.replace("region", name)), groups=name)


@pytest.mark.parametrize(
    ("delimiter", "quoting"), [("\t", 2), ("\t", 0), (",", 2), (";", 0), (",", 0)]
)
def test_rs_row_names(delimiter, quoting, saved):
    named = FRAME.set_axis([f"car {row}" for row in range(60)])
    with pytest.warns(match="as a row index"):
        assert_is_the_sample(saved(named.to_csv(sep=delimiter, index_label=False, quoting=quoting)))


def test_decimal_commas_and_final_delimiters_are_no_row_names(saved):
    with pytest.raises(fo.InputError, match="delimiter without quotes"):
        read(saved("id,region,spend\n" + "".join(f"{i},a,{i},5\n" for i in range(9))))
    text = "x;region;spend\n" + "".join(f"{i}.5;a;{i};\n" for i in range(9))
    assert rows(read(saved(text)))[1].tolist() == [*range(9)]


def test_arff_is_named_and_its_rows_can_be_read(saved):
    path = saved("% a survey\n@RELATION spending\n@attribute region {a,b}\n@data\n" + BODY)
    with pytest.raises(fo.InputError, match=r"an ARFF file.*skip_rows="):
        read(path)
    assert_is_the_sample(path, 6, 1, skip_rows=4, header_row=0)


@pytest.mark.parametrize(
    ("marker", "kind"),
    [
        ("_delta_log/0.json", "Delta Lake"),
        (".hoodie/x", "Hudi"),
        ("metadata/v1.metadata.json", "Iceberg"),
    ],
)
def test_a_folder_that_keeps_deleted_rows_is_refused(marker, kind, tmp_path):
    for path in (tmp_path / "lake" / marker, tmp_path / "lake" / "year=2024" / "part.csv"):
        path.parent.mkdir(parents=True)
        path.write_text(CLEAN, "utf-8")
    for folder in (tmp_path, tmp_path / "lake", tmp_path / "lake" / "year=2024"):
        with pytest.raises(fo.InputError, match=kind):
            read(folder)


def stata(path, labels, **columns):
    frame = SMALL.assign(**columns)
    frame.to_stata(path, write_index=False, value_labels=labels, version=114)
    return path


def test_stata_files_with_stray_bytes(tmp_path):
    content = stata(tmp_path / "t", {}).read_bytes()
    (tmp_path / "t").write_bytes(content[:3] + b"\xbf" + content[4:])
    assert rows(read(tmp_path / "t"))[1].tolist() == SMALL.spend.tolist()
    (tmp_path / "t").write_bytes(content + b"\r\n")
    with pytest.warns(match="value labels cannot be used"):
        assert rows(read(tmp_path / "t"))[1].tolist() == SMALL.spend.tolist()


def test_the_stata_label_none_is_no_gap(tmp_path):
    children = np.int8([0, 1, 2, 88] * 15)
    data = read(stata(tmp_path / "t", {"children": {0: "None"}}, children=children))
    assert rows(data)[0][:, 1].tolist() == children.tolist()
    with pytest.raises(fo.InputError, match=r"None \(the label of 88\)"):
        read(stata(tmp_path / "t", {"children": {88: "None"}}, children=children), missing="impute")


def test_a_labelled_code_can_be_named_as_missing(tmp_path):
    path = stata(tmp_path / "t", {"gpa": {99: "refused"}}, gpa=np.float32([3.0, 3.3, 99] * 20))
    with pytest.raises(fo.InputError, match='na_values="refused"'):
        read(path, groups="gpa:3.3", missing="drop")
    with pytest.warns(match="Dropped 20 of 60"):
        data = read(path, groups="gpa:3.3", missing="drop", na_values="refused")
    assert data.sizes == {"<3.3": 20, "3.3+": 20}


@pytest.mark.parametrize(
    ("column", "level"),
    [
        (pa.array([b"a\xff"] * 60).view(pa.string()), "a\\xff"),
        (pa.array([0] * 60, pa.timestamp("s", "Mars/Olympus")), "1970-01-01 00:00:00+00:00"),
        (pa.array([[2**62]] * 60, pa.list_(pa.timestamp("us"))), "["),
    ],
    ids=["not UTF-8", "unknown zone", "far time in a list"],
)
def test_values_that_python_cannot_hold_are_text(column, level):
    table = pa.table(SMALL).append_column("odd", column)
    assert read(table).feature_names[1].startswith(f"odd={level}")
