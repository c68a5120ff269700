import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from sklearn import datasets
from sklearn.utils import Bunch

import fairopt as fo
from fairopt.cli.progress import Bar
from fairopt.datasets.credit import COLUMNS

RENTS = Path(__file__).parents[2] / "problems" / "rents.csv"
REGRESS = ["regress", RENTS, "--target", "rent", "--group", "district"]


def test_demo(cli):
    out = cli("demo").out
    assert "from 3680.7 to 3196.9" in out and "optimal" in out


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


def test_help_loads_no_numerical_library():
    code = (
        "import sys; from fairopt.cli.main import run; run(['--help']); run(['regress', '-h'])\n"
        "sys.exit('numpy' in sys.modules)"
    )
    assert b"--target" in subprocess.check_output([sys.executable, "-c", code])


def test_progress_goes_to_a_terminal_alone():
    pty = pytest.importorskip("pty")
    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "fairopt", *map(str, REGRESS), "--json"]
    out = subprocess.check_output(command, stderr=terminal, env=os.environ | {"TERM": "xterm"})
    assert out.startswith(b"{") and b"\x1b" not in out
    assert b"reading" in os.read(reader, 2**16)
    assert subprocess.run(command, capture_output=True).stderr == b""


def test_load_credit_without_a_network(monkeypatch, tmp_path):
    frame = pd.DataFrame([range(23)] * 2, columns=[f"x{i + 1}" for i in range(23)])
    monkeypatch.setattr(
        datasets, "fetch_openml", lambda data_id, as_frame: Bunch(data={42477: frame}[data_id])
    )
    fetched = fo.datasets.load_credit()
    assert list(fetched) == COLUMNS and fetched.AGE[0] == 4
    fetched.rename(columns={"PAY_1": "PAY_0"}).to_csv(tmp_path / "credit.csv", index_label="ID")
    assert fo.datasets.load_credit(tmp_path / "credit.csv").equals(fetched)
    pd.DataFrame([COLUMNS, *frame.to_numpy()], columns=frame.columns).to_excel(
        tmp_path / "uci.xlsx"
    )
    assert fo.datasets.load_credit(tmp_path / "uci.xlsx").equals(fetched)

    def offline(**_):
        raise OSError("no route")

    monkeypatch.setattr(datasets, "fetch_openml", offline)
    with pytest.raises(fo.InputError, match="path of a copy"):
        fo.datasets.load_credit()
