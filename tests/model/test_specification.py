"""A problem's settings: as arguments, as its solution records them, and after saving."""

from dataclasses import fields, replace

import numpy as np
import pandas as pd
import pytest

import fairopt as fo
from fairopt.model.specification import CHECKS, Specification
from tests.reference import assert_certified, masks_of, regression_optimum, sample

X, Y, LABELS = sample()
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])
DATA = fo.GroupedData(FRAME, Y, LABELS)


def test_every_setting_has_a_check():
    assert CHECKS.keys() == {each.name for each in fields(Specification)}


@pytest.mark.parametrize(
    ("problem", "unusual"),
    [
        (
            fo.FairRegression(DATA, "huber:2", "regret", ridge={"b": 1}, bounds=(0, None), cap=99),
            {
                "loss": "huber:2.0",
                "objective": "regret",
                "ridge": [0, 1, 0],
                "bounds": [[0] * 3, [None] * 3],
                "cap": 99,
            },
        ),
        (fo.FairLowRank(DATA, 2, center=False, blend=0.5), {"k": 2, "center": False, "blend": 0.5}),
        (fo.FairColumnSelection(DATA, 2, include=["c"]), {"k": 2, "include": [2]}),
    ],
    ids=["regression", "lowrank", "columns"],
)
def test_a_problem_its_solution_and_its_file_have_one_specification(problem, unusual, tmp_path):
    assert problem.specification.differences() == unusual
    solution = problem.solve(tol=1e-4)
    assert solution.specification.differences(problem.specification) == {"tol": 1e-4}
    fo.save(solution, tmp_path / "model.json")
    assert fo.load(tmp_path / "model.json").specification == solution.specification
    assert replace(solution, definition=None).specification.objective == problem.objective


@pytest.mark.parametrize("settings", [{}, {"blend": 0.3}, {"cap": 99}, "tuned"], ids=str)
def test_the_shares_give_the_value(settings):
    if settings == "tuned":
        solution = fo.tune(fo.FairRegression(DATA))
    else:
        solution = fo.FairRegression(DATA, **settings).solve()
    specification = solution.specification
    fixed = specification.fixed_shares(3) @ [*solution.group_losses.values(), solution.overall]
    assert specification.worst_share * solution.worst + fixed == pytest.approx(solution.value)
    assert specification.is_min_max == (settings == {})


@pytest.mark.parametrize(
    "ridge",
    [
        [2, 0, 0.1],
        np.array([2, 0, 0.1]),
        {"c": 0.1, "a": 2},
        pd.Series({"c": 0.1, "b": 0.0, "a": 2.0}),
    ],
    ids=lambda ridge: type(ridge).__name__,
)
def test_a_ridge_by_feature_in_any_form(ridge):
    optimum = regression_optimum(X, Y, masks_of(LABELS), ridge=[2, 0, 0.1])
    model = fo.FairRegressor(ridge=ridge).fit(FRAME, Y, sensitive_features=LABELS)
    assert_certified(model.solution_, optimum)


@pytest.mark.parametrize(
    ("ridge", "message"),
    [
        ([1, 2], "each of the 3 features; got 2"),
        ([1, -1, 0], "feature 'b' must be a finite number of at least 0"),
        ({"c": np.nan}, "feature 'c'"),
        ({"d": 1}, "'d'"),
        (np.ones((3, 3)), "feature 'a'"),
        ("1", "ridge must be a finite number"),
    ],
    ids=str,
)
def test_a_wrong_ridge_is_refused_by_name(ridge, message):
    with pytest.raises(fo.InputError, match=message):
        fo.FairRegression(DATA, ridge=ridge)


def test_a_column_stands_for_its_indicators_in_python_files_and_commands(cli, tmp_path):
    table = FRAME.assign(c=np.where(X[:, 2] > 0, "high", "low"), y=Y > 0, group=LABELS)
    table.to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "problem.toml").write_text(
        'version = 1\n[data]\nfile = "rows.csv"\ntarget = "y"\ngroups = ["group"]\n'
        '[problem]\nkind = "regression"\nloss = "logistic"\nthreshold = 0.2\n'
        'ridge = { "c=low" = 3, c = 2, b = 0.5 }\n'
    )
    flags = "--target y --group group --threshold 0.2 --ridge 0.5 --ridge a=0 --ridge c=2 --cv 0"
    saved = tmp_path / "model.json"
    cli("classify", tmp_path / "rows.csv", *flags.split(), "--ridge", "c=low=3", "--save", saved)
    for solution in (fo.load(saved), fo.load_problem(tmp_path / "problem.toml").solve()):
        ridges = dict(zip(solution.feature_names, solution.specification.ridge, strict=True))
        assert ridges == {"a": 0, "b": 0.5, "c=high": 2, "c=low": 3}
        assert solution.threshold == 0.2


def test_a_threshold_needs_classes():
    with pytest.raises(fo.InputError, match="threshold needs loss='logistic'"):
        fo.FairRegression(DATA, threshold=0.2)
