"""The held-out losses behind the choice: their folds, routes and row sources."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, TimeSeriesSplit

import fairopt as fo
from fairopt.validation.folds import make_folds
from tests.analysis.tune.samples import draw, group_means, results

X, y, GROUPS = draw()
ROWS = np.arange(len(y))
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, len(y))
#: They never bind, but they take tuning from the Gram matrices to the solvers.
LOOSE = (-1e6, 1e6)


def tuned(X=X, y=y, groups=GROUPS, cv=5, seed=0, **options):
    return fo.tune(fo.FairRegression(fo.GroupedData(X, y, groups), **options), cv, seed)


@pytest.mark.parametrize("splitter", [KFold(3), TimeSeriesSplit(3, gap=20)], ids=["k", "time"])
def test_blend_zero_has_the_held_out_losses_of_least_squares(splitter):
    data = fo.GroupedData(X, y, GROUPS, sample_weight=WEIGHTS)
    solution = fo.tune(fo.FairRegression(data), splitter)
    errors, weights = np.zeros((2, len(y)))
    for train, test in splitter.split(X):
        peer = LinearRegression().fit(X[train], y[train], WEIGHTS[train])
        errors[test], weights[test] = (y[test] - peer.predict(X[test])) ** 2, WEIGHTS[test]
    worst, _, overall = results(solution)[:, 0]
    assert worst == pytest.approx(group_means(errors, GROUPS, weights).max())
    assert overall == pytest.approx(np.average(errors, weights=weights))
    assert solution.info["tuning"]["cv"] is None


def test_blend_zero_has_the_held_out_losses_of_pca():
    train, test = ROWS[:200], ROWS[200:]
    solution = fo.tune(fo.FairLowRank(fo.GroupedData(X, None, GROUPS), 1), [(train, test)])
    peer = PCA(1).fit(X[train])
    errors = ((X[test] - peer.inverse_transform(peer.transform(X[test]))) ** 2).sum(axis=1)
    worst, _, overall = results(solution)[:, 0]
    assert worst == pytest.approx(group_means(errors, GROUPS[test]).max(), rel=1e-4)
    assert overall == pytest.approx(errors.mean(), rel=1e-4)


@pytest.mark.parametrize(
    ("target", "options"),
    [
        (y, {"ridge": 0.3, "objective": "ratio"}),
        (y, {"ridge": 9.0, "objective": "total", "intercept": False}),
        (np.column_stack([y, y**2 / 5]), {"objective": "regret"}),
    ],
)
def test_gram_matrices_and_solvers_agree(target, options):
    labels = {"group": GROUPS, "side": X[:, 0] > 0}
    data = fo.GroupedData(X, target, labels, sample_weight=WEIGHTS, overlapping=True)
    problem, cv = fo.FairRegression(data, **options), [(ROWS[:180], ROWS[200:])]
    fast, slow = fo.tune(problem, cv), fo.tune(problem.replace(bounds=LOOSE), cv)
    assert results(fast) == pytest.approx(results(slow), rel=1e-3)
    assert fast.coef == pytest.approx(slow.coef, abs=1e-3)


def test_the_seed_alone_decides_the_folds():
    assert (results(tuned(seed=3)) == results(tuned(seed=3))).all()
    assert (results(tuned(seed=3)) != results(tuned(seed=4))).all()


@pytest.mark.parametrize(
    "features",
    [sparse.csr_array(X), X + 1e9, np.column_stack([X, X[:, 0], 0 * y + 7])],
    ids=["sparse", "offset", "repeated and constant"],
)
def test_the_form_of_the_features_does_not_matter(features):
    assert results(tuned(features)) == pytest.approx(results(tuned()), rel=1e-5)


def test_a_category_seen_only_in_test_rows_is_not_learnt_from_them():
    cv = [(ROWS[:200], ROWS[200:])]
    target = y + 30 * (ROWS == 250)
    with_flag = tuned(np.column_stack([X, ROWS == 250]), target, cv=cv)
    assert results(with_flag)[2, 0] == pytest.approx(results(tuned(X, target, cv=cv))[2, 0], 1e-4)


def test_a_tiny_group_stays_in_training_and_is_reported():
    groups, target = np.where(ROWS < 3, 3, GROUPS), y + 9 * (ROWS < 3)
    with pytest.warns(fo.FairoptWarning, match="no fold tests group 3"):
        solution = tuned(X, target, groups)
    tuning = solution.info["tuning"]
    assert tuning["unchecked"] == ["3"] and 0 < tuning["weights"][3] <= 3 / len(y)
    assert results(solution)[0].max() < solution.group_losses[3] / 2


@pytest.mark.filterwarnings("ignore:Group .* one row")
def test_with_no_group_to_test_the_fit_is_the_ordinary_one():
    with pytest.warns(fo.FairoptWarning, match="No group has enough rows"):
        solution = tuned(X[:8], y[:8], list("abcdefgh"))
    assert solution.coef == pytest.approx(LinearRegression().fit(X[:8], y[:8]).coef_)


@pytest.mark.parametrize("bounds", [None, LOOSE], ids=["grams", "solvers"])
def test_a_group_may_be_missing_from_a_training_set(bounds):
    late = np.where(ROWS >= 200, 3, GROUPS)
    cv = [(ROWS[:150], ROWS[150:250]), (ROWS[:250], ROWS[250:])]
    solution = tuned(groups=late, cv=cv, bounds=bounds)
    tests = ROWS[150:200], ROWS[250:]
    errors = [
        y[test] - LinearRegression().fit(X[train], y[train]).predict(X[test])
        for (train, _), test in zip(cv, tests, strict=True)
    ]
    assert results(solution)[2, 0] == pytest.approx(np.mean(np.concatenate(errors) ** 2), 1e-3)


def batches(n_batches):
    return [(X[rows], y[rows], GROUPS[rows]) for rows in np.array_split(ROWS, n_batches)]


def assert_tuned_as_in_memory(data):
    """Each dealing tests every row once, and the same folds in memory give the same losses."""

    def targets(block):
        return block.Y[np.concatenate([*block.cells.values()]), 0]

    folds = make_folds(data, 3, seed=0, repeats=2)
    tests = [np.isin(y, fold.test_rows(data).fold(targets, np.concatenate)) for fold in folds]
    assert (sum(tests[:3]) == 1).all() and (sum(tests[3:]) == 1).all()
    expected = results(tuned(cv=[(~test, test) for test in tests]))
    assert results(fo.tune(fo.FairRegression(data), 3)) == pytest.approx(expected)


def test_streamed_rows_are_tuned_as_in_memory():
    data = fo.GroupedData.from_batches(batches(4))
    assert_tuned_as_in_memory(data)
    problem = fo.FairRegression(data)
    fast, slow = fo.tune(problem, 2), fo.tune(problem.replace(bounds=LOOSE), 2)
    assert results(fast) == pytest.approx(results(slow), rel=1e-3)


def test_dask_rows_are_tuned_as_in_memory():
    dask = pytest.importorskip("dask")
    array = pytest.importorskip("dask.array")
    with dask.config.set(scheduler="synchronous"):
        columns = (array.from_array(each, chunks=160) for each in (X, y, GROUPS))
        assert_tuned_as_in_memory(fo.GroupedData(*columns))


def test_streams_refuse_what_they_cannot_do():
    with pytest.raises(fo.InputError, match="Give cv a number"):
        fo.tune(fo.FairRegression(fo.GroupedData.from_batches(batches(2))), KFold(3))
    with pytest.raises(fo.InputError, match="Tuning reads the rows again"):
        fo.tune(fo.FairRegression(fo.GroupedData.from_batches(iter(batches(2)))))


def test_a_fold_with_one_class_to_train_on_is_left_out_and_reported():
    outcome = (y > 1) & (ROWS >= 50)
    cv = [(ROWS[:50], ROWS[50:200]), (ROWS[:200], ROWS[200:])]
    with pytest.warns(fo.FairoptWarning, match="1 of 2 folds.* fold 1: .* both classes"):
        solution = tuned(y=outcome, cv=cv, loss="logistic")
    assert results(solution) == pytest.approx(results(tuned(y=outcome, cv=cv[1:], loss="logistic")))
    with pytest.warns(fo.FairoptWarning, match="0 of 1 folds, so there is no tilt"):
        assert tuned(y=outcome, cv=cv[:1], loss="logistic").info["tuning"]["blend"] == 0


def test_a_huge_target_does_not_overflow_the_noise():
    assert results(tuned(y=1e100 * y)) == pytest.approx(1e200 * results(tuned()))
