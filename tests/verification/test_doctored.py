"""A false claim fails, and is named."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fairopt as fo
from tests.reference import sample
from tests.verification.test_honest import LOSSES, data_for

RENTS = Path(__file__).parents[2] / "problems" / "rents.csv"
# Under the max loss, the ordinary fit is the fair one, so it cannot stand for a worse model.
PROBLEMS = {loss: {"loss": loss} for loss in LOSSES if loss != "max"} | {
    "penalised": {"ridge": 0.1, "lasso": 0.1},
    "blended regret": {"blend": 0.7, "objective": "regret", "loss": "absolute"},
    "low rank": {"k": 1},
}


@pytest.fixture(scope="module", params=PROBLEMS)
def solved(request):
    settings = PROBLEMS[request.param]
    kind = fo.FairLowRank if "k" in settings else fo.FairRegression
    problem = kind(data_for(settings.get("loss")), **settings)
    return problem, problem.solve()


def assert_fails(solution, data, claim):
    result = fo.verify(solution, data)
    assert result.holds is False and not (result.value_checked or result.bound_checked)
    assert any(line.startswith(f"The {claim}") for line in result.differences), str(result)


def test_a_doctored_value(solved):
    problem, solution = solved
    assert_fails(replace(solution, value=solution.value * (1 - 1e-6)), problem.data, "value")


def test_losses_that_are_all_doctored_to_agree(solved):
    problem, solution = solved
    numbers = {name: 0.999 * getattr(solution, name) for name in ("value", "lower_bound")}
    losses = {label: 0.999 * loss for label, loss in solution.group_losses.items()}
    doctored = replace(solution, group_losses=losses, overall=0.999 * solution.overall, **numbers)
    assert_fails(doctored, problem.data, "loss of group")


def test_a_worse_model_that_is_passed_off_as_optimal(solved):
    problem, solution = solved
    worse = problem.solve("pooled", weighted=False)
    claims = {"lower_bound": worse.value, "gap": 0.0, "status": fo.Status.OPTIMAL}
    doctored = replace(worse, solver="newton", group_weights=solution.group_weights, **claims)
    assert worse.value > 1.001 * solution.value
    assert_fails(doctored, problem.data, "lower bound")


def test_other_rows(solved):
    problem, solution = solved
    assert_fails(solution, data_for(solution.definition.get("loss"), seed=1), "loss of group")
    assert fo.verify(solution, problem.data).holds


def test_weights_that_prove_nothing():
    solution = fo.FairRegression(data := data_for("squared")).solve()
    for weights in ([1.0, 1.0, 1.0], [2.0, -1.0, 0.0]):
        doctored = replace(solution, group_weights=dict(enumerate(weights)))
        assert_fails(doctored, data, "group weights")


def test_a_status_that_the_gap_does_not_earn():
    solution = fo.FairRegression(data := data_for("squared")).solve("pooled")
    assert fo.verify(solution, data).holds
    assert_fails(replace(solution, status=fo.Status.OPTIMAL), data, "status")


def test_settings_that_the_model_does_not_meet():
    solution = fo.FairRegression(data := data_for("squared")).solve()
    for change, claim in (
        ({"ridge": 0.1}, "value"),
        ({"intercept": False}, "model"),
        ({"bounds": [[5] * 3, [6] * 3]}, "model"),
        ({"cap": solution.worst / 2}, "cap"),
    ):
        assert_fails(replace(solution, definition=solution.definition | change), data, claim)


def test_other_groups_and_other_columns():
    X, y, labels = sample()
    solution = fo.FairRegression(fo.GroupedData(X, y, labels)).solve()
    assert_fails(solution, fo.GroupedData(X, y, labels + 1), "data: no row is in group '0'")
    assert_fails(solution, fo.GroupedData(X[:, :2], y, labels), "data: there are 2 features")


def test_a_raw_table_is_read_as_the_training_table_was():
    frame = pd.read_csv(RENTS)
    data = fo.read(frame, target="rent", groups=["district"], standardize=True)
    solution = fo.FairRegression(data, ridge=0.1).solve()
    assert fo.verify(solution, frame.iloc[::-1, ::-1]).holds and fo.verify(solution, RENTS).holds
    assert_fails(solution, frame.assign(rent=frame.rent + (frame.index == 5)), "overall loss")
    assert_fails(solution, frame.drop(columns="area"), "data")
    with pytest.raises(fo.InputError, match="must be a GroupedData"):
        fo.verify(solution, np.zeros((48, 4)))


def test_a_value_of_zero_does_not_earn_optimal_above_a_negative_bound():
    X = np.random.default_rng(0).normal(size=(20, 3))
    data = fo.GroupedData(X, groups=np.arange(20) % 2)
    solution = fo.FairLowRank(data, 3, "regret").solve()
    assert solution.value == 0 and solution.status == "optimal"
    assert fo.verify(solution, data).holds
    assert_fails(replace(solution, lower_bound=-1.0), data, "status")
