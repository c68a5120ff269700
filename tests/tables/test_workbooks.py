"""What is peculiar to workbooks: sheets, merged cells, and numbers that are stored as text."""

import openpyxl
import pandas as pd
import pytest

import fairopt as fo
from tests.tables.samples import FRAME, assert_is_the_sample, rows


@pytest.fixture
def path(tmp_path):
    return tmp_path / "book.xlsx"


def two_sheets(path, state):
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        FRAME[:30].to_excel(writer, sheet_name="Old", index=False)
        FRAME.to_excel(writer, sheet_name="New", index=False)
        writer.book.active = 1
        writer.book["Old"].sheet_state = state


def test_two_sheets_need_a_choice(path):
    two_sheets(path, "visible")
    with pytest.raises(fo.InputError, match="several sheets: 'Old', 'New'"):
        fo.read(path, "spend", "region")
    assert_is_the_sample(path, sheet="new")
    assert_is_the_sample(path, sheet=2)


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_name(state, path):
    two_sheets(path, state)
    with pytest.warns(match="read the sheet 'New' alone"):
        assert_is_the_sample(path)
    assert fo.read(path, "spend", "region", sheet="Old").n_rows == 30


def test_merged_cells_are_filled(path):
    ordered = FRAME.sort_values(["region", "plan"])
    ordered.set_index(["region", "plan", "age"]).to_excel(path, merge_cells=True)
    assert openpyxl.load_workbook(path).active.merged_cells.ranges
    X, _, labels = rows(fo.read(path, "spend", "region"))
    assert labels == ordered.region.tolist()
    assert (X[:, 0] == (ordered.plan == "basic")).all()


def test_text_with_a_point_beside_stored_numbers_needs_a_choice(path):
    frame = pd.DataFrame({"g": list("abab"), "x": [0.125, 1.5, 2.25, 3], "y": [581, 930, 0, 0]})
    frame.assign(y=[581, 930, "1.144", "2.050"]).to_excel(path, index=False)
    with pytest.raises(fo.InputError, match=r"row 4.*'1\.144', which could have .* thousands"):
        fo.read(path, "y", "g")
    X, y, _ = rows(fo.read(path, "y", "g", decimal=","))
    assert y.tolist() == [581, 930, 1144, 2050]
    assert X.ravel().tolist() == frame.x.tolist()  # the mark is not applied to stored numbers
    assert rows(fo.read(path, "y", "g", decimal="."))[1].tolist() == [581, 930, 1.144, 2.05]


def test_a_cell_that_the_library_cannot_convert(path):
    FRAME.assign(hours=1e12).to_excel(path, index=False)
    book = openpyxl.load_workbook(path)
    book.active["G2"].number_format = "[h]:mm:ss"
    book.save(path)
    with pytest.raises(fo.InputError, match="as a workbook"):
        fo.read(path, "spend", "region")
