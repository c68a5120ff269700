"""Models from fit and repair, after saving."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

import fairopt as fo
from fairopt.verification import regression, rows


def table(loss, n=600):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.uniform(-2, 2, n), "z": rng.normal(size=n)})
    frame = frame.assign(kind=rng.choice([*"abc"], n), g=rng.choice([*"uv"], n))
    score = np.sin(2 * frame.x) * (1 + (frame.g == "u")) + frame.z * (frame.kind == "a")
    targets = {
        "logistic": 1 * (2 * score + rng.logistic(size=n) > 0),
        "poisson": rng.poisson(np.exp(score)),
        "gamma": rng.gamma(4, np.exp(score)),
    }
    return frame.assign(y=targets.get(loss, score + rng.normal(size=n)))


def read(frame, **options):
    return fo.read(frame, target="y", groups=["g"], **options)


@pytest.fixture
def saved(tmp_path):
    def save_and_load(model):
        fo.save(model, tmp_path / "model.json")
        return fo.load(tmp_path / "model.json")

    return save_and_load


@pytest.mark.parametrize(
    ("loss", "objective"),
    [
        ("squared", "regret"),
        ("huber:1", "total"),
        ("logistic", "ratio"),
        ("poisson", "relative"),
        ("gamma", "mean"),
    ],
)
def test_a_fit_holds_and_says_what_it_covers(loss, objective, saved):
    frame = table(loss)
    model = saved(fo.fit(read(frame), loss, objective))
    result = fo.verify(model, frame.iloc[::-1, ::-1])
    assert result.holds, str(result)
    assert "an additive model" in result.problem and "any gain on new rows" in result.scope
    assert all(words in result.scope for words in ("the basis", "the penalties", "fixed weights"))
    assert fo.verify(model, frame[1:]).holds is False


def test_a_model_of_arrays_on_a_stream_whose_basis_is_never_held(monkeypatch):
    frame = table("logistic")
    parts = [frame[:250], frame[250:]]
    batches = [{"X": part[["x", "z"]], "y": part.y, "groups": part.g} for part in parts]
    data = fo.GroupedData.from_batches(batches)
    model = fo.fit(data, "logistic")
    whole = fo.verify(model, data)
    monkeypatch.setattr(regression, "MOST_HELD", 0)
    monkeypatch.setattr(rows, "BLOCK_NUMBERS", 1000)
    monkeypatch.setattr(
        rows, "check_size", partial(rows.check_size, most=600 * model.basis.width - 1)
    )
    in_blocks = fo.verify(model, data)
    assert whole.holds and in_blocks.holds
    assert in_blocks.checks[-1].found == pytest.approx(whole.checks[-1].found, rel=1e-9)


def test_coefficients_that_are_not_the_best_for_their_basis():
    model = fo.fit(data := read(frame := table("squared")))
    linear = model.linear()
    stated, expanded = linear.specification, model.basis.expand_data(data)
    coef = 0.9 * model.coef
    losses = fo.FairRegression(expanded).evaluate(coef, model.intercept)
    overall = np.mean((replace(model, coef=coef).predict(frame) - frame.y) ** 2)
    value = np.dot(stated.mixture, [*losses.values(), overall]) + np.dot(stated.ridge, coef**2)
    claims = {"value": value, "lower_bound": value, "gap": 0.0, "overall": overall}
    worse = replace(model, coef=coef, group_losses=losses, mean_losses=losses, **claims)
    assert [line[:15] for line in fo.verify(worse, data).differences] == ["The lower bound"]


@pytest.mark.filterwarnings("ignore:The folds show no gain")
@pytest.mark.parametrize(("old", "repaired"), [("linear", True), ("fitted", False)])
def test_a_repair_needs_the_old_models_output(old, repaired, saved):
    frame = table("logistic").assign(w=np.arange(600) % 3)
    data = read(frame, weight="w")
    fit = fo.FairRegression(data, "logistic").solve() if old == "linear" else fo.fit(data)
    old = fit.predict(frame)
    fresh = fo.repair(data, old, objective="relative", cv=2)
    assert fresh.repaired is repaired and fo.verify(fresh, data).holds

    model = saved(fresh)
    assert fo.verify(model, data, old).holds and fo.verify(model, frame, fit).holds
    assert fo.verify(model, frame.assign(**{model.prediction: old})).holds
    assert fo.verify(model, data, old**1.01).holds is False
    for rows_alone in (data, frame):
        with pytest.raises(fo.InputError, match="old model's output"):
            fo.verify(model, rows_alone)
    with pytest.raises(fo.InputError, match="for a model from repair"):
        fo.verify(fit, data, old)


def test_on_the_command_line(cli, tmp_path):
    frame = table("squared").assign(guess=lambda rows: rows.z / 3)
    frame.to_csv(file := tmp_path / "rows.csv", index=False)
    data = read(file, prediction="guess")
    fo.save(fo.fit(data), tmp_path / "fit.json")
    fo.save(fo.repair(data, cv=2), tmp_path / "repair.json")
    assert cli("verify", tmp_path / "fit.json", file, "--json").json["holds"]
    command = "verify", tmp_path / "repair.json", file
    assert cli(*command, "--prediction=guess", "--json").json["holds"]
    assert (
        "--prediction"
        in cli("verify", tmp_path / "fit.json", file, "--prediction=guess", code=2).err
    )
