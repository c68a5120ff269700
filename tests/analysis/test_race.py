import csv
import importlib
import io
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import fairopt as fo
from tests.reference import sample

LIBRARY = Path(__file__).parents[2] / "problems"


def test_bench_runs_every_solver_and_backend(cli, tmp_path):
    paths = [LIBRARY / "rents.toml", LIBRARY / "paper-four-groups.toml"]
    out = cli("bench", *paths, "--csv", "--plot", tmp_path / "profile.svg").out
    rows = list(csv.DictReader(io.StringIO(out)))
    assert [row["backend"] for row in rows if row["solver"] == "lp"] == ["clarabel", "scs", "highs"]
    for row in rows:
        if row["solver"] not in ("pooled", "bicriteria"):
            assert abs(float(row["error"])) < 1e-5 and float(row["seconds"]) > 0
    assert "polynomial" in (tmp_path / "profile.svg").read_text()


def test_bench_kills_a_stuck_solver_and_goes_on():
    def troubled(action):
        calls = []

        def value(r):
            calls.append(1)
            if len(calls) > 4:  # building the problem takes these
                action()
            return np.abs(r).sum()

        return fo.FairRegression(fo.GroupedData(*sample()), fo.Norm(value, np.sign))

    problems = {
        "stuck": troubled(lambda: time.sleep(600)),
        "broken": troubled(lambda: 1 / 0),
        "fine": troubled(lambda: None),
    }
    race = fo.bench(problems, time_limit=1)
    statuses = [run.status for run in race]
    assert statuses == ["killed", "killed", "failed", "failed", "approximate", "optimal"]
    assert "division by zero" in str(race) and len(race.to_frame()) == 6


def test_a_solved_problem_of_the_users_own_with_a_huge_limit(tmp_path, monkeypatch):
    (tmp_path / "house_rules.py").write_text(
        "import fairopt as fo\n"
        "def positive(coef): return [coef >= 0]\n"
        "class OneSolver(fo.FairRegression):\n"
        "    registry = {'socp': fo.FairRegression.registry['socp']}\n"
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend("")
    rules = importlib.import_module("house_rules")
    problem = rules.OneSolver(fo.GroupedData(*sample()), constraints=rules.positive)
    value = problem.solve("socp").value

    # From here on the module cannot be found by name, and the folder shadows two libraries.
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    for name in ("fairopt", "pyscipopt"):
        Path(f"{name}.py").write_text("raise ImportError('the wrong module')")
    race = fo.bench(problem, time_limit=1e30)
    del sys.modules["house_rules"]
    assert (race[0].method, race[0].status) == ("socp/clarabel", "optimal")
    assert race[0].value == pytest.approx(value)


def test_what_cannot_be_raced_is_named(tmp_path):
    with pytest.raises(fo.InputError, match="not int"):
        fo.bench([3])
    with pytest.raises(fo.InputError, match="holds no"):
        fo.bench(tmp_path)
