"""A small file that would unfold into something huge is refused against a stated limit."""

import gzip
import json

import openpyxl
import pytest

import fairopt as fo
from fairopt.tables import decoding, delimited, layout
from tests.tables.samples import BODY, CLEAN, FRAME, assert_is_the_sample


@pytest.mark.parametrize("copies", [0, 5])  # among the lines that show the layout, and later
def test_the_longest_line(copies, saved, monkeypatch):
    monkeypatch.setattr(decoding, "LONGEST_LINE", 1000)
    monkeypatch.setattr(delimited, "STRETCH", 300)
    start = "NA,1,2,basic,3,4"
    text = CLEAN + BODY * copies
    assert fo.read(saved(text + start.ljust(1000) + "\n"), "spend", "region").n_rows > 60
    with pytest.raises(fo.InputError, match="line above the limit of 1,000 characters"):
        fo.read(saved(text + start.ljust(1001) + "\n"), "spend", "region")


@pytest.mark.parametrize("content", [CLEAN, FRAME.to_json(orient="records")], ids=["csv", "json"])
def test_the_most_columns(content, saved, monkeypatch):
    monkeypatch.setattr(layout, "MAX_TABLE_COLUMNS", 6)
    assert_is_the_sample(saved(content))
    monkeypatch.setattr(layout, "MAX_TABLE_COLUMNS", 5)
    with pytest.raises(fo.InputError, match=r"Too many columns.* the limit is 5"):
        fo.read(saved(content), "age", "region")


def test_a_late_row_with_many_empty_cells_widens_nothing(saved):
    text = CLEAN + BODY * 100 + "NA,1,2,basic,3,4" + "," * 200_000 + "\n"
    assert fo.read(saved(text), "spend", "region").n_rows == 6061


def test_a_far_cell_in_a_workbook(tmp_path):
    FRAME.to_excel(tmp_path / "t.xlsx", index=False, sheet_name="rows")
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    book["rows"]["XFD1048576"].number_format = "0.0"  # a style takes no room
    book.create_sheet("notes & more").append(["a"])
    book["notes & more"]["BZ1048576"] = "x"
    book.save(tmp_path / "t.xlsx")
    assert_is_the_sample(tmp_path / "t.xlsx", sheet="rows")
    with pytest.raises(fo.InputError, match="'notes & more' spans 1,048,576 rows and 78 columns"):
        fo.read(tmp_path / "t.xlsx", "spend", "region")


def test_json_objects_that_share_no_keys(saved):
    with pytest.raises(fo.InputError, match="fills 4,000 cells"):
        fo.read(saved(json.dumps([{str(row): 1} for row in range(4000)])), "1", "2")


def test_a_file_that_must_be_read_whole(saved, monkeypatch):
    content = FRAME.to_json(orient="records").encode()
    monkeypatch.setattr(decoding, "MAX_WHOLE_BYTES", len(content))
    assert_is_the_sample(saved(gzip.compress(content)))
    with pytest.raises(fo.InputError, match="must be read whole"):
        fo.read(saved(gzip.compress(content + b" ")), "spend", "region")


def test_the_longest_line_of_json(saved, monkeypatch):
    monkeypatch.setattr(decoding, "LONGEST_LINE", 50)
    assert_is_the_sample(saved(FRAME.to_json(orient="records")))  # a list needs no line breaks
    with pytest.raises(fo.InputError, match="line above the limit"):
        fo.read(saved(FRAME.to_json(orient="records", lines=True)), "spend", "region")
