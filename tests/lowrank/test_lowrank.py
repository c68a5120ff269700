import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der
from scipy.stats import ortho_group
from sklearn.decomposition import PCA

import fairopt as fo
from fairopt.lowrank.rounding import minimise_from_zero
from fairopt.optim.search import Search
from tests.lowrank.cases import FOUR_GROUPS, TWO_GROUPS, in_the_papers_setting, small_groups
from tests.reference import (
    OBJECTIVES,
    assert_brackets,
    assert_certified,
    centred_blocks,
    masks_of,
    on_scale,
    regression_optimum,
    sample,
    solve_briefly,
    subspace_losses,
)


def from_blocks(blocks, k):
    return in_the_papers_setting(fo.FairLowRank, blocks, k)


def unit_vectors(d, count, seed):
    vectors = np.random.default_rng(seed).normal(size=(count, 1, d))
    return list(vectors / np.linalg.norm(vectors, axis=2, keepdims=True))


def loose_case(d, k):
    """The first seeded case of one unit vector a group whose relaxation is 8% loose."""
    for seed in range(500):
        blocks = unit_vectors(d, 2 * d + 2, seed)
        quick = from_blocks(blocks, k).solve(starts=1)
        if quick.gap > 0.08 and from_blocks(blocks, k).solve().gap > 0.08:
            return blocks
    raise AssertionError("no loose case")


def sphere_search(blocks):
    """The least worst loss over a million directions in three dimensions."""
    height, turn = np.linspace(0, 1, 1_000_000), np.arange(1_000_000) * np.pi * (3 - 5**0.5)
    points = np.stack([np.cos(turn), np.sin(turn), height])
    points[:2] *= np.sqrt(1 - height**2)
    return 1 - ((np.vstack(blocks) @ points) ** 2).min(axis=0).max()


def relaxation(blocks, k, objective):
    P = cp.Variable((blocks[0].shape[1],) * 2, PSD=True)
    losses = [on_scale((A**2).sum() - cp.trace(A.T @ A @ P), A, k, objective) for A in blocks]
    constraints = [P << np.eye(P.shape[0]), cp.trace(P) == k]
    return cp.Problem(cp.Minimize(cp.max(cp.hstack(losses))), constraints).solve(cp.CLARABEL)


@pytest.mark.parametrize("groups", ["3 groups", "4 groups"])
def test_published_credit_bounds(credit, optima, groups):
    X = credit.drop(columns="ID").to_numpy(float)
    X[:, :5] /= X[:, :5].std(axis=0, ddof=1)
    for first in (5, 11, 17):
        X[:, first : first + 6] /= X[:, first : first + 6].std(ddof=1)
    three, four = credit.EDUCATION.clip(2, 4), [credit.SEX, credit.EDUCATION <= 2]
    data = fo.GroupedData(X, groups=three if groups == "3 groups" else four)
    for k, published in optima["low_rank_regret"][groups].items():
        problem = fo.FairLowRank(data, int(k), "regret", "group")
        solution = problem.solve()
        assert solution.lower_bound == pytest.approx(published["bound"], rel=1e-5), k
        assert solution.rank == int(k)
        if published["relaxation_rank"] == int(k):
            assert solution.status == "optimal", k
        else:
            wider = problem.solve(extra_rank=3)
            assert wider.rank == published["relaxation_rank"]
            assert wider.lower_bound <= wider.value <= published["bound"] * (1 + 1e-5)


@pytest.mark.parametrize("solver", ["spectral", "sdp", "polynomial"])
@pytest.mark.parametrize("seed", [None, 0, 1, 2])
@pytest.mark.parametrize(
    ("blocks", "k", "optimum", "svd"),
    [(TWO_GROUPS, 2, 8 * 1.99**2 / (4 + 1.99**2), 7.9202), (FOUR_GROUPS, 1, 0.5, 1.0)],
)
def test_the_papers_examples(blocks, k, optimum, svd, seed, solver):
    d = blocks[0].shape[1]
    turn = np.eye(d) if seed is None else ortho_group.rvs(d, random_state=seed)
    problem = from_blocks([A @ turn for A in blocks], k)
    assert_certified(problem.solve(solver), optimum)
    assert problem.solve("pooled").value == pytest.approx(svd)


@pytest.mark.parametrize("center", ["pooled", "group", False])
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_bound_is_the_plain_relaxation_and_losses_are_true(objective, center):
    X, _, labels = sample(1, d=5, groups=4)
    X = X + labels[:, None]
    blocks = centred_blocks(X, masks_of(labels), center)
    problem = fo.FairLowRank(fo.GroupedData(X, groups=labels), 2, objective, center)
    bound = relaxation(blocks, 2, objective)
    assert problem.to_cvxpy().solve(cp.CLARABEL) == pytest.approx(bound, rel=1e-6)
    for options in ({}, {"solver": "sdp"}, {"solver": "sdp", "backend": "clarabel"}):
        solution = problem.solve(**options)
        V = solution.components
        assert solution.lower_bound == pytest.approx(bound, rel=2e-6)
        assert pytest.approx(np.eye(2), abs=1e-12) == V @ V.T
        assert [*solution.group_losses.values()] == pytest.approx(
            subspace_losses(blocks, V, 2, objective)
        )
        assert np.all(np.diff(((np.vstack(blocks) @ V.T) ** 2).sum(axis=0)) <= 0)
        assert problem.evaluate([[1, 2], [0, 3]] @ V) == pytest.approx(solution.group_losses)
    for solver in ("pooled", "spectral", "sdp"):
        with pytest.warns(fo.LimitWarning):
            assert_brackets(problem.solve(solver, max_iter=0), bound)


@pytest.mark.parametrize("seed", range(16))
def test_two_groups_are_always_solved(seed):
    """Diagonal covariances tie at the optimum, and the wide cases go through the subspace."""
    rng = np.random.default_rng(seed)
    d = (4, 7, 12, 90)[seed % 4]
    blocks = [np.diag(rng.integers(1, 4, d)) if seed % 3 else rng.normal(size=(d, d)) for _ in "ab"]
    turn = ortho_group.rvs(d, random_state=seed)
    solution = from_blocks([A @ turn for A in blocks], int(rng.integers(1, min(d, 12)))).solve()
    assert solution.status == "optimal"


def test_subspace_method_meets_the_sdp():
    X, _, labels = sample(2, n=600, d=70, groups=4)
    problem = fo.FairLowRank(fo.GroupedData(X, groups=labels), 3, "regret")
    assert problem.solve().lower_bound == pytest.approx(problem.solve("sdp").lower_bound, rel=1e-5)


def test_one_group_and_the_unweighted_pooled_fit_are_pca():
    X, _, labels = sample(3, d=5)
    pca = PCA(3).fit(X)
    alone = fo.FairLowRank(fo.GroupedData(X, groups=0 * labels), 3).solve()
    stacked = fo.FairLowRank(fo.GroupedData(X, groups=labels), 3).solve("pooled", weighted=False)
    assert alone.status == "optimal"
    for solution in (alone, stacked):
        assert solution.transform(X) == pytest.approx(pca.transform(X))


def test_ties_go_to_the_lowest_overall_loss():
    """The round group loses the same on every line, so the other one should get its own."""
    solution = from_blocks([5 * np.eye(3), np.array([[1.0, 2, 2]]), np.eye(3)[:1] / 9], 1).solve(
        "sdp"
    )
    assert solution.status == "optimal"
    assert solution.group_losses[1] == pytest.approx(0, abs=1e-3)


def test_overlapping_groups():
    X, _, labels = sample(4, d=4)
    data = fo.GroupedData(X, groups=[labels, X[:, 0] > 0], overlapping=True)
    for center in ("pooled", "group"):
        blocks = centred_blocks(X, masks_of(labels) + masks_of(X[:, 0] > 0), center)
        solution = fo.FairLowRank(data, 2, center=center).solve()
        assert solution.lower_bound == pytest.approx(relaxation(blocks, 2, "mean"), rel=1e-5)


@pytest.mark.parametrize(("d", "k"), [(3, 1), (4, 1), (5, 1), (6, 1), (4, 2), (3, 2)])
def test_polynomial_closes_loose_relaxations(d, k):
    blocks = loose_case(d, k)
    solution = from_blocks(blocks, k).solve("polynomial", eps=0.01)
    assert solution.value <= 1.01**2 * solution.lower_bound
    assert solution.info["systems"] >= 1
    assert solution.value == pytest.approx(max(subspace_losses(blocks, solution.components, k)))
    if (d, k) == (3, 1):
        best = sphere_search(blocks)
        assert solution.lower_bound <= best
        assert solution.value == pytest.approx(best, rel=3e-3)


@pytest.mark.parametrize("k", [1, 2])
def test_polynomial_finds_its_own_way_from_a_poor_start(k, monkeypatch):
    from fairopt.lowrank.solvers import polynomial, spectral

    problem = from_blocks(loose_case(3, k), k)
    good = problem.solve()
    monkeypatch.setattr(polynomial, "spectral", spectral.pooled)
    solution = problem.solve("polynomial")
    assert solution.info["systems"] >= 2
    assert solution.value <= 1.01**2 * solution.lower_bound <= 1.01**2 * good.value


def test_polynomial_lifts_from_a_real_sketch(monkeypatch):
    from fairopt.lowrank.solvers import polynomial

    rng = np.random.default_rng(0)
    turn = ortho_group.rvs(40, random_state=0)[:3]
    blocks = [np.repeat(A @ turn, 8, 0) + 0.01 * rng.normal(size=(8, 40)) for A in loose_case(3, 1)]
    lift, fits = polynomial._lift, []

    def watched(space, directions, search):
        scores = space.rows @ directions
        masks = masks_of(np.searchsorted(space.starts, np.arange(len(scores)), "right"))
        fits.append(
            space.unit * regression_optimum(scores, space.rows, masks, "squared", "total", False)
        )
        return lift(space, directions, search)

    monkeypatch.setattr(polynomial, "_lift", watched)
    problem = from_blocks(blocks, 1)
    solution, spectral = problem.solve("polynomial", eps=0.05, sketch=6), problem.solve()
    assert solution.info["width"] == 6
    # Projecting on the fair regression's factor is at least as good as that regression.
    assert solution.value <= solution.info["lifted_value"] <= min(fits) * (1 + 1e-6)
    assert solution.info["lifted_value"] < problem.solve("pooled").value
    assert solution.lower_bound == pytest.approx(spectral.lower_bound)  # never the sketch's


def test_polynomial_has_a_time_limit_by_default(monkeypatch):
    from fairopt.lowrank.solvers import polynomial

    monkeypatch.setattr(polynomial, "DEFAULT_SECONDS", 1.5)
    problem = from_blocks(unit_vectors(12, 80, 0), 3)
    with pytest.warns(fo.LimitWarning):
        solution = problem.solve("polynomial", eps=1e-3)
    assert solution.status == "limit"
    assert solution.lower_bound <= problem.solve().value


@pytest.mark.parametrize(
    "options", [{}, {"simplified": True}, {"p": 5}, {"c": 2, "rank": 3}], ids=str
)
def test_bicriteria_is_bounded_at_the_rank_it_returns(options):
    X, _, labels = sample(5, n=200, d=8)
    data, blocks = fo.GroupedData(X, groups=labels), centred_blocks(X, masks_of(labels))
    solution = fo.FairLowRank(data, 2).solve("bicriteria", repeats=5, **options)
    rank = options.get("rank", 4)
    assert solution.rank == solution.info["rank"] == rank
    assert solution.lower_bound == pytest.approx(relaxation(blocks, rank, "mean"), rel=1e-5)
    assert solution.value == pytest.approx(min(solution.info["run_values"]))
    assert len(set(solution.info["run_values"])) == 5
    assert solution.lower_bound * 1.001 < solution.value < 3 * solution.lower_bound
    svd = max(subspace_losses(blocks, PCA(rank).fit(X).components_, rank))
    assert solution.info["svd_value"] == pytest.approx(svd)


def test_bicriteria_recovers_a_planted_subspace():
    rng = np.random.default_rng(0)
    planted = rng.normal(size=(3, 30))
    blocks = [rng.normal(size=(50, 3)) @ planted + 1e-4 * rng.normal(size=(50, 30)) for _ in "abc"]
    assert from_blocks(blocks, 3).solve("bicriteria", rank=3).value < 2 * 50 * 30 * 1e-8


def test_wide_data_form_no_square_matrix(peak_memory):
    X = np.random.default_rng(0).normal(size=(60, 20_000))
    with peak_memory() as peak, small_groups():
        solution = fo.FairLowRank(fo.GroupedData(X, groups=np.arange(60) % 2), 3).solve()
    assert solution.status == "optimal"
    assert peak.bytes < 12 * X.nbytes


def test_shrinking_a_huge_direction_keeps_the_bound():
    """In the limit, one component takes the huge column, and all groups share its slopes."""
    X, _, labels = sample(5, d=4)
    masks = masks_of(labels)
    limit = regression_optimum(X[:, :1], X[:, 1:], masks, intercept=False)
    data = fo.GroupedData(X * [1e9, 1, 1, 1], groups=labels)
    assert_certified(fo.FairLowRank(data, 1, center=False).solve(), limit)


def test_few_groups_in_many_dimensions_take_one_round():
    rng = np.random.default_rng(0)
    common, lengths = rng.normal(size=(80, 80)), np.arange(1, 81) ** -0.5
    turns = np.linalg.qr(common + 0.5 * rng.normal(size=(3, 80, 80))).Q
    blocks = [rng.normal(size=(400, 80)) * lengths @ turn.T for turn in turns]
    solution = from_blocks(blocks, 4).solve(tol=1e-5)
    assert (solution.status, solution.iterations) == ("optimal", 1)
    weighted = sum(
        w * A.T @ A for w, A in zip(solution.group_weights.values(), blocks, strict=True)
    )
    assert solution.lower_bound == pytest.approx(np.linalg.eigvalsh(weighted)[:-4].sum())


@pytest.mark.parametrize(("seconds", "is_begun"), [(1e3, False), (0, True)])
def test_an_sdp_that_cannot_begin_in_time_is_not_built(seconds, is_begun, monkeypatch):
    from fairopt.lowrank.solvers import sdp

    monkeypatch.setattr(sdp, "SECONDS_PER_COEFFICIENT", seconds)
    X, _, labels = sample(0, d=4)
    problem = fo.FairLowRank(fo.GroupedData(X, groups=labels), 2)
    solution = solve_briefly(problem, "sdp", time_limit=60)
    assert ("backend" in solution.info) == (solution.status != "limit") == is_begun


def test_a_local_search_stops_within_a_step_of_its_deadline():
    points = []

    def rosenbrock(z):
        points.append(z)
        return rosen(z), rosen_der(z)

    minimise_from_zero(rosenbrock, 10, Search(1e-6, time_limit=0))
    hurried = len(points)
    minimise_from_zero(rosenbrock, 10, Search(1e-6))
    assert hurried < 6 < 50 < len(points) - hurried
