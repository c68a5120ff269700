"""A tuned solution is the certified answer to the problem that it names."""

import json
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

import fairopt as fo
from tests.analysis.tune.samples import draw, group_means

X, y, GROUPS = draw()
DATA = fo.GroupedData(X, y, GROUPS)
ROWS = np.arange(len(y))
ONE_FOLD = [(ROWS[:200], ROWS[200:])]


def row_weights(solution, groups=GROUPS):
    return (solution.info["tuning"]["weights"] / np.bincount(groups))[groups]


def test_the_squared_loss_ends_as_weighted_least_squares():
    solution = fo.tune(fo.FairRegression(DATA))
    tuning = solution.info["tuning"]
    peer = LinearRegression().fit(X, y, row_weights(solution))
    losses = group_means((y - peer.predict(X)) ** 2, GROUPS)
    assert tuning["blend"] > 0 and tuning["problem"] == "mixture" and not tuning["timed_out"]
    assert f"a tilt of {tuning['blend']:g}: the fit minimises a weighted sum" in str(
        solution.summary()
    )
    assert sum(tuning["weights"]) == pytest.approx(1)
    assert solution.coef == pytest.approx(peer.coef_)
    assert [*solution.group_losses.values()] == pytest.approx(losses)
    assert solution.value == pytest.approx(losses @ tuning["weights"])
    assert solution.status == "optimal"
    assert json.loads(json.dumps(tuning, allow_nan=False)) == tuning


def test_the_logistic_loss_ends_as_weighted_logistic_regression():
    outcome = (y > 1).astype(int)
    solution = fo.tune(fo.FairRegression(fo.GroupedData(X, outcome, GROUPS), "logistic"), ONE_FOLD)
    peer = LogisticRegression(C=np.inf, tol=1e-10).fit(X, outcome, row_weights(solution))
    assert solution.info["tuning"]["blend"] > 0 and solution.status == "optimal"
    assert solution.coef == pytest.approx(peer.coef_[0], abs=1e-3)


def test_loss_penalties_bounds_and_constraints_are_kept():
    def constraints(coef):
        return [cp.sum(coef) == 0.2]

    rules = {"ridge": 0.05, "lasso": 0.02, "bounds": (-0.3, 0.3), "constraints": constraints}
    solution = fo.tune(fo.FairRegression(DATA, "absolute", **rules), ONE_FOLD)
    coef, intercept = cp.Variable(3), cp.Variable()
    loss = row_weights(solution) @ cp.abs(y - X @ coef - intercept)
    objective = loss + 0.05 * cp.sum_squares(coef) + 0.02 * cp.norm1(coef)
    peer = cp.Problem(cp.Minimize(objective), [*constraints(coef), cp.abs(coef) <= 0.3])
    assert solution.value == pytest.approx(peer.solve("CLARABEL"), rel=1e-5)
    assert solution.coef.sum() == pytest.approx(0.2) and solution.status == "optimal"


@pytest.mark.parametrize("objective", ["mean", "total", "regret", "ratio", "relative"])
def test_every_objective_is_kept_and_ignores_the_units(objective):
    X, y, groups = draw((600, 240, 120), spread=1.5)  # so that every objective has a clear gain
    problem = fo.FairRegression(fo.GroupedData(X, y, groups), objective=objective)
    solution = fo.tune(problem)
    losses = problem.evaluate(solution)
    assert solution.objective == objective and solution.group_losses == pytest.approx(losses)
    assert solution.value == pytest.approx(
        np.dot(solution.info["tuning"]["weights"], [*losses.values()])
    )
    assert solution.worst < problem.replace(blend=0).solve().worst
    rescaled = fo.tune(problem.replace(data=fo.GroupedData(X * [1, 1e9, 1e-6], 1e6 * y, groups)))
    assert rescaled.coef * [1, 1e9, 1e-6] == pytest.approx(1e6 * solution.coef)


@pytest.mark.parametrize(
    "problem",
    [
        fo.FairLowRank(fo.GroupedData(X * np.eye(3)[GROUPS] + X / 9, None, GROUPS), 1),
        fo.FairRegression(DATA, "lp:3"),
    ],
    ids=["low rank", "p-norm"],
)
def test_other_problems_end_as_a_plain_blend(problem):
    solution = fo.tune(problem, ONE_FOLD)
    tuning = solution.info["tuning"]
    assert tuning["problem"] == "blend" and tuning["blend"] > 0
    assert f"minimises {tuning['blend']:g} times the worst" in tuning["description"]
    assert solution.value == pytest.approx(problem.replace(blend=tuning["blend"]).solve().value)


def test_the_problems_own_blend_is_ignored_and_options_reach_the_final_solve():
    solution = fo.tune(fo.FairRegression(DATA, blend=0.3), solver="conic")
    assert solution.solver == "conic"
    assert solution.coef == pytest.approx(fo.tune(fo.FairRegression(DATA)).coef, abs=1e-3)


def test_one_group_gives_the_ordinary_fit():
    solution = fo.tune(fo.FairRegression(fo.GroupedData(X, y, 0 * GROUPS)))
    assert "no tilt: the ordinary fit" in solution.info["tuning"]["description"]
    assert solution.info["tuning"]["blend"] == 0
    assert solution.coef == pytest.approx(LinearRegression().fit(X, y).coef_)


@pytest.mark.parametrize("target", [X @ [1, 2, 3], 0 * y], ids=["exact", "zero"])
def test_a_perfect_fit_stays_perfect(target):
    solution = fo.tune(fo.FairRegression(fo.GroupedData(X, target, GROUPS)))
    assert solution.predict(X) == pytest.approx(target, abs=1e-9)
    assert solution.status == "optimal"
    json.dumps(solution.info["tuning"], allow_nan=False)


def test_out_of_time_it_says_so_and_keeps_the_ordinary_weights():
    with pytest.warns(fo.LimitWarning) as caught:
        solution = fo.tune(fo.FairRegression(DATA, "absolute"), time_limit=1e-9)
    assert any("after 0 of 10 folds" in str(each.message) for each in caught)
    assert solution.info["tuning"]["weights"] == pytest.approx(np.bincount(GROUPS) / len(y))
    assert solution.status == "limit" and solution.info["tuning"]["timed_out"]


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (fo.FairRegression(DATA, cap=99), {}, "cap"),
        (fo.FairColumnSelection(DATA, 1), {}, "not FairColumnSelection"),
        (DATA, {}, "not GroupedData"),
        (fo.FairRegression(DATA), {"cv": 1}, "cv must be"),
        (fo.FairRegression(DATA), {"seed": -1}, "seed must be"),
        (fo.FairRegression(DATA), {"solver": "fast", "cv": 1}, "Unknown solver 'fast'"),
    ],
)
def test_what_cannot_be_tuned_is_refused(problem, options, message):
    with pytest.raises(fo.InputError, match=message):
        fo.tune(problem, **options)


def test_an_interrupt_offers_no_trial_fit_as_the_answer(monkeypatch):
    def interrupt(program, search):
        raise KeyboardInterrupt

    monkeypatch.setitem(fo.FairRegression.registry, "newton", fo.Solver(interrupt))
    with pytest.raises(KeyboardInterrupt) as caught:
        fo.tune(fo.FairRegression(DATA))
    assert not isinstance(caught.value, fo.Interrupted)


def test_by_class_weights_each_pair_of_a_group_and_a_class():
    outcome = (y > 2).astype(int)
    problem = fo.FairRegression(fo.GroupedData(X, outcome, GROUPS), "logistic", by_class=True)
    solution = fo.tune(problem, 2)
    weights = row_weights(solution, 2 * GROUPS + outcome)
    peer = LogisticRegression(C=np.inf, tol=1e-10).fit(X, outcome, weights)
    assert solution.coef == pytest.approx(peer.coef_[0], abs=1e-3)
    assert solution.worst < 0.8 * problem.replace(blend=0).solve().worst


BINARY = fo.GroupedData(X, y > 1, GROUPS)
OVERLAPPING = fo.GroupedData(X, y, [GROUPS, y > 1], sample_weight=1 + ROWS % 3, overlapping=True)
UNLABELLED = fo.GroupedData(X * np.eye(3)[GROUPS] + X / 9, None, GROUPS)


@pytest.mark.parametrize(
    ("data", "problem"),
    [
        (OVERLAPPING, fo.FairRegression(OVERLAPPING, objective="ratio", ridge=0.01)),
        (DATA, fo.FairRegression(DATA, "huber:1", lasso=0.02)),
        (BINARY, fo.FairRegression(BINARY, "logistic", by_class=True)),
        (UNLABELLED, fo.FairLowRank(UNLABELLED, 1)),
    ],
    ids=["overlapping", "huber", "by class", "low rank"],
)
def test_a_tuned_solution_is_saved_loaded_and_verified(data, problem, tmp_path):
    solution = fo.tune(problem, ONE_FOLD)
    fo.save(solution, tmp_path / "model.json")
    loaded = fo.load(tmp_path / "model.json")
    assert loaded.info["tuning"] == solution.info["tuning"]
    assert fo.verify(loaded, data).holds
    assert not fo.verify(replace(loaded, value=0.99 * loaded.value), data).holds
