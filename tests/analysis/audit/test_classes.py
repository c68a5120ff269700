"""Probabilities, labels and classifiers are read as meant, or get no verdict."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit, logit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.neighbors import KNeighborsClassifier

import fairopt as fo

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.normal(size=(300, 2)), columns=["debt", "age"])
CHANCE = expit(2 * X.debt - X.age - 0.5).to_numpy()
EVENT = rng.random(300) < CHANCE
TABLE = X.assign(g=np.where(np.arange(300) % 3, "many", "few"))
NAMED = np.where(EVENT, "default", "paid")


def read(y=NAMED, **options):
    return fo.read(TABLE.assign(y=y), "y", "g", **options)


def audit(data, predictions, **options):
    return fo.audit(data, predictions, cv=0, **options)


def loss_of_few(chance):
    return pytest.approx(log_loss(EVENT[::3], np.asarray(chance)[::3]))


def error_rates(wrong):
    return pytest.approx(pd.Series(wrong).groupby(TABLE.g).mean().to_numpy())


@pytest.mark.parametrize(
    ("y", "given", "words"),
    [
        (NAMED, CHANCE, "probabilities of 'paid', but fit .* positive='default'"),
        (NAMED, LogisticRegression().fit(X, EVENT * 1), "positive='default'"),
        (EVENT * 1, 1 - CHANCE, "other class, 0"),
        (EVENT * 1, np.ceil(10 * CHANCE), "run from 1 to 10"),
        (EVENT * 1, 100 * CHANCE, "turn them into probabilities"),
        (EVENT * 1, logit(CHANCE), "turn them into probabilities"),
        (EVENT + 1, CHANCE, "is 1 or 2"),
    ],
)
def test_a_misreading_is_named_and_gets_no_verdict(y, given, words):
    with pytest.warns(fo.FairoptWarning, match=words):
        result = audit(read(y), given)
    assert result.verdict is None and result.to_dict()["verdict"] is None
    assert result.notes[0].startswith("There is no verdict") and "worse off" not in str(result)
    assert not result.underserved and not result.slices


@pytest.mark.parametrize(
    "given",
    [
        rng.random(300),  # useless
        0.8 + 0.2 * CHANCE,  # far too high, but in the right order
        1.2 * CHANCE - 0.1,  # as from a linear probability model
    ],
)
def test_a_merely_bad_model_gets_its_verdict(given):
    assert audit(read(EVENT * 1), given).verdict is not None


@pytest.mark.parametrize("positive", ["default", "paid"])
@pytest.mark.parametrize("pattern", ["{}", "p_{}", "P({})"])
def test_columns_of_probabilities_are_matched_by_name(positive, pattern):
    both = pd.DataFrame({"paid": 1 - CHANCE, "default": CHANCE})
    data = read(positive=positive)
    assert audit(data, both.rename(columns=pattern.format)).group_losses["few"] == loss_of_few(
        CHANCE
    )
    assert audit(data, both.default).group_losses["few"] == loss_of_few(CHANCE)


@pytest.mark.parametrize(
    ("y", "positive"),
    [
        (NAMED, "default"),
        (NAMED, "paid"),
        (EVENT + 1.0, 2),
        (EVENT + 1, 1),
        (EVENT * 1, 0),
        (EVENT, None),
    ],
)
def test_classes_are_matched_in_any_spelling_and_order(y, positive):
    model = LogisticRegression().fit(X, y)
    data = read(y, positive=positive, classify=True)
    expected = LogisticRegression().fit(X, EVENT).predict_proba(X)[:, 1]
    assert audit(data, model).group_losses["few"] == loss_of_few(expected)
    rates = audit(data, model.predict(X)).rates.rates["model"]
    assert rates["error_rate"] == error_rates(model.predict(X) != y)


def test_other_classes_are_refused():
    with pytest.raises(fo.InputError, match="classes are 'no', 'yes', but the data's are"):
        audit(read(), LogisticRegression().fit(X, np.where(EVENT, "yes", "no")))


@pytest.mark.parametrize("from_file", [False, True])
def test_statsmodels_gets_its_own_columns(from_file, tmp_path):
    table = TABLE.assign(y=EVENT * 1)
    table.to_parquet(tmp_path / "rows.parquet")
    data = fo.read(tmp_path / "rows.parquet" if from_file else table, "y", "g", classify=True)
    for model in (
        sm.Logit(table.y, sm.add_constant(X[["age", "debt"]])),
        sm.Logit(EVENT * 1, sm.add_constant(X.to_numpy())),
        smf.logit("y ~ age + I(2 * debt)", table),
    ):
        fit = model.fit(disp=0)
        assert audit(data, fit).group_losses["few"] == loss_of_few(fit.predict())


@pytest.mark.parametrize("positive", ["default", "paid"])
@pytest.mark.parametrize(
    "model",
    [
        FixedThresholdClassifier(LogisticRegression(), threshold=0.85),
        FixedThresholdClassifier(LogisticRegression(), threshold=0.2, pos_label="default"),
        FixedThresholdClassifier(
            LogisticRegression(), threshold=0.7, response_method="decision_function"
        ),
        FixedThresholdClassifier(KNeighborsClassifier(4), threshold=0.75),  # a tie is a yes
        TunedThresholdClassifierCV(LogisticRegression(), cv=2, thresholds=6),
    ],
)
def test_a_fitted_objects_own_threshold_is_used(model, positive):
    result = audit(read(positive=positive), model.fit(X, NAMED))
    assert result.rates.rates["model"]["error_rate"] == error_rates(model.predict(X) != NAMED)


def test_a_stated_threshold_comes_first_and_means_a_classifier():
    solution = fo.FairRegression(read(positive="default"), "logistic", threshold=0.2).solve()
    assert audit(read(positive="default"), solution).rates.threshold == 0.2
    assert audit(read(), solution).rates.threshold == pytest.approx(0.8)
    assert audit(read(), solution, threshold=0.3).rates.threshold == 0.3
    result = audit(read(EVENT * 1), CHANCE, threshold=0.2)
    assert result.rates.rates["model"]["error_rate"] == error_rates((CHANCE > 0.2) != EVENT)
    assert "above a probability of 0.2," in str(result)
    with pytest.raises(fo.InputError, match="threshold"):
        audit(read(EVENT * 1), CHANCE, threshold=20)


def test_decisions_that_no_threshold_gives_draw_a_warning():
    class ByAge(LogisticRegression):
        def predict(self, rows):
            return np.where(rows.age > 0, "paid", "default")

    with pytest.warns(fo.FairoptWarning, match="No threshold"):
        assert audit(read(), ByAge().fit(X, NAMED)).rates.threshold == 0.5


def test_counts_are_judged_by_their_means():
    counts = rng.poisson(3 * CHANCE)
    data = read(counts)
    solution = fo.FairRegression(data, "poisson").solve()
    assert audit(data, solution).group_losses == pytest.approx(solution.group_losses)
    with pytest.raises(fo.InputError, match="cannot be negative"):
        audit(data, np.log(3 * CHANCE), loss="poisson")


def test_a_penalty_is_the_linear_models_and_the_verdict_allows_for_it():
    data = read(positive="default")
    result = audit(data, CHANCE, ridge=0.1, lasso=0.01)
    expected = fo.FairRegression(data, "logistic", ridge=0.1, lasso=0.01).solve()
    assert result.best_linear.value == pytest.approx(expected.value)
    assert result.verdict == "as good" and "once its penalty is added" in str(result)
    between = expit(0.7 * expected.decision_function(X))
    result = audit(data, between, ridge=0.1, lasso=0.01)
    assert expected.worst < result.worst < expected.lower_bound and result.verdict == "worse"
