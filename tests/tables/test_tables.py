"""A file as people save it gives the clean file's result, or an error that names the cause."""

import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest
import xlwt

import fairopt as fo
from fairopt.encoding import loading
from fairopt.tables.formats import delimited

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
FEATURES = pd.get_dummies(FRAME.drop(columns=["region", "spend"]), dtype=float)
COMMANDS = {
    "regress": ["--target", "spend"],
    "pca": ["--rank", "2", "--drop", "spend"],
    "select": ["--count", "2", "--drop", "spend"],
}


def dressed(thousands, decimal, sep):
    marks = str.maketrans({",": thousands, ".": decimal})
    numbers = {
        c: FRAME[c].map(lambda x: f"{x:,}".translate(marks)) for c in FRAME.select_dtypes("number")
    }
    return FRAME.assign(**numbers).to_csv(index=False, sep=sep).encode()


def written(method, **options):
    buffer = io.BytesIO()
    getattr(FRAME, method)(buffer, **options)
    return buffer.getvalue()


def old_workbook():
    """With a second header above the header, like UCI's credit workbook."""
    book, buffer = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("Data")
    for i, row in enumerate(
        [["", "X1", "X2", "X3", "X4", "Y"], list(FRAME), *FRAME.to_numpy().tolist()]
    ):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(buffer)
    return buffer.getvalue()


SAVED = {
    "clean": CLEAN.encode,
    "bom": lambda: CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": lambda: FRAME.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda: CLEAN.encode("utf-16-be"),
    "cp1252": lambda: CLEAN.encode("cp1252"),
    "old mac lines": lambda: CLEAN.replace("\n", "\r").encode(),
    "gzip": lambda: gzip.compress(CLEAN.encode()),
    "german": lambda: dressed(".", ",", ";"),
    "french": lambda: b"sep=;\r\n" + dressed("\u202f", ",", ";"),
    "quoted thousands": lambda: dressed(",", ".", ","),
    "title and notes": lambda: f"Spending, 2026\n\n{CLEAN}\nSource: a survey\n".encode(),
    "header above": lambda: f"a,b,c,d,e,f\n{CLEAN}".encode(),
    "units below": lambda: f"{HEADER}\n,years,CHF,,count,CHF\n{BODY}".encode(),
    "empty rows": lambda: CLEAN.replace("\n", "\n\n,,,,,\n", 7).encode(),
    "empty columns": lambda: CLEAN.replace("\n", ",,\n").encode(),
    "spaces and case": lambda: (
        f"{HEADER.upper()}\n{BODY}".replace(",", " , ")
        .replace("é ,", "é,")
        .replace(",  plus", ", plus")
        .replace('" ,', '",')
        .encode()
    ),
    "row index": lambda: FRAME.to_csv().encode(),
    "parquet": lambda: written("to_parquet", row_group_size=25),
    "xlsx": lambda: written("to_excel", index=False, startrow=2, startcol=1),
    "xls": old_workbook,
}


@pytest.fixture
def regress(cli, tmp_path):
    def call(content, *flags, code=0):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return cli("regress", path, "--target=spend", "--group=region", "--json", *flags, code=code)

    return call


def expected(command):
    data = fo.GroupedData(FEATURES, FRAME.spend, FRAME.region)
    kind = {"pca": fo.FairLowRank, "select": fo.FairColumnSelection}.get(command)
    return (kind(data, 2) if kind else fo.FairRegression(data)).solve().group_losses


@pytest.mark.parametrize("form", SAVED)
def test_resaved_files_give_the_same_result(form, cli, tmp_path):
    (tmp_path / "table").write_bytes(SAVED[form]())
    for command, flags in COMMANDS.items():
        result = cli(command, tmp_path / "table", "--group", "region", "--json", *flags)
        assert result.json["group_losses"] == pytest.approx(expected(command), rel=1e-6)
    (tmp_path / "problem.toml").write_text(
        'version = 1\n[data]\nfile = "table"\ntarget = "spend"\ngroups = "region"\n'
        '[problem]\nkind = "regression"\n',
        "utf-16",
    )
    result = cli("solve", tmp_path / "problem.toml", "--json")
    assert result.json["group_losses"] == pytest.approx(expected("regress"), rel=1e-6)


def test_standard_input(cli, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAVED["gzip"]())))
    result = cli("regress", "-", "--target=spend", "--group=region", "--json")
    assert result.json["group_losses"] == pytest.approx(expected("regress"))


@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_a_folder_is_streamed(loss, cli, regress, tmp_path, monkeypatch):
    whole = regress(CLEAN, "--loss", loss, "--standardize").json
    for region, rows in FRAME.groupby("region"):
        (folder := tmp_path / "parts" / f"region={region}").mkdir(parents=True)
        rows = rows.drop(columns="region")
        rows[:12].to_csv(folder / "a.csv", index=False)
        rows[12:].iloc[:, ::-1].to_parquet(folder / "b.parquet")
    monkeypatch.setattr(loading, "STREAM_FROM", 0)
    monkeypatch.setattr(loading, "KEEP_UP_TO", 0)
    monkeypatch.setattr(delimited, "STRETCH", 100)
    command = ["regress", tmp_path / "parts", "--target=spend", "--group=region", "--loss", loss]
    assert cli(*command, "--standardize", "--json").json["coef"] == pytest.approx(
        whole["coef"], rel=1e-5
    )
    assert "streamed" in cli(*command, "--cv=2", code=2).err


def with_cell(column, row, text):
    frame = FRAME.astype(str)
    frame.loc[row, column] = text
    return frame.to_csv(index=False)


ONLY_THOUSANDS = FRAME[["region", "visits"]].assign(
    visits=FRAME.visits.map("{:,}".format), spend=FRAME.age
)


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        (with_cell("age", 3, "4o"), "row 5, column 'age' has '4o'", "--categorical=age"),
        (with_cell("spend", 3, "inf"), "row 5, column 'spend' has 'inf'", None),
        (with_cell("income", 0, "NA"), "row 2, column 'income' has a missing", "--missing=drop"),
        (with_cell("region", 9, " "), "row 11, column 'region' has a missing", "--missing=drop"),
        (CLEAN + "Total,9,9,basic,9,9\n", "totals", "--skip-footer=1"),
        (ONLY_THOUSANDS.to_csv(index=False), "decimals or thousands", "--decimal=."),
        (
            CLEAN.replace("Zürich", "Москва").replace("é", "e").encode("cp1251"),
            "code page",
            "--encoding=cp1251",
        ),
        (FRAME.to_csv(index=False, sep="~"), "one column only", "--delimiter=~"),
        (CLEAN.replace("visits", "age"), "repeats the column name 'age'", None),
        (CLEAN.replace("spend", "spent"), "Did you mean 'spent'", None),
        (CLEAN + "NA,1,2,basic,3,4,5\n", "row 62 has a value in column 7", None),
        (CLEAN + "NA,1,2\n", "row 62 has 3 cells", None),
        (CLEAN + 'NA,1,2,basic,3,"4\nNA,1,2,basic,3,4\n', "stray quote", None),
        (HEADER, "no rows", None),
        ("", "is empty", None),
        (gzip.compress(CLEAN.encode())[:-30], "Cannot read", None),
        (b"PAR1 and no more", "as Parquet", None),
        (b"PK\x03\x04 and no more", "as a workbook", None),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 45 else "",
)
def test_faults_name_their_cause_and_the_flag_that_settles_them(content, message, remedy, regress):
    error = regress(content, code=2).err
    assert message in error
    if remedy:
        assert remedy.split("=")[0] in error
        assert regress(content, remedy).json["status"] == "optimal"


def test_two_sheets_need_a_choice(regress):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer) as book:
        FRAME[:30].to_excel(book, sheet_name="Old", index=False)
        FRAME.to_excel(book, sheet_name="New", index=False)
    assert "--sheet" in regress(buffer.getvalue(), code=2).err
    assert regress(buffer.getvalue(), "--sheet=new").json["group_losses"] == pytest.approx(
        expected("regress")
    )


def test_dropped_rows_are_counted_by_group(regress):
    result = regress(with_cell("income", 0, ""), "--missing=drop")
    assert f"Dropped 1 of 60 rows for missing values. By group: {FRAME.region[0]}: 1." in result.err
    assert result.json["value"] == regress(FRAME[1:].to_csv(index=False)).json["value"]


def test_warnings(regress):
    assert "differ only in case or spaces" in regress(with_cell("region", 0, "zürich")).err
    assert "'row' looks like an ID" in regress(FRAME.to_csv(index_label="row")).err
    assert "binning" in regress(CLEAN, "--group=age").err
    assert regress(CLEAN).err == ""


def test_roles(regress):
    flags = ["--group=age:40,60", "--overlapping", "--features=income,age", "--weight=visits"]
    result = regress(CLEAN, *flags, "--standardize", "--ridge=0.5").json
    X, weights = FRAME[["income", "age"]], FRAME.visits
    X = X - np.average(X, axis=0, weights=weights)
    X = X / np.average(X**2, axis=0, weights=weights) ** 0.5
    labels = [FRAME.region, np.digitize(FRAME.age, [40, 60])]
    data = fo.GroupedData(X, FRAME.spend, labels, sample_weight=weights, overlapping=True)
    assert result["coef"] == pytest.approx(fo.FairRegression(data, ridge=0.5).solve().coef)
    assert {"age, <40", "age, 40 to <60", "age, 60+"} < result["group_losses"].keys()


def test_wide_one_hot_is_sparse_and_wider_is_refused(regress):
    def table(levels):
        rows = np.arange(2 * levels)
        columns = {"region": rows // levels, "shop": [f"s{i % levels}" for i in rows]}
        return pd.DataFrame(columns | {"spend": rows % 7 + 2.0 * (rows >= levels)}).to_csv(
            index=False
        )

    assert regress(table(280)).json["value"] == pytest.approx(1)
    assert "Too many different values" in regress(table(100_001), code=2).err


def test_rows_that_may_be_lost_or_counted_twice_draw_a_warning(regress):
    assert "look like totals" in regress(with_cell("region", 9, "Subtotal")).err
    stray = FRAME.assign(plan="basic", note=["<big", "ok", "5 ft 3<"] + ["ok"] * 57)
    assert "rows are being lost" in regress(stray.to_csv(index=False).replace("<", '"')).err
    assert "header is repeated" in regress(CLEAN + CLEAN, code=2).err
