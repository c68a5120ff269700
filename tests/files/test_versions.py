"""A file gets a later version only where an earlier reader would get something in it wrong."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_poisson_deviance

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
        (WHOLE, {"target": "repaid"}, {"loss": "logistic", "ridge": 0.1, "threshold": 0.2}, 3),
        (WHOLE, {}, {"loss": "tweedie:1.5"}, 3),
        (WHOLE, {}, {"ridge": {"job": 0.1}}, 3),
        (WHOLE, {}, {"ridge": {"job": 0.1, "income": 0.1, "repaid": 0.1}}, 1),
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


def test_a_version_three_file_with_a_log_link_and_a_ridge_by_feature(tmp_path):
    path = SAVED / "poisson-v3.json"
    model = fo.load(path)
    for region, rows in GAPS.groupby("region"):
        deviance = mean_poisson_deviance(rows.debt, model.predict(rows))
        assert deviance == pytest.approx(model.group_losses[region])
    on_job = np.char.startswith(model.feature_names, "job=")
    assert model.specification.ridge == (0.5 * on_job).tolist()
    assert model.value == pytest.approx(model.worst + 0.5 * np.sum(model.coef[on_job] ** 2))
    fo.save(model, tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())


def bent_table():
    """A bend, a step, a category and a product, with a ripple for noise."""
    row = np.arange(400)
    frame = pd.DataFrame({"x": row * 37 % 101 / 50 - 1, "z": row * 11 % 40, "group": row % 2})
    frame["job"] = np.array(["a", "b", "c"])[row % 3]
    frame["old"] = frame.x**2
    return frame.assign(y=frame.old * (1 + row % 3) + (frame.z > 24) + 0.1 * np.sin(row))


@pytest.mark.parametrize("name", ["additive", "repaired"])
def test_a_version_three_file_with_curves_steps_and_pairs(name, tmp_path):
    path, frame = SAVED / f"{name}-v3.json", bent_table()
    model = fo.load(path)
    assert model.basis.factors and model.basis.terms[1].steps.tolist() == [24.5]
    losses = ((model.predict(frame) - frame.y) ** 2).groupby(frame.group.astype(str)).mean()
    assert losses.to_dict() == pytest.approx(model.group_losses)
    old = frame.old if name == "repaired" else None
    assert fo.verify(model, fo.read(frame, like=model), old).holds
    fo.save(model, tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())


def test_a_version_three_file_decides_at_its_threshold(cli, tmp_path):
    model = fo.load(SAVED / "threshold-v3.json")
    cli("predict", SAVED / "threshold-v3.json", SAVED / "gaps.csv", "--out", tmp_path / "out.csv")
    chance = model.predict(GAPS)
    assert ((chance > 0.3) & (chance < 0.5)).any()
    expected = np.where(chance > 0.3, "no", "yes")
    np.testing.assert_array_equal(model.predict_class(GAPS), expected)
    np.testing.assert_array_equal(pd.read_csv(tmp_path / "out.csv")["class"], expected)
    np.testing.assert_array_equal(model.predict_class(GAPS, threshold=0.6) == "no", chance > 0.6)


@pytest.mark.parametrize(
    ("name", "change"), [("poisson", {"link": "probit"}), ("threshold", {"threshold": 1.0})]
)
def test_a_damaged_link_or_threshold_is_refused(name, change, tmp_path):
    document = json.loads((SAVED / f"{name}-v3.json").read_text())
    (tmp_path / "model.json").write_text(json.dumps(document | change))
    with pytest.raises(fo.InputError, match=f"damaged: its {next(iter(change))!r}"):
        fo.load(tmp_path / "model.json")


@pytest.mark.parametrize(
    "change",
    [
        {"ridge": "none"},
        {"ridge": [1.0, 2.0]},
        {"ridge": [-1.0] * 7},
        {"blend": 2},
        {"blend": None},
        {"mixture": [1.0]},
        {"mixture": []},
        {"bounds": [[0.0], [1.0]]},
        {"bounds": [0, 1]},
        {"targets": "debt"},
        {"intercept": 1},
    ],
    ids=str,
)
def test_damaged_settings_are_refused(change, tmp_path):
    document = json.loads((SAVED / "imputed-v2.json").read_text())
    document["definition"] |= change
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(fo.InputError, match="damaged"):
        fo.load(tmp_path / "model.json")
