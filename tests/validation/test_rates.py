"""Error rates and calibration in summaries, comparisons and audits, against scikit-learn."""

import numpy as np
import pytest
from fairlearn.metrics import demographic_parity_difference, equalized_odds_difference
from matplotlib.figure import Figure
from scipy.special import expit
from scipy.stats import binomtest, norm
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import confusion_matrix, log_loss, roc_auc_score
from sklearn.model_selection import KFold, cross_val_predict

import fairopt as fo
from fairopt.validation.rates import Scored, rates_of_rows
from tests.analysis.cases import notes_with

rng = np.random.default_rng(0)
X = rng.normal(size=(600, 2))
labels = np.where(np.arange(600) % 4 == 0, "few", "many")
y = (rng.uniform(size=600) < expit(X[:, 0] + np.where(labels == "few", -2, 2) * X[:, 1] + 1)) * 1
DATA = fo.GroupedData(X, y, labels)
PEER = LogisticRegression(C=1e12, tol=1e-10).fit(X, y)


def assert_rates(rates, model, probabilities, weights=None):
    """One row either side of the threshold is far more than the tolerance."""
    weights = np.ones(600) if weights is None else weights
    assert rates.labels == ("few", "many")
    for label, row in rates.to_frame().iterrows():
        w = weights * (labels == label)
        tn, fp, fn, tp = confusion_matrix(y, probabilities > 0.5, sample_weight=w).ravel()
        expected = {
            "error_rate": (fp + fn) / w.sum(),
            "false_positive_rate": fp / (fp + tn),
            "false_negative_rate": fn / (fn + tp),
            "calibration": np.average(probabilities - y, weights=w),
        }
        found = {name: row[f"{model}_{name}"] for name in expected}
        assert found == pytest.approx(expected, abs=3e-4)


@pytest.mark.parametrize("by_class", [False, True])
def test_a_comparison_has_rates_beside_the_ordinary_fit_and_on_new_rows(by_class):
    comparison = fo.compare(fo.FairRegression(DATA, "logistic", by_class=by_class), cv=KFold(3))
    assert_rates(comparison.rates, "fair", comparison.fair.predict(X))
    assert_rates(comparison.rates, "ordinary", PEER.predict_proba(X)[:, 1])
    unseen = cross_val_predict(PEER, X, y, cv=KFold(3), method="predict_proba")[:, 1]
    assert_rates(comparison.held_out.rates, "ordinary", unseen)
    if not by_class:
        losses = [log_loss(y[labels == g], unseen[labels == g]) for g in ("few", "many")]
        assert comparison.held_out.losses[0] == pytest.approx(losses, rel=1e-3)
        assert comparison.baselines.constant.before == pytest.approx(log_loss(y, [y.mean()] * 600))
    text = str(comparison)
    assert text.count("demographic-parity gap") == 2 and "about log loss, not these rates" in text
    assert ("not calibrated" in text) == by_class and "RMSE" not in text


def test_the_printed_rates_are_under_their_headings():
    rates = fo.compare(fo.FairRegression(DATA, "logistic")).rates
    caption, decisions, _, probabilities = rates.parts()
    row = rates.to_frame().loc["few"]
    for grid in (decisions, probabilities):
        assert grid.rows[1][:2] == ["few", "fair"]
        for heading, cell in zip(grid.headers[2:], grid.rows[1][2:], strict=True):
            key = "fair_" + heading.lower().replace(" ", "_")
            low, high = 100 * row[f"{key}_low"], 100 * row[f"{key}_high"]
            assert cell == f"{row[key]:.1%} [{low:.1f}, {high:.1f}]"
    assert "(ordinary / fair)" in caption and "positive class, 1," in caption


def test_a_summary_measures_weighted_and_streamed_rows():
    weights = np.arange(600) % 3
    batches = [(X[part], y[part], labels[part], weights[part]) for part in np.s_[:200, 200:]]
    solution = fo.FairRegression(DATA, "logistic").solve()
    rates = solution.summary(fo.GroupedData.from_batches(batches)).rates
    assert_rates(rates, "fair", solution.predict(X), weights)
    assert "about log loss, not error rates" in str(solution.summary())


def test_a_group_with_one_class_has_no_rate_for_the_other():
    data = fo.GroupedData(X, np.where(labels == "few", 1, y), labels)
    rates = fo.compare(fo.FairRegression(data, "logistic"), cv=2).held_out.rates
    assert rates.to_dict()["fair_false_positive_rate"]["few"] is None and "n/a" in str(rates)


@pytest.mark.parametrize("by_class", [False, True])
def test_an_audit_of_a_classifier(by_class):
    both = PEER.predict_proba(X)
    result = fo.audit(DATA, PEER, by_class=by_class, cv=2)
    assert_rates(result.rates, "model", both[:, 1])
    assert_rates(result.rates, "best linear", result.best_linear.predict(X))
    rows = (labels == "few") & ((y == 0) | (not by_class))
    label = ("few", 0) if by_class else "few"
    assert result.worst_group == label and result.verdict == "worse"
    assert result.worst == pytest.approx(log_loss(y[rows], both[rows], labels=[0, 1]))
    assert result.bias[label] == pytest.approx(np.mean((both[:, 1] - y)[rows]))
    assert "rates" in result.to_dict()["cross_validated"] and not result.n_certain
    for given in (both, both[:, 1]):
        again = fo.audit(DATA, given, "logistic", by_class=by_class, cv=0)
        assert again.group_losses == pytest.approx(result.group_losses)


def test_an_audit_matches_classes_by_name():
    data = fo.GroupedData(X, y, labels)
    data.classes = ("refused", "approved")
    named = LogisticRegression(C=1e12, tol=1e-10).fit(X, np.array(data.classes)[y])
    assert_rates(fo.audit(data, named, cv=0).rates, "model", PEER.predict_proba(X)[:, 1])
    result = fo.audit(data, named.predict(X), cv=0)
    assert_rates(result.rates, "model", PEER.predict(X))
    assert notes_with(result, f"probability of 0 in {(PEER.predict(X) != y).sum()} of the rows")


def test_scores_are_not_taken_for_probabilities():
    with pytest.raises(fo.InputError, match="probabilities from 0 to 1"):
        fo.audit(DATA, PEER.decision_function(X), "logistic")
    with pytest.raises(fo.InputError, match="sum to 1"):
        fo.audit(DATA, np.full((600, 2), 0.3), "logistic")


@pytest.mark.parametrize("cv", [0, 3])
def test_a_ridge_on_separable_classes_raises_no_alarm(cv):
    data = fo.GroupedData(X[:80], X[:80, 0] > 0, labels[:80])
    comparison = fo.compare(fo.FairRegression(data, "logistic", ridge=0.01), cv=cv)
    assert not notes_with(comparison, "penalty")


@pytest.mark.parametrize("threshold", [0.5, 0.8])
@pytest.mark.parametrize("weighted", [False, True])
def test_selection_auc_and_gaps_are_fairlearns(threshold, weighted):
    groups, weights = np.arange(600) % 4, 1 + weighted * (np.arange(600) % 3)
    chance = PEER.predict_proba(X)[:, 1].round(1).clip(0.05, 0.95)  # with many ties
    data = fo.GroupedData(X, y, groups, sample_weight=weights)
    rates = fo.audit(data, chance, threshold=threshold, cv=0).rates
    for group in range(4):
        w = weights * (groups == group)
        found = {name: each[group] for name, each in rates.rates["model"].items()}
        assert found["auc"] == pytest.approx(roc_auc_score(y, chance, sample_weight=w))
        assert found["selection_rate"] == pytest.approx(np.average(chance > threshold, weights=w))
    how = {"sensitive_features": groups, "sample_weight": weights}
    gaps = {
        "demographic_parity": demographic_parity_difference(y, chance > threshold, **how),
        "equalized_odds": equalized_odds_difference(y, chance > threshold, **how),
    }
    assert rates.gaps["model"] == pytest.approx(gaps)
    assert rates.to_dict()["model_equalized_odds_gap"] == pytest.approx(gaps["equalized_odds"])
    assert f"selection rates, is {gaps['demographic_parity']:.1%}" in str(rates)


def test_a_rates_interval_is_wilsons_however_often_a_row_is_tested():
    problem = fo.FairRegression(DATA, "logistic")
    solution = problem.solve()
    rates = solution.summary(DATA).rates
    missed = solution.predict(X)[(labels == "few") & (y == 1)] <= 0.5
    expected = binomtest(int(missed.sum()), len(missed)).proportion_ci(method="wilson")
    assert rates.intervals["fair"]["false_negative_rate"][:, 0] == pytest.approx(expected)
    splits = [*KFold(2).split(X)]
    once, twice = (fo.compare(problem, cv=cv).held_out.rates for cv in (splits, 2 * splits))
    assert twice.to_frame().to_numpy() == pytest.approx(once.to_frame().to_numpy())


def test_the_intervals_of_auc_and_calibration_cover():
    rng = np.random.default_rng(1)
    groups, target = np.arange(150_000) // 100, rng.integers(2, size=150_000)
    scores = rng.normal(target - 0.5)  # which are the true log odds
    data = fo.GroupedData(np.empty((150_000, 0)), target, groups)
    ones = np.ones(150_000)
    intervals = rates_of_rows(
        data, Scored(groups, target, ones, ones, {"m": scores}), 0.5
    ).intervals
    for name, truth in (("auc", norm.cdf(0.5**0.5)), ("calibration", 0)):
        low, high = intervals["m"][name]
        assert 0.93 < np.mean((low <= truth) & (truth <= high)) < 0.97


@pytest.mark.parametrize(
    ("n_rows", "n_lost", "n_won", "is_clear"),
    [(1000, 31, 0, True), (1000, 29, 0, False), (100, 12, 2, True), (100, 16, 8, False)],
)
def test_a_rise_must_be_large_and_beyond_chance(n_rows, n_lost, n_won, is_clear):
    before, after, ones = np.ones((3, n_rows))
    before[:n_won], after[n_won : n_won + n_lost] = -1, -1
    data = fo.GroupedData(np.empty((n_rows, 0)), ones, ["women"] * n_rows)
    scored = Scored(np.zeros(n_rows, int), ones, ones, ones, {"ordinary": before, "fair": after})
    notes = rates_of_rows(data, scored, 0.5).notes
    rise = f"negative rate of group women from {n_won / n_rows:.1%} to {n_lost / n_rows:.1%}"
    assert [rise in note for note in notes] == [True] * is_clear
    swapped = scored._replace(scores={"ordinary": after, "fair": before})
    assert not rates_of_rows(data, swapped, 0.5).notes


def test_the_calibration_plot_shows_each_groups_rows():
    named = np.where(labels == "few", "_$a_$", "b")
    chance = np.where(X[:, 0] > 0, 0.9, 0.4)
    result = fo.audit(fo.GroupedData(X, y, named), chance, "logistic", cv=0)
    ax = fo.plot_calibration(result, Figure().subplots())
    shares = [y[(labels == "few") & (chance == each)].mean() for each in (0.4, 0.9)]
    assert ax.lines[0].get_xydata() == pytest.approx(np.c_[[0.4, 0.9], shares])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_$a_$", "b"]
    with pytest.raises(fo.InputError, match="logistic"):
        fo.plot_calibration(fo.audit(DATA, chance, cv=0))
