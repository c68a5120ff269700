import json
import tomllib
from contextlib import nullcontext
from pathlib import Path

import pandas as pd
import pytest

import fairopt as fo

LIBRARY = Path(__file__).parents[2] / "problems"
MIDPOINT = (LIBRARY / "midpoint.toml").read_text()
TINY = ("loose-relaxation", "midpoint", "paper-", "problem-v1")


def small_groups():
    return pytest.warns(fo.FairoptWarning, match="one row, or fewer rows than there are columns")


@pytest.mark.parametrize(
    "path",
    [*sorted(LIBRARY.glob("*.toml")), Path(__file__).parents[1] / "saved" / "problem-v1.toml"],
    ids=lambda path: path.stem,
)
def test_the_library_meets_its_recorded_optima(path):
    with small_groups() if path.stem.startswith(TINY) else nullcontext():
        problem = fo.load_problem(path)
    solution = problem.solve()
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(problem.optimum, rel=2e-6)
    assert solution.lower_bound <= problem.optimum * (1 + 1e-7)
    assert tomllib.loads(path.read_text())["optimum"]["source"]


def test_a_call_overrides_the_files_solver():
    with small_groups():
        problem = fo.load_problem(LIBRARY / "loose-relaxation.toml")
    assert problem.solve().solver == "polynomial"
    assert problem.solve("spectral").status == "approximate"
    assert fo.compare(problem).fair.solver == "polynomial"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("intercept", "intercep", "Did you mean 'intercept'"),
        ("intercept = false", 'intercept = "no"', "True or False"),
        ("intercept = false", 'constraints = "print(1)"', "Unknown key"),
        ("[optimum]", "[optimun]", "Did you mean 'optimum'"),
        ("targets", "target", "Did you mean 'targets'"),
        ("version = 1", "", "needs the key 'version'"),
        ("version = 1", "version = 2", "Upgrade"),
        ('"regression"', '"regresion"', "Did you mean 'regression'"),
        ('"regression"\nintercept = false', '"lowrank"', "needs the key 'k'"),
        ("[data]", '[data]\nbuiltin = "digits"', "exactly one"),
        ("[data]", "[data", "not valid TOML"),
        ("[[1]]]", '[["a"]]]', "not a number"),
    ],
)
def test_mistakes_are_named(old, new, message, tmp_path):
    (tmp_path / "problem.toml").write_text(MIDPOINT.replace(old, new))
    with pytest.raises(fo.InputError, match=message):
        fo.load_problem(tmp_path / "problem.toml")


def test_a_huge_generator_is_refused_before_it_allocates(tmp_path):
    text = (LIBRARY / "many-groups.toml").read_text().replace("5000", "5_000_000_000")
    (tmp_path / "problem.toml").write_text(text)
    with pytest.raises(fo.InputError, match="Too many generated numbers"):
        fo.load_problem(tmp_path / "problem.toml")


def test_an_option_that_the_solver_lacks_is_named(tmp_path):
    (tmp_path / "problem.toml").write_text(MIDPOINT + "[solver]\neps = 1\n")
    with small_groups(), pytest.raises(fo.InputError, match=r"Unknown key in \[solver\]"):
        fo.load_problem(tmp_path / "problem.toml")


def test_a_file_can_impute_and_tune(tmp_path):
    gaps = Path(__file__).parents[1] / "saved" / "gaps.csv"
    (tmp_path / "problem.toml").write_text(
        f"version = 1\n[data]\nfile = '{gaps}'\ntarget = 'debt'\ngroups = ['region']\n"
        "missing = 'impute'\n[problem]\nkind = 'regression'\nblend = 'auto'\n[solver]\nseed = 3\n"
    )
    solution = fo.load_problem(tmp_path / "problem.toml").solve()
    data = fo.read(gaps, target="debt", groups=["region"], missing="impute")
    expected = fo.tune(fo.FairRegression(data), seed=3)
    assert solution.info["tuning"] == expected.info["tuning"]
    assert solution.coef == pytest.approx(expected.coef)


@pytest.mark.parametrize(
    ("reading", "stated"),
    [
        ({"target": "count"}, {"loss": "poisson", "ridge": {"x": 0.5, "z": 0.0}}),
        ({"target": "count"}, {"loss": "tweedie:1.5", "ridge": [0.5, 0.1]}),
        ({"target": "paid", "positive": "no"}, {"loss": "logistic", "threshold": 0.2}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*[dD]ropp")
def test_a_file_means_what_the_same_names_mean_in_python(reading, stated, tmp_path):
    rows = [f"{i % 7},{i % 5},{i % 4},{'yes' if i % 3 else 'no'},{i % 2}" for i in range(60)]
    lines = ["a title", "x,z,count,paid,g", "refused,1,1,no,0", *rows]
    (tmp_path / "t.csv").write_text("\n".join(lines))
    reading = reading | {"groups": ["g"], "features": ["x", "z"], "missing": "drop"}
    reading |= {"skip_rows": 1, "na_values": ["refused"]}

    def keys(section):
        return "".join(f"{key} = {json.dumps(value)}\n" for key, value in section.items())

    text = f"version = 1\n[data]\nfile = 't.csv'\n{keys(reading)}[problem]\nkind = 'regression'\n"
    (tmp_path / "problem.toml").write_text(text + keys(stated).replace('": ', '" = '))
    solution = fo.load_problem(tmp_path / "problem.toml").solve()
    expected = fo.FairRegression(fo.read(tmp_path / "t.csv", **reading), **stated).solve()
    assert solution.definition == expected.definition
    assert solution.coef == pytest.approx(expected.coef) and len(solution.coef) == 2
    if "positive" in reading:
        assert (solution.classes[1], solution.threshold) == ("no", 0.2)


@pytest.mark.parametrize(
    ("outcome", "loss"), [("classes", "logistic"), ("counts", "poisson"), ("amounts", "gamma")]
)
def test_the_generator_draws_from_the_model_of_a_loss(outcome, loss, tmp_path):
    (tmp_path / "problem.toml").write_text(
        "version = 1\n[data]\ngenerator = 'linear'\nrows = 5000\ncolumns = 3\ngroups = 2\n"
        f"spread = 0\noutcome = '{outcome}'\n[problem]\nkind = 'regression'\nloss = '{loss}'\n"
    )
    solution = fo.load_problem(tmp_path / "problem.toml").solve("pooled")
    assert sum(solution.coef**2) == pytest.approx(1, abs=0.15)  # scores of variance one
    assert solution.intercept == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize(
    ("solver", "objective"), [("branch-and-bound", "variance"), ("nested", "regret")]
)
def test_a_file_names_the_low_rank_solvers_and_objectives(solver, objective, tmp_path):
    (tmp_path / "problem.toml").write_text(
        "version = 1\ndata = {generator = 'linear', rows = 90, columns = 4, groups = 3}\n"
        f"problem = {{kind = 'lowrank', k = 2, objective = '{objective}'}}\n"
        f"solver = {{name = '{solver}', tol = 1e-3}}\n"
    )
    solution = fo.load_problem(tmp_path / "problem.toml").solve()
    expected = fo.FairLowRank(fo.datasets.linear(90, 4, 3), 2, objective).solve(solver, tol=1e-3)
    assert (solution.solver, solution.value) == (solver, pytest.approx(expected.value))


LOANS = {"target": "repaid", "groups": ["region"], "drop": ["score"]}


def additive_file(folder, rest):
    keys = "".join(f"{key} = {json.dumps(value)}\n" for key, value in LOANS.items())
    (folder / "additive.toml").write_text(
        f"version = 1\n[data]\nfile = '{LIBRARY / 'loans.csv'}'\n{keys}"
        f"[problem]\nkind = 'additive'\n{rest}"
    )
    return folder / "additive.toml"


def test_a_file_declares_an_additive_model(cli, tmp_path):
    path = additive_file(tmp_path, "interactions = 0\ncv = 3\nseed = 4\nthreshold = 0.3")
    data = fo.read(LIBRARY / "loans.csv", **LOANS)
    expected = fo.fit(data, interactions=0, cv=3, seed=4, threshold=0.3)
    assert fo.load_problem(path).solve().info["tuning"] == expected.info["tuning"]

    model, page = tmp_path / "model.json", tmp_path / "report.html"
    assert "new rows" in cli("solve", path, "--save", model, "--report", page).out
    saved, rows = fo.load(model), pd.read_csv(LIBRARY / "loans.csv")
    assert saved.predict(rows) == pytest.approx(expected.predict(rows))
    assert saved.threshold == 0.3 and "<img" in page.read_text("utf-8")
    assert "holds" in cli("verify", model, path).out

    (run,) = fo.bench(path)
    assert (run.method, run.seed, run.value) == ("auto", 4, pytest.approx(expected.value))


@pytest.mark.parametrize(
    ("rest", "arguments", "message"),
    [
        ("curve = false", {}, "Did you mean 'curves'"),
        ("ridge = 1", {}, "Unknown key"),
        ("[solver]\ntol = 0.1", {}, r"drop \[solver\]"),
        ("", {"solver": "newton", "time_limit": 1}, "Leave out 'solver', 'time_limit'"),
    ],
)
def test_what_an_additive_model_does_not_take_is_named(rest, arguments, message, tmp_path):
    with pytest.raises(fo.InputError, match=message):
        fo.load_problem(additive_file(tmp_path, rest)).solve(**arguments)
