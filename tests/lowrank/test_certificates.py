"""Seeded random problems of both kinds: every value is true, and no witness beats a bound."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

import fairopt as fo
from tests.lowrank.cases import small_groups
from tests.reference import OBJECTIVES, masks_of, on_scale


def spoil_a_column(X, labels, rng):
    X[:, -1] = [
        X[:, -1],
        2.54 * X[:, 0],
        X[:, 0] + 1e-4 * X[:, -1],
        np.full(len(X), 0.1),
        labels == 0,
        X[:, -1] * (labels == 1),
        1e4 * X[:, -1],
    ][rng.integers(7)]


def draw(seed):
    """A problem's data and arguments, and each group's weighted, centred rows and their weight."""
    rng = np.random.default_rng(seed)
    d, n_groups = int(rng.integers(4, 7)), int(rng.integers(1, 6))
    objective = OBJECTIVES[seed % 5]
    fewest = d + 2 if objective in ("ratio", "relative") else 2  # so that no divisor is zero
    labels = np.repeat(np.arange(n_groups), rng.integers(fewest, 20, n_groups))
    mixes = rng.normal(size=(n_groups, d, d))
    X = np.einsum("ni,nij->nj", rng.normal(size=(len(labels), d)), mixes[labels])
    X += rng.normal(size=(n_groups, d))[labels]
    spoil_a_column(X, labels, rng)
    X *= rng.choice([1e-6, 1, 1e6])
    weights = 10 ** rng.uniform(-1, 1, len(X)) if rng.random() < 0.4 else np.ones(len(X))
    overlapping = seed % 3 == 0 and len(X) >= 2 * fewest
    groups = [labels, np.arange(len(X)) % 2] if overlapping else [labels]
    center = ("pooled", "group", False)[rng.integers(3)]

    masks = [mask for column in groups for mask in masks_of(column)]
    blocks = []
    for mask in masks:
        over = mask if center == "group" else slice(None)
        mean = np.average(X[over], axis=0, weights=weights[over]) if center else 0
        blocks.append(np.sqrt(weights[mask, None]) * (X[mask] - mean))
    return SimpleNamespace(
        data=fo.GroupedData(
            X,
            groups=groups if overlapping else labels,
            sample_weight=weights,
            overlapping=overlapping,
        ),
        arguments={"k": int(rng.integers(1, d - 1)), "objective": objective, "center": center},
        blocks=blocks,
        sizes=np.array([weights[mask].sum() for mask in masks]),
        copies=len(groups),
        rng=rng,
    )


def build(kind, case, **more):
    with small_groups(any(len(A) < A.shape[1] for A in case.blocks)):
        return kind(case.data, **case.arguments, **more)


def value_function(case, blend=1.0):
    """From the groups' errors to the value, and the rounding error of that value."""
    k, objective = case.arguments["k"], case.arguments["objective"]
    best = np.array([(np.linalg.svd(A, compute_uv=False)[k:] ** 2).sum() for A in case.blocks])
    empty = np.array([(A**2).sum() for A in case.blocks])
    divisor = {"total": 1, "ratio": best, "relative": empty}.get(objective, case.sizes)
    offset = best if objective == "regret" else 0
    overall_divisor = case.copies if objective == "total" else case.sizes.sum()

    def value(errors):
        worst = ((np.array(errors) - offset) / divisor).max()
        return blend * worst + (1 - blend) * sum(errors) / overall_divisor

    return value, value(offset + 1e-10 * best + 1e-20 * empty) - value(offset + 0 * best)


def assert_honest(solutions, true_values, witness, rounding):
    least = min(witness, *true_values)
    for solution, true in zip(solutions, true_values, strict=True):
        assert solution.value == pytest.approx(true, rel=1e-7, abs=rounding), solution.solver
        assert solution.lower_bound <= least + 1e-7 * abs(least) + rounding, solution.solver
        if solution.status == "optimal":
            assert true <= least + 2e-6 * abs(least) + rounding, solution.solver


@pytest.mark.parametrize("seed", range(60))
def test_subspaces(seed):
    case = draw(seed)
    k, d, blend = case.arguments["k"], case.data.n_features, case.rng.choice([1, 1, 0.9, 0.3, 0])
    problem = build(fo.FairLowRank, case, blend=blend)
    value, rounding = value_function(case, blend)

    def value_of(V):
        return value([((A - A @ V.T @ V) ** 2).sum() for A in case.blocks])

    fair = problem.solve(starts=3)
    solutions = [fair, problem.solve("pooled"), problem.solve("bicriteria", rank=k, repeats=1)]
    steps = np.logspace(-6, 1, 60)[:, None, None] * case.rng.normal(size=(60, d, k))
    witnesses = [*np.linalg.qr(fair.components.T + steps).Q.mT]
    witnesses += [np.linalg.svd(A)[2][:k] for A in case.blocks]
    true_values = [value_of(solution.components) for solution in solutions]
    assert_honest(solutions, true_values, min(map(value_of, witnesses)), rounding)
    if len(case.blocks) <= 2:
        assert fair.status == "optimal"


@pytest.mark.parametrize("seed", range(100, 160))
def test_columns(seed):
    case = draw(seed)
    k, d = case.arguments["k"], case.data.n_features
    problem = build(fo.FairColumnSelection, case)
    value, rounding = value_function(case)

    def value_of(columns):
        fits = [A[:, columns] @ np.linalg.pinv(A[:, columns], 1e-11) @ A for A in case.blocks]
        return value([((A - fit) ** 2).sum() for A, fit in zip(case.blocks, fits, strict=True)])

    solutions = [problem.solve(), problem.solve("greedy"), problem.solve("pooled")]
    solutions += [problem.solve("exact", budget=1), problem.solve("bicriteria", count=k, repeats=1)]
    true_values = []
    for solution in solutions:
        pairs = zip(case.blocks, solution.coefficients.values(), strict=True)
        true_values.append(value([((A - A[:, solution.columns] @ B) ** 2).sum() for A, B in pairs]))
    optimum = min(value_of([*columns]) for columns in itertools.combinations(range(d), k))
    assert_honest(solutions, true_values, optimum, rounding)
    assert solutions[0].status == "optimal"


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_a_lone_group_has_no_regret_however_unequal_its_axes(seed, turned):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(16, 4)) * [10, 4e3, 10.0 ** -rng.integers(3, 6), 2e3]
    if turned:
        X = X @ np.linalg.qr(rng.normal(size=(4, 4))).Q
    solution = fo.FairLowRank(fo.GroupedData(X, groups=np.zeros(16)), 3, "regret").solve()
    assert (solution.value, solution.status) == (0, "optimal")


@pytest.mark.parametrize("n_huge", [1, 4, 10])
def test_many_huge_columns_leave_the_proof_within_the_tolerance(n_huge):
    rng = np.random.default_rng(n_huge)
    X = rng.normal(size=(200, n_huge + 3))
    X[:, :n_huge] *= 1e6
    labels = np.arange(200) % 2
    solution = fo.FairLowRank(fo.GroupedData(X, groups=labels), n_huge + 1).solve()
    assert solution.status == "optimal"


@pytest.mark.parametrize("seed", range(4))
def test_a_group_with_no_error_proves_a_regret_of_zero_at_a_higher_rank(seed):
    X = np.random.default_rng(seed).normal(size=(21, 6))
    data = fo.GroupedData(X, groups=np.repeat([0, 1, 2], [10, 10, 1]))
    with small_groups(True):
        problem = fo.FairLowRank(data, 2, objective="regret", center="group")
    solution = problem.solve("bicriteria", rank=4)
    assert solution.status == "optimal"
    assert solution.lower_bound == solution.value == 0
    assert fo.verify(solution, data).holds


@pytest.mark.parametrize("blend", [1, 0.5])
@pytest.mark.parametrize("seed", range(3))
def test_at_full_rank_the_bound_is_minus_the_least_own_best(seed, blend):
    X, labels = np.random.default_rng(seed).normal(size=(30, 4)), np.arange(30) % 3
    data = fo.GroupedData(X, groups=labels)
    regrets_of_exact_fit = [on_scale(0, X[mask], 2, "regret") for mask in masks_of(labels)]
    least_own_best = -max(regrets_of_exact_fit)

    low_rank = fo.FairLowRank(data, 2, "regret", center=False, blend=blend)
    solution = low_rank.solve("bicriteria", rank=4)
    assert solution.lower_bound == pytest.approx(-blend * least_own_best)
    columns = fo.FairColumnSelection(data, 2, "regret", center=False)
    assert columns.solve("bicriteria", count=4).lower_bound == pytest.approx(-least_own_best)


@pytest.mark.parametrize("objective", ["mean", "regret"])
@pytest.mark.parametrize("seed", range(3))
def test_one_groups_rounding_error_does_not_hide_the_gap_of_another(seed, objective):
    rng = np.random.default_rng(seed)
    X, labels = rng.normal(size=(30, 5)), np.repeat([0, 1, 2], 10)
    X[labels == 2] = np.outer(1e16 * rng.normal(size=10), np.eye(5)[0])
    problem = fo.FairLowRank(fo.GroupedData(X, groups=labels), 2, objective, center=False)
    solution = problem.solve("pooled")
    assert solution.status == "approximate"
    assert solution.gap == pytest.approx(1 - solution.lower_bound / solution.value)
