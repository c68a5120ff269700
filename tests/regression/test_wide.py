"""The solvers without whitening, against plain cvxpy models and scikit-learn."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import ElasticNet, Lasso, Ridge

import fairopt as fo
from fairopt.data import summary
from fairopt.errors import FairoptWarning, LimitWarning, quietly
from fairopt.regression.problem import with_mixture
from fairopt.regression.solvers import wide as solvers
from tests.reference import OBJECTIVES, masks_of, minimum, regression_optimum, sample

SOLVERS = ["working-set", "conjugate-gradient"]
#: Clarabel stops above the optimum: by 2e-8 of it in one case here that has a closed form.
CVXPY_EXCESS = 1e-7
PENALTIES = [{"lasso": 0.3}, {"ridge": 0.2}, {"lasso": 0.1, "ridge": 0.05}]


def wide_sample(seed=0, n=60, d=420, density=None):
    """Enough columns for the data to put off their factors. Ten of them matter."""
    rng = np.random.default_rng(seed)
    X, labels = rng.normal(size=(n, d)), np.arange(n) % 5 // 2
    if density:
        X *= rng.random((n, d)) < density
    slopes = rng.normal(size=10) + 0.5 * rng.normal(size=(3, 10))
    y = (X[:, :10] * slopes[labels]).sum(axis=1) + rng.normal(size=n) + labels
    return sparse.csr_array(X) if density else X, y, labels


def posed(data, **arguments):
    """A problem, without the warning that its groups have fewer rows than columns."""
    with quietly():
        return fo.FairRegression(data, **arguments)


def assert_certifies(solution, optimum):
    assert solution.status == "optimal"
    assert solution.lower_bound <= optimum * (1 + 1e-8)
    assert solution.value == pytest.approx(optimum, rel=1e-6)


def has_factors(data):
    return data.moments.summary.is_complete


@pytest.mark.parametrize("seed", range(15))
def test_every_bound_and_value_encloses_the_optimum(seed):
    X, y, labels = sample(seed, n=70, d=6, groups=1 + seed % 4)
    arguments = {"objective": OBJECTIVES[seed % 5], "intercept": seed % 2 == 0}
    arguments |= PENALTIES[seed % 3]
    optimum = regression_optimum(X, y, masks_of(labels), **arguments)
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), **arguments)
    for solver in SOLVERS:
        solution = problem.solve(solver)
        assert solution.solver == solver
        assert_certifies(solution, optimum)
        assert all(step.value >= optimum * (1 - CVXPY_EXCESS) for step in solution.history)
        assert fo.verify(solution, problem.data).holds


def random_problem(seed):
    """Data that are shifted and scaled, the arguments for them, and the optimum by plain cvxpy."""
    rng = np.random.default_rng(seed)
    n, objective, intercept = 60, OBJECTIVES[seed % 5], seed % 4 > 0
    X, y, labels = sample(seed, n, d=3)
    X = np.column_stack([X, X[:, 0], np.zeros(n), np.ones(n), labels == 0, np.arange(n) == 0])
    if objective not in ("regret", "ratio"):  # those need more rows than columns in each group
        X = np.column_stack([X, rng.normal(size=(n, 70)) * (rng.random((n, 70)) < 0.2)])
    X *= 10 ** rng.uniform(-1, 1, X.shape[1])
    weights, blend = rng.uniform(0.1, 3, n), rng.choice([1, 1, 0.5, 0])
    columns = {"a": labels, "b": np.arange(n) % 2} if rng.random() < 0.5 else {"a": labels}
    penalty = {name: 10 ** rng.uniform(-3, 0.5) for name in PENALTIES[seed % 3]}

    coef, level = cp.Variable(X.shape[1]), cp.Variable() * intercept
    roots, ones = np.sqrt(weights), np.full((n, 1), float(intercept))
    errors = cp.multiply(roots, y - X @ coef - level)

    def least(Z, mask):
        A, b = (roots[:, None] * Z)[mask], (roots * y)[mask]
        return np.sum((b - A @ np.linalg.lstsq(A, b, rcond=1e-10)[0]) ** 2)

    losses = []
    for mask in (mask for column in columns.values() for mask in masks_of(column)):
        size, own = weights[mask].sum(), least(np.hstack([ones, X]), mask)
        divisor = {"total": 1, "ratio": own, "relative": least(ones, mask)}.get(objective, size)
        losses.append((cp.sum_squares(errors[mask]) - own * (objective == "regret")) / divisor)
    overall = cp.sum_squares(errors) / (1 if objective == "total" else weights.sum())
    fees = {"ridge": cp.sum_squares(coef), "lasso": cp.norm1(coef)}
    fee = sum(weight * fees[name] for name, weight in penalty.items())
    optimum = minimum(blend * cp.max(cp.hstack(losses)) + (1 - blend) * overall + fee)

    # A ratio has no unit, so it cannot be scaled alike with the overall loss.
    scale = 1.0 if objective in ("ratio", "relative") else 10.0 ** rng.integers(-6, 7)
    shift = intercept * rng.choice([0, 1e4])
    X, y = scale * (X + shift), scale * (y - shift)
    X = sparse.csr_array(X) if rng.random() < 0.5 else X
    data = fo.GroupedData(X, y, columns, sample_weight=weights, overlapping=len(columns) > 1)
    arguments = {name: weight * scale**2 for name, weight in penalty.items()}
    arguments |= {"objective": objective, "intercept": intercept, "blend": blend}
    return data, arguments, optimum * scale**2


@pytest.mark.parametrize("seed", range(20))
def test_certificates_hold_with_all_options_at_once(seed, monkeypatch):
    monkeypatch.setattr(solvers, "LEAST_GROWTH", 5)
    if seed % 2:  # work on the rows, as for wide data, rather than on their factors
        monkeypatch.setattr(summary, "WIDE", 0)
    data, arguments, optimum = random_problem(seed)
    for solver in SOLVERS:
        solution = posed(data, **arguments).solve(solver)
        assert_certifies(solution, optimum)
        assert all(step.value >= optimum * (1 - CVXPY_EXCESS) for step in solution.history)


@pytest.mark.parametrize("density", [None, 0.1])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_wide_rows_are_solved_without_their_factors(penalty, density):
    X, y, labels = wide_sample(density=density)
    optimum = regression_optimum(X, y, masks_of(labels), **penalty)
    data = fo.GroupedData(X, y, labels)
    for solver in SOLVERS:
        assert_certifies(posed(data, **penalty).solve(solver), optimum)
    assert not has_factors(data)


def test_the_working_set_changes_until_no_other_column_is_wanted(monkeypatch):
    monkeypatch.setattr(solvers, "LEAST_GROWTH", 3)
    monkeypatch.setattr(solvers, "MAX_FACTORED", 20)
    X, y, labels = wide_sample(1)
    solution = posed(fo.GroupedData(X, y, labels), lasso=0.3).solve()
    assert_certifies(solution, regression_optimum(X, y, masks_of(labels), lasso=0.3))
    assert 20 < solution.info["working_set"] < 200


def test_the_group_weights_give_scikit_learn_the_same_bound_and_the_same_zeros():
    X, y, labels = wide_sample(2)
    solution = posed(fo.GroupedData(X, y, labels), lasso=0.4).solve()
    weights = (np.array([*solution.group_weights.values()]) / np.bincount(labels))[labels]
    fit = Lasso(0.2, tol=1e-12, max_iter=10**5).fit(X, y, sample_weight=weights)
    least = weights @ (y - fit.predict(X)) ** 2 + 0.4 * np.abs(fit.coef_).sum()
    assert solution.solver == "working-set"
    assert least * (1 - 1e-7) <= solution.lower_bound <= least
    assert np.array_equal(solution.coef != 0, fit.coef_ != 0)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("penalty", PENALTIES)
def test_scale_shift_and_constant_columns_change_nothing(solver, penalty):
    X, y, labels = wide_sample(3)
    plain = posed(fo.GroupedData(X, y, labels), **penalty).solve(solver)
    shifted = np.column_stack([X + 1e6, np.full(len(y), 0.1)])
    moved = posed(fo.GroupedData(shifted, y - 1e6, labels), **penalty).solve(solver)
    assert_certifies(moved, plain.value)
    assert moved.coef[-1] == 0
    for scale in (1e-6, 1e6):
        scaled = {name: weight * scale**2 for name, weight in penalty.items()}
        problem = posed(fo.GroupedData(scale * X, scale * y, labels), **scaled)
        assert_certifies(problem.solve(solver), plain.value * scale**2)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("penalty", PENALTIES)
def test_repeated_columns_and_groups_that_set_nothing(solver, penalty):
    X, y, labels = sample(4, n=120, d=5, groups=4)
    y = y + 5 * (labels == 0) * np.random.default_rng(0).normal(size=len(y))
    X = np.column_stack([X, X[:, :2], np.eye(4)[labels], X[:, 0] * (labels == 0)])
    solution = fo.FairRegression(fo.GroupedData(X, y, labels), **penalty).solve(solver)
    assert_certifies(solution, regression_optimum(X, y, masks_of(labels), **penalty))
    assert min(solution.group_weights.values()) < 1e-6


def test_auto_goes_on_to_newton_where_the_penalty_is_too_slight_to_prove_a_bound():
    X, y, labels = wide_sample(n=900, d=200)
    data = fo.GroupedData(X, y, labels)
    solution = posed(data, lasso=1e-18).solve()
    assert (solution.solver, solution.info["first_solver"]) == ("newton", "working-set")
    assert_certifies(solution, posed(data).solve().value)


@pytest.mark.parametrize("density", [None, 0.1])
def test_weights_overlapping_groups_targets_and_blend_together(density):
    X, y, labels = wide_sample(5, n=40, density=density)
    rng = np.random.default_rng(0)
    Y, others = np.column_stack([y, rng.normal(size=40) - y]), rng.integers(2, size=40)
    weights = rng.integers(4, size=40)
    data = fo.GroupedData(X, Y, {"a": labels, "b": others}, sample_weight=weights, overlapping=True)

    coef, level = cp.Variable((420, 2)), cp.Variable((1, 2))
    errors = cp.sum(cp.square(Y - X @ coef - np.ones((40, 1)) @ level), axis=1)
    masks = masks_of(labels) + masks_of(others)
    worst = cp.max(cp.hstack([(weights * m) @ errors / (weights @ m) for m in masks]))
    overall = weights @ errors / weights.sum()
    optimum = minimum(0.4 * worst + 0.6 * overall + 0.3 * cp.sum(cp.abs(coef)))
    for solver in SOLVERS:
        assert_certifies(posed(data, lasso=0.3, blend=0.4).solve(solver), optimum)


def test_pooled_and_fixed_weights_are_scikit_learn_s_fits():
    X, y, labels = wide_sample(6, density=0.2)
    data = fo.GroupedData(X, y, labels)
    ordinary = posed(data, ridge=0.1).solve("pooled", weighted=False)
    np.testing.assert_allclose(ordinary.coef, Ridge(6, tol=1e-12).fit(X, y).coef_, atol=1e-4)

    problem, shares = posed(data, lasso=0.1, ridge=0.05), np.array([0.2, 0.1, 0.7])
    mixed = with_mixture(problem, np.append(shares, 0), start=ordinary).solve()
    fit = ElasticNet(0.1, l1_ratio=0.5, tol=1e-12, max_iter=10**5)
    fit.fit(X, y, sample_weight=(shares / np.bincount(labels))[labels])
    np.testing.assert_allclose(mixed.coef, fit.coef_, atol=1e-4)
    assert problem.solve("pooled").lower_bound <= problem.solve().value
    assert not has_factors(data)


def test_batches_give_the_answer_of_rows_in_memory():
    X, y, labels = wide_sample(7)
    batches = [(X[rows], y[rows], labels[rows]) for rows in (slice(25), slice(25, None))]
    streamed = posed(fo.GroupedData.from_batches(batches), lasso=0.3).solve()
    assert streamed.solver == "working-set"
    assert_certifies(streamed, posed(fo.GroupedData(X, y, labels), lasso=0.3).solve().value)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("limit", [{"time_limit": 1e-9}, {"max_iter": 2}])
def test_a_limit_leaves_a_true_value_and_a_valid_bound(solver, limit):
    problem = posed(fo.GroupedData(*wide_sample()), lasso=0.3)
    with pytest.warns(LimitWarning):
        stopped = problem.solve(solver, **limit)
    assert stopped.lower_bound <= problem.solve().value <= stopped.value
    assert stopped.group_losses == problem.evaluate(stopped)


def test_a_constant_target_is_fitted_exactly():
    X, y, labels = wide_sample()
    solution = posed(fo.GroupedData(X, 0 * y + 0.1, labels), lasso=1).solve()
    assert (solution.status, solution.value, solution.intercept) == ("optimal", 0, 0.1)


def test_problems_pickle_and_solutions_are_saved(tmp_path):
    X, y, labels = wide_sample()
    problem = posed(fo.GroupedData(X, y, labels), lasso=0.3)
    solution = problem.solve()
    assert pickle.loads(pickle.dumps(problem)).solve().value == solution.value
    fo.save(solution, tmp_path / "model.json")
    loaded = fo.load(tmp_path / "model.json")
    assert np.array_equal(loaded.predict(X), solution.predict(X))


@pytest.fixture(scope="module")
def many_levels():
    rng = np.random.default_rng(0)
    levels, labels = np.arange(40_000) % 20_000, rng.integers(2, size=40_000)
    X = sparse.eye_array(20_000, format="csr")[levels]
    y = rng.normal(size=20_000)[levels] + labels * rng.normal(size=40_000)
    return fo.GroupedData(X, y, labels)


def test_twenty_thousand_sparse_columns_need_little_memory(many_levels, peak_memory):
    with peak_memory() as peak:
        solution = posed(many_levels, ridge=1e-4, objective="relative").solve()
    assert (solution.solver, solution.status) == ("conjugate-gradient", "optimal")
    assert peak.bytes < 50e6


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "needs a ridge or a lasso"),
        ({"ridge": 1, "loss": "absolute"}, "squared loss alone"),
        ({"lasso": 1, "bounds": 1}, "no cap, bounds or constraints"),
        ({"ridge": 1, "objective": "regret"}, "own unpenalised fit"),
    ],
)
def test_what_is_too_wide_is_refused_before_any_factor_is_formed(many_levels, arguments, cause):
    with pytest.raises(fo.InputError, match=cause):
        posed(many_levels, **arguments).solve()
    assert not has_factors(many_levels)


def test_doubtful_own_bests_lower_the_bound_under_a_cap():
    X, y, labels = sample(0)
    twin = X[:, 0] + np.where(labels == 1, 1e-11, 1) * np.random.default_rng(1).normal(size=len(y))
    data = fo.GroupedData(np.column_stack([X, twin]), y, labels)
    with quietly():
        least = fo.FairRegression(data, objective="regret").solve().value
    with pytest.warns(FairoptWarning, match="dependent to nine digits"):
        capped = fo.FairRegression(data, objective="regret", cap=1.01 * least).solve()
    assert capped.group_weights[1] > 0.01
    assert capped.gap > 1e-7


def test_narrow_problems_list_the_solvers_that_they_always_did():
    rng = np.random.default_rng(0)
    for d, is_listed in ((5, False), (250, True)):
        data = fo.GroupedData(rng.normal(size=(600, d)), rng.normal(size=600), np.arange(600) % 2)
        problem = fo.FairRegression(data, lasso=0.1)
        assert ("working-set" in problem.solvers) == is_listed
        assert problem.solve("working-set").status == "optimal"
