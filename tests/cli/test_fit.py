from pathlib import Path

import pandas as pd
import pytest

import fairopt as fo
from fairopt.cli.progress import Bar

RENTS = Path(__file__).parents[2] / "problems" / "rents.csv"
REGRESS = ["regress", RENTS, "--target", "rent", "--group", "district"]


def test_demo(cli):
    out = cli("demo").out
    assert "Fair additive model" in out and "from 3680.7 to" in out and "optimal" in out
    assert "from 3680.7 to 3196.9" in cli("demo", "--blend=1", "--cv=0").out


def test_credit_from_the_command_line(cli, credit_path, optima):
    roles = ["--target", "LIMIT_BAL", "--group", "SEX", "--group", "EDUCATION:2,3", "--drop", "ID"]
    for loss, solver in (("squared", "newton"), ("absolute", "cutting-plane")):
        result = cli("regress", credit_path, *roles, "--loss", loss, "--json").json
        assert (result["status"], result["solver"]) == ("optimal", solver)
        assert result["value"] == pytest.approx(optima["regression"][f"{loss} mean"], rel=1e-6)


@pytest.mark.parametrize(
    "command",
    [
        REGRESS,
        ["pca", RENTS, "--rank=2", "--group=district", "--center=none"],
        ["select", RENTS, "--count=2", "--group=district", "--include=year", "--exclude=heating"],
    ],
)
def test_json_keys_are_the_solutions_attributes(command, cli, tmp_path):
    outputs = ["--save", tmp_path / "model.json", "--report", tmp_path / "report.html"]
    result = cli(*command, "--json", "--cv=3", *outputs).json
    assert len(result.pop("held_out")["gain_interval"]) == 2
    assert ("underserved" in result) == (command is REGRESS)
    result.pop("underserved", None)
    solution = fo.load(tmp_path / "model.json")
    assert all(hasattr(solution, key) for key in result)
    assert result["group_losses"] == solution.group_losses
    assert "Does it hold on new data?" in (tmp_path / "report.html").read_text()


def test_exit_codes(cli, tmp_path):
    assert cli(*REGRESS, "--time-limit=1e-9", "--json", code=3).json["status"] == "limit"
    for flags, message in (
        (["--cap=1"], "smallest cap"),
        (["--loss=huber"], "needs a number"),
        (["--solver=newtn"], "Did you mean 'newton'"),
        (["--solver=socp", "--option=backend=highs"], "cannot take this form"),
        (["--save", tmp_path / "same", "--report", tmp_path / "same"], "uses that file"),
        (["--report", tmp_path / "absent" / "report.html"], "folder that exists"),
        (["--tol=many"], "--tol"),
    ):
        result = cli(*REGRESS, *flags, code=2)
        assert message in result.err and result.out == ""
    assert "No such file" in cli("regress", tmp_path / "absent.csv", *REGRESS[2:], code=2).err


def test_ctrl_c_prints_and_saves_the_best_so_far(cli, monkeypatch, tmp_path):
    def interrupt(self, tol, step):
        if step.lower_bound > 0:
            monkeypatch.undo()
            raise KeyboardInterrupt

    monkeypatch.setattr(Bar, "solving", interrupt)
    result = cli(*REGRESS, "--json", "--save", tmp_path / "model.json", code=130).json
    assert result["status"] == "limit"
    assert fo.load(tmp_path / "model.json").value == result["value"]


@pytest.mark.parametrize("eps", [".01", "1e-2", "+0.01", "00.01"])
def test_a_solvers_option_takes_any_spelling_of_a_number(eps, cli):
    result = cli(*REGRESS, "--solver=bisection", f"--option=eps={eps}", "--json").json
    assert result["lower_bound"] <= result["value"] <= 1.01**2 * result["lower_bound"]


def test_a_name_too_long_for_the_file_system(cli, tmp_path):
    name = tmp_path / ("x" * 300)
    assert "too long" in cli(*REGRESS, "--save", name, code=2).err
    assert "too long" in cli("regress", name, *REGRESS[2:], code=2).err
    assert "too long" in cli("solve", name, code=2).err


def test_a_table_with_no_header(cli, tmp_path):
    table, model = tmp_path / "bare.csv", tmp_path / "model.json"
    table.write_text(RENTS.read_text().partition("\n")[2])
    roles = ["--header-row=0", "--target=5", "--group=1"]
    result = cli("regress", table, *roles, "--json", "--save", model).json
    assert result["group_losses"] == cli(*REGRESS, "--json").json["group_losses"]
    assert len(cli("predict", model, table, "--header-row=0").out.splitlines()) == 1 + 48
    assert cli("verify", model, table, "--json").json["holds"] is True


def test_a_long_file_shows_each_pass(cli, monkeypatch):
    lines = []
    monkeypatch.setattr("fairopt.encoding.reading.STREAM_FROM", 0)
    monkeypatch.setattr("fairopt.encoding.reading.KEEP_UP_TO", 0)
    monkeypatch.setattr(
        "rich.progress.Progress.update", lambda *_, description, **__: lines.append(description)
    )
    cli(*REGRESS, "--loss=huber:50", "--json")
    assert "reading: 48 rows" in lines
    assert any(line.startswith("solving") and "(part 1" in line for line in lines)


def test_a_problem_files_table_is_not_overwritten(cli, tmp_path):
    table = tmp_path / "rents.json"
    pd.read_csv(RENTS).to_json(table, orient="records", lines=True)
    problem = RENTS.with_suffix(".toml").read_text().replace("rents.csv", table.name)
    (tmp_path / "rents.toml").write_text(problem)
    assert "uses that file" in cli("solve", tmp_path / "rents.toml", "--save", table, code=2).err
    assert len(pd.read_json(table, lines=True)) == 48


def test_predict_counts_its_rows_and_imputes_only_if_the_model_can(cli, tmp_path, monkeypatch):
    lines, model = [], tmp_path / "model.json"
    cli(*REGRESS, "--json", "--save", model)
    monkeypatch.setattr(Bar, "say", lambda self, text: lines.append(text))
    cli("predict", model, RENTS, "--out", tmp_path / "out.csv")
    assert lines == ["predicting: 48 rows"]
    refusal = cli("predict", model, RENTS, "--missing=impute", code=2).err
    assert "not fitted with --missing impute" in refusal


def test_a_report_is_written_without_a_frontier_that_cannot_be_traced(cli, tmp_path, monkeypatch):
    def frontier(*arguments):
        raise fo.SolverError("It failed.")

    monkeypatch.setattr("fairopt.cli.answer.frontier", frontier)
    for solver, reason in (("newton", "It failed."), ("conjugate-gradient", "too long")):
        report = tmp_path / f"{solver}.html"
        done = cli(*REGRESS, "--ridge=1", "--cv=0", "--solver", solver, "--report", report)
        assert "no plot of the trade-off" in done.err and reason in done.err
        assert "The certificate" in report.read_text("utf-8")


def test_fit_is_that_of_python_with_its_options(cli, tmp_path):
    loans = RENTS.with_name("loans.csv")
    first = min(pd.read_csv(loans).repaid)
    command = ["fit", loans, "--target=repaid", "--group=region", "--drop=score", "--no-curves"]
    options = [f"--positive={first}", "--threshold=0.3", "--interactions=0", "--seed=2"]
    result = cli(*command, *options, "--cv=2", "--json", "--save", tmp_path / "model.json").json
    data = fo.read(loans, "repaid", "region", drop="score", positive=first)
    expected = fo.fit(data, curves=False, interactions=0, seed=2)
    assert result["group_losses"] == pytest.approx(expected.group_losses)
    assert result["rates"]["threshold"] == result["held_out"]["rates"]["threshold"] == 0.3
    assert [*result["held_out"]["gain_by_stage"]] == ["curves", "weights"]
    assert fo.load(tmp_path / "model.json").classes[1] == first


def test_fit_refuses_a_loss_without_curvature(cli):
    assert "has none" in cli("fit", *REGRESS[1:], "--loss=absolute", code=2).err
