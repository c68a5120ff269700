"""The check on new rows, and --blend."""

from pathlib import Path

import pandas as pd
import pytest

import fairopt as fo
from fairopt.analysis import compare as comparing
from tests.cli.test_fit import REGRESS, RENTS

PCA = ["pca", RENTS, "--rank=2", "--group=district", "--standardize"]
SELECT = ["select", RENTS, "--count=2", "--group=district", "--standardize"]
COLUMNS = Path(RENTS).with_name("diabetes-columns.toml")
RELEASED_KEYS = """value lower_bound gap status solver objective loss group_losses group_weights
    overall seconds iterations info feature_names coef intercept worst"""


@pytest.mark.parametrize("command", [REGRESS, PCA, SELECT], ids=lambda command: command[0])
def test_the_verdict_on_new_rows_leads_unless_it_is_turned_off(command, cli):
    out = cli(*command).out
    assert "rents.csv" in out and "48 used, 0 dropped" in out
    assert out.index("On new rows") < out.index("==") < out.index("optimal")
    unchecked = cli(*command, "--cv=0").out
    assert "On new rows" not in unchecked and "New rows were not checked" in unchecked


def test_json_keeps_its_keys_and_runs_no_check(cli, monkeypatch):
    monkeypatch.delattr("fairopt.cli.answer.compare")
    assert set(cli(*REGRESS, "--json").json) == {*RELEASED_KEYS.split(), "link"}


def test_a_check_that_is_skipped_says_why(cli):
    assert "skipped, because a time limit was set" in cli(*REGRESS, "--time-limit=60").out
    assert "On new rows" in cli(*REGRESS, "--time-limit=60", "--cv=3").out


def test_the_demo_says_that_its_gain_is_not_confirmed(cli):
    assert "On new rows the gain is not confirmed" in cli("demo").out


@pytest.mark.parametrize("command", [REGRESS, PCA], ids=lambda command: command[0])
def test_a_blend_is_solved_and_saved(command, cli, tmp_path):
    result = cli(*command, "--blend=0.25", "--json", "--save", tmp_path / "model.json").json
    assert result["value"] == pytest.approx(0.25 * result["worst"] + 0.75 * result["overall"])
    assert fo.load(tmp_path / "model.json").definition["blend"] == 0.25


def test_the_check_of_a_tuned_fit_tunes_without_the_rows_that_it_tests(cli, monkeypatch):
    rows_tuned_on = []

    def tune(problem, *arguments, **options):
        rows_tuned_on.append(problem.data.n_rows)
        return fo.tune(problem, *arguments, **options)

    monkeypatch.setattr(comparing, "tune", tune)
    result = cli(*REGRESS, "--blend=auto", "--cv=4", "--seed=2", "--json").json
    assert len(rows_tuned_on) == 4 and sum(rows_tuned_on) == 3 * 48
    data = fo.read(pd.read_csv(RENTS), target="rent", groups=["district"])
    assert result["coef"] == pytest.approx(fo.tune(fo.FairRegression(data), seed=2).coef)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ([*REGRESS, "--blend=1.5"], "from 0 to 1"),
        ([*REGRESS, "--cv=1"], "at least 2"),
        ([*REGRESS, "--blend=auto", "--cap=9000"], "cap"),
        ([*REGRESS, "--blend=auto", "--option", "cv=3"], "a solver's KEY=VALUE"),
        (["solve", COLUMNS, "--blend=0.5"], "has no blend"),
    ],
)
def test_mistakes(command, message, cli):
    assert message in cli(*command, code=2).err


def test_tuning_that_is_cut_short_exits_with_three(cli):
    assert "time limit" in cli(*REGRESS, "--blend=auto", "--time-limit=1e-9", code=3).err
