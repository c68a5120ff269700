"""The interior-point method with penalties, on merged rows, and on many small groups at once."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import fairopt as fo
from fairopt.errors import LimitWarning, quietly
from fairopt.regression.program.oracles import rows
from fairopt.regression.references import OwnBests
from fairopt.regression.solvers import interior_point
from tests.reference import (
    OBJECTIVES,
    assert_brackets,
    assert_certified,
    masks_of,
    regression_optimum,
    sample,
)

LOSSES = ["absolute", fo.Quantile(0.9)]
PENALTIES = [{}, {"ridge": 0.05}, {"lasso": 0.1}, {"ridge": 30, "lasso": 0.01}]


@pytest.mark.parametrize("seed", range(12))
def test_penalised_certificates_enclose_the_optimum(seed):
    X, y, labels = sample(seed, n=60, d=4, groups=1 + seed % 4)
    X = np.column_stack([X, X[:, 0], np.ones(len(y))])
    arguments = {"loss": LOSSES[seed % 2], "objective": OBJECTIVES[seed % 5]}
    arguments |= PENALTIES[1 + seed % 3] | {"intercept": seed % 4 < 3}
    solution = fo.FairRegression(fo.GroupedData(X, y, labels), **arguments).solve("interior-point")
    assert_certified(solution, regression_optimum(X, y, masks_of(labels), **arguments))


@pytest.mark.parametrize("penalty", PENALTIES[1:3])
def test_a_penalty_under_a_cap(penalty):
    X, y, labels = sample(1)
    data = fo.GroupedData(X, y, labels)
    cap = 1.02 * fo.FairRegression(data, "absolute").solve().value
    solution = fo.FairRegression(data, "absolute", cap=cap, **penalty).solve("interior-point")
    optimum = regression_optimum(X, y, masks_of(labels), "absolute", cap=cap, **penalty)
    assert_certified(solution, optimum)


@pytest.fixture
def heights(monkeypatch):
    """Merge even a small table, in several pieces. The list gets the rows of each round."""
    monkeypatch.setattr(interior_point, "LEAST_MERGED", 0)
    monkeypatch.setattr(rows, "PIECE_SIZE", 0)
    heights, solve_on = [], interior_point._solve_on

    def spy(given, *arguments, **options):
        heights.append(len(given.design))
        return solve_on(given, *arguments, **options)

    monkeypatch.setattr(interior_point, "_solve_on", spy)
    return heights


@pytest.mark.parametrize("seed", range(8))
def test_merged_rows_prove_the_optimum_of_all(seed, heights):
    X, y, labels = sample(seed, n=600, d=4)
    weights = np.random.default_rng(seed).integers(3, size=len(y))
    y = y.round() if seed % 3 == 0 else y
    arguments = {"loss": LOSSES[seed // 4], **PENALTIES[seed % 4]}
    features = sparse.csr_array(X) if seed % 3 == 1 else X
    data = fo.GroupedData(features, y, labels, sample_weight=weights)
    solution = fo.FairRegression(data, **arguments).solve("interior-point")
    copies = np.repeat(np.arange(len(y)), weights)
    optimum = regression_optimum(X[copies], y[copies], masks_of(labels[copies]), **arguments)
    assert_certified(solution, optimum)
    assert max(heights) < 200


def test_rows_merged_at_a_poor_point_cost_rounds_but_not_the_proof(heights, monkeypatch):
    monkeypatch.setattr(interior_point, "FIRST_STEPS", 0)
    X, y, labels = sample(0, n=600, d=4)
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), LOSSES[1])
    optimum = regression_optimum(X, y, masks_of(labels), LOSSES[1])
    assert_certified(problem.solve("interior-point"), optimum)
    assert len(heights) > 1
    for limit in ({"max_iter": 3}, {"max_iter": 20}, {"time_limit": 1e-9}):
        with pytest.warns(LimitWarning):
            assert_brackets(problem.solve("interior-point", **limit), optimum)


def least_pinball(Z, y, weights, q):
    """By the dual LP."""
    limits = np.column_stack([(q - 1) * weights, q * weights])
    return -linprog(-y, A_eq=Z.T, b_eq=np.zeros(Z.shape[1]), bounds=limits).fun


@pytest.fixture
def solved_alone(monkeypatch):
    """The groups whose own best was not found together with others."""
    groups, solve = [], OwnBests._solve

    def spy(self, group, deadline):
        groups.append(group)
        return solve(self, group, deadline)

    monkeypatch.setattr(OwnBests, "_solve", spy)
    return groups


@pytest.mark.parametrize("seed", range(6))
def test_own_bests_solved_together_are_each_group_s_lp(seed, solved_alone):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(np.arange(12), rng.integers(20, 90, 12)))
    n, q, intercept = len(labels), (0.5, 0.95, 0.2)[seed % 3], seed % 2 == 0
    X = np.column_stack([rng.normal(size=(n, 2)), np.eye(3)[rng.integers(3, size=n)], labels])
    y = X[:, 0] * labels + 3 * rng.standard_t(2, n)
    y = y.round() if seed > 2 else y
    weights = rng.choice([0, 0.5, 1, 4], n)
    features = sparse.csr_array(X) if seed == 1 else X * np.array([1e-6, 1e6, 1, 1, 1, 1])
    data = fo.GroupedData(features, y, labels, sample_weight=weights)
    with quietly():
        found = fo.FairRegression(data, fo.Quantile(q), "regret", intercept).own_best
    expected = [least_pinball(X[m], y[m], weights[m], q) for m in masks_of(labels)]
    np.testing.assert_allclose(found, expected, rtol=2e-9)
    assert not solved_alone


def test_exact_fits_and_nearly_repeated_columns_are_solved_alone(solved_alone):
    rng = np.random.default_rng(0)
    labels, X, y = np.arange(300) % 10, rng.normal(size=(300, 2)), rng.normal(size=300)
    y[labels == 3] = 1 + X[labels == 3, 0]
    twin = X[:, 0] + np.where(labels == 7, 1e-6, 1) * rng.normal(size=300)
    data = fo.GroupedData(np.column_stack([X, twin]), y, labels)
    found = fo.FairRegression(data, "absolute", "regret").own_best
    Z = np.column_stack([np.ones(300), X, (twin - X[:, 0]) * np.where(labels == 7, 1e6, 1)])
    expected = [2 * least_pinball(Z[m], y[m], np.ones(30), 0.5) for m in masks_of(labels)]
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-12)
    assert solved_alone == [3, 7]


def test_overlapping_groups_are_measured_against_their_medians(solved_alone):
    rng = np.random.default_rng(0)
    a, b, y = rng.integers(5, size=200), rng.integers(4, size=200), rng.normal(size=200)
    data = fo.GroupedData(rng.normal(size=(200, 2)), y, {"a": a, "b": b}, overlapping=True)
    losses = fo.FairRegression(data, "absolute", "relative").evaluate([0, 0])
    masks = masks_of(a) + masks_of(b)
    expected = [np.abs(y[m]).sum() / np.abs(y[m] - np.median(y[m])).sum() for m in masks]
    np.testing.assert_allclose([*losses.values()], expected, rtol=1e-9)
    assert not solved_alone


def test_a_lasso_on_correlated_columns_of_unlike_sizes_closes_its_gap():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 5)) @ rng.normal(size=(5, 60)) + 0.3 * rng.normal(size=(4000, 60))
    y = X @ rng.normal(size=60) + 5 * rng.standard_t(2, 4000)
    data = fo.GroupedData(X * 10 ** rng.uniform(-2, 2, 60), y, rng.integers(4, size=4000))
    assert fo.FairRegression(data, "absolute", lasso=0.01).solve("interior-point").gap < 2e-8


def test_auto_merges_the_rows_of_a_long_sparse_table():
    rng = np.random.default_rng(0)
    levels, y = rng.integers(130, size=12_000), rng.normal(size=12_000)
    data = fo.GroupedData(sparse.eye_array(130, format="csr")[levels], y + levels, 0 * levels)
    solution = fo.FairRegression(data, "absolute").solve()
    medians = np.array([np.median(y[mask]) for mask in masks_of(levels)])
    assert solution.solver == "interior-point"
    assert_certified(solution, np.abs(y - medians[levels]).mean())
