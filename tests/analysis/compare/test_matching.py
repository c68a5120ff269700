"""A solution and a test set are matched to the problem by name, or refused."""

import numpy as np
import pandas as pd
import pytest

import fairopt as fo
from tests.reference import sample

ROWS, y, labels = sample(1)
X = pd.DataFrame(ROWS, columns=["a", "b", "c"])
KINDS = {
    "regression": fo.FairRegression,
    "lowrank": lambda data: fo.FairLowRank(data, 1, center="group"),
    "columns": lambda data: fo.FairColumnSelection(data, 2),
}


def data_of(frame, target=y, groups=labels):
    return fo.GroupedData(frame, target, groups)


@pytest.mark.parametrize("kind", KINDS)
def test_columns_in_another_order_change_nothing(kind):
    solution = KINDS[kind](data_of(X)).solve()
    problem = KINDS[kind](data_of(X[["b", "c", "a"]]))
    comparison = fo.compare(problem, solution, test=data_of(X[["c", "b", "a"]]))
    assert comparison.held_out.losses[2] == pytest.approx([*solution.group_losses.values()])


def test_targets_and_label_columns_in_another_order_change_nothing():
    targets = pd.DataFrame({"u": y, "v": X.a - y})
    groups = pd.DataFrame({"g": labels > 1, "h": np.arange(90) % 2 == 0})
    solution = fo.FairRegression(data_of(X, targets, groups)).solve()
    problem = fo.FairRegression(data_of(X, targets[["v", "u"]], groups))
    comparison = fo.compare(problem, solution, test=data_of(X, targets, groups[["h", "g"]]))
    assert comparison.held_out.losses[2] == pytest.approx([*solution.group_losses.values()])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: fo.FairRegression(data_of(X.rename(columns={"a": "z"}))), "features"),
        (lambda: fo.FairRegression(data_of(X, y + X.a)), "other data"),
        (lambda: fo.FairRegression(data_of(ROWS[:, ::-1])), "other data"),
        (lambda: fo.FairRegression(data_of(X, groups=labels + 1)), "other groups"),
        (lambda: fo.FairRegression(data_of(X), "absolute"), "another loss"),
        (lambda: fo.FairRegression(data_of(X), objective="regret"), "another objective"),
        (lambda: fo.FairLowRank(data_of(X), 1), "kind"),
    ],
)
def test_another_problems_solution_is_refused(other, message):
    with pytest.raises(fo.InputError, match=message):
        fo.compare(fo.FairRegression(data_of(X)), other().solve())


@pytest.mark.parametrize(
    ("test", "message"),
    [
        (lambda: data_of(X, groups=labels + 1), "training lacks"),
        (lambda: data_of(ROWS[:, :2]), "columns"),
        (lambda: data_of(X.rename(columns={"a": "z"})), "column names"),
    ],
)
def test_another_kind_of_test_set_is_refused(test, message):
    with pytest.raises(fo.InputError, match=message):
        fo.compare(fo.FairRegression(data_of(X)), test=test())
