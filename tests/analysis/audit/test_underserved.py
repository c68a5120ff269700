"""Who is underserved, named or not: planted faults are found, and the true model has none."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit
from sklearn.model_selection import PredefinedSplit

import fairopt as fo
from fairopt.analysis.avoidable import Avoidable, clear_findings
from fairopt.data.plain import plain


def people(n, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "age": rng.integers(18, 70, n),
            "hours": rng.normal(40, 8, n).round(),
            "job": rng.choice([*"abcdef"], n),
            "x": rng.normal(size=n),
            "sex": rng.choice(["men", "women"], n),
        }
    )
    return table, rng


def audit(table, y, predictions, *arguments, **options):
    data = fo.read(table.assign(y=y), "y", "sex", classify=None)
    return fo.audit(data, np.asarray(predictions), *arguments, **{"cv": 0} | options)


@pytest.mark.parametrize("loss", ["squared", "absolute", "quantile:0.5", "lp:3"])
def test_a_quiet_neglected_group_is_named_and_a_noisy_one_is_not(loss):
    table, rng = people(1500)
    women = table.sex == "women"
    y = table.x + np.where(women, 0.5, 3) * rng.normal(size=1500)
    result = audit(table, y, table.x * ~women, loss)
    assert result.worst_group == "men" and result.underserved == ["women"]
    assert result.notes[0].startswith("Underserved") and "group women" in result.notes[0]
    power = {"squared": 2}.get(loss, 1)  # normal errors of variance 1.25 become ones of 0.25
    found = result.avoidable["women"]
    assert found.low < 1 - (0.25 / 1.25) ** (power / 2) < found.high < found.low + 0.15
    assert abs(result.avoidable["men"].share) < 0.02


@pytest.mark.parametrize("by_class", [False, True])
def test_a_constant_probability_for_one_group_is_found(by_class):
    table, rng = people(1500)
    chance = expit(2 * table.x)
    given = np.where(table.sex == "women", 0.5, chance)
    result = audit(table, 1 * (rng.random(1500) < chance), given, "logistic", by_class=by_class)
    assert result.underserved == ["women"] and abs(result.avoidable["men"].share) < 0.02


def test_a_table_without_features_can_show_a_miscalibrated_group():
    table, rng = people(2000)
    counts = rng.poisson(np.exp(table.x))
    given = np.exp(np.where(table.sex == "women", 0.5 * table.x, table.x))
    data = fo.GroupedData(np.empty((2000, 0)), counts, table.sex)
    assert fo.audit(data, given, "poisson").underserved == ["women"]


def test_overlapping_groups_weights_and_several_targets():
    table, rng = people(1200)
    Y = np.c_[table.x, -table.x] + rng.normal(size=(1200, 2))
    is_old, counted = table.age > 60, np.arange(1200) % 4 > 0
    given = (
        np.c_[table.x, 2 * is_old - table.x] + 9 * (~counted & (table.job == "a").values)[:, None]
    )
    groups = {"sex": table.sex, "old": is_old}
    data = fo.GroupedData(table[["x"]], Y, groups, sample_weight=counted * 2, overlapping=True)
    result = fo.audit(data, given, cv=0)
    assert result.underserved[0] == ("old", True) and ("old", False) not in result.underserved
    assert result.avoidable["old", True].share == pytest.approx(4 / 6, abs=0.08)


@pytest.mark.parametrize(
    ("query", "rule"),
    [
        ("age > 55 and hours > 42", "age > 55 and hours > 42"),
        ("age > 35 and age <= 40", "age > 35 and age <= 40"),
        ("age > 40 and job in ['b', 'e'] and sex == 'men'", "age > 40 and job in (b, e) and sex"),
    ],
)
@pytest.mark.parametrize("standardize", [False, True])
def test_a_planted_slice_comes_first_in_the_tables_own_terms(query, rule, standardize):
    table, rng = people(4000)
    planted = table.eval(query).to_numpy()
    y = table.x + 2 * planted - 1.2 * (table.x < -1.3) + rng.normal(size=4000)
    data = fo.read(table.assign(y=y), "y", "sex", standardize=standardize)
    result = fo.audit(data, table.x, cv=0)
    first, second = result.slices
    assert first.rule.replace("is not women", "is men").startswith(rule)
    assert np.array_equal(first.mask, planted) and first.size == planted.sum()
    assert first.bias == pytest.approx(-1.9, abs=0.25) and second.bias > 0
    assert first.avoidable.share == pytest.approx(0.76, abs=0.06)  # 1.9**2 of 1.9**2 + 1.13
    assert np.array_equal(table.eval(second.rule), second.mask)
    document = json.loads(json.dumps(plain(result.to_dict()), allow_nan=False))
    assert document["slices"][0]["rule"] == first.rule and first.rule in result.notes[1]


@pytest.mark.filterwarnings("ignore:The column .* has many dates")
def test_slices_of_dates_gaps_and_markup():
    table, rng = people(3000)
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(2400, size=3000), "h")
    table = table.assign(**{"<b>day": days}, hours=table.hours.where(rng.random(3000) < 0.9))
    y = 3 * table.hours.isna() - 2 * (days > "2024-03-30") + rng.normal(size=3000)
    result = fo.audit(fo.read(table.assign(y=y), "y", "sex", missing="impute"), 0 * y, cv=0)
    assert result.slices[0].rule == "hours is missing"
    assert result.slices[1].rule.startswith("<b>day > 2024-03-30")
    assert "<b>" not in result._repr_html_()


def test_a_slice_of_a_sparse_matrix():
    rng = np.random.default_rng(0)
    X = sparse.random_array((2000, 30), density=0.1, rng=rng, format="csr").ceil()
    y = 2 * X[:, [7]].toarray()[:, 0] + rng.normal(size=2000)
    result = fo.audit(fo.GroupedData(X, y, np.arange(2000) % 2), 0 * y, cv=0)
    assert result.slices[0].rule == "x7 > 0"


def test_a_named_group_is_no_slice_and_rounding_is_no_fault():
    table, rng = people(1000)
    result = audit(table, table.x + rng.normal(size=1000), table.x + (table.sex == "women"))
    assert result.underserved == ["women"] and not result.slices
    result = audit(table, table.x, table.x * (1 + 1e-8))
    assert not result.underserved and not result.slices


def test_the_best_labels_are_not_faulted_for_being_labels():
    table, rng = people(600)
    result = audit(table, 1 * (rng.random(600) < expit(table.x)), 1 * (table.x > 0))
    assert not result.underserved and not result.slices and "are labels" in result.notes[0]


def test_the_users_folds_keep_repeated_people_from_passing_for_a_fault():
    rng = np.random.default_rng(0)
    person = np.arange(1200) // 40
    X, y = rng.normal(size=(30, 6))[person], rng.normal(size=30)[person]
    data = fo.GroupedData(X, y + 0.1 * rng.normal(size=1200), person % 2)
    assert fo.audit(data, 0 * y, cv=0).underserved
    assert not fo.audit(data, 0 * y, cv=PredefinedSplit(person % 5)).underserved


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_small_groups_that_lack_a_tail_or_a_class_raise_no_alarm(loss):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        mean, y = np.exp(1.125), rng.lognormal(0, 1.5, 1200)
        if loss == "logistic":
            mean, y = 0.05, 1 * (rng.random(1200) < 0.05)
        data = fo.GroupedData(rng.normal(size=(1200, 1)), y, np.arange(1200) // 30)
        assert not fo.audit(data, np.full(1200, mean), loss, cv=0).underserved


def test_a_finding_must_matter_and_pass_holms_test():
    def clear(*found):
        return clear_findings([Avoidable(s, s / 2, 1, 1, p) for s, p in found]).tolist()

    assert clear((0.021, 1e-9), (0.019, 1e-9)) == [True, False]
    assert clear((0.5, 0.024), (0.5, 0.012)) == [True, True]
    assert clear((0.5, 0.024), (0.5, 0.013)) == [False, False]
    assert clear((0.5, 0.026), (0.5, 0.012)) == [False, True]


NOISES = {
    "heavy": lambda rng, n: rng.standard_t(2, n),
    "skewed": lambda rng, n: rng.lognormal(size=n) - np.exp(0.5),
    "normal": lambda rng, n: rng.normal(size=n),
}


@pytest.mark.parametrize("noise", NOISES)
def test_the_true_model_raises_at_most_one_alarm_in_twenty(noise):
    alarms = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X, groups = rng.normal(size=(600, 2)), rng.choice(3, 600, p=[0.1, 0.3, 0.6])
        scale = np.where(groups == 0, 5, 1) * np.exp(X[:, 1] / 2)
        truth = np.sin(2 * X[:, 0])
        data = fo.GroupedData(X, truth + scale * NOISES[noise](rng, 600), groups)
        result = fo.audit(data, truth, cv=0, seed=seed)
        alarms.append(bool(result.underserved or result.slices))
    assert np.mean(alarms) <= 0.05
