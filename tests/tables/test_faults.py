"""A damaged or ambiguous file gets an error that names the cause, and the option for it."""

import gzip

import pytest

import fairopt as fo
from tests.tables.samples import CLEAN, FRAME, HEADER, with_cell


@pytest.fixture
def regress(cli, tmp_path):
    def call(content, *flags, code=0):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return cli("regress", path, "--target=spend", "--group=region", "--json", *flags, code=code)

    return call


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
        (CLEAN.replace("visits", "age"), "repeats the column name 'age'", "--drop=age.1"),
        (CLEAN.replace("spend", "spent"), "Did you mean 'spent'", None),
        (CLEAN + "NA,1,2,basic,3,4,5\n", "row 62 has a value in column 7", None),
        (CLEAN + "NA,1,2\n", "row 62 has 3 cells", None),
        (CLEAN + 'NA,1,2,basic,3,"4\nNA,1,2,basic,3,4\n', "stray quote", None),
        (HEADER, "no rows", None),
        ("", "is empty", None),
        (gzip.compress(CLEAN.encode())[:-30], "Cannot read", None),
        (CLEAN + CLEAN, "header is repeated", None),
        (FRAME[["age", "spend"]].to_csv(index=False, header=False), "--header-row 0", None),
        ('{"region": "a", "spend": 1, "x": 2}\n{"region"', "row 2 is not one whole JSON", None),
        ('[{"region": "a", "spend": 1, "x": 2}, {"reg', "not one whole JSON list", None),
        ('// rows\n{"region": "a", "spend": 1, "x": 2}', "row 1 is not one whole JSON", None),
        (FRAME.to_json(orient="columns"), "one nested JSON object", None),
        (gzip.compress(gzip.compress(CLEAN.encode())), "one layer of gzip", None),
        (b"ARROW1 and no more", "as Feather", None),
        (b"<stata_dta> and no more", "as a Stata file", None),
        (b"\xfd7zXZ\x00 and no more", "Cannot read", None),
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


def test_an_option_is_spelt_as_its_reader_would_type_it(saved, regress, tmp_path):
    path = saved(with_cell("income", 0, ""))
    with pytest.raises(fo.InputError, match='missing="drop"'):
        fo.read(path, "spend", "region")
    assert "--missing drop" in regress(path.read_bytes(), code=2).err
    (tmp_path / "problem.toml").write_text(
        'version = 1\n[data]\nfile = "table"\ntarget = "spend"\ngroups = "region"\n'
        '[problem]\nkind = "regression"\n'
    )
    with pytest.raises(fo.InputError, match=r'\[data\] missing = "drop"'):
        fo.load_problem(tmp_path / "problem.toml")


def test_warnings(regress):
    assert "differ only in case or spaces" in regress(with_cell("region", 0, "zürich")).err
    assert "a final point" in regress(with_cell("plan", 0, "basic.")).err
    assert "a second header" in regress(CLEAN.replace("\n", "\n,-,$,,-,-\n", 1)).err
    assert "'row' looks like an ID" in regress(FRAME.to_csv(index_label="row")).err
    assert "binning" in regress(CLEAN, "--group=age").err
    assert regress(CLEAN).err == ""


def test_rows_that_may_be_lost_or_counted_twice_draw_a_warning(regress):
    assert "look like totals" in regress(with_cell("region", 9, "Subtotal")).err
    stray = FRAME.assign(plan="basic", note=["<big", "ok", "5 ft 3<"] + ["ok"] * 57)
    assert "rows are being lost" in regress(stray.to_csv(index=False).replace("<", '"')).err
