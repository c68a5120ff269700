"""The branch and bound and its screens, against enumeration."""

import itertools
import math

import numpy as np
import pytest
from sklearn.datasets import load_digits

import fairopt as fo
from fairopt.columns import screening, solvers
from fairopt.columns.solvers import exact
from tests.reference import assert_brackets, assert_certified, centred_blocks, masks_of


def correlated(seed, d, copies=None, n=160):
    """Three factors under noise. With `copies`, some columns are that near to others' sums."""
    rng = np.random.default_rng(seed)
    labels = np.arange(n) % 4
    loadings = rng.normal(size=(3, d)) + 0.3 * rng.normal(size=(4, 3, d))
    X = np.einsum("nq,nqd->nd", rng.normal(size=(n, 3)), loadings[labels])
    X += 0.3 * rng.normal(size=(n, d))
    if copies is not None:
        X[:, -1] = X[:, 0] + copies * X[:, 1]
        X[:, -2] = 3 * X[:, 2] + copies * rng.normal(size=n)
        X[:, -3] = X[:, 3] - X[:, 4] + copies * rng.normal(size=n)
        X[labels == 1, 5] = X[:, 5].mean()
    return X, labels


def all_errors(blocks, k):
    """Every subset, and each group's mean squared error on it, as (groups, subsets)."""
    subsets = np.array([*itertools.combinations(range(blocks[0].shape[1]), k)])
    errors = []
    for A in blocks:
        R = np.linalg.qr(A, mode="r")
        left, values, _ = np.linalg.svd(R.T[subsets].mT, full_matrices=False)
        left = left * (values > 1e-13 * values[:, :1])[:, None]
        errors.append(((R - left @ (left.mT @ R)) ** 2).sum(axis=(1, 2)) / len(A))
    return subsets, np.array(errors)


def optimum_of(X, labels, k):
    return all_errors(centred_blocks(X, masks_of(labels)), k)[1].max(axis=0).min()


@pytest.fixture
def poor_start(monkeypatch):
    """Greedy is usually right, which would hide a bound that rules out too much."""
    monkeypatch.setattr(exact, "greedy", lambda program, k, search: program.offer(search, range(k)))


@pytest.mark.parametrize("copies", [None, 0, 1e-8, 1e-5])
@pytest.mark.parametrize("n_more", [1, 2, 3])
def test_a_screen_passes_exactly_the_choices_under_the_ceilings(n_more, copies):
    X, labels = correlated(0, 14, copies)
    subsets, errors = all_errors(centred_blocks(X, masks_of(labels)), n_more)
    ceilings = 1.001 * np.quantile(errors, 0.8, axis=1)
    program = fo.FairColumnSelection(fo.GroupedData(X, groups=labels), n_more).program
    batches = screening.Screen(program).survivors(
        program.blocks, program.free, n_more, ceilings / program.unit, np.arange(4)
    )
    found = {
        tuple(choice): program.unit * bounds
        for choices, batch in batches
        for choice, bounds in zip(choices.T, batch.T, strict=True)
    }
    wanted = (errors <= ceilings[:, None]).all(axis=0)
    assert wanted.any()
    for subset, true in zip(subsets[wanted], errors.T[wanted], strict=True):
        assert found[tuple(subset)] == pytest.approx(true, rel=1e-6)
    if copies is None:
        assert len(found) <= wanted.sum() + screening.FEW_CHOICES


@pytest.mark.parametrize("copies", [None, 0, 1e-8, 1e-5])
@pytest.mark.parametrize(("k", "min_saving"), [(2, 4), (3, 4), (5, 4), (5, 0), (9, 0)])
def test_branching_alone_finds_the_optimum(k, min_saving, copies, poor_start, monkeypatch):
    monkeypatch.setattr(exact, "MIN_SAVING", min_saving)  # at zero, every node gets a bound
    X, labels = correlated(k, 12, copies)
    optimum = optimum_of(X, labels, k)
    problem = fo.FairColumnSelection(fo.GroupedData(X, groups=labels), k)
    assert_certified(problem.solve("exact"), optimum)
    for options in ({"budget": 1}, {"budget": 9}, {"max_work": 1e6}, {"tol": 0.05}):
        assert_brackets(problem.solve("exact", **options), optimum)


@pytest.mark.parametrize("max_choices", [1, 40])
def test_a_node_too_large_to_screen_is_split(max_choices, poor_start, monkeypatch):
    monkeypatch.setattr(screening, "MAX_CHOICES", max_choices)
    X, labels = correlated(1, 12)
    solution = fo.FairColumnSelection(fo.GroupedData(X, groups=labels), 3).solve("exact")
    assert_certified(solution, optimum_of(X, labels, 3))
    assert solution.info["nodes"] > 1


@pytest.mark.parametrize(("k", "d"), [(5, 50), (4, 100), (2, 400)])
def test_auto_proves_correlated_columns_from_few_nodes(k, d):
    X, labels = correlated(2, d, copies=0, n=2000)
    solution = fo.FairColumnSelection(fo.GroupedData(X, groups=labels), k).solve()
    assert solution.status == "optimal"
    assert solution.info["nodes"] < math.comb(d, k) / 500


def test_an_optimum_of_zero_ends_the_search_at_once():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 3)) @ rng.normal(size=(3, 60))
    solution = fo.FairColumnSelection(fo.GroupedData(X, groups=np.arange(400) % 4), 6).solve()
    assert (solution.value, solution.status, solution.info["nodes"]) == (0, "optimal", 1)


def test_auto_stops_when_its_work_is_spent(monkeypatch):
    monkeypatch.setattr(solvers, "MAX_ENUMERATION_WORK", 0)
    monkeypatch.setattr(solvers, "MAX_PRUNING_WORK", 1e8)
    X, labels = correlated(3, 30)
    solution = fo.FairColumnSelection(fo.GroupedData(X, groups=labels), 10).solve()
    assert (solution.solver, solution.status) == ("exact", "approximate")
    assert 5 <= solution.info["nodes"] < 800
    assert solution.info["restarts"] > 10


def test_a_search_that_cannot_finish_leaves_its_work_to_restarts():
    X, digits = load_digits(return_X_y=True)
    problem = fo.FairColumnSelection(fo.GroupedData(X, groups=digits), 10)
    solution = problem.solve(max_work=4e8)
    assert solution.info["restarts"] >= 30
    assert solution.value <= problem.solve("greedy", restarts=30).value
    assert solution.value < 0.995 * problem.solve("greedy").value


@pytest.mark.parametrize(("share", "status"), [(0.0, "optimal"), (1.0, "approximate")])
def test_a_search_goes_on_only_if_its_trial_settled_enough(share, status, monkeypatch):
    monkeypatch.setattr(exact, "HOPEFUL_SHARE", share)
    monkeypatch.setattr(exact, "HOPEFUL_GAP", 0)
    monkeypatch.setattr(exact, "TRIAL_SHARE", 1e-3)
    monkeypatch.setattr(exact, "MAX_RESTARTS", 3)
    X, digits = load_digits(return_X_y=True)
    problem = fo.FairColumnSelection(fo.GroupedData(X, groups=digits % 4), 50)
    assert problem.solve(max_work=4e9).status == status


def test_a_time_limit_inside_a_screen_leaves_its_node_open(poor_start, monkeypatch):
    X, labels = correlated(4, 12)
    monkeypatch.setattr(exact.ExactSearch, "_within_limits", lambda tree: False)
    solution = fo.FairColumnSelection(fo.GroupedData(X, groups=labels), 3).solve("exact", budget=2)
    assert solution.lower_bound <= optimum_of(X, labels, 3) < solution.value


def nearly_low_rank(rank, noise, d):
    rng = np.random.default_rng(rank)
    X = rng.normal(size=(160, rank)) @ rng.normal(size=(rank, d))
    return X + noise * rng.normal(size=X.shape), np.arange(160) % 4


@pytest.mark.parametrize("noise", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize(("rank", "k"), [(1, 2), (1, 3), (2, 3), (3, 4), (3, 5)])
def test_a_few_factors_that_dwarf_the_error_hide_no_choice(rank, k, noise, poor_start):
    X, labels = nearly_low_rank(rank, noise, 12)
    solution = fo.FairColumnSelection(fo.GroupedData(X, groups=labels), k).solve("exact")
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(optimum_of(X, labels, k), rel=1e-7, abs=0)


@pytest.mark.parametrize(("rank", "noise"), [(2, 1e-3), (3, 1e-6)])
def test_such_factors_cost_little_more_work_than_any_columns(rank, noise):
    X, labels = nearly_low_rank(rank, noise, 36)
    problem = fo.FairColumnSelection(fo.GroupedData(X, groups=labels), 4)
    usual_work = exact.enumeration_work(problem.program.shape, 36, 4)
    assert problem.solve("exact", max_work=4 * usual_work).status == "optimal"
