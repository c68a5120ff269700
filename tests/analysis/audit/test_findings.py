"""An audit's figures, against NumPy and cvxpy, and its conclusions from both sides."""

import json
from dataclasses import replace

import numpy as np
import pytest
from sklearn.model_selection import KFold

import fairopt as fo
from fairopt.data.plain import plain
from fairopt.validation.bootstrap import Change
from tests.analysis.cases import least_squares, neglected, notes_with
from tests.reference import OBJECTIVES, masks_of, regression_optimum, sample

X, y, labels = neglected(n=500)


@pytest.fixture(scope="module")
def of_least_squares():
    return fo.audit(fo.GroupedData(X, y, labels), least_squares(X, y)(X))


def test_losses_and_bias_follow_weights_and_overlapping_groups():
    X, y, labels = sample(1)
    weights, predictions = np.arange(90) % 3, np.tanh(X[:, 0]) + 1
    groups = {"g": labels, "h": y > 0}
    data = fo.GroupedData(X, y, groups, sample_weight=weights, overlapping=True)
    result = fo.audit(data, np.where(weights > 0, predictions, np.nan), cv=0)
    assert len(result.group_losses) == 5
    for (column, value), loss in result.group_losses.items():
        errors, shares = predictions - y, weights * (groups[column] == value)
        assert loss == pytest.approx(np.average(errors**2, weights=shares))
        assert result.bias[column, value] == pytest.approx(np.average(errors, weights=shares))
        low, high = result.intervals[column, value]
        assert low < loss < high


@pytest.mark.parametrize(
    ("loss", "objective"),
    [("squared", objective) for objective in OBJECTIVES]
    + [("absolute", "regret"), ("max", "mean"), (fo.Lp(3), "total"), (fo.Huber(1), "ratio")]
    + [(fo.Quantile(0.8), "relative")],
    ids=str,
)
def test_any_loss_and_objective(loss, objective):
    X, y, labels = sample(1)
    data = fo.GroupedData(X, y, labels)
    result = fo.audit(data, X @ [1, 0, -1] + 0.5, loss, objective, cv=2)
    measured = fo.FairRegression(data, loss, objective).evaluate([1, 0, -1], 0.5)
    assert result.group_losses == pytest.approx(measured)
    optimum = regression_optimum(X, y, masks_of(labels), loss=loss, objective=objective)
    assert result.best_linear.value == pytest.approx(optimum, rel=1e-5)
    assert fo.audit(data, result.best_linear, loss, objective, cv=0).verdict == "as good"


def test_a_users_norm():
    data = fo.GroupedData(*sample(1))
    own = fo.audit(data, np.zeros(90), fo.Norm(lambda r: np.abs(r).sum(), np.sign), cv=0)
    assert own.group_losses == pytest.approx(
        fo.audit(data, np.zeros(90), "absolute", cv=0).group_losses
    )


def test_least_squares_leaves_the_small_group_worse_off(of_least_squares):
    result = of_least_squares
    worst = np.mean((y - least_squares(X, y)(X))[labels == "few"] ** 2)
    best = result.best_linear.worst
    assert result.worst_group == "few" and result.worst == pytest.approx(worst)
    assert result.notes[-2].startswith("The model leaves group few worse off than it need be")
    assert f"loss is {worst:.5g}, " in result.notes[-2]
    assert f"at or below {best:.5g}, which is {1 - best / worst:.1%} less" in result.notes[-2]
    assert "fitted on these rows" in result.notes[-1] and "linear model is the better" in str(
        result
    )
    assert f"is {max(result.cross_validated.values()):.5g} against" in result.notes[-1]


def test_the_true_model_beats_every_linear_one():
    truth = X[:, 0] * np.where(labels == "few", 5, 2) + 3 * X[:, 1] + 0.5 * (labels == "many")
    result = fo.audit(fo.GroupedData(X, y, labels), truth)
    assert result.notes[-2].startswith("No linear model would do better")
    assert "worst group, many," in result.notes[-2] and "worse off" not in str(result)
    assert "audited model is the better one" in result.notes[-1]


def test_an_exact_model_is_as_good_as_an_exact_linear_one():
    exact = X @ [0.1, 0.7] + 0.3
    result = fo.audit(fo.GroupedData(X, exact, labels), exact * (1 + 2e-16), cv=0)
    assert result.verdict == "as good" and result.worst == 0


@pytest.mark.parametrize(
    ("bound", "best", "verdict", "words"),
    [
        (100, 100, "as good", "No linear model would do better on"),
        (99.96, 99.96, "as good", "No linear model would do better, by more than 0.05%,"),
        (120, 130, "as good", "loss of 100, and none can keep every group below 120."),
        (99.94, 99.94, "worse", "worse off"),
        (90, 99.96, "undecided", "lies from 90 to 99.96"),
        (90, 120, "undecided", "undecided"),
    ],
)
def test_the_verdict_rests_on_the_bound(of_least_squares, bound, best, verdict, words):
    linear = replace(of_least_squares.best_linear, lower_bound=bound, group_losses={"few": best})
    result = replace(of_least_squares, group_losses={"few": 1, "many": 100}, best_linear=linear)
    assert result.verdict == verdict and words in result.notes[-2] and "many" in result.notes[-2]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (Change(10, 9, 0.001, 0.2), "the linear model is the better"),
        (Change(10, 9, -0.001, 0.2), "cannot tell"),
        (Change(0, 5, 0, 0), "model's 0. So the audited model is the better"),
        (Change(10, 11, -0.2, 0.001), "cannot tell"),
        (Change(10, 11, -0.2, -0.001), "the audited model is the better"),
        (Change(10, 9), "no interval"),
    ],
)
def test_new_rows_decide_only_beyond_the_interval(of_least_squares, change, words):
    *_, verdict, check = replace(of_least_squares, on_new_rows=change).notes
    assert words in check
    assert ("do not confirm" in verdict) == (words != "the linear model is the better")


def test_the_cross_validated_loss_is_that_of_refits():
    errors = np.zeros(len(y))
    for train, test in KFold(3).split(X):
        fit = fo.FairRegression(fo.GroupedData(X[train], y[train], labels[train])).solve()
        errors[test] = (y[test] - fit.predict(X[test])) ** 2
    result = fo.audit(fo.GroupedData(X, y, labels), np.zeros(len(y)), cv=KFold(3))
    expected = {label: errors[labels == label].mean() for label in ("few", "many")}
    assert result.cross_validated == pytest.approx(expected, rel=1e-5)


def test_a_tiny_group_has_no_interval_and_no_check():
    named = np.where(np.arange(len(y)) < 2, "rare", labels)
    result = fo.audit(fo.GroupedData(X, y, named), np.zeros(len(y)))
    assert notes_with(result, "Unchecked: rare.") and "nan" not in str(result)
    document = json.loads(json.dumps(plain(result.to_dict()), allow_nan=False))
    assert document["intervals"]["rare"] == [None, None]
    assert document["cross_validated"]["group_losses"]["rare"] is None
    assert document["group_losses"] == result.group_losses == result.to_frame().loss.to_dict()
    assert document["best_linear"]["value"] == result.best_linear.value


def test_without_a_check_the_audit_says_so():
    result = fo.audit(fo.GroupedData(X, y, labels), np.zeros(len(y)), cv=0)
    assert result.cross_validated is None and "New rows were not checked" in result.notes[-1]


def test_the_printed_figures_are_under_their_headings(of_least_squares):
    grid, row = of_least_squares.grid(), of_least_squares.to_frame().loc["few"]
    shown = dict(zip(grid.headers, grid.rows[0], strict=True))
    assert shown["model"] == f"{row.loss:.5g} [{row.low:.5g}, {row.high:.5g}]"
    assert shown["bias"] == f"{row.bias:.5g}"
    assert shown["best linear"] == of_least_squares.best_linear.group_losses["few"]
    assert shown["cross-validated"] == of_least_squares.cross_validated["few"]
