"""Every form of `cv` becomes folds that keep training and test rows apart."""

import numpy as np
import pytest
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold, TimeSeriesSplit

import fairopt as fo
from fairopt.validation.folds import make_folds


def grouped(labels, **options):
    rng = np.random.default_rng(0)
    n = len(labels)
    return fo.GroupedData(rng.normal(size=(n, 2)), rng.normal(size=n), labels, **options)


def rows_in(parts):
    (block,) = parts.local()
    return np.sort(np.concatenate([*block.cells.values()]))


def sides(data, *arguments, **options):
    """Each fold's training rows and test rows."""
    return [
        (rows_in(fold.training_data(data).rows), rows_in(fold.test_rows(data)))
        for fold in make_folds(data, *arguments, **options)
    ]


LABELS = np.repeat(["a", "b", "c"], [20, 10, 2])


def test_a_number_gives_each_fold_its_share_of_each_group():
    data = grouped(LABELS)
    assert make_folds(data, 5, repeats=2).source == "2 repeats of 5-fold cross-validation"
    pairs = sides(data, 5, repeats=2)
    assert [sorted(LABELS[test]) for _, test in pairs] == [[*"aaaabb"]] * 10
    assert np.bincount(np.concatenate([test for _, test in pairs])).tolist() == [2] * 30
    assert all(sorted([*train, *test]) == [*range(32)] for train, test in pairs)


def test_the_seed_fixes_the_folds():
    def tests(seed):
        return [test.tolist() for _, test in sides(grouped(LABELS), 5, seed)]

    assert tests(1) == tests(1) != tests(2)


def test_a_small_group_stays_in_training_and_is_unchecked():
    assert make_folds(grouped(LABELS), 5).checked.tolist() == [True, True, False]
    assert all({30, 31} <= set(train) for train, _ in sides(grouped(LABELS), 5))
    assert make_folds(grouped(LABELS), 2).checked.all()


def test_leave_one_out_and_tiny_groups():
    assert len(make_folds(grouped(LABELS[:30]), 30)) == 30
    assert make_folds(grouped([*"aabbc"]), 5).checked.tolist() == [True, True, False]
    nothing = make_folds(grouped([*"abc"]), 2)
    assert len(nothing) == 0 and not nothing.checked.any()


def test_rows_of_weight_zero_are_never_tested():
    weights = np.arange(32) % 2
    data = grouped(LABELS, sample_weight=weights)
    (block,) = data.rows.local()
    for cv in (2, KFold(4, shuffle=True, random_state=0)):
        assert all(weights[fold.test(block)].all() for fold in make_folds(data, cv))


def test_a_splitter_its_pairs_and_their_masks_agree():
    data, splitter = grouped(np.arange(30) % 2), TimeSeriesSplit(3, gap=2)
    pairs = list(splitter.split(np.zeros(30)))
    masks = [[np.isin(np.arange(30), side) for side in pair] for pair in pairs]
    for cv in (splitter, pairs, iter(pairs), masks):
        np.testing.assert_equal(sides(data, cv), pairs)


def test_a_users_training_set_is_never_enlarged():
    data = grouped([*"ab" * 10, *"cccccc"])
    folds = make_folds(data, [(range(15), range(15, 26))])
    (fold,) = folds
    assert folds.checked.tolist() == [True, True, False]
    assert rows_in(fold.test_rows(data)).tolist() == [15, 16, 17, 18, 19]
    assert rows_in(fold.withheld_rows(data)).tolist() == [*range(15, 26)]
    assert fold.training_data(data).sizes == {"a": 8, "b": 7}


def test_inner_folds_keep_clusters_whole_and_never_see_the_outer_test_rows():
    data, person = grouped(np.arange(40) % 2), np.arange(40) // 4
    folds = make_folds(data, GroupKFold(5).split(np.zeros(40), groups=person))
    for outer in folds:
        inner = sides(outer.training_data(data), folds.within(outer))
        assert len(inner) == 4
        for train, test in inner:
            people = [set(person[rows]) for rows in (train, test, rows_in(outer.test_rows(data)))]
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
