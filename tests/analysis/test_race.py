import csv
import importlib
import io
import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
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


def test_entrants_of_every_form(monkeypatch, tmp_path):
    def at_random(program, search, *, steps=1):
        search.iterations = steps
        search.insist(
            point := search.rng().normal(size=program.size), program.measure(point)[0].max()
        )

    def hungry(program, search):
        program.offer(search, search.candidate + np.ones(2**23)[0] - 1)

    (tmp_path / "neighbour.py").write_text("STEPS = 7")
    (tmp_path / "my.py").write_text(
        "from neighbour import STEPS\ndef count(program, search): search.iterations = STEPS"
    )
    monkeypatch.setitem(fo.FairRegression.registry, "added", fo.Solver(hungry))
    X, y, groups = sample()
    data = fo.GroupedData(X, y, groups)
    problems = {
        "absolute": fo.FairRegression(data, "absolute", "regret", ridge=0.1, blend=0.5),
        "exact": fo.FairRegression(fo.GroupedData(X, X.sum(axis=1), groups)),
        "lowrank": fo.FairLowRank(data, 1, blend=0.5),
    }
    solvers = {
        "auto": "auto",
        "loose": "cutting-plane,tol=0.2",
        "dict": {"solver": "conic", "backend": "clarabel"},
        "plain": "cvxpy",
        "function": {"solver": at_random, "steps": 3},
        "file": f"{tmp_path / 'my.py'}:count",
        "added": "added",
        "newton": "newton",
        "wider": "bicriteria",
    }
    race = fo.bench(problems, solvers=solvers, repeats=2)
    del sys.modules["neighbour"]
    runs = race.to_frame().set_index(["problem", "entrant", "repeat"]).sort_index()
    first = runs.loc["absolute"].xs(0, level="repeat")

    best = problems["absolute"].solve().value
    assert first.value[["auto", "dict", "plain"]].tolist() == pytest.approx([best] * 3, rel=1e-5)
    assert np.isnan(first.lower_bound["plain"]) and abs(first.error["plain"]) < 1e-5
    assert first.status["loose"] == "optimal" and first.gap["loose"] > 1e-4
    assert first.iterations[["function", "file"]].tolist() == [3, 7]
    assert first.status[["added", "newton", "wider"]].tolist() == ["approximate", *["skipped"] * 2]
    assert runs.loc["absolute", "function"].seed.tolist() == [0, 1]
    assert runs.loc["absolute", "function"].value.nunique() == 2
    assert runs.loc["lowrank", "wider", 0][["rank", "k"]].tolist() == [2, 1]
    lowrank = problems["lowrank"].solve().value
    assert runs.value["lowrank", "plain", 0] == pytest.approx(lowrank, rel=1e-4)
    assert race.summary().solved[["auto", "newton", "wider"]].tolist() == [3, 1, 0]
    assert "refutes" not in str(race)
    if sys.platform == "linux":  # 2**23 numbers take 64 MB, and a later run starts afresh
        assert 60 < first.extra_mb["added"] < 80 and runs.extra_mb["absolute", "auto", 1] < 20


SUITE = """version = 1
[data]
generator = "linear"
rows = 60
columns = 2
[problem]
kind = "regression"
[sweep]
"data.groups" = [2, 4]
"problem.loss" = ["squared", "absolute"]
"""


def test_a_race_resumes_from_its_file(cli, tmp_path):
    suite, out = tmp_path / "=suite.toml", tmp_path / "runs.csv"
    suite.write_text(SUITE)
    made = []

    def stop_after_three(run):
        made.append(run)
        assert len(out.read_text().splitlines()) == 1 + len(made)
        if len(made) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fo.bench(suite, solvers=["pooled", "auto"], out=out, progress=stop_after_three)
    out.write_bytes(out.read_bytes()[:-5])  # as a crash would leave the third run
    flags = "--solver", "pooled", "--solver", "auto", "--out", out
    printed = cli("bench", suite, *flags, "--json", "--report", tmp_path / "race.html").out
    rows = json.loads(printed)
    assert [row["seconds"] == run.seconds for row, run in zip(rows, made, strict=False)] == [
        1,
        1,
        0,
    ]
    assert [(row["data.groups"], row["groups"], row["loss"]) for row in rows[::2]] == [
        (groups, groups, loss) for groups in (2, 4) for loss in ("squared", "absolute")
    ]
    assert f"numpy {np.__version__}" in rows[0]["versions"] and rows[0]["cpu_seconds"] > 0
    assert (tmp_path / "race.html").read_text().count("<img") == 4
    assert "\n=" not in out.read_text().replace('"', "")

    # Nothing is missing now. The bounds of an entrant that is left out still count.
    before = out.read_bytes()
    race = fo.bench(suite, solvers="pooled", out=out, progress=pytest.fail)
    assert race.to_frame().replace(np.nan, None).to_dict("records") == rows[::2]
    assert race[0].best_bound == rows[1]["lower_bound"] and race[0].history

    pd.read_csv(out).astype({"iterations": float}).to_csv(edited := tmp_path / "edited.csv")
    assert len(fo.bench(suite, solvers="auto", out=edited, progress=pytest.fail)) == 4

    for change, solvers, limits in [
        ("rows = 61", "auto", {}),
        ("rows = 60\nseed = 1", "auto", {}),
        ("rows = 60", "newton", {"tol": 1e-3}),
        ("rows = 60", {"auto": "auto,tol=1e-3"}, {}),
    ]:
        suite.write_text(SUITE.replace("rows = 60", change))
        with pytest.raises(fo.InputError, match="other data, settings or limits"):
            fo.bench(suite, solvers=solvers, out=out, **limits)
    assert out.read_bytes() == before


@pytest.mark.parametrize("text", ["rent,area\n1,2\n", "\udcff", "a"])
def test_a_file_that_holds_no_runs_is_left_alone(text, tmp_path):
    content = text.encode(errors="surrogateescape")
    (tmp_path / "data.csv").write_bytes(content)
    with pytest.raises(fo.InputError, match="holds no runs"):
        fo.bench(LIBRARY / "rents.toml", out=tmp_path / "data.csv")
    assert (tmp_path / "data.csv").read_bytes() == content


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"solvers": ["newtn"]}, "Did you mean 'newton'"),
        ({"solvers": ["conic/clarabell"]}, "Did you mean 'clarabel'"),
        ({"solvers": ["bisection,esp=0.1"]}, "Did you mean 'eps'"),
        ({"solvers": ["auto,tol=2"]}, "tol must be"),
        ({"solvers": ["cvxpy,tol=0.1"]}, "option of the solver 'cvxpy'"),
        ({"solvers": ["conic/scs", "conic/SCS"]}, "one name"),
        ({"solvers": ["absent.py:solver"]}, "Cannot load absent.py"),
        ({"solvers": ["math:pi"]}, "An entrant is"),
        ({"solvers": []}, "empty"),
        ({"repeats": 0}, "repeats must be"),
        ({"repeats": 10**9}, "Too many runs"),
    ],
)
def test_a_mistake_is_named_before_any_run(arguments, message):
    with pytest.raises(fo.InputError, match=message):
        fo.bench(LIBRARY / "rents.toml", **arguments, progress=pytest.fail)
