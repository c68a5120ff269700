"""The alarms about a constant and a penalty are raised with cause, and only then."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.metrics import log_loss

import fairopt as fo
from fairopt.analysis.compare.baselines import Baselines, PenaltyEffect
from fairopt.report.alarms import constant_alarms, penalty_alarms, penalty_cautions
from fairopt.validation.bootstrap import Change
from tests.analysis.cases import least_squares, neglected, noisy_few, notes_with


def offset_group():
    """No feature is of use, and levelling the groups pulls every prediction off the mean."""
    rng = np.random.default_rng(0)
    labels = np.arange(400) < 40
    return rng.normal(size=(400, 2)), 4 * labels + rng.normal(size=400), labels


@pytest.mark.parametrize("objective", ["mean", "total", "ratio"])
def test_a_model_worse_than_the_mean_is_pointed_out(objective):
    X, y, labels = offset_group()
    comparison = fo.compare(fo.FairRegression(fo.GroupedData(X, y, labels), objective=objective))
    error = np.mean((y - comparison.fair.predict(X)) ** 2)
    assert comparison.baselines.constant[:2] == pytest.approx((y.var(), error))
    notes = notes_with(comparison, "worse overall than a constant")
    assert len(notes) == (error > 1.001 * y.var())
    if objective == "mean":
        assert f"{error:.5g} against {y.var():.5g} on the training rows" in notes[0]


@pytest.mark.parametrize(
    ("loss", "best"),
    [
        ("absolute", lambda y: np.abs(y - np.median(y)).mean()),
        ("max", lambda y: np.ptp(y) / 2),
        ("lp:2", np.std),
    ],
)
def test_the_constant_is_the_best_one_for_the_loss(loss, best):
    X, y, labels = offset_group()
    comparison = fo.compare(fo.FairRegression(fo.GroupedData(X, y, labels), loss))
    assert comparison.baselines.constant.before == pytest.approx(best(y), rel=1e-5)


def test_a_model_can_lose_to_a_constant_on_new_rows_only():
    rng = np.random.default_rng(0)
    data = fo.GroupedData(rng.normal(size=(80, 20)), rng.normal(size=80), np.arange(80) % 2)
    (note,) = notes_with(fo.compare(fo.FairRegression(data), cv=5), "constant")
    assert "on new rows" in note and "training" not in note


@pytest.mark.parametrize(("fair", "alarmed"), [(0.5, False), (1.0009, False), (1.0011, True)])
def test_a_tie_with_the_constant_is_no_cause(fair, alarmed):
    solution = fo.FairRegression(fo.GroupedData(*neglected(n=50))).solve()
    alarms = constant_alarms(Baselines(Change(1, fair)), None, solution)
    assert ["(R² of -0.0011)" in alarm for alarm in alarms] == [True] * alarmed


@pytest.mark.parametrize("penalty", [{"ridge": 3}, {"lasso": 4}], ids=str)
@pytest.mark.parametrize(("cv", "rows"), [(0, "On the training rows"), (5, "On new rows")])
def test_a_harmful_penalty_comes_before_the_gain_that_hides_it(penalty, cv, rows):
    X, y, labels = neglected()
    comparison = fo.compare(fo.FairRegression(fo.GroupedData(X, y, labels), **penalty), cv=cv)
    plain = np.mean((y - least_squares(X, y)(X))[labels == "few"] ** 2)
    assert comparison.gain > 0.2 and comparison.fair.worst > 1.2 * plain
    assert comparison.notes[0].startswith(f"{rows} the penalty does harm: ")
    gain = 1 - comparison.fair.worst / plain
    assert f"loss is {plain:.5g}, and the fair fit's gain over that is {gain:.1%}" in str(
        comparison
    )
    if not cv:
        figures = f"{comparison.fair.worst:.5g}, {-gain:.1%} above the {plain:.5g}"
        assert f"{figures} of plain least squares" in comparison.notes[0]


@pytest.mark.parametrize("cv", [0, 5])
def test_no_alarm_for_a_slight_penalty_or_for_a_fit_that_is_worse_for_other_reasons(cv):
    for rows in (neglected(), noisy_few(n_many=200)):
        comparison = fo.compare(fo.FairRegression(fo.GroupedData(*rows), ridge=1e-4), cv=cv)
        assert not notes_with(comparison, "penalty") and not notes_with(comparison, "constant")


@pytest.mark.parametrize("cv", [0, 5])
@pytest.mark.parametrize("n_rows", [60, 36])
@pytest.mark.filterwarnings("ignore:.*fewer rows than there are columns")
def test_no_alarm_for_a_penalty_that_cures_overfitting(cv, n_rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 40))
    data = fo.GroupedData(X, 2 * X[:, 0] + rng.normal(size=n_rows), np.arange(n_rows) % 2)
    assert not notes_with(fo.compare(fo.FairRegression(data, lasso=0.3), cv=cv), "penalty")


def baselines(ordinary, fair, overall=100, high=-0.01, expected=100):
    """The unpenalised fit has losses of 100."""

    def effect(ordinary, fair):
        return PenaltyEffect(Change(100, ordinary, -1, high), Change(100, fair), expected)

    return Baselines(None, effect(ordinary, fair), effect(overall, overall))


HARM, HARM_OVERALL, SWOLLEN = "does harm:", "does harm overall", "the gain over it is 10.0%"


@pytest.mark.parametrize(
    ("training", "new", "words"),
    [
        (baselines(102.1, 102.1), None, HARM),
        (baselines(101.9, 150), None, None),
        (baselines(150, 101.9), None, "only makes up for the penalty"),
        (baselines(150, 90), None, SWOLLEN),
        (baselines(150, 150, expected=149), None, None),
        (baselines(100, 100, overall=110.1), None, HARM_OVERALL),
        (baselines(100, 100, overall=109.9), None, None),
        (baselines(100, 100), baselines(150, 150), HARM),
        (baselines(100, 100), baselines(150, 150, high=0.01), None),
        (baselines(150, 150), baselines(150, 150, high=0.01), HARM),
        (baselines(150, 150, overall=150), baselines(90, 90), None),
    ],
)
def test_the_penalty_is_blamed_by_its_margins(training, new, words):
    alarms = penalty_alarms(training, new, "it") + penalty_cautions(training, new, "it")
    assert [words in alarm for alarm in alarms] == ([] if words is None else [True])


def test_the_manuals_map_to_scikit_learns_alpha():
    X, y, _ = neglected(n=200)
    data = fo.GroupedData.from_blocks([X], [y])
    for penalty, peer in (({"ridge": 0.5}, Ridge(200 * 0.5)), ({"lasso": 0.5}, Lasso(0.5 / 2))):
        coef = fo.FairRegression(data, **penalty).solve(tol=1e-10).coef
        assert coef == pytest.approx(peer.fit(X, y).coef_, rel=1e-4)


def test_the_verdict_says_that_its_rival_is_penalised_and_comes_before_a_mere_caution():
    problem = fo.FairRegression(fo.GroupedData(*neglected()), ridge=0.08)
    verdict, caution, underserved = fo.compare(problem, cv=3).notes
    assert underserved.startswith("Underserved")  # the groups have different slopes
    assert verdict.startswith("On new rows the gain holds") and "Both fits are penalised" in verdict
    assert caution.startswith("On new rows the gain over plain least squares is")


def test_on_new_rows_it_is_the_fair_fit_that_meets_the_constant():
    X, y, labels = offset_group()
    problem = fo.FairRegression(fo.GroupedData(X[::2], y[::2], labels[::2]))
    comparison = fo.compare(problem, test=fo.GroupedData(X[1::2], y[1::2], labels[1::2]))
    fair = np.mean((y - comparison.fair.predict(X))[1::2] ** 2)
    constant = np.mean((y[1::2] - y[::2].mean()) ** 2)
    assert notes_with(comparison, f"{fair:.5g} against {constant:.5g} on new rows")


@pytest.mark.parametrize("by_class", [False, True])
def test_only_a_fit_by_class_is_excused_for_losing_to_a_constant(by_class):
    solution = fo.FairRegression(fo.GroupedData(*neglected(n=50))).solve()
    solution = replace(solution, definition={"by_class": by_class})
    (alarm,) = constant_alarms(Baselines(Change(1, 2)), None, solution)
    assert ("That is usual" in alarm) == by_class


def test_overall_harm_is_quoted_for_the_ordinary_fit():
    overall = PenaltyEffect(Change(100, 120), Change(100, 150), 100)
    (alarm,) = penalty_alarms(replace(baselines(100, 100), overall=overall), None, "it")
    assert "ordinary fit's mean loss is 120, 20.0% above the 100 of it" in alarm


def test_an_unpenalised_log_loss_is_expected_to_be_higher_on_new_rows():
    X, y, labels = neglected(n=100)
    problem = fo.FairRegression(fo.GroupedData(X[:, :1], y > 0, labels), "logistic", ridge=0.1)
    peer = LogisticRegression(C=1e12, tol=1e-10).fit(X[:, :1], y > 0)
    expected = log_loss(y > 0, peer.predict_proba(X[:, :1])) + 2 / 98
    assert fo.compare(problem).baselines.overall.on_new_rows == pytest.approx(expected, rel=1e-4)
