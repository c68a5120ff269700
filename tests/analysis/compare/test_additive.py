"""A model from `fit` beside the ordinary linear one."""

import pickle

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold

import fairopt as fo


def sample(seed=0, bend=1.0, slope=0.0, n_rows=900):
    """The target bends in one column, and a small group has its own slope in the other."""
    rng = np.random.default_rng(seed)
    X, small = rng.uniform(-2, 2, size=(n_rows, 2)), np.arange(n_rows) % 5 == 0
    return X, bend * X[:, 0] ** 2 + slope * small * X[:, 1] + rng.normal(size=n_rows), small


def by_group(errors, small):
    return [np.mean(errors[~small] ** 2), np.mean(errors[small] ** 2)]


X, y, small = sample(slope=2)
DATA = fo.GroupedData(X, y, small, feature_names=["a", "b"])


@pytest.fixture(scope="module")
def model():
    return fo.fit(DATA, interactions=0, cv=2, seed=3)


def test_the_check_equals_fitting_each_training_set_by_hand(model):
    ours, linear = np.zeros((2, len(y)))
    for train, test in KFold(2).split(X):
        training = fo.GroupedData(X[train], y[train], small[train])
        ours[test] = fo.fit(training, interactions=0, cv=2, seed=3).predict(X[test])
        linear[test] = LinearRegression().fit(X[train], y[train]).predict(X[test])
    held_out = fo.compare(model, cv=KFold(2)).held_out
    assert held_out.losses[0] == pytest.approx(by_group(y - linear, small))
    assert held_out.losses[2] == pytest.approx(by_group(y - ours, small), rel=1e-6)


@pytest.mark.parametrize(("bend", "slope", "source"), [(1, 0, "curves"), (0, 2, "weights")])
def test_the_gain_is_put_down_to_its_source(bend, slope, source):
    train, test = (fo.GroupedData(*sample(seed, bend, slope)) for seed in (0, 1))
    comparison = fo.compare(fo.fit(train, cv=2), test=test)
    gain, stages = comparison.held_out.gain, comparison.held_out.gain_by_stage
    assert gain > 0.3 and sum(stages.values()) == pytest.approx(gain)
    assert stages[source] == pytest.approx(gain, abs=0.05)
    assert f"{100 * stages['curves']:z.1f} points come from the curves" in comparison.notes[1]


def test_the_report_checks_new_rows_unasked_and_keeps_the_solvers_figures_for_last(model, tmp_path):
    fo.write_report(model, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    order = ["On new rows the gain holds", "The effects of", "<h2", "dual weight", "approximation"]
    places = [page.rindex(words) if words == "<h2" else page.index(words) for words in order]
    assert places == sorted(places) and "pooled" not in page[: places[2]]
    assert "Both fits are penalised" not in page
    assert fo.compare(model, cv=0).held_out is None


def test_a_model_without_rows_needs_those_that_it_was_fitted_to(model):
    loaded = pickle.loads(pickle.dumps(model))
    assert fo.compare(DATA, loaded, cv=0).gain == fo.compare(model, cv=0).gain
    with pytest.raises(fo.InputError, match="has no rows"):
        fo.compare(loaded)
    with pytest.raises(fo.InputError, match="for other data"):
        fo.compare(fo.GroupedData(*sample(1)), loaded)
    with pytest.raises(fo.InputError, match="the model's features"):
        fo.compare(fo.GroupedData(X, y, small, feature_names=["b", "a"]), loaded)
    with pytest.raises(fo.InputError, match="not linear in the features"):
        fo.FairRegression(DATA).evaluate(loaded)


def test_shuffling_rows_that_the_user_kept_in_order_is_a_note():
    tuned = fo.tune(problem := fo.FairRegression(DATA), KFold(2))
    assert "shuffles the rows" in " ".join(fo.compare(problem, tuned, cv=2).notes)
    assert "shuffles the rows" not in " ".join(fo.compare(problem, tuned, cv=KFold(3)).notes)


@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_an_underserved_group_is_named_though_the_worst_is_only_noisy(shift):
    rng = np.random.default_rng(0)
    x, groups = rng.normal(size=(3000, 1)), np.repeat(["many", "noisy", "off"], [2000, 700, 300])
    target = (
        x[:, 0] + shift * (groups == "off") + (1 + 2 * (groups == "noisy")) * rng.normal(size=3000)
    )
    comparison = fo.compare(fo.FairRegression(fo.GroupedData(x, target, groups)))
    notes = " ".join(comparison.notes)
    assert comparison.underserved == (["off"] if shift else [])
    assert ('objective="regret"' in notes) == bool(shift) != ("next to nothing" in notes)
