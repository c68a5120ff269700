"""Sweeps, and the [bench] section."""

from pathlib import Path

import pytest

import fairopt as fo
from fairopt.analysis.race import Schedule
from fairopt.files.benchmarking import heats

SUITES = Path(__file__).parents[2] / "problems" / "suites"
BASE = """version = 1
[data]
generator = "linear"
rows = 60
columns = 2
groups = 3
[problem]
kind = "regression"
"""


@pytest.fixture
def suite(tmp_path):
    def write(rest):
        (tmp_path / "s.toml").write_text(BASE + rest)
        return tmp_path / "s.toml"

    return write


def test_every_combination_is_a_problem(suite):
    found = heats(
        suite('[sweep]\n"data.seed" = [1, 2]\nproblem.ridge = [0, [1, 2]]\nsolver.seed = [5]')
    )
    assert [heat.name for heat in found] == [
        f"s[data.seed={seed},ridge={ridge},solver.seed=5]"
        for seed in (1, 2)
        for ridge in (0, [1, 2])
    ]
    last = found[-1].build()
    expected = fo.FairRegression(fo.datasets.linear(60, 2, 3, seed=2), ridge=[1, 2])
    assert last.solve().value == expected.solve().value and last.settings["seed"] == 5


def test_a_swept_limit_overrides_the_call_which_overrides_the_file(suite):
    path = suite(
        '[sweep]\n"solver.tol" = [0.1, 0.2]\n'
        '[bench]\ntol = 0.3\ntime_limit = 3\nrepeats = 2\nsolvers = ["pooled"]'
    )
    found = heats(path, tol=0.4, time_limit=4)
    assert [(heat.tol, heat.time_limit, heat.repeats) for heat in found] == [
        (0.1, 4, 2),
        (0.2, 4, 2),
    ]
    assert [entrant.name for entrant in found[0].entrants] == ["pooled"]


def test_swept_solvers_meet_on_one_problem(suite):
    found = heats(
        suite('[solver]\nname = "conic"\n[sweep]\n"solver.backend" = ["scs", "clarabel"]')
    )
    assert [(heat.name, heat.entrants[0].name) for heat in found] == [
        ("s", "conic/scs"),
        ("s", "conic/clarabel"),
    ]


def test_only_a_sweep_of_one_combination_can_be_solved(suite):
    assert fo.load_problem(suite('[sweep]\n"data.groups" = [2]')).data.n_groups == 2
    with pytest.raises(fo.InputError, match="makes 2 problems"):
        fo.load_problem(suite('[sweep]\n"data.groups" = [2, 3]'))


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ('[sweep]\n"data.grups" = [2]', "data.grups = 2.*Did you mean 'groups'"),
        ('[sweep]\n"solver.eps" = [2]', r"Unknown key in \[solver\]"),
        ('[sweep]\n"problem.loss" = ["squared", "absolut"]', "Did you mean 'absolute'"),
        ("[sweep]\ngroups = [2]", r"Unknown key in \[sweep\]: 'groups'"),
        ('[sweep]\n"optimum.value" = [2]', r"Unknown key in \[sweep\]"),
        ('[sweep]\n"data.rows" = 20', "must be a list"),
        ('[sweep]\n"data.rows" = []', "must be a list"),
        ('[sweep]\n"data.rows" = [20, 20]', "a value twice"),
        ('[sweep]\n"data.rows" = [20]\ndata.rows = [30]', "the key 'data.rows' twice"),
        ('[sweep]\n"data.rows" = [20]\n[optimum]\nvalue = 1', "that of one problem"),
        ('[sweep]\n"solver.name" = ["newton"]\n[bench]\nsolvers = ["auto"]', "chooses the solvers"),
        ('[solver]\nseed = "a"', "seed must be"),
        ("[bench]\nrepeat = 2", "Did you mean 'repeats'"),
        ('[bench]\nsolvers = ["mine.py:solver"]', "runs no code"),
        ('[sweep]\n"solver.name" = ["mine.py:solver"]', "runs no code"),
    ],
)
def test_a_mistake_is_named_before_any_run(rest, message, suite):
    with pytest.raises(fo.InputError, match=message):
        fo.bench(suite(rest), progress=pytest.fail)


def test_the_number_of_combinations_is_limited(suite):
    def sweep(n_seeds):
        return suite(f"[sweep]\ndata.rows = {[*range(50, 150)]}\ndata.seed = {[*range(n_seeds)]}")

    assert len(heats(sweep(100))) == 10_000
    with pytest.raises(fo.InputError, match="Too many combinations"):
        heats(sweep(101))


@pytest.mark.parametrize("path", sorted(SUITES.glob("*.toml")), ids=lambda path: path.stem)
def test_the_shipped_suites_are_sound(path):
    found = heats(path)
    assert Schedule(found).n_missing == sum(len(heat.entrants) * heat.repeats for heat in found)
    problem = found[0].build()
    assert [
        entrant.obstacle(problem) for entrant in found[0].entrants if entrant.obstacle(problem)
    ] == []
