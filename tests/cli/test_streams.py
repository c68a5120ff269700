"""The command as a process: pipes, terminals, closed streams and the environment."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

RENTS = Path(__file__).parents[2] / "problems" / "rents.csv"
MODEL = Path(__file__).parents[1] / "saved" / "regression-v1.json"
FAIROPT = [sys.executable, "-m", "fairopt"]
ROLES = ["--target", "rent", "--group", "district"]
REGRESS = [*FAIROPT, "regress", RENTS, *ROLES]

pytestmark = pytest.mark.skipif(os.name != "posix", reason="these streams are POSIX's")


def test_progress_goes_to_a_terminal():
    reader, terminal = os.openpty()
    environment = os.environ | {"TERM": "xterm"}
    out = subprocess.check_output([*REGRESS, "--json"], stderr=terminal, env=environment)
    assert out.startswith(b"{") and b"\x1b" not in out
    assert b"reading" in os.read(reader, 2**16)


def test_a_table_from_a_pipe_and_a_model_into_one():
    command = [*FAIROPT, "regress", "-", *ROLES, "--save", "/dev/stdout", "--json"]
    done = subprocess.run(command, input=RENTS.read_bytes(), capture_output=True, check=True)
    model, printed = json.loads(done.stdout), json.loads(done.stderr)
    assert model["format"] == "fairopt-model" and model["value"] == printed["value"]


def test_a_reader_that_leaves_early_is_no_failure(tmp_path):
    pd.concat([pd.read_csv(RENTS)] * 500).to_csv(tmp_path / "long.csv", index=False)
    command = [*FAIROPT, "predict", MODEL, tmp_path / "long.csv"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"prediction\n"
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_a_broken_pipe_keeps_the_exit_code_and_the_files(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    outputs = ["--save", tmp_path / "model.json", "--report", tmp_path / "report.html"]
    environment = os.environ | {"MPLBACKEND": "module://a_notebooks_backend"}
    command = [*REGRESS, "--time-limit=1e-9", *outputs]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, env=environment)
    assert done.returncode == 3 and b"Error" not in done.stderr
    assert sorted(os.listdir(tmp_path)) == ["model.json", "report.html"]


def test_closed_streams(tmp_path):
    command = ["sh", "-c", '"$@" <&- >&- 2>&-', "sh", *REGRESS, "--save", tmp_path / "model.json"]
    subprocess.run(command, check=True)
    assert json.loads((tmp_path / "model.json").read_text())["status"] == "optimal"


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no device that is full")
def test_a_full_disk_is_named():
    with open("/dev/full", "w") as full:
        done = subprocess.run([*REGRESS, "--json"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert done.stderr == "error: Cannot write to standard output: No space left on device.\n"
