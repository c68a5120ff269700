"""A file as people save it gives the clean file's rows."""

import bz2
import contextlib
import csv
import gzip
import io
import lzma
import sys
import warnings
import zipfile

import numpy as np
import pyarrow as pa
import pytest
import xlwt

import fairopt as fo
from fairopt.tables import delimited
from tests.tables.samples import BODY, CLEAN, FEATURES, FRAME, HEADER, assert_is_the_sample, rows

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


def zipped(content, **others):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in {"data/table.csv": content, "__MACOSX/._table.csv": "", **others}.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def arrow_stream():
    table, buffer = pa.table(FRAME), io.BytesIO()
    with pa.ipc.new_stream(buffer, table.schema) as writer:
        writer.write_table(table)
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
    "bzip2": lambda: bz2.compress(CLEAN.encode()),
    "xz": lambda: lzma.compress(CLEAN.encode()),
    "zip": lambda: zipped(CLEAN),
    "zip with a readme": lambda: zipped(CLEAN, README="Spending, by region"),
    "zipped workbook": lambda: zipped(written("to_excel", index=False)),
    "spaces": lambda: FRAME.to_csv(index=False, sep=" ").encode(),
    "aligned": lambda: FRAME.to_string(index=False).encode(),
    "aligned with row numbers": lambda: FRAME.to_string().encode(),
    "aligned left": lambda: "\n".join(
        "".join(f"{cell!s:<13}" for cell in row) for row in [FRAME, *FRAME.to_numpy()]
    ).encode(),
    "R's write.table": lambda: FRAME.to_csv(
        sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC
    ).encode(),
    "stata": lambda: written("to_stata", write_index=False, version=118),
    "old stata": lambda: written("to_stata", write_index=False),
    "json lines": lambda: FRAME.to_json(orient="records", lines=True).encode(),
    "packed json lines": lambda: gzip.compress(SAVED["json lines"]()),
    "json list": lambda: FRAME.to_json(orient="records", indent=2).encode("utf-8-sig"),
    "arrow stream": arrow_stream,
    "feather": lambda: written("to_feather"),
    "parquet": lambda: written("to_parquet", row_group_size=25),
    "xlsx": lambda: written("to_excel", index=False, startrow=2, startcol=1),
    "xls": old_workbook,
}
WARNINGS = {
    "cp1252": "read as Windows-1252",
    "title and notes": "skipped (row 1 above|the notes)",
    "header above": "the header is in row 2",
    "units below": "a second header",
    "row index": "as a row index",
    "R's write.table": "as a row index",
    "aligned with row numbers": "as a row index",
    "zip with a readme": "not read.*README",
    "xls": "the header is in row 2",
}


@pytest.mark.parametrize("form", SAVED)
def test_resaved_files_give_the_same_rows(form, saved):
    with pytest.warns(match=WARNINGS[form]) if form in WARNINGS else contextlib.nullcontext():
        assert_is_the_sample(saved(SAVED[form]()))


def expected(command):
    data = fo.GroupedData(FEATURES, FRAME.spend, FRAME.region)
    kind = {"pca": fo.FairLowRank, "select": fo.FairColumnSelection}.get(command)
    return (kind(data, 2) if kind else fo.FairRegression(data)).solve().group_losses


@pytest.mark.parametrize("form", ["german", "zip", "parquet", "xlsx"])
def test_every_command_reads_them(form, cli, tmp_path):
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


@pytest.mark.parametrize("form", ["to_csv", "to_excel", "to_string"])
def test_columns_without_a_header_are_numbered(form, saved):
    buffer = io.StringIO() if form == "to_string" else io.BytesIO()
    getattr(FRAME, form)(buffer, index=False, header=False)
    path = saved(buffer.getvalue())
    assert_is_the_sample(path, target=6, groups=1, header_row=0)
    assert fo.read(path, 6, 1, header_row=0).feature_names[:2] == ("2", "3")


@pytest.mark.parametrize("index", [False, True])
def test_a_printed_frame_with_one_space_between_columns(index, saved):
    frame = FRAME[["age", "region", "spend"]].assign(c=["New York", "Rome"] * 30)
    frame.insert(0, "z", (FRAME.age - 50) / 8)
    with pytest.warns(match="as a row index") if index else contextlib.nullcontext():
        data = fo.read(saved(frame.to_string(index=index)), "spend", "region")
    assert data.feature_names == ("z", "age", "c=New York", "c=Rome")
    assert rows(data)[0][:, 0].tolist() == frame.z.tolist()


def test_a_path_from_the_home_folder(saved, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(saved(CLEAN).parent))
    assert_is_the_sample("~/table")


def test_an_empty_path_is_not_the_working_folder():
    with pytest.raises(fo.InputError, match="file is empty"):
        fo.read("", "spend", "region")


def test_numbers_saved_by_numpy(saved):
    values, buffer = FRAME[["age", "income", "spend"]].to_numpy(), io.StringIO()
    np.savetxt(buffer, values, header="age income spend")
    X, y, _ = rows(fo.read(saved(buffer.getvalue()), "spend", "age:50"))
    assert np.column_stack([X, y]) == pytest.approx(values[:, 1:], rel=1e-15)


@pytest.mark.parametrize("row", [0, 59])
@pytest.mark.parametrize("text", ["z" * 200_000, 'a "b",\n' * 30_000], ids=["plain", "quoted"])
def test_a_very_long_cell(row, text, saved, monkeypatch):
    monkeypatch.setattr(delimited, "STRETCH", 1000)
    limit = csv.field_size_limit()
    notes = FRAME.assign(note=np.where(FRAME.index == row, np.array(text, object), "short"))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*rows are being lost")
        assert_is_the_sample(saved(notes.to_csv(index=False)), drop="note")
    assert csv.field_size_limit() == limit
