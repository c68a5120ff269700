"""A table gives the same data in memory, streamed and on Dask."""

import pytest

import fairopt as fo
from fairopt.encoding import reading
from fairopt.encoding.roles import Roles
from fairopt.tables import delimited
from tests.tables.samples import FRAME


@pytest.fixture
def folder(tmp_path):
    frame = FRAME.assign(
        income=FRAME.income.mask((FRAME.index % 7 == 0) | (FRAME.index < 6)),
        name=[f"p{row}" for row in range(60)],
    )
    (tmp_path / "a.csv").write_text(frame[:35].to_csv(index=False) + "Source: a survey\n", "utf-8")
    frame[35:].to_parquet(tmp_path / "b.parquet", index=False, row_group_size=10)
    return tmp_path


@pytest.mark.parametrize("missing", ["drop", "impute"])
@pytest.mark.parametrize("on_dask", [False, True])
def test_the_same_fit_record_and_warnings(on_dask, missing, folder, monkeypatch):
    roles = Roles(target="spend", groups=["region"], missing=missing, standardize=True)

    def load(**options):
        with pytest.warns(fo.FairoptWarning) as heard:
            data = reading.load_data(folder, roles, **options)
        return data, [str(each.message) for each in heard]

    local, expected = load()
    monkeypatch.setattr(reading, "STREAM_FROM", 0)
    monkeypatch.setattr(delimited, "STRETCH", 200)
    data, heard = load(on_dask=on_dask)
    assert data.rows.why_not_local
    assert heard == expected
    assert sum("skipped the notes" in message for message in heard) == 1
    assert data.source.by_group == local.source.by_group
    for loss in ("squared", "huber:100"):
        found, reference = (fo.FairRegression(each, loss=loss).solve() for each in (data, local))
        assert found.value == pytest.approx(reference.value, rel=1e-5)
    assert data.encoding.from_frame(FRAME) == pytest.approx(local.encoding.from_frame(FRAME))
