"""Error rates and calibration in summaries, comparisons and audits, against scikit-learn."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import confusion_matrix, log_loss
from sklearn.model_selection import KFold, cross_val_predict

import fairopt as fo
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
