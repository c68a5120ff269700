"""Nested components against the problem of each rank, and the objective "variance"."""

import copy
import dataclasses
import json

import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA

import fairopt as fo
from tests.reference import (
    OBJECTIVES,
    centred_blocks,
    column_optimum,
    masks_of,
    sample,
    subspace_losses,
)

X, _, LABELS = sample(3, n=200, d=6)
DATA = fo.GroupedData(X, groups=LABELS)
BLOCKS = centred_blocks(X, masks_of(LABELS))


@pytest.fixture(scope="module")
def solution():
    return fo.FairLowRank(DATA, 3, "regret").solve("nested")


def test_every_prefix_on_digits_is_near_its_bound_where_truncation_is_not():
    pixels, digits = load_digits(return_X_y=True)
    problem = fo.FairLowRank(fo.GroupedData(pixels, groups=digits), 6)
    nested, plain = problem.solve("nested"), problem.solve()
    bounds = np.array([each["lower_bound"] for each in nested.info["prefixes"]])

    def excess(components):
        worst = [max(problem.evaluate(components[:rank]).values()) for rank in range(1, 7)]
        return (worst / bounds).max() - 1

    assert excess(nested.components) < 0.04
    assert excess(plain.components) > 0.15


@pytest.mark.parametrize("blend", [1.0, 0.5])
@pytest.mark.parametrize("objective", [*OBJECTIVES, "variance"])
def test_each_prefix_is_measured_and_bounded_at_its_own_rank(objective, blend):
    problem = fo.FairLowRank(DATA, 3, objective, blend=blend)
    nested = problem.solve("nested")
    for rank, prefix in enumerate(nested.info["prefixes"], start=1):
        losses = subspace_losses(BLOCKS, nested.components[:rank], rank, objective)
        assert prefix["group_losses"] == pytest.approx(losses)
        assert prefix["lower_bound"] <= problem.replace(k=rank).solve().value
    assert (nested.value, nested.gap) == pytest.approx((prefix["value"], prefix["gap"]))
    assert fo.verify(nested, DATA).holds


def test_two_axes_in_conflict_have_a_closed_form():
    """Each group has one axis. Only the diagonal is fair at rank 1, and rank 2 loses nothing."""
    data = fo.GroupedData.from_blocks([np.tile(axis, (3, 1)) for axis in np.eye(3)[:2]])
    nested = fo.FairLowRank(data, 3, center=False).solve("nested")
    values = [each["value"] for each in nested.info["prefixes"]]
    assert values == pytest.approx([0.5, 0, 0], abs=1e-3)


def test_one_group_gives_ordinary_pca():
    nested = fo.FairLowRank(fo.GroupedData(X, groups=np.zeros(200)), 4).solve("nested")
    assert nested.status == "optimal"
    assert abs(nested.components) == pytest.approx(abs(PCA(4).fit(X).components_), abs=1e-8)


def test_wide_rows_of_huge_and_small_columns():
    wide = np.random.default_rng(0).normal(size=(24, 200)) * np.append([1e6, 1e6], np.ones(198))
    data = fo.GroupedData(wide, groups=np.arange(24) % 3)
    with pytest.warns(fo.FairoptWarning, match="fewer rows"):
        nested = fo.FairLowRank(data, 4).solve("nested")
    assert max(each["gap"] for each in nested.info["prefixes"]) < 0.05
    assert fo.verify(nested, data).holds


@pytest.mark.parametrize("limit", [{"time_limit": 1e-9}, {"max_iter": 0}])
def test_a_limit_leaves_true_prefixes(limit):
    with pytest.warns(fo.LimitWarning):
        nested = fo.FairLowRank(DATA, 3).solve("nested", **limit)
    assert len(nested.info["prefixes"]) == 3
    assert fo.verify(nested, DATA).holds


def test_prefixes_are_reported_and_saved(solution, tmp_path):
    fo.save(solution, tmp_path / "model.json")
    loaded = fo.load(tmp_path / "model.json")
    assert f"{solution.info['prefixes'][0]['gap']:.2%}" in str(loaded.summary())
    assert fo.verify(loaded, DATA).holds


def raise_the_bound(prefixes):
    prefixes[0].update(lower_bound=prefixes[0]["value"], gap=0.0)


@pytest.mark.parametrize(
    "edit",
    [
        raise_the_bound,
        lambda prefixes: prefixes[0].update(gap=0.0),
        lambda prefixes: prefixes[1].update(value=0.99 * prefixes[1]["value"]),
        lambda prefixes: prefixes[1].update(overall="small"),
        lambda prefixes: prefixes[1]["group_losses"].reverse(),
        lambda prefixes: prefixes[1]["group_weights"].pop(),
        lambda prefixes: prefixes.pop(0),
    ],
)
def test_a_false_prefix_is_refuted(edit, solution):
    info = copy.deepcopy(solution.info)
    edit(info["prefixes"])
    assert fo.verify(dataclasses.replace(solution, info=info), DATA).holds is False


@pytest.mark.parametrize("solver", ["auto", "nested"])
@pytest.mark.parametrize("change", [lambda rows: rows[::-1], lambda rows: -rows])
def test_another_basis_of_the_same_subspace_is_refuted(solver, change):
    honest = fo.FairLowRank(DATA, 3).solve(solver)
    forged = dataclasses.replace(honest, components=change(honest.components))
    assert fo.verify(forged, DATA).holds is False


@pytest.mark.parametrize("solver", ["spectral", "sdp", "polynomial", "branch-and-bound"])
def test_variance_has_a_closed_form_for_two_axes(solver):
    """Variances 4 and 1: `4 cos² = sin²` keeps 4/5 for each. The errors are equal elsewhere."""
    data = fo.GroupedData([[2, 0], [-2, 0], [0, 1], [0, -1]], groups=list("aabb"))
    solution = fo.FairLowRank(data, 1, "variance").solve(solver)
    assert (solution.value, solution.status) == (pytest.approx(-0.8), "optimal")


def test_variance_is_saved_in_version_3_and_verified(tmp_path):
    solution = fo.FairLowRank(DATA, 2, "variance").solve()
    kept = [((A @ solution.components.T) ** 2).sum() / len(A) for A in BLOCKS]
    assert solution.value == pytest.approx(-min(kept))
    fo.save(solution, tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 3
    assert fo.verify(fo.load(tmp_path / "model.json"), DATA).holds
    bound = solution.value * (1 - 1e-3)
    forged = dataclasses.replace(solution, value=bound, lower_bound=bound, gap=0.0)
    assert fo.verify(forged, DATA).holds is False


def test_variance_serves_columns_but_not_regression():
    chosen = fo.FairColumnSelection(DATA, 2, "variance").solve()
    assert (chosen.value, chosen.status) == (
        pytest.approx(column_optimum(BLOCKS, 2, "variance")),
        "optimal",
    )
    with pytest.raises(fo.InputError, match="objective 'variance'"):
        fo.FairRegression(fo.GroupedData(X, X[:, 0], LABELS), objective="variance")


@pytest.mark.parametrize("objective", ["regret", "variance"])
def test_polynomial_ends_where_a_sketched_value_is_negative(objective):
    rng = np.random.default_rng(0)
    blocks = [rng.normal(size=(20, 8)) @ rng.normal(size=(8, 8)) for _ in range(8)]
    problem = fo.FairLowRank(fo.GroupedData.from_blocks(blocks), 1, objective)
    solution = problem.solve("polynomial", sketch=2, seed=2, max_iter=20)
    assert solution.info["sketch_bound"] < 0
    assert solution.status != "limit"
    assert solution.info["systems"] <= 2


def test_a_problem_file_takes_the_solver_and_the_objective(tmp_path):
    file = tmp_path / "problem.toml"
    file.write_text(
        'version = 1\n[data]\nbuiltin = "digits"\n'
        '[problem]\nkind = "lowrank"\nk = 2\nobjective = "variance"\n'
        '[solver]\nname = "nested"\n'
    )
    solution = fo.load_problem(file).solve()
    assert solution.value < 0
    assert [each["rank"] for each in solution.info["prefixes"]] == [1, 2]
