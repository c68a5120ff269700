import tomllib
from contextlib import nullcontext
from pathlib import Path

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
