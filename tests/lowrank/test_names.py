"""`evaluate` matches features by name, for subspaces and for columns alike."""

import pandas as pd
import pyarrow as pa
import pytest

import fairopt as fo
from tests.reference import sample

X, Y, LABELS = sample(0, d=4)
FRAME = pd.DataFrame(X * [4, 3, 2, 1], columns=list("abcd"))
both_problems = pytest.mark.parametrize("kind", [fo.FairLowRank, fo.FairColumnSelection])


def problem_on(kind, table, k=2):
    return kind(fo.GroupedData(table, groups=LABELS), k)


@both_problems
def test_a_solution_is_matched_by_name_or_without_names_by_position(kind):
    solution = problem_on(kind, FRAME).solve()
    for table in (FRAME[list("cadb")], FRAME[list("dcba")], FRAME.to_numpy()):
        assert problem_on(kind, table).evaluate(solution) == pytest.approx(solution.group_losses)


@both_problems
@pytest.mark.parametrize(
    ("table", "message"),
    [
        (FRAME.rename(columns={"d": "e"}), "found no 'e'"),
        (FRAME[list("abc")], "found 'd'"),
        (X[:, :3], r"4 features, not 3|\(rank, 3\)"),
    ],
)
def test_a_solution_on_other_features_is_refused(kind, table, message):
    with pytest.raises(fo.InputError, match=message):
        problem_on(kind, table).evaluate(problem_on(kind, FRAME).solve())


@both_problems
def test_another_kind_of_solution_is_refused(kind):
    regression = fo.FairRegression(fo.GroupedData(FRAME, Y, LABELS)).solve()
    with pytest.raises(fo.InputError, match="RegressionSolution has no"):
        problem_on(kind, FRAME).evaluate(regression)


def test_named_components_are_matched_by_name():
    problem = problem_on(fo.FairLowRank, FRAME, 1)
    solution = problem.solve()
    named = pd.DataFrame(solution.components, columns=FRAME.columns)[list("cadb")]
    for given in (named, named.T, named.iloc[0], named.iloc[0].to_dict(), pa.table(named)):
        assert problem.evaluate(given) == pytest.approx(solution.group_losses)


def test_a_table_stands_for_its_columns():
    problem = problem_on(fo.FairColumnSelection, FRAME)
    for given in (FRAME[["d", "b"]], pa.table(FRAME[["d", "b"]]), ["b", "d"]):
        assert problem.evaluate(given) == problem.evaluate([1, 3])
