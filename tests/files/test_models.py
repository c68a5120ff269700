import dataclasses
import datetime
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fairopt as fo
from tests.reference import sample

RENTS = Path(__file__).parents[2] / "problems" / "rents.csv"
SAVED = Path(__file__).parents[1] / "saved"


@pytest.mark.parametrize(
    "make",
    [
        fo.FairRegression,
        lambda data: fo.FairLowRank(data, 2, center="group"),
        lambda data: fo.FairColumnSelection(data, 2),
    ],
)
def test_a_saved_solution_comes_back_whole(make, tmp_path):
    X, y, labels = sample()
    odd = np.array([1, "1", datetime.date(2020, 1, 2)], object)[labels]
    solution = make(fo.GroupedData(X, np.c_[y, y**2], [odd, y > 0])).solve()
    fo.save(solution, tmp_path / "model.json")
    loaded = fo.load(tmp_path / "model.json")
    assert type(loaded) is type(solution)
    np.testing.assert_equal(dataclasses.asdict(loaded), dataclasses.asdict(solution))


@pytest.mark.parametrize("kind", ["regression", "lowrank", "columns"])
def test_version_one_files_open_and_give_their_recorded_losses(kind, cli, tmp_path):
    path, rents = SAVED / f"{kind}-v1.json", pd.read_csv(RENTS)
    model = fo.load(path)
    rents.iloc[:, ::-1].rename(columns=str.upper).to_csv(tmp_path / "new.csv", sep=";", index=False)
    cli("predict", path, tmp_path / "new.csv", "--out", tmp_path / "out.csv")
    out = pd.read_csv(tmp_path / "out.csv")
    if kind == "regression":
        errors = ((out.prediction - rents.rent) ** 2).groupby(rents.district).mean()
        assert errors.to_dict() == pytest.approx(model.group_losses)
        assert model.predict(rents) == pytest.approx(out.prediction.to_numpy())
    elif kind == "lowrank":
        X = pd.get_dummies(rents.drop(columns="district"), dtype=float)
        X[["area", "year", "rent"]] /= X[["area", "year", "rent"]].std(ddof=0)
        lost = X.groupby(rents.district).var(ddof=0).sum(axis=1) - out.groupby(rents.district).var(
            ddof=0
        ).sum(axis=1)
        assert lost.to_dict() == pytest.approx(model.group_losses)
    else:
        assert (out == rents[model.column_names]).all(axis=None)
    fo.save(model, tmp_path / "again.json")
    assert (
        json.loads((tmp_path / "again.json").read_text()).items()
        >= json.loads(path.read_text()).items()
    )


def test_predict_keeps_rows_aligned_and_text_inert(cli, tmp_path):
    path, model = tmp_path / "new.csv", SAVED / "regression-v1.json"
    path.write_text("name,area,year,heating\n=1+1,50,1990,gas\n-5,,1990,gas\n")
    assert "row 3, column 'area'" in cli("predict", model, path, code=2).err
    lines = cli("predict", model, path, "--missing=drop", "--keep=name").out.splitlines()
    assert lines[1].startswith("'=1+1,") and lines[2] == "-5,"
    cli("predict", model, path, "--missing=drop", "--out", tmp_path / "out.parquet")
    assert pd.read_parquet(tmp_path / "out.parquet").prediction.isna().tolist() == [False, True]


def test_an_unseen_category_leaves_no_output(cli, tmp_path):
    (tmp_path / "new.csv").write_text("area,year,heating\n50,1990,coal\n")
    result = cli(
        "predict",
        SAVED / "regression-v1.json",
        tmp_path / "new.csv",
        "--out",
        tmp_path / "out.csv",
        code=2,
    )
    assert (
        "row 2, column 'heating' has 'coal', a category that the model has not seen" in result.err
    )
    assert os.listdir(tmp_path) == ["new.csv"]


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "model.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(fo.InputError, match="No space"):
        fo.save(fo.load(SAVED / "columns-v1.json"), tmp_path / "model.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4}, "Upgrade"),
        ({"format": "other"}, "not a saved model"),
        ({"coef": [1.0]}, "sizes of its parts"),
        ({"intercept": "x"}, "'intercept'"),
        ({"group_losses": [1.0]}, "'group_losses'"),
    ],
)
def test_damaged_models(change, message, tmp_path):
    document = json.loads((SAVED / "regression-v1.json").read_text())
    (tmp_path / "model.json").write_text(json.dumps(document | change))
    with pytest.raises(fo.InputError, match=message):
        fo.load(tmp_path / "model.json")


@pytest.mark.parametrize(
    ("rows", "message", "code"),
    [
        ("A1,50,1990,gas\n,,,\nA2,70,1990,gas", "row 3, get no result", 0),
        ("A1,50,1990,gas\nA2,70,1990,gas\nA3,,,", "row 4, column 'area'", 2),
        ("A0,unknown,unknown,gas\nA1,50,1990,gas\nA2,70,1990,gas", "row 2, column 'area'", 2),
    ],
)
def test_predict_loses_no_record_in_silence(rows, message, code, cli, tmp_path):
    (tmp_path / "new.csv").write_text(f"id,area,year,heating\n{rows}\n")
    assert message in cli("predict", SAVED / "regression-v1.json", tmp_path, code=code).err


def test_outputs_never_replace_the_data(cli, tmp_path):
    (tmp_path / "a.csv").write_text("area,year,heating\n50,1990,gas\n")
    cli("predict", SAVED / "regression-v1.json", tmp_path, "--out", tmp_path / "a.csv", code=2)
    cli("solve", SAVED / "problem-v1.toml", "--save", tmp_path / "a.csv", code=2)
    assert (tmp_path / "a.csv").read_text().startswith("area")
