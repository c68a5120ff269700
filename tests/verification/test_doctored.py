"""A false claim fails, and is named."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fairopt as fo
from tests.reference import sample
from tests.verification.test_honest import LOG_LINK, LOSSES, data_for

RENTS = Path(__file__).parents[2] / "problems" / "rents.csv"
# Under the max loss, the ordinary fit is the fair one, so it cannot stand for a worse model.
PROBLEMS = {loss: {"loss": loss} for loss in LOSSES + LOG_LINK if loss != "max"} | {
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


def halved(solution):
    numbers = {name: getattr(solution, name) / 2 for name in ("value", "lower_bound")}
    losses = {label: loss / 2 for label, loss in solution.group_losses.items()}
    return replace(solution, group_losses=losses, **numbers)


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


@pytest.mark.parametrize(("excess", "holds"), [(1e-3, False), (1e-5, False), (1e-8, True)])
def test_a_bound_that_is_a_little_too_high(excess, holds, solved):
    problem, best = solved
    worse = problem.solve("pooled", weighted=False)
    bound = best.lower_bound * (1 + excess)
    claims = {"lower_bound": bound, "gap": 1 - bound / worse.value}
    doctored = replace(worse, solver=best.solver, group_weights=best.group_weights, **claims)
    result = fo.verify(doctored, problem.data)
    assert result.holds is holds and result.checks[-1].name == "lower bound"


@pytest.mark.parametrize(("size", "holds"), [(1e4, True), (1e13, None)])
def test_huge_coefficients_that_cancel_excuse_nothing(size, holds):
    X, y, labels = sample()
    data = fo.GroupedData(np.c_[X, X[:, 0]], y, labels)
    honest = fo.FairRegression(data).solve()
    huge = replace(honest, coef=honest.coef + size * np.array([1, 0, 0, -1]))
    assert fo.verify(huge, data).holds is holds
    result = fo.verify(halved(huge), data)
    assert result.holds is not True and not result.value_checked


def test_an_objective_that_divides_by_zero():
    honest = fo.FairRegression(data := data_for("logistic"), "logistic", by_class=True).solve()
    relative = {"objective": "relative"}
    assert_fails(replace(honest, definition=honest.definition | relative, **relative), data, "data")


def test_a_setting_from_a_later_version_leaves_the_verdict_open():
    solution = fo.FairRegression(data := data_for("squared")).solve()
    result = fo.verify(replace(solution, definition=solution.definition | {"offset": 1}), data)
    assert result.holds is None and "does not know 'offset'" in str(result)


def test_a_wider_rank_can_beat_the_own_bests():
    X = np.random.default_rng(0).normal(size=(300, 8)) * np.arange(1, 9)
    data = fo.GroupedData(X, groups=np.arange(300) % 3)
    honest = fo.FairLowRank(data, 2, "regret").solve("bicriteria")
    assert honest.value < 0 and honest.gap > 0.01 and fo.verify(honest, data).holds
    claims = {"lower_bound": honest.value, "gap": 0.0, "status": fo.Status.OPTIMAL}
    assert_fails(replace(honest, **claims), data, "lower bound")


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
