"""A tuned solution is checked by tuning afresh, without the rows that are then tested."""

import numpy as np
import pytest
from sklearn.model_selection import KFold, TimeSeriesSplit

import fairopt as fo
from fairopt.analysis import compare as comparing
from fairopt.data.grouped import local_block
from fairopt.validation.folds import make_folds
from tests.analysis.cases import neglected, noisy_few

X, y, labels = neglected(n=200)
PROBLEM = fo.FairRegression(fo.GroupedData(X, y, labels))


def test_the_check_equals_tuning_each_training_set_by_hand():
    errors = np.zeros(len(y))
    for train, test in KFold(3).split(X):
        problem = fo.FairRegression(fo.GroupedData(X[train], y[train], labels[train]))
        errors[test] = (y[test] - fo.tune(problem, cv=4, seed=7).predict(X[test])) ** 2
    comparison = fo.compare(PROBLEM, fo.tune(PROBLEM, cv=4, seed=7), cv=KFold(3))
    expected = [errors[labels == label].mean() for label in ("few", "many")]
    assert comparison.held_out.losses[2] == pytest.approx(expected, rel=1e-6)
    assert "tilt chosen afresh in each fold" in str(comparison)


def test_inner_folds_keep_to_the_past(monkeypatch):
    latest_rows = []

    def watched(problem, cv, **options):
        block = local_block(problem.data, "The test")
        trained = np.concatenate([*block.cells.values()])
        latest_rows.append(trained.max())
        for fold in make_folds(problem.data, cv):
            assert np.isin(fold.test(block), trained).all()
            assert np.setdiff1d(trained, fold.withheld(block)).max() < fold.test(block).min()
        return fo.tune(problem, cv, **options)

    monkeypatch.setattr(comparing, "tune", watched)
    fo.compare(PROBLEM, fo.tune(PROBLEM, TimeSeriesSplit(3)), cv=TimeSeriesSplit(3))
    assert latest_rows == [49, 99, 149]


def test_a_tuned_fit_is_described_and_is_not_sent_to_be_tuned():
    problem = fo.FairRegression(fo.GroupedData(*noisy_few(n_many=200, d=5)))
    tuned = fo.tune(problem)
    comparison = fo.compare(problem, tuned, cv=3)
    assert comparison.held_out.verdict != "holds"
    assert tuned.info["tuning"]["description"] in str(comparison)
    assert not any(words in str(comparison) for words in ("--blend", "guarantee", "alone"))
    assert "The value is the worst" not in str(tuned.summary())


def test_a_tuned_subspace_is_checked_too():
    problem = fo.FairLowRank(fo.GroupedData(np.c_[X, y], groups=labels), 1)
    comparison = fo.compare(problem, fo.tune(problem, cv=2), cv=2)
    assert "afresh" in comparison.held_out.source
