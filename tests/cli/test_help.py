import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from fairopt.cli.main import commands

PROBLEMS = Path(__file__).parents[2] / "problems"


@pytest.mark.parametrize("name", commands.commands)
def test_each_command_shows_an_example_that_runs(name, cli, tmp_path, monkeypatch):
    shutil.copytree(PROBLEMS, tmp_path / "problems")
    monkeypatch.chdir(tmp_path)
    lines = re.findall(r"^ +fairopt (.*)", cli(name, "--help").out, re.MULTILINE)
    assert lines[-1].startswith(name)
    for line in lines:
        cli(*shlex.split(line))


def test_help_loads_no_numerical_library():
    code = (
        "import sys; from fairopt.cli.main import run; run(['--help']); run(['regress', '-h'])\n"
        "sys.exit('numpy' in sys.modules)"
    )
    assert b"--target" in subprocess.check_output([sys.executable, "-c", code])
