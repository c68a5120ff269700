"""A file gets version 2 only where a reader of version 1 would predict wrongly from it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fairopt as fo

SAVED = Path(__file__).parents[1] / "saved"
GAPS = pd.read_csv(SAVED / "gaps.csv")
WHOLE = GAPS.dropna()


@pytest.mark.parametrize("name", ["imputed", "logistic"])
def test_version_two_files_give_their_recorded_losses_and_verify(name, cli, tmp_path):
    path = SAVED / f"{name}-v2.json"
    model = fo.load(path)
    cli("predict", path, SAVED / "gaps.csv", "--out", tmp_path / "out.csv")
    predicted = pd.read_csv(tmp_path / "out.csv").iloc[:, 0]
    assert model.predict(GAPS) == pytest.approx(predicted.to_numpy())
    if name == "logistic":
        losses = -np.log(predicted.where(GAPS.repaid == "yes", 1 - predicted))
    else:
        losses = (predicted - GAPS.debt) ** 2
    assert losses.groupby(GAPS.region).mean().to_dict() == pytest.approx(model.group_losses)
    assert cli("verify", path, SAVED / "gaps.csv", "--json").json["holds"] is True
    fo.save(model, tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())


@pytest.mark.parametrize(
    ("frame", "reading", "settings", "version"),
    [
        (WHOLE, {"standardize": True}, {"ridge": 0.1, "blend": 0.5}, 1),
        (GAPS, {"missing": "impute"}, {}, 2),
        (WHOLE, {"target": "repaid"}, {"loss": "logistic", "ridge": 0.1}, 2),
    ],
)
def test_the_lowest_safe_version_is_written(frame, reading, settings, version, tmp_path):
    data = fo.read(frame, **{"target": "debt", "groups": ["region"]} | reading)
    solution = fo.FairRegression(data, **settings).solve()
    fo.save(solution, tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == version
    np.testing.assert_array_equal(
        fo.load(tmp_path / "model.json").predict(frame), solution.predict(frame)
    )


@pytest.mark.parametrize("change", [{"ridge": "none"}, {"blend": 2}, {"mixture": [1.0]}])
def test_damaged_settings_are_refused(change, tmp_path):
    document = json.loads((SAVED / "imputed-v2.json").read_text())
    document["definition"] |= change
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(fo.InputError, match="damaged"):
        fo.load(tmp_path / "model.json")
