"""fo.repair mends a planted fault, and leaves a true model alone."""

import warnings

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import fairopt as fo
from tests.analysis.additive.test_fit import (
    DATA,
    FRAME,
    GROUPS,
    NEW,
    NEW_SCORE,
    SCORE,
    X,
    draw_target,
    read,
    table,
)


def faulty(frame, score):
    return score - 1.0 * (frame.age > 50).to_numpy()


@pytest.mark.parametrize(
    ("loss", "mean"), [("squared", np.asarray), ("logistic", expit), ("poisson", np.exp)]
)
def test_a_planted_fault_is_mended_saved_and_verified(loss, mean, tmp_path):
    frame = FRAME.assign(old=mean(faulty(FRAME, SCORE)))
    data = read(frame, draw_target(loss, SCORE), prediction="old")
    fo.save(fo.repair(data, loss=loss), tmp_path / "model.json")
    better = fo.load(tmp_path / "model.json")
    old = faulty(NEW, NEW_SCORE)
    scores = better.decision_function(NEW, mean(old))
    assert better.repaired and np.mean((scores - NEW_SCORE) ** 2) < 0.3 * np.var(old - NEW_SCORE)
    assert better.predict(NEW.assign(old=mean(old))) == pytest.approx(mean(scores))
    assert better.explain(NEW, mean(old)).sum(axis=1).to_numpy() == pytest.approx(scores)
    assert fo.verify(better, data).holds


def test_a_true_model_is_mostly_kept_as_it_is():
    kept = 0
    for seed in range(8):
        frame, score = table(400, seed)
        data = read(frame, score + np.random.default_rng(seed + 100).normal(size=400))
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            result = fo.repair(data, score, cv=3)
        assert any("the old model is kept" in str(w.message) for w in raised) != result.repaired
        if not result.repaired:
            kept += 1
            assert (result.predict(NEW, NEW_SCORE) == NEW_SCORE).all()
            assert fo.verify(result, data, score).holds
    assert kept >= 6


def test_a_fitted_classifier_is_repaired():
    y = draw_target("logistic", 2 * np.cos(X[:, 0] / 7))
    old = LogisticRegression().fit(X, y)
    better = fo.repair(fo.GroupedData(X, y, GROUPS), old, threshold=0.3)
    chances = better.predict_proba(X, old.predict_proba(X))
    assert log_loss(y, chances) < 0.9 * log_loss(y, old.predict_proba(X))
    assert (better.predict_class(X, old.predict_proba(X)) == (chances[:, 1] > 0.3)).all()


def test_missing_reversed_and_misshapen_predictions_are_refused():
    with pytest.raises(fo.InputError, match="needs the old model"):
        fo.repair(DATA)
    with pytest.raises(fo.InputError, match="reversed"):
        fo.repair(read(FRAME, draw_target("logistic", SCORE)), expit(-SCORE))
    better = fo.repair(DATA, faulty(FRAME, SCORE), cv=2)
    with pytest.raises(fo.InputError, match="needs the old model's output"):
        better.predict(NEW)
    with pytest.raises(fo.InputError, match="2000 rows, but the predictions"):
        better.predict(NEW, NEW_SCORE[:5])
