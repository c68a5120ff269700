"""Which rows the check on new rows uses, and when it runs."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.model_selection import GroupKFold, RepeatedKFold, TimeSeriesSplit

import fairopt as fo
from fairopt.validation.check import reason_to_skip
from tests.analysis.cases import least_squares, neglected, notes_with

X, y, labels = neglected(n=200)
PERSON = np.arange(200) // 4


@pytest.fixture(scope="module")
def problem():
    return fo.FairRegression(fo.GroupedData(X, y, labels))


def by_hand(pairs, fit):
    """Each group's mean squared error over all tests. Every tested row is tested equally often."""
    rows = np.concatenate([test for _, test in pairs])
    errors = np.concatenate([y[test] - fit(train)(X[test]) for train, test in pairs]) ** 2
    return [errors[labels[rows] == label].mean() for label in ("few", "many")]


def fair_fit(**options):
    def fit(train):
        data = fo.GroupedData(X[train], y[train], labels[train])
        return fo.FairRegression(data, **options).solve().predict

    return fit


@pytest.mark.parametrize(
    "cv",
    [
        TimeSeriesSplit(3),
        RepeatedKFold(n_splits=2, n_repeats=2, random_state=0),
        list(GroupKFold(3).split(X, y, PERSON)),
    ],
    ids=["time", "repeats", "pairs"],
)
def test_the_users_folds_are_the_ones_used(problem, cv):
    pairs = cv if isinstance(cv, list) else list(cv.split(X))
    held = fo.compare(problem, cv=cv).held_out
    assert held.losses[0] == pytest.approx(by_hand(pairs, lambda t: least_squares(X[t], y[t])))
    assert held.losses[2] == pytest.approx(by_hand(pairs, fair_fit()), rel=1e-5)
    assert sum(held.sizes.values()) == len(np.unique(np.concatenate([t for _, t in pairs])))


def test_folds_repeat_the_method_behind_the_solution(problem):
    pairs = list(TimeSeriesSplit(2).split(X))
    held = fo.compare(problem, problem.replace(ridge=1.0).solve(), cv=pairs).held_out
    assert held.losses[2] == pytest.approx(by_hand(pairs, fair_fit(ridge=1.0)), rel=1e-5)
    held = fo.compare(problem, problem.solve("pooled"), cv=pairs).held_out
    assert held.losses[2] == pytest.approx(held.losses[1])
    with pytest.raises(fo.InputError, match="differs from this one in 'bounds'"):
        fo.compare(problem, problem.replace(bounds=1.0).solve(), cv=pairs)


def test_a_group_too_small_for_the_folds_is_unchecked():
    named = np.where(np.arange(200) < 3, "rare", labels)
    comparison = fo.compare(fo.FairRegression(fo.GroupedData(X, y, named)), cv=5)
    assert comparison.held_out.unchecked == ("rare",) and "rare" not in comparison.held_out.sizes
    assert "for the groups that were checked" in comparison.notes[0]
    assert comparison.notes[1].startswith("Unchecked: rare.")
    assert comparison.held_out.to_dict()["unchecked"] == ["rare"]


def test_a_group_that_the_test_set_lacks_is_unchecked(problem):
    many = labels == "many"
    with pytest.warns(fo.FairoptWarning, match="no rows of group 'few'"):
        comparison = fo.compare(problem, test=fo.GroupedData(X[many], y[many], labels[many]))
    assert notes_with(comparison, "Unchecked: few.")
    assert comparison.held_out.losses[2] == pytest.approx([comparison.fair.group_losses["many"]])


def test_auto_is_five_folds_and_zero_is_none(problem):
    assert str(fo.compare(problem, cv="auto")) == str(fo.compare(problem, cv=5))
    for cv in (0, None):
        comparison = fo.compare(problem, cv=cv)
        assert comparison.held_out is None and not any(
            "new rows" in note for note in comparison.notes
        )
        assert "New rows were not checked" in str(comparison)
    assert "were not checked" not in str(fo.compare(problem, cv=2))


def test_a_slow_fit_is_not_repeated_unasked(problem):
    slow = replace(problem.solve(), seconds=60.0)
    comparison = fo.compare(problem, slow, cv="auto")
    assert comparison.held_out is None and "On new rows" not in str(comparison)
    assert comparison.notes[0].startswith("The check on new rows was skipped, because it would")
    assert fo.compare(problem, slow, cv=5).held_out is not None


def test_size_decides_whether_the_check_is_cheap(problem):
    quick = replace(problem.solve(), seconds=0.0)
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(150_000, 3))
    long = fo.GroupedData(rows[:, :2], rows[:, 2], rows[:, 0] > 0)
    assert reason_to_skip(fo.FairRegression(long), quick) is None
    assert "many times" in reason_to_skip(fo.FairRegression(long, "absolute"), quick)
    wide = fo.GroupedData(rng.normal(size=(200, 60)), groups=PERSON % 2)
    exact = replace(quick, solver="exact")
    assert reason_to_skip(fo.FairColumnSelection(wide, 2), exact) is None
    assert "many times" in reason_to_skip(fo.FairColumnSelection(wide, 6), exact)
    assert "limit" in reason_to_skip(problem, replace(quick, status=fo.Status.LIMIT))


def test_streamed_rows_skip_the_default_check_and_refuse_another():
    streamed = fo.FairRegression(fo.GroupedData.from_batches([(X, y, labels)]))
    assert streamed.data.rows.why_not_local in fo.compare(streamed, cv="auto").notes[0]
    with pytest.raises(fo.InputError, match="all rows in one place"):
        fo.compare(streamed, cv=5)


def test_a_fold_that_fails_stops_only_a_check_that_was_asked_for(problem):
    tight = problem.replace(cap=problem.solve().worst * 1.0001)
    assert "a fit failed. In fold" in fo.compare(tight, cv="auto").notes[0]
    with pytest.raises(fo.InputError, match=r"In fold \d of 5"):
        fo.compare(tight, cv=5)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"cv": 1}, "cv must be"), ({"cv": "five"}, "cv must be"), ({"test": X}, "GroupedData")],
)
def test_mistakes_are_named(problem, options, message):
    with pytest.raises(fo.InputError, match=message):
        fo.compare(problem, **options)
    with pytest.raises(fo.InputError, match="not both"):
        fo.compare(problem, cv=2, test=problem.data)
