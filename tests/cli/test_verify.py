"""The command verify."""

import json
from pathlib import Path

import pandas as pd
import pytest

from tests.cli.test_classify import LOANS
from tests.cli.test_fit import REGRESS, RENTS

SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture
def model(cli, tmp_path):
    cli(*REGRESS, "--standardize", "--lasso=5", "--json", "--save", tmp_path / "model.json")
    return tmp_path / "model.json"


def test_a_certificate_holds_on_the_same_rows_in_another_format(model, cli, tmp_path):
    pd.read_csv(RENTS).iloc[::-1, ::-1].to_parquet(tmp_path / "rents.parquet", index=False)
    for table in (RENTS, tmp_path / "rents.parquet"):
        assert cli("verify", model, table).out.startswith("The certificate holds.")


@pytest.mark.parametrize(
    ("key", "factor", "named"), [("value", 0.99, "The value"), ("lower_bound", 1.01, "lower bound")]
)
def test_a_doctored_file_exits_with_four(key, factor, named, model, cli):
    document = json.loads(model.read_text())
    model.write_text(json.dumps(document | {key: factor * document[key]}))
    result = cli("verify", model, RENTS, "--json", code=4).json
    assert result["holds"] is False and named in result["differences"][0]


def test_other_data_exit_with_four_and_no_data_with_two(model, cli, tmp_path):
    pd.read_csv(RENTS)[1:].to_csv(tmp_path / "short.csv", index=False)
    assert "loss of group river" in cli("verify", model, tmp_path / "short.csv", code=4).out
    assert "'area'" in cli("verify", model, LOANS, code=4).out
    assert "No such file" in cli("verify", model, tmp_path / "absent.csv", code=2).err


@pytest.mark.parametrize("kind", ["regression", "lowrank", "columns"])
def test_a_file_without_settings_has_only_its_value_checked(kind, cli):
    command = ["verify", SAVED / f"{kind}-v1.json", RENTS]
    assert "--group" in cli(*command, code=2).err
    out = cli(*command, "--group=district", *["--target=rent"] * (kind == "regression")).out
    assert "value checked, bound not" in out and "holds" not in out


def test_a_problem_file_stands_for_its_data(cli, tmp_path):
    problem, model = RENTS.with_name("diabetes-cap.toml"), tmp_path / "model.json"
    cli("solve", problem, "--json", "--save", model)
    assert cli("verify", model, problem, "--json").json["holds"] is True
    cli("verify", model, RENTS.with_name("rents.toml"), code=4)


def test_an_ambiguous_file_is_asked_about_and_not_refuted(model, cli, tmp_path):
    rents = pd.read_csv(RENTS)
    rents.assign(rent=rents.rent.map("{:,}".format)).to_csv(tmp_path / "marked.csv", index=False)
    assert "--decimal" in cli("verify", model, tmp_path / "marked.csv", code=2).err
    assert cli("verify", model, tmp_path / "marked.csv", "--decimal=.", "--json").json["holds"]
