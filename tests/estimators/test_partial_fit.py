"""Fitting in parts gives the fit of all rows, and loses none."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import fairopt as fo
from tests.reference import sample

X, y, LABELS = sample(1, n=150, d=4)
small_groups = pytest.mark.filterwarnings("ignore:.*fewer rows than there are columns")


@small_groups
@pytest.mark.parametrize("make", [fo.FairRegressor, fo.FairPCA, fo.FairFeatureSelector])
def test_partial_fit_equals_fit(make):
    parts = make()
    for index, rows in enumerate(np.array_split(np.argsort(LABELS), 5)):  # groups arrive late
        batch = sparse.csr_array(X[rows]) if index % 2 else X[rows]
        parts.partial_fit(batch, y[rows], sensitive_features=LABELS[rows])
    whole = make().fit(X, y, sensitive_features=LABELS)
    assert parts.solution_.group_losses == pytest.approx(whole.solution_.group_losses)


def test_partial_fit_is_for_the_squared_loss():
    assert not hasattr(fo.FairRegressor("absolute"), "partial_fit")


@small_groups
@pytest.mark.parametrize("make", [fo.FairRegressor, fo.FairPCA, fo.FairFeatureSelector])
def test_rows_that_cannot_be_solved_yet_are_kept(make):
    model = make(objective="ratio")
    with pytest.warns(fo.FairoptWarning, match="waits for more"):
        for row in range(24):
            model.partial_fit(X[[row]], y[[row]], sensitive_features=LABELS[[row]])
    whole = make(objective="ratio").fit(X[:24], y[:24], sensitive_features=LABELS[:24])
    assert model.solution_.value == pytest.approx(whole.solution_.value, rel=1e-5)


def test_a_refused_batch_is_not_counted():
    model = fo.FairRegressor(objective="total").partial_fit(X, y, sensitive_features=LABELS)
    once = model.solution_.value
    with pytest.raises(fo.InputError, match="labels for all of the data"):
        model.partial_fit(X, y)
    with pytest.raises(fo.InputError, match="Unknown solver"):
        model.set_params(solver="wrong").partial_fit(X, y, sensitive_features=LABELS)
    model.set_params(solver="auto").partial_fit(X, y, sensitive_features=LABELS)
    assert model.solution_.value == pytest.approx(2 * once)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_released_pickle_refuses_an_unlabelled_batch_and_has_a_blend():
    saved = Path(__file__).parents[1] / "saved" / "pickles" / "0.1.0"
    for name in ("regressor", "pca"):
        model = pickle.loads((saved / f"{name}.pickle").read_bytes())
        assert model.get_params()["blend"] == 1
        with pytest.raises(fo.InputError, match="labels for all of the data"):
            model.partial_fit(pd.DataFrame(X[:, :2], columns=model.feature_names_in_), y)


def test_targets_and_labels_are_matched_by_name():
    frame = pd.DataFrame({"u": y, "v": X[:, 0] ** 2, "g": LABELS > 0, "up": y > 0})
    first, second = frame[:80], frame[80:]
    model = fo.FairRegressor()
    model.partial_fit(X[:80, :1], first[["u", "v"]], sensitive_features=first[["g", "up"]])
    model.partial_fit(X[80:, :1], second[["v", "u"]], sensitive_features=second[["up", "g"]])
    whole = fo.FairRegressor().fit(
        X[:, :1], frame[["u", "v"]], sensitive_features=frame[["g", "up"]]
    )
    assert model.solution_.group_losses == pytest.approx(whole.solution_.group_losses)


@small_groups
def test_a_wide_fit_can_be_continued_and_keeps_no_reference_to_the_rows():
    rows = np.random.default_rng(0).normal(size=(150, 400))
    model = fo.FairRegressor(ridge=1.0).fit(
        rows[:90].copy(), y[:90], sensitive_features=LABELS[:90]
    )
    assert b"Block" not in pickle.dumps(model)
    model.partial_fit(rows[90:], y[90:], sensitive_features=LABELS[90:])
    whole = fo.FairRegressor(ridge=1.0).fit(rows, y, sensitive_features=LABELS)
    assert model.solution_.value == pytest.approx(whole.solution_.value, rel=1e-5)


def test_a_fit_without_statistics_cannot_be_continued():
    model = fo.FairRegressor("absolute").fit(X, y, sensitive_features=LABELS)
    with pytest.raises(fo.InputError, match="kept no statistics"):
        model.set_params(loss="squared").partial_fit(X, y, sensitive_features=LABELS)
