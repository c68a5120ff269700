"""`evaluate` matches features and targets by name."""

import pandas as pd
import pytest

import fairopt as fo
from tests.reference import sample

X, y, LABELS = sample(1)
FEATURES = pd.DataFrame(X, columns=["a", "b", "c"])
TARGETS = pd.DataFrame({"u": y, "v": 5 - X[:, 0] * y})


def problem_on(features, targets):
    return fo.FairRegression(fo.GroupedData(FEATURES[list(features)], TARGETS[targets], LABELS))


@pytest.mark.parametrize(("first", "second"), [("u", "u"), (["u", "v"], ["v", "u"])])
def test_a_solution_on_reordered_columns(first, second):
    solution = problem_on("abc", first).solve()
    assert problem_on("cab", second).evaluate(solution) == pytest.approx(solution.group_losses)


def test_named_coefficients():
    solution = problem_on("abc", ["u", "v"]).solve()
    coef = pd.DataFrame(solution.coef, index=["a", "b", "c"], columns=["u", "v"])
    intercept = pd.Series(solution.intercept, index=["u", "v"])
    losses = problem_on("cab", ["v", "u"]).evaluate(coef, intercept)
    assert losses == pytest.approx(solution.group_losses)


def test_other_names_are_refused():
    with pytest.raises(fo.InputError, match="found no 'c'"):
        problem_on("ac", "u").evaluate(problem_on("ab", "u").solve())
