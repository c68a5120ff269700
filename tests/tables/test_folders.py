"""A folder of files is one table."""

import dask.dataframe as dd
import pytest

import fairopt as fo
from tests.tables.samples import ENCODED, FRAME

SIZES = FRAME.region.value_counts().to_dict()


@pytest.fixture
def folder(tmp_path):
    for region, part in FRAME.groupby("region"):
        (inner := tmp_path / "parts" / f"region={region}").mkdir(parents=True)
        part = part.drop(columns="region")
        part[:12].to_csv(inner / "a.csv", index=False)
        part[12:].iloc[:, ::-1].to_parquet(inner / "b.parquet", index=False)
    return tmp_path / "parts"


def test_subfolders_add_a_column(folder):
    data = fo.read(folder, "spend", "region")
    whole = fo.read(FRAME, "spend", "region")
    assert data.sizes == SIZES
    assert fo.FairRegression(data).solve().coef == pytest.approx(
        fo.FairRegression(whole).solve().coef, rel=1e-5
    )


def test_links_are_followed_but_not_round_a_loop(folder, tmp_path):
    (folder / "region=NA").rename(tmp_path / "elsewhere")
    (folder / "region=NA").symlink_to(tmp_path / "elsewhere")
    (folder / "region=None" / "back").symlink_to(folder)
    with pytest.warns(match="a link back"):
        assert fo.read(folder, "spend", "region").sizes == SIZES


def test_a_broken_link_is_an_error(folder):
    (folder / "region=Bern").symlink_to(folder / "absent")
    with pytest.raises(fo.InputError, match=r"region=Bern.*leads to nothing"):
        fo.read(folder, "spend", "region")


def test_files_must_have_the_same_columns(folder):
    FRAME.drop(columns=["region", "age"]).to_csv(folder / "region=NA" / "c.csv", index=False)
    with pytest.raises(fo.InputError, match=r"c\.csv differs .* 'age'"):
        fo.read(folder, "spend", "region")


def test_the_index_that_dask_stores_is_no_feature(tmp_path):
    frame = dd.from_pandas(FRAME, npartitions=3)
    frame[frame.age > 25].to_parquet(tmp_path / "parts")
    with pytest.warns(match="a stored row index"):
        assert list(fo.read(tmp_path / "parts", "spend", "region").feature_names) == ENCODED
