import numpy as np
import pandas as pd
import pytest

import fairopt as fo
from tests.lowrank.cases import in_the_papers_setting, small_groups
from tests.reference import (
    OBJECTIVES,
    assert_brackets,
    assert_certified,
    centred_blocks,
    column_losses,
    column_optimum,
    masks_of,
    sample,
)


@pytest.fixture(scope="module")
def standardised(credit_parts):
    X, _, labels = credit_parts
    return fo.GroupedData((X - X.mean()) / X.std(ddof=0), groups=labels)


@pytest.mark.parametrize("objective", ["mean", "ratio"])
@pytest.mark.parametrize("k", [3, 5, 10])
def test_credit_optima(standardised, optima, k, objective):
    solution = fo.FairColumnSelection(standardised, k, objective).solve()
    assert_certified(solution, optima["columns"][str(k)][objective])


def test_exact_proves_few_and_many_columns_on_credit(standardised):
    counts = 1, 2, 4, 7, 13, 16, 19, 20
    solutions = [fo.FairColumnSelection(standardised, k).solve("exact") for k in counts]
    assert {solution.status for solution in solutions} == {"optimal"}
    assert np.all(np.diff([solution.value for solution in solutions]) < 0)


@pytest.mark.parametrize("seed", range(60))
def test_exact_matches_enumeration(seed):
    rng = np.random.default_rng(seed)
    d, k, center = (
        int(rng.integers(5, 9)),
        int(rng.integers(1, 5)),
        ("pooled", "group", False)[seed % 3],
    )
    X, _, labels = sample(seed, n=50, d=d)
    objective = OBJECTIVES[seed % 5]
    if seed % 2:
        X[:, 1] = X[:, 0]
    if seed % 4 < 2:
        X[labels == 0, 2] = 2.0
    if seed % 7 < 3 and objective != "ratio":
        labels[:2] = 3  # fewer rows than k
    k = min(k, d - 3)
    forced = {"include": [3], "exclude": [0]} if seed % 6 == 0 else {}
    blocks = centred_blocks(X, masks_of(labels), center)
    optimum = column_optimum(blocks, k, objective, **forced)
    data = fo.GroupedData(X, groups=labels)
    with small_groups(min(map(len, blocks)) < d):
        problem = fo.FairColumnSelection(data, k, objective, center, **forced)
    assert_certified(problem.solve("exact"), optimum)
    for options in (
        {"solver": "pooled"},
        {"solver": "greedy"},
        {"solver": "bicriteria", "count": k, "repeats": 1},
        {"solver": "exact", "budget": seed % 9},
    ):
        solution = problem.solve(**options)
        assert_brackets(solution, optimum)
        assert len(solution.columns) == k
        assert not forced or (3 in solution.columns and 0 not in solution.columns)
        true = column_losses(blocks, solution.columns, k, objective)
        assert [*solution.group_losses.values()] == pytest.approx(true, abs=1e-9)


def plain_greedy(blocks, k):
    chosen = []
    for _ in range(k):
        rest = [j for j in range(blocks[0].shape[1]) if j not in chosen]
        chosen.append(min(rest, key=lambda j: max(column_losses(blocks, [*chosen, j], k))))
    return sorted(chosen)


@pytest.mark.parametrize(("n", "d"), [(90, 10), (24, 30), (400, 105)])
def test_greedy_beats_refitting_and_no_swap_helps(n, d):
    X, _, labels = sample(1, n=n, d=d)
    blocks = centred_blocks(X, masks_of(labels))
    with small_groups(min(map(len, blocks)) < d):
        problem = fo.FairColumnSelection(fo.GroupedData(X, groups=labels), 4)
    solution = problem.solve("greedy", restarts=0)
    with pytest.warns(fo.LimitWarning):
        assert problem.solve("greedy", max_iter=0).columns == plain_greedy(blocks, 4)
    assert problem.solve("pooled", weighted=False).columns == plain_greedy([np.vstack(blocks)], 4)
    for out in solution.columns:
        for into in range(min(d, 12)):
            swapped = {*solution.columns, into} - {out}
            assert max(problem.evaluate(swapped).values()) >= solution.value * (1 - 1e-8)


def test_coefficients_rebuild_each_group():
    X, _, labels = sample(2, d=5)
    frame = pd.DataFrame(X, columns=list("abcde"))
    problem = fo.FairColumnSelection(
        fo.GroupedData(frame, groups=labels), 2, include="e", exclude=["a"]
    )
    solution = problem.solve()
    assert solution.column_names[-1] == "e"
    assert (solution.transform(frame[list("edcba")]) == X[:, solution.columns]).all()
    for label, A in enumerate(centred_blocks(X, masks_of(labels))):
        error = ((A - A[:, solution.columns] @ solution.coefficients[label]) ** 2).sum() / len(A)
        assert error == pytest.approx(solution.group_losses[label])


def test_ties_go_to_the_lowest_overall_loss():
    blocks = [9 * np.eye(4), np.diag([1.0, 1, 3, 2])]
    assert in_the_papers_setting(fo.FairColumnSelection, blocks, 2).solve().columns == [2, 3]


def test_bicriteria_is_bounded_at_the_count_it_returns():
    X, _, labels = sample(3, d=9)
    solution = fo.FairColumnSelection(fo.GroupedData(X, groups=labels), 3).solve("bicriteria")
    assert len(solution.columns) == solution.info["count"] == 7
    assert_brackets(solution, column_optimum(centred_blocks(X, masks_of(labels)), 7))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "from 1 to 3"),
        ({"k": 4}, "from 1 to 3"),
        ({"k": 1, "include": [0, 1]}, "cannot be chosen"),
        ({"k": 3, "exclude": [0]}, "cannot be chosen"),
        ({"k": 2, "include": [0], "exclude": [0]}, "Both included and excluded"),
        ({"k": 2, "include": ["x"]}, "Unknown column"),
        ({"k": 2, "center": "own"}, "center must be"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(fo.InputError, match=message):
        fo.FairColumnSelection(fo.GroupedData(*sample()), **options)


@pytest.mark.parametrize("seed", range(6))
def test_the_cheap_bound_for_large_tables_holds(seed, monkeypatch):
    from fairopt.columns import program

    monkeypatch.setattr(program, "MAX_THOROUGH_WORK", 0)
    X, _, labels = sample(seed, d=6)
    blocks, include = centred_blocks(X, masks_of(labels)), [0] * (seed % 2)
    problem = fo.FairColumnSelection(fo.GroupedData(X, groups=labels), 3, include=include)
    solution = problem.solve("greedy")
    assert solution.lower_bound <= column_optimum(blocks, 3, include=include)
    rests = [A - A[:, include] @ np.linalg.lstsq(A[:, include], A)[0] for A in blocks]
    tails = [(np.linalg.svd(A)[1][3 - len(include) :] ** 2).sum() / len(A) for A in rests]
    assert solution.lower_bound == pytest.approx(max(tails))
