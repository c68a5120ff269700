"""The verdict on new rows, and the notes on the groups. Each is tested from both sides."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.model_selection import TimeSeriesSplit

import fairopt as fo
from fairopt.report.comparison import on_new_rows, on_training_rows, who_is_affected
from fairopt.validation.bootstrap import Change, Estimates, Scale
from tests.analysis.cases import least_squares, neglected, noisy_few, notes_with


@pytest.fixture(scope="module")
def real_gain():
    return fo.compare(fo.FairRegression(fo.GroupedData(*neglected())), cv=5)


def test_a_real_gain_holds_and_leads_the_report(real_gain):
    assert real_gain.notes[0].startswith("On new rows the gain holds: ")
    assert real_gain.notes[1:] == notes_with(real_gain, "Underserved")
    assert "--blend auto" not in str(real_gain)
    for page in (str(real_gain), real_gain._repr_html_()):
        assert 0 < page.index(real_gain.notes[0]) < page.index("On the training rows")


def test_the_sentences_quote_the_right_figures():
    X, y, labels = neglected()
    X_new, y_new, labels_new = neglected(1)
    problem = fo.FairRegression(fo.GroupedData(X, y, labels))
    comparison = fo.compare(problem, test=fo.GroupedData(X_new, y_new, labels_new))
    for rows, target, groups, opening in (
        (X, y, labels, "On the training rows"),
        (X_new, y_new, labels_new, "On new rows the gain holds:"),
    ):
        errors = [(target - f(rows)) ** 2 for f in (least_squares(X, y), comparison.fair.predict)]
        before, after = (max(e[groups == g].mean() for g in ("few", "many")) for e in errors)
        worst = f"loss goes from {before:.5g} to {after:.5g}, a gain of {1 - after / before:.1%}"
        assert f"{opening} the worst group's {worst}" in str(comparison)
        rmse = f"units, goes from {before**0.5:.5g} to {after**0.5:.5g}."
        assert (rmse in comparison.notes[0]) == opening.startswith("On new")
        before, after = (each.mean() for each in errors)
        price = f"from {before:.5g} to {after:.5g}, a price of {after / before - 1:.1%}"
        assert price in str(comparison)
    low, high = comparison.held_out.gain_interval
    assert low < comparison.held_out.gain < high
    assert f"(95% interval {low:.1%} to {high:.1%})" in comparison.notes[0]


def test_a_fit_to_noise_is_called_worse_and_no_cause_is_claimed():
    test = fo.GroupedData(*noisy_few(1, n_few=300))
    comparison = fo.compare(fo.FairRegression(fo.GroupedData(*noisy_few())), test=test)
    assert comparison.gain > 0.3 and comparison.held_out.gain < -0.1
    assert comparison.notes[0].startswith("On new rows the fair fit is worse")
    assert "--blend auto" in comparison.notes[0] and "overfit" not in str(comparison)


@pytest.mark.parametrize(
    ("worst", "verdict", "words", "advised"),
    [
        (Change(10, 9, 0.001, 0.2), "holds", "the gain holds", False),
        (Change(10, 9, -0.001, 0.2), "unconfirmed", "the gain is not confirmed", True),
        (Change(10, 11, -0.2, 0.001), "unconfirmed", "the gain is not confirmed", True),
        (Change(10, 11, -0.2, -0.001), "worse", "the fair fit is worse", True),
        (Change(10, 9.9, -0.2, -0.001), "unconfirmed", "the gain is not confirmed", True),
        (Change(10, 10.1, 0.001, 0.2), "unconfirmed", "the gain is not confirmed", True),
        (Change(10, 10 - 1e-6, 1e-8, 1e-6), "same", "the fair fit does the same", False),
        (Change(10, 10 + 1e-6, -1e-6, -1e-8), "same", "the fair fit does the same", False),
        (Change(10, 10, -0.002, 0), "unconfirmed", "the gain is not confirmed", True),
        (Change(10, 10, 0, 0.002), "unconfirmed", "the gain is not confirmed", True),
        (Change(0, 5, 0, 0), "worse", "the fair fit is worse", True),
        (Change(10, 5), "unconfirmed", "the gain is not confirmed", True),
    ],
)
def test_the_verdict_turns_where_the_interval_meets_zero(real_gain, worst, verdict, words, advised):
    comparison = replace(real_gain, held_out=replace(real_gain.held_out, worst=worst))
    assert comparison.held_out.verdict == verdict
    assert comparison.notes[0].startswith(f"On new rows {words}")
    assert ("--blend auto" in comparison.notes[0]) == advised
    assert ("cannot tell" in comparison.notes[0]) == (verdict == "unconfirmed")
    clustered = replace(comparison.held_out, users_folds=True)
    assert ("too narrow" in clustered.reading()) == (verdict in ("holds", "worse"))


def test_tuning_is_suggested_only_where_it_applies():
    data = fo.GroupedData(*neglected(n=50))
    assert fo.compare(fo.FairRegression(data)).can_tune
    assert fo.compare(fo.FairLowRank(data, 1)).can_tune
    assert not fo.compare(fo.FairRegression(data, cap=100)).can_tune
    columns = fo.compare(fo.FairColumnSelection(data, 1), cv=2)
    doubtful = replace(columns, held_out=replace(columns.held_out, worst=Change(10, 5)))
    assert "not confirmed" in str(doubtful) and "--blend" not in str(doubtful)


@pytest.mark.parametrize(("n_few", "has_interval"), [(1, False), (4, False), (5, True)])
def test_a_few_test_rows_give_no_interval(n_few, has_interval):
    X, y, labels = neglected()
    rows = np.r_[np.flatnonzero(labels == "few")[:n_few], np.flatnonzero(labels == "many")[:50]]
    shifted = y + 10 * (labels == "few")  # so that "few" is the worst group under both fits
    test = fo.GroupedData(X[rows], shifted[rows], labels[rows])
    held = fo.compare(fo.FairRegression(fo.GroupedData(X, y, labels)), test=test).held_out
    assert np.isfinite(held.intervals[:, :, 1]).all()
    assert np.isfinite(held.intervals[:, :, 0]).all() == has_interval
    assert np.isfinite(held.gain_interval).all() == has_interval
    if not has_interval:
        assert "no interval" in held.reading() and "cannot tell" in held.reading()
        assert held.to_dict()["gain_interval"] == [None, None] and "nan" not in str(held)


def test_intervals_from_ten_rows_cover_the_true_loss():
    rng = np.random.default_rng(0)
    labels = np.arange(3000) // 10
    test = fo.GroupedData(np.ones((3000, 1)), np.sqrt(rng.uniform(size=3000)), labels)
    result = fo.audit(test, np.zeros(3000), cv=0)
    low, high = np.transpose([*result.intervals.values()])
    assert 0.92 < np.mean((low < 0.5) & (high > 0.5)) < 0.98


@pytest.mark.parametrize("kind", ["regression", "lowrank", "columns"])
@pytest.mark.parametrize("loud", ["a", "b", "c"])
def test_a_noisy_group_is_named(kind, loud):
    rng = np.random.default_rng(0)
    labels = np.array(["a", "b", "c"] * 100)
    noise = rng.normal(size=(300, 5)) * np.where(labels == loud, 10, 1)[:, None]
    data = fo.GroupedData(noise[:, :4], noise[:, 4], labels)
    make = {"lowrank": fo.FairLowRank, "columns": fo.FairColumnSelection}.get(kind)
    (note,) = notes_with(fo.compare(make(data, 2) if make else fo.FairRegression(data)), "alone")
    assert note.startswith(f"One group, {loud}, sets the fit alone") and "regret" in note


def with_losses(comparison, ordinary, fair, **changes):
    return replace(
        comparison,
        ordinary=replace(comparison.ordinary, group_losses=dict(zip("abc", ordinary, strict=True))),
        fair=replace(comparison.fair, group_losses=dict(zip("abc", fair, strict=True)), **changes),
    )


@pytest.mark.parametrize(
    ("own_best", "changes", "alone"),
    [
        (5.01, {}, True),
        (4.99, {}, False),
        (5.01, {"objective": "regret"}, False),
        (5.01, {"objective": "ratio"}, False),
        (5.01, {"definition": {"blend": 0.5}}, False),
        (5.01, {"definition": {"cap": 7.0}}, False),
    ],
)
def test_a_group_is_alone_only_if_its_own_best_tops_all_others(real_gain, own_best, changes, alone):
    comparison = with_losses(real_gain, [1, 9, 1], [1, 6, 5], **changes)
    comparison = replace(comparison, own_best={"a": 0.0, "b": own_best, "c": 0.0})
    assert bool(notes_with(comparison, "One group, b, sets the fit alone")) == alone


@pytest.mark.parametrize(("worst", "said"), [(98.9, False), (99.1, True), (101.1, False)])
def test_a_gain_is_negligible_within_one_percent(real_gain, worst, said):
    comparison = with_losses(real_gain, [1, 100, 1], [1, worst, 1], objective="regret")
    assert bool(notes_with(replace(comparison, avoidable={}), "next to nothing")) == said
    assert comparison.underserved and not notes_with(comparison, "next to nothing")


def test_the_pooled_fit_is_set_against_its_guarantee(real_gain):
    factor = real_gain.ell_approximation.worst / real_gain.fair.worst
    assert f"is {factor:.4g} times the fair one; its guarantee is 2 times" in str(real_gain)
    blended = fo.FairLowRank(fo.GroupedData(*neglected(n=50)), 1, blend=0.5)
    assert "guarantee" not in str(fo.compare(blended))


@pytest.mark.parametrize(
    ("after", "words"), [(11, "rises by 10.0%."), (9, "falls by 10.0%."), (10.001, None)]
)
def test_the_verdict_gives_the_price(real_gain, after, words):
    reading = replace(real_gain.held_out, overall=Change(10, after)).reading()
    assert reading.endswith(f"The overall loss {words}") if words else "overall" not in reading


@pytest.mark.parametrize(
    ("fair", "ending"),
    [
        ([4, 6, 5], "fits is group b, of size 20. Group a pays most: its loss rises from 1 to 4."),
        ([2, 6, 7], "it is group c, of size 30. Group c pays most: its loss rises from 3 to 7."),
        ([1, 3, 2.996], "it is a tie of 2 groups."),
        ([1, 3, 2.995], "both fits is group b, of size 20."),
    ],
)
def test_the_worst_groups_and_the_one_that_pays_are_named(fair, ending):
    sentence = who_is_affected({"a": 10.0, "b": 20.0, "c": 30.0}, [1.0, 9.0, 3.0], np.float64(fair))
    assert sentence.split(".")[0].endswith(" is group b, of size 20")
    assert sentence.endswith(ending)


def test_both_tables_name_who_pays(real_gain):
    for section, losses in (
        (on_new_rows(real_gain), real_gain.held_out.to_frame()),
        (on_training_rows(real_gain), real_gain.to_frame()),
    ):
        text = " ".join(map(str, section))
        assert "is group few, of size 200" in text
        assert (
            f"Group many pays most: its loss rises from {losses.ordinary['many']:.5g} to "
            f"{losses.fair['many']:.5g}."
        ) in text


def test_the_users_folds_draw_a_caution_on_the_interval(real_gain):
    X, y, labels = neglected()
    data = fo.GroupedData(X, y, labels)
    ordinary = least_squares(X, y)(X)
    assert "too narrow" in fo.compare(fo.FairRegression(data), cv=TimeSeriesSplit(2)).notes[0]
    assert notes_with(fo.audit(data, ordinary, cv=TimeSeriesSplit(2)), "too narrow")
    assert "too narrow" not in f"{real_gain} {fo.audit(data, ordinary, cv=2)}"


@pytest.mark.parametrize("offset", [0, 1e9])
def test_the_training_rows_do_not_pass_for_new_ones(offset):
    X, y, labels = neglected()
    problem = fo.FairRegression(fo.GroupedData(X + offset, y, labels))
    again = fo.compare(problem, test=fo.GroupedData(X[::-1] + offset, y[::-1], labels[::-1]))
    assert "those rows again" in again.notes[0] and "gain holds" not in str(again)
    other = fo.compare(problem, test=fo.GroupedData(X + offset, y + 0.001, labels))
    assert "gain holds" in other.notes[0]


@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_rounding_errors_of_an_exact_fit_are_neither_gain_nor_harm(loss):
    X, _, labels = neglected(n=100)
    problem = fo.FairRegression(fo.GroupedData(X, X @ [0.1, 0.7] + 0.3, labels), loss)
    held_out = fo.compare(problem, cv=3).held_out
    assert held_out.verdict == "same" and not held_out.losses.any()


def test_the_printed_figures_are_under_their_headings(real_gain):
    def printed(result):
        grid = result.grid()
        return dict(zip(grid.headers, grid.rows[0], strict=True)), result.to_frame().loc["few"]

    shown, row = printed(real_gain.held_out)
    assert shown["pooled"] == row.ell_approximation
    for fit in ("ordinary", "fair"):
        assert shown[fit] == f"{row[fit]:.5g} [{row[fit + '_low']:.5g}, {row[fit + '_high']:.5g}]"
    shown, row = printed(real_gain)
    assert (shown["ordinary"], shown["fair"]) == (row.ordinary, row.fair)
    assert (shown["pooled"], shown["own best"]) == (row.ell_approximation, row.own_best)


@pytest.mark.parametrize("objective", ["mean", "total", "regret", "ratio"])
def test_remarks_on_the_scale_follow_the_objective(real_gain, objective):
    text = str(replace(real_gain, fair=replace(real_gain.fair, objective=objective)))
    assert ("flatters a small group" in text) == (objective in ("regret", "ratio"))
    assert ("The worst RMSE" in text) == (objective == "mean")


@pytest.mark.parametrize(("share", "said"), [(0.999, True), (0.9999, False), (1.1, False)])
def test_a_greedy_rival_that_loses_overall_is_pointed_out(real_gain, share, said):
    def with_price(comparison):
        fair = replace(comparison.fair, overall=share * comparison.ordinary.overall)
        return replace(comparison, fair=fair)

    columns = fo.compare(fo.FairColumnSelection(fo.GroupedData(*neglected(n=50)), 1))
    assert bool(notes_with(with_price(columns), "only greedy")) == said
    assert not notes_with(with_price(real_gain), "only greedy")


@pytest.mark.parametrize("n_rows", [[4, 99], [99, 4], [5, 5]])
def test_a_gain_has_an_interval_only_if_both_worst_groups_have_one(n_rows):
    means = {"before": np.array([[9.0, 1, 5]] * 3), "after": np.array([[2.0, 3, 5]] * 3)}
    scale = Scale(np.ones(2), np.zeros(2), np.zeros(2))
    change = Estimates({}, np.array(n_rows), scale, means).worst_change("before", "after")
    ends = [2 / 3 if min(n_rows) == 5 else np.nan] * 2
    assert change == pytest.approx((9, 3, *ends), nan_ok=True)


def test_two_fits_that_separate_the_classes_do_the_same():
    X, y, labels = neglected(n=100)
    data = fo.GroupedData(np.c_[X[:, 0], y > 0], y > 0, labels)
    with pytest.warns(fo.FairoptWarning, match="separable"):
        held_out = fo.compare(fo.FairRegression(data, "logistic"), cv=2).held_out
    assert held_out.verdict == "same" and not held_out.losses.any()
