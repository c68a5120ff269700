"""True certificates hold, and where the bound cannot be checked the verdict says so."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import fairopt as fo
from fairopt.optim.problem import Problem
from tests.reference import OBJECTIVES, sample

LOSSES = ["squared", "absolute", "quantile:0.8", "huber:1", "logistic", "lp:3", "max"]
LOG_LINK = ["poisson", "gamma", "tweedie:1.5"]


def data_for(loss, seed=0, **options):
    X, y, labels = sample(seed, n=150)
    target = np.random.default_rng(seed).logistic(size=150) * 3 < y if loss == "logistic" else y
    if loss in LOG_LINK:
        target = np.exp(y / 4) if loss == "gamma" else np.floor(np.exp(y / 4))
    return fo.GroupedData(X, 1.0 * target, labels, **options)


def assert_holds(solution, data):
    result = fo.verify(solution, data)
    assert result.holds is True and result.bound_checked, str(result)
    assert result.checks[-1].found == pytest.approx(solution.lower_bound, rel=1e-5)


def assert_value_only(result, reason):
    assert result.holds is None and not result
    assert result.value_checked and not result.bound_checked
    assert "value checked, bound not" in str(result) and "holds" not in str(result)
    assert reason in str(result)


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("loss", LOSSES + LOG_LINK)
def test_every_loss_and_objective(loss, objective):
    data = data_for(loss)
    assert_holds(fo.FairRegression(data, loss=loss, objective=objective).solve(), data)


@pytest.mark.parametrize("seed", range(20))
def test_random_settings_after_saving(seed, tmp_path):
    rng = np.random.default_rng(seed)
    loss = LOSSES[seed % 5]
    choices = {"ridge": 0.1, "lasso": 0.05, "blend": 0.4, "intercept": False, "bounds": (-0.5, 1)}
    settings = {name: value for name, value in choices.items() if rng.random() < 0.5}
    data = data_for(loss, seed, sample_weight=rng.integers(0, 4, 150))
    problem = fo.FairRegression(data, loss=loss, objective=rng.choice(OBJECTIVES), **settings)
    fo.save(problem.solve(), tmp_path / "model.json")
    assert_holds(fo.load(tmp_path / "model.json"), data)


@pytest.mark.parametrize("restriction", [{}, {"lasso": 0.05}, {"bounds": (0, None)}], ids=str)
@pytest.mark.parametrize("loss", ["squared", "absolute", "logistic", "tweedie:1.5"])
def test_a_ridge_for_each_feature(loss, restriction):
    problem = fo.FairRegression(data_for(loss), loss, ridge=[0, 3, 0.01], **restriction)
    assert_holds(problem.solve(), problem.data)


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_level_that_is_all_zeros(loss):
    X, y, labels = sample(n=150)
    is_rare = np.arange(150) < 9
    data = fo.GroupedData(np.c_[X, is_rare], 1.0 * (X[:, 0] * y > 1) * ~is_rare, labels)
    with pytest.warns(fo.FairoptWarning, match="ridge"):
        solution = fo.FairRegression(data, loss, "regret").solve()
    assert_holds(solution, data)


def test_classes_are_matched_by_name():
    X, y, labels = sample()
    frame = pd.DataFrame({"x": X[:, 0], "g": labels, "paid": np.where(y > 0, "yes", "no")})
    data, turned = (fo.read(frame, target="paid", groups=["g"], positive=c) for c in ("yes", "no"))
    for by_class in (False, True):
        assert_holds(fo.FairRegression(data, "logistic", by_class=by_class).solve(), turned)


@pytest.mark.parametrize("loss", ["squared", "absolute", "logistic"])
def test_a_cap_that_binds(loss):
    problem = fo.FairRegression(data := data_for(loss), loss=loss)
    cap = (problem.solve().worst + problem.solve("pooled", weighted=False).worst) / 2
    assert_holds(problem.replace(cap=cap).solve(), data)


def test_a_tuned_fit_is_checked_as_the_mixture_that_was_solved():
    solution = fo.tune(fo.FairRegression(data := data_for("squared"), ridge=0.01))
    assert solution.info["tuning"]["blend"] > 0 and solution.value < solution.worst
    assert_holds(solution, data)
    assert "a weighted mean of the groups' losses" in fo.verify(solution, data).problem


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize(("center", "blend"), [("pooled", 1), ("group", 0.5), (False, 1)])
def test_low_rank(objective, center, blend):
    X, _, labels = sample(d=5)
    data = fo.GroupedData(X, groups=labels)
    problem = fo.FairLowRank(data, 2, objective=objective, center=center, blend=blend)
    assert_holds(problem.solve(), data)


def test_overlapping_groups_two_targets_and_streamed_rows():
    X, y, labels = sample()
    rows = {"X": X, "y": np.c_[y, X[:, 0] ** 2], "groups": {"a": labels, "b": y > 0}}
    solution = fo.FairRegression(fo.GroupedData(**rows, overlapping=True)).solve()
    assert_holds(solution, fo.GroupedData.from_batches([rows], overlapping=True))


def test_columns_far_from_zero_and_of_very_different_sizes():
    X, y, labels = sample()
    data = fo.GroupedData((X + 1e6) * [1e-6, 1, 1e6], y, labels)
    assert_holds(fo.FairRegression(data, loss="absolute").solve(), data)


def test_a_long_table_whose_far_rows_are_merged():
    data = fo.GroupedData(*sample(n=20_000))
    assert_holds(fo.FairRegression(data, loss="quantile:0.9").solve(), data)


def test_no_solver_of_fairopts_runs(monkeypatch):
    data = data_for("absolute")
    solution = fo.FairRegression(data, loss="absolute", objective="regret").solve()
    monkeypatch.delattr(Problem, "solve")
    monkeypatch.delattr(fo.FairRegression, "__init__")
    assert_holds(solution, data)


def test_branch_and_bound_is_not_checked():
    data = data_for("squared")
    assert_value_only(fo.verify(fo.FairColumnSelection(data, 2).solve(), data), "branch and bound")


def test_scips_search_is_not_checked():
    data = data_for("squared")
    solution = fo.FairLowRank(data, 1).solve("polynomial")
    assert_value_only(fo.verify(solution, data), "SCIP")


def test_a_users_constraints_are_not_checked():
    problem = fo.FairRegression(data_for("squared"), constraints=lambda b: [cp.sum(b) == 1])
    assert_value_only(fo.verify(problem.solve(), problem.data), "user's code")


def test_a_users_norm_is_measured_if_it_is_at_hand(tmp_path):
    data, norm = data_for("absolute"), fo.Norm(lambda r: np.abs(r).sum(), np.sign)
    solution = fo.FairRegression(data, loss=norm).solve()
    assert_value_only(fo.verify(solution, data), "user's own")
    fo.save(solution, tmp_path / "model.json")
    loaded = fo.load(tmp_path / "model.json")
    assert fo.verify(loaded, data).verdict.startswith("Not verified")
    assert_value_only(fo.verify(loaded, data, loss=norm), "user's own")
