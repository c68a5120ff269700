"""Which blend is chosen, and whether the choice helps on new rows."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import fairopt as fo
from fairopt.analysis.tune.path import chance_of_being_worst, choose, expected_worst
from tests.analysis.tune.samples import draw, group_means


def test_the_expected_worst_of_two_equal_groups_has_its_closed_form():
    found = expected_worst(np.array([5.0, 5.0]), np.array([3.0, 4.0]))
    assert found == pytest.approx(5 + 5 / np.sqrt(2 * np.pi))


def test_the_expected_worst_agrees_with_simulation():
    losses, errors = np.array([1.0, 1.2, 0.5, 1.1]), np.array([0.1, 0.0, 0.6, 0.02])
    draws = losses + errors * np.random.default_rng(0).normal(size=(400_000, 4))
    assert expected_worst(losses, errors) == pytest.approx(draws.max(axis=1).mean(), abs=1e-3)
    assert expected_worst(losses, 0 * errors) == 1.2


def test_a_smaller_blend_wins_only_while_it_gives_up_little():
    expected = np.array([10.0, 9.3, 9.1, 9.0, 9.2])
    assert choose(expected, standard_error=5.0) == 2
    assert choose(expected, standard_error=0.01) == 3
    assert choose(np.array([10.0, 10.0, 11.0]), standard_error=5.0) == 0


def test_noise_spreads_the_chance_of_being_worst():
    losses = np.array([1.0, 0.9, 0.1])
    assert chance_of_being_worst(losses, np.zeros(3)).tolist() == [1, 0, 0]
    first, second, third = chance_of_being_worst(losses, np.full(3, 0.1))
    assert first > second > 0.25 and third < 1e-6
    assert chance_of_being_worst(losses, np.full(3, 99.0)) == pytest.approx(losses / 2)
    assert not chance_of_being_worst(np.zeros(3), np.zeros(3)).any()


def test_with_many_rows_tuning_nearly_reaches_the_min_max_fit():
    X, y, groups = draw((30_000, 10_000, 5_000), spread=1)
    problem = fo.FairRegression(fo.GroupedData(X, y, groups))
    ordinary, best = problem.replace(blend=0).solve().worst, problem.solve().worst
    assert best < 0.8 * ordinary
    assert fo.tune(problem).worst < best + 0.05 * (ordinary - best)


def worst_on_new_rows(spread, seed):
    """The worst group's loss under least squares, the min-max fit and the tuned one."""
    X, y, groups = draw((6000, 2000, 1000, 1000), 8, spread, seed)
    train, new = slice(0, 300), slice(300, None)
    problem = fo.FairRegression(fo.GroupedData(X[train], y[train], groups[train]))
    models = LinearRegression().fit(X[train], y[train]), problem.solve(), fo.tune(problem)
    return [group_means((y[new] - m.predict(X[new])) ** 2, groups[new]).max() for m in models]


def test_where_groups_are_alike_tuning_avoids_the_harm_of_the_min_max_fit():
    ordinary, min_max, tuned = np.mean([worst_on_new_rows(0, seed) for seed in range(10)], axis=0)
    assert min_max > 1.03 * ordinary
    assert tuned < 1.01 * ordinary


def test_where_groups_differ_tuning_helps_the_worst_on_new_rows():
    ordinary, _, tuned = np.mean([worst_on_new_rows(0.5, seed) for seed in range(10)], axis=0)
    assert tuned < 0.85 * ordinary


def test_a_gain_within_the_solvers_accuracy_is_no_gain():
    assert choose(np.array([1, 1 - 1e-7]), standard_error=0.0) == 0
    assert choose(np.array([1, 1 - 1e-3]), standard_error=0.0) == 1
