"""A repair's report, against losses from pandas and from repairs that are refitted by fold."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.metrics import log_loss

import fairopt as fo


def rows(seed, n=800):
    """The old model misses a bend that matters most to the few."""
    rng = np.random.default_rng(seed)
    few = rng.random(n) < 0.3
    x = rng.normal(size=n) * np.where(few, 1.3, 0.6)
    table = pd.DataFrame({"x": x, "g": np.where(few, "<b>few", "many"), "old": x})
    return table.assign(y=x + abs(x) + 0.3 * rng.normal(size=n))


def read(table, **options):
    return fo.read(table, "y", "g", prediction="old", **options)


def losses(table, predictions):
    return ((table.y - predictions) ** 2).groupby(table.g).mean().to_dict()


@pytest.fixture(scope="module")
def better():
    return fo.repair(read(rows(0)), cv=3)


def test_the_figures_are_those_of_new_rows(better):
    new = rows(1)
    summary = better.summary(read(new))
    frame = summary.to_frame()
    assert frame.before.to_dict() == pytest.approx(losses(new, new.old))
    assert frame.after.to_dict() == pytest.approx(losses(new, better.predict(new)))
    assert (frame.gain_low < frame.gain).all() and (frame.gain < frame.gain_high).all()
    assert summary.notes[0].startswith("On new rows (the test set) the repair helps")
    assert f"from {frame.before.max():.5g} to {frame.after.max():.5g}" in summary.notes[0]
    given = better.summary(fo.read(new, "y", "g", drop=["old"]), new.old)
    assert given.to_dict() == summary.to_dict()
    with pytest.raises(fo.InputError, match="old model's predictions"):
        better.summary(fo.read(new, "y", "g", drop=["old"]))


def test_harm_is_named(better):
    new = rows(1).assign(y=lambda table: table.x + 0.1 * np.sin(9 * table.x))
    verdict, harmed = better.summary(read(new)).notes
    assert "the repair does harm" in verdict and "raises the loss of group <b>few; many" in harmed


def test_the_folds_figures_are_not_the_training_rows_and_outlive_saving(better, tmp_path):
    table, frame = rows(0), better.summary().to_frame()
    assert frame.before.to_dict() == pytest.approx(losses(table, table.old))
    assert all(frame.after > [*losses(table, better.predict(table)).values()])
    fo.save(better, tmp_path / "model.json")
    loaded = fo.load(tmp_path / "model.json").summary()
    assert loaded.to_frame().after.tolist() == pytest.approx(frame.after.tolist())
    assert "3-fold" in loaded.notes[0] and "nan" not in str(loaded)
    fo.write_report(better, tmp_path / "repair.html")
    page = (tmp_path / "repair.html").read_text()
    assert "Before and after" in page and "&lt;b&gt;few" in page and "<b>" not in page


def test_a_correction_that_was_not_kept_is_shown_as_such():
    table = rows(0, 200).assign(old=lambda table: table.x + abs(table.x))
    with pytest.warns(fo.FairoptWarning, match="old model is kept"):
        kept = fo.repair(read(table), cv=2)
    text = str(kept.summary())
    assert "correction that was not kept" in text and "== The model ==" not in text
    assert kept.summary(read(table.copy())).notes == ["The old model was kept, so nothing changes."]


def test_the_command_repairs_probabilities_and_its_model_predicts(cli, tmp_path):
    table = rows(0, 1200)
    chance = expit(2 * table.y - 1)
    table = table.assign(y=1 * (np.random.default_rng(2).random(1200) < chance), old=expit(table.x))
    file, model, page = (tmp_path / name for name in ("rows.csv", "model.json", "repair.html"))
    table.to_csv(file, index=False)
    command = ["repair", file, "--target=y", "--group=g", "--prediction=old", "--cv=2"]
    result = cli(*command, "--threshold=0.3", "--json", "--save", model, "--report", page).json
    many = table[table.g == "many"]
    assert result["repaired"] and result["held_out"]["rates"]["threshold"] == 0.3
    assert result["held_out"]["before"]["many"] == pytest.approx(log_loss(many.y, many.old))
    in_python = fo.repair(read(table, classify=None), cv=2)
    assert in_python.loss == "logistic"
    assert fo.load(model).predict(table) == pytest.approx(in_python.predict(table), rel=1e-5)
    assert json.loads(model.read_text())["threshold"] == 0.3 and "Decisions" in page.read_text()
    assert cli("verify", model, file).out.startswith("The certificate holds")
    assert cli(*command, "--no-curves").out.startswith("Repair of a model, logistic loss")
