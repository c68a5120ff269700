"""Every form of `cv` becomes folds that keep training and test rows apart."""

import numpy as np
import pytest
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold, TimeSeriesSplit

import fairopt as fo
from fairopt.validation.folds import make_folds, training_data


def grouped(labels, **options):
    rng = np.random.default_rng(0)
    n = len(labels)
    return fo.GroupedData(rng.normal(size=(n, 2)), rng.normal(size=n), labels, **options)


LABELS = np.repeat(["a", "b", "c"], [20, 10, 2])


def test_a_number_gives_each_fold_its_share_of_each_group():
    folds = make_folds(grouped(LABELS), 5, repeats=2)
    assert folds.source == "2 repeats of 5-fold cross-validation"
    assert [sorted(LABELS[fold.test]) for fold in folds] == [[*"aaaabb"]] * 10
    assert np.bincount(np.concatenate([fold.test for fold in folds])).tolist() == [2] * 30
    assert all(fold.train.sum() == 26 and not fold.train[fold.test].any() for fold in folds)


def test_the_seed_fixes_the_folds():
    def tests(seed):
        return [fold.test.tolist() for fold in make_folds(grouped(LABELS), 5, seed)]

    assert tests(1) == tests(1) != tests(2)


def test_a_small_group_stays_in_training_and_is_unchecked():
    folds = make_folds(grouped(LABELS), 5)
    assert folds.unchecked == ("c",)
    assert all(fold.train[30:].all() for fold in folds)
    assert make_folds(grouped(LABELS), 2).unchecked == ()


def test_leave_one_out_and_tiny_groups():
    assert len(make_folds(grouped(LABELS[:30]), 30)) == 30
    assert make_folds(grouped([*"aabbc"]), 5).unchecked == ("c",)
    nothing = make_folds(grouped([*"abc"]), 2)
    assert len(nothing) == 0 and nothing.unchecked == ("a", "b", "c")


def test_rows_of_weight_zero_are_never_tested():
    weights = np.arange(32) % 2
    for cv in (2, KFold(4, shuffle=True, random_state=0)):
        folds = make_folds(grouped(LABELS, sample_weight=weights), cv)
        assert all(weights[fold.test].all() for fold in folds)


def test_a_splitter_its_pairs_and_their_masks_agree():
    data, splitter = grouped(np.arange(30) % 2), TimeSeriesSplit(3, gap=2)
    pairs = list(splitter.split(np.zeros(30)))
    masks = [[np.isin(np.arange(30), side) for side in pair] for pair in pairs]
    for cv in (splitter, pairs, iter(pairs), masks):
        for fold, (train, test) in zip(make_folds(data, cv), pairs, strict=True):
            assert np.array_equal(np.flatnonzero(fold.train), train)
            assert np.array_equal(fold.test, test)


def test_a_users_training_set_is_never_enlarged():
    data = grouped([*"ab" * 10, *"cccccc"])
    folds = make_folds(data, [(range(15), range(15, 26))])
    (fold,) = folds
    assert folds.unchecked == ("c",)
    assert fold.test.tolist() == [15, 16, 17, 18, 19]
    assert training_data(data, fold).sizes == {"a": 8, "b": 7}


def test_inner_folds_keep_clusters_whole_and_never_see_the_outer_test_rows():
    data, person = grouped(np.arange(40) % 2), np.arange(40) // 4
    folds = make_folds(data, GroupKFold(5).split(np.zeros(40), groups=person))
    for outer in folds:
        training = training_data(data, outer)
        inner = make_folds(training, folds.within(outer))
        assert len(inner) == 4
        for fold in inner:
            (block,) = training_data(training, fold).rows.local()
            trained = np.concatenate([*block.cells.values()])
            people = [set(person[rows]) for rows in (trained, fold.test, outer.test)]
            assert [len(each) for each in people] == [6, 2, 2] and len(set.union(*people)) == 10


@pytest.mark.parametrize(
    ("cv", "message"),
    [
        (1, "cv must"),
        (2.5, "cv must"),
        ("five", "a number of folds"),
        (KFold, "Pass an instance"),
        (GroupKFold(2), "'groups'.*pass its pairs"),
        (StratifiedKFold(2), "continuous.*stratified by group already"),
        ([], "no .* pairs"),
        ([1, 2], "not a .* pair"),
        (([0, 1], [2, 3]), "even for one split"),
        ([([0, 1], [1, 2])], "trains on, first row 1"),
        ([([0, 1], [32])], "names row 32"),
        ([([-1], [3])], "names row -1"),
        ([([0, 0], [3])], "more than once"),
        ([([0, 1], [])], "test set of fold 1 is empty"),
        ([([True, False], [3])], "mask of 2 rows"),
    ],
)
def test_bad_folds_are_refused(cv, message):
    with pytest.raises(fo.InputError, match=message):
        make_folds(grouped(LABELS), cv)
