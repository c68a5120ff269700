"""The head of a report names the table, and shows whose rows were dropped."""

import numpy as np
import pandas as pd
import pytest

import fairopt as fo
from tests.analysis.cases import notes_with

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")


def table(gaps_in_a=0, gaps_in_b=0):
    """Groups a and b, of 50 rows each."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(100, 2)), columns=["x", "z"])
    frame = frame.assign(pay=frame.x + rng.normal(size=100), team=["a"] * 50 + ["b"] * 50)
    frame.loc[[*range(gaps_in_a), *range(50, 50 + gaps_in_b)], "z"] = np.nan
    return frame


def reports(data, **options):
    comparison = fo.compare(fo.FairRegression(data, **options))
    return comparison, fo.audit(data, np.zeros(data.n_rows), cv=0)


def test_groups_that_are_split_by_class_say_so():
    data = fo.read(table().assign(pay=[0, 1] * 50), "pay", "team")
    comparison = fo.compare(fo.FairRegression(data, "logistic", by_class=True))
    assert "Groups: 4, by team and class." in comparison.head.line


def test_the_head_names_the_file_the_columns_the_rows_and_the_penalty(tmp_path):
    table(2, 5).to_csv(tmp_path / "pay.csv", index=False)
    data = fo.read(tmp_path / "pay.csv", "pay", ["team", "x:0"], missing="drop")
    comparison, audit = reports(data, ridge=0.001)
    for text in (str(comparison), comparison._repr_html_(), str(audit)):
        assert "pay.csv. Target: pay. Groups: 4, by team and x:0. Rows: 93 used, 7 dropped." in text
    assert "Penalty: ridge=0.001." in str(comparison) and "Penalty" not in str(audit)


@pytest.mark.parametrize(("missing", "heading"), [("drop", "dropped"), ("impute", "imputed")])
def test_the_share_of_incomplete_rows_is_shown_by_group(missing, heading):
    for report in reports(fo.read(table(2, 5), "pay", "team", missing=missing)):
        lines = [line.split() for line in str(report).splitlines()]
        assert ["group", "rows", "read", heading] in lines
        assert ["a", "50", "4.0%"] in lines and ["b", "50", "10.0%"] in lines


@pytest.mark.parametrize(
    ("gaps", "words"),
    [
        ((9, 9), None),
        ((10, 0), "20.0% of group a."),
        ((10, 30), "60.0% of group b, and at least 20% of a."),
        ((0, 50), "100.0% of group b."),
    ],
)
def test_a_thinned_group_is_named(gaps, words):
    for report in reports(fo.read(table(*gaps), "pay", "team", missing="drop")):
        notes = notes_with(report, "Dropping rows")
        assert [words in note for note in notes] == ([] if words is None else [True])


def test_a_complete_table_has_no_word_on_missing_values():
    assert "missing" not in str(reports(fo.read(table(), "pay", "team"))[0])


def test_a_test_table_must_be_encoded_as_the_training_one():
    data = fo.read(table()[::2], "pay", "team", standardize=True)
    problem = fo.FairRegression(data)
    with pytest.raises(fo.InputError, match=r"encodes 'x', 'z' otherwise.*like="):
        fo.compare(problem, test=fo.read(table()[1::2], "pay", "team", standardize=True))
    comparison = fo.compare(problem, test=fo.read(table()[1::2], like=data))
    errors = (table().pay - comparison.fair.predict(table()))[1::2] ** 2
    assert comparison.held_out.losses[2] == pytest.approx([errors[:25].mean(), errors[25:].mean()])
