"""`skip_rows` and `na_values`, and the layout that a model remembers for new files."""

import io

import numpy as np
import pandas as pd
import pytest

import fairopt as fo
from tests.tables.samples import BODY, CLEAN, FRAME, assert_is_the_sample, rows, with_cell

TITLES = 'Table 3, the "first, 1, 2, 3, 4, 5\n1,2,3,4,5,6\n'
LINE = pd.DataFrame({"x": [1200, 3529, 8650, 2001], "g": [*"abab"], "y": [12, 35.29, 86.5, 20.01]})


@pytest.fixture
def write(tmp_path):
    def save(content, name="table.txt"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.fixture
def train(cli, write, tmp_path):
    """Fit y = x / 100 on a file, and give a function that predicts for another."""

    def fit(content, *flags):
        model = tmp_path / "model.json"
        roles = (
            ["--target=3", "--group=2"]
            if "--header-row=0" in flags
            else ["--target=y", "--group=g"]
        )
        cli("regress", write(content), *roles, "--cv=0", "--json", "--save", model, *flags)
        cli("verify", model, write(content))

        def predict(new, *flags):
            answer = cli("predict", model, write(new, "new"), *flags)
            found = pd.read_csv(io.StringIO(answer.out)).prediction
            return (100 * found).round().tolist(), answer.err

        return predict

    return fit


def test_skip_rows(write, tmp_path):
    assert_is_the_sample(write(TITLES + CLEAN), skip_rows=2)
    assert_is_the_sample(write(TITLES + "more\n" + CLEAN), skip_rows=2, header_row=2)
    assert_is_the_sample(write(TITLES + BODY), 6, 1, skip_rows=2, header_row=0)
    with pytest.raises(fo.InputError, match="row 7, column 'age'"):
        fo.read(write(TITLES + with_cell("age", 3, "4o")), "spend", "region", skip_rows=2)
    with pytest.raises(fo.InputError, match="empty after skip_rows=99"):
        fo.read(write(CLEAN), "spend", "region", skip_rows=99)
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        FRAME[:3].to_excel(book, index=False)
        FRAME.to_excel(book, index=False, startrow=4)
    assert_is_the_sample(tmp_path / "t.xlsx", skip_rows=4)
    with pytest.warns(match="is for text and workbooks"):
        assert_is_the_sample(write(FRAME.to_parquet()), skip_rows=1)


def test_a_title_above_rows_with_no_header(write):
    with pytest.warns(match="skipped row 1, as a title"):
        assert_is_the_sample(write("|held-out rows\n\n" + BODY), 6, 1, header_row=0)


@pytest.mark.parametrize("form", ["frame", "csv", "semicolons", "parquet"])
def test_na_values_are_gaps_in_every_column_and_format(form, write):
    plan, income = FRAME.plan.copy(), FRAME.income.copy()
    plan[:3], income[5:7] = " refused", -999
    frame = FRAME.assign(plan=plan, income=income)
    source = {
        "frame": frame,
        "csv": write(frame.to_csv(index=False, float_format="%.3f"), "a"),
        "semicolons": write(frame.to_csv(index=False, sep=";", decimal=","), "b"),
        "parquet": write(frame.to_parquet(), "c"),
    }[form]
    blank = frame.assign(plan=plan.mask(plan == " refused"), income=income.mask(income < 0))
    expected = fo.read(blank, "spend", "region", missing="impute")
    data = fo.read(source, "spend", "region", missing="impute", na_values=["refused", -999])
    assert data.feature_names == expected.feature_names
    assert rows(data)[0].tolist() == rows(expected)[0].tolist()
    assert data.encoding.from_frame(frame).tolist() == rows(expected)[0].tolist()
    with pytest.raises(fo.InputError, match=r"missing value \('-999"):
        fo.read(source, "spend", "region", na_values=-999)


def test_the_options_in_a_problem_file(write):
    write(TITLES + with_cell("age", 3, "refused"))
    problem = write(
        'version = 1\n[problem]\nkind = "regression"\n[data]\nfile = "table.txt"\n'
        'target = "spend"\ngroups = "region"\nskip_rows = 2\nna_values = ["refused", -9]\n'
        'missing = "drop"\n',
        "problem.toml",
    )
    with pytest.warns(match="Dropped 1 of 60"):
        fo.load_problem(problem)


def test_a_model_keeps_a_stated_decimal_mark(train):
    predict = train("x\tg\ty\n1.200\ta\t12\n3.500\tb\t35\n8.600\ta\t86\n", "--decimal=,")
    assert predict("x\n3.529\n")[0] == [3529]
    assert predict("x\n3.529\n", "--decimal=.")[0] == [4]
    assert predict("x\n3.529\n17.25\n")[0] == [4, 17]  # this file shows its own mark


def test_a_model_keeps_a_detected_decimal_comma(train):
    predict = train("x\tg\ty\n1.250\ta\t12,5\n3.500\tb\t35\n8.600\ta\t86\n")
    assert predict("x\n3.529\n")[0] == [3529]


def test_a_model_keeps_that_there_is_no_header(train):
    predict = train(LINE.to_csv(index=False, header=False), "--header-row=0")
    assert predict("1,a,2\n700,b,3\n")[0] == [1, 700]
    assert predict("1,2\n700,b\n", "--header-row=1")[0] == [700]


def test_a_model_keeps_the_rest_of_its_layout_where_a_file_fits_it(train):
    def laid_out(frame):
        return ("1~2~3\n" + frame.to_csv(index=False, sep="~") + "7~итог~7\n").encode("cp1251")

    flags = "--skip-rows=1", "--delimiter=~", "--encoding=cp1251", "--skip-footer=1"
    predict = train(laid_out(LINE), *flags)
    found, heard = predict(laid_out(LINE[:2]))
    assert found == [1200, 3529]
    assert "--skip-footer 1, as the training file was" in heard
    assert predict(laid_out(LINE[:2]), "--skip-footer=0") == ([1200, 3529, 7], "")
    for plain in (LINE.to_csv(index=False), LINE.to_parquet()):
        assert predict(plain) == (LINE.x.tolist(), "")


def test_a_model_keeps_its_na_values(train, cli, tmp_path):
    predict = train(LINE.to_csv(index=False) + "-9,a,1\n", "--na-values=-9,no", "--missing=drop")
    assert predict("x\n-9.0\nno\n5\n", "--missing=drop")[0] == pytest.approx(
        [np.nan, np.nan, 5], nan_ok=True
    )
    assert predict("x\n-9\n", "--na-values=")[0] == [-9]
    model, new = tmp_path / "model.json", tmp_path / "new"
    assert cli("predict", model, new, "--missing=drop", "--keep=x").out == "x,prediction\n-9,\n"
    assert "one number or two" in cli("predict", model, new, "--na-values=98,99", code=2).err


def test_like_reads_a_file_as_the_training_file_was(write):
    data = fo.read(write(BODY), 6, 1, header_row=0)
    assert fo.read(write(BODY, "other.csv"), like=data).n_rows == 60


def test_a_dict_or_a_series_is_one_row():
    model = fo.FairRegression(fo.read(FRAME, "spend", "region")).solve()
    numeric = fo.FairRegression(fo.GroupedData(FRAME[["age", "visits"]], FRAME.spend, FRAME.region))
    for each in (model, numeric.solve()):
        for row in (FRAME.iloc[7], FRAME.iloc[7].to_dict()):
            assert each.predict(row) == pytest.approx(each.predict(FRAME)[7:8], rel=1e-12)
    with pytest.raises(fo.InputError, match="several values for 'region'"):
        model.predict(FRAME.to_dict("list"))
