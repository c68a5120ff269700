"""The additive estimators on raw frames. scikit-learn's own checks are in test_conventions."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import skops.io
from sklearn.metrics import r2_score
from sklearn.model_selection import cross_val_score

import fairopt as fo
from tests.analysis.additive.test_fit import FRAME, NEW, SCORE, draw_target, read

RAW, GROUPS = FRAME.drop(columns="group"), FRAME.group
NEW_RAW = NEW.drop(columns="group")
Y = draw_target("squared", SCORE)
OUTCOME = np.where(draw_target("logistic", SCORE), "default", "paid")


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
def test_a_raw_frame_gives_the_model_of_fit(kind):
    estimator = fo.FairAdditiveRegressor().fit(kind(RAW), Y, sensitive_features=GROUPS.to_numpy())
    expected = fo.fit(read(FRAME, Y))
    assert estimator.predict(kind(NEW_RAW)) == pytest.approx(expected.predict(NEW))
    assert estimator.explain(kind(NEW_RAW)).to_numpy() == pytest.approx(expected.explain(NEW))
    assert [*estimator.feature_names_in_] == [*RAW] and estimator.n_features_in_ == 4
    assert estimator.score(kind(RAW), Y) == pytest.approx(r2_score(Y, expected.predict(FRAME)))


def test_the_positive_class_has_the_threshold_and_the_columns_stay_sorted():
    estimator = fo.FairAdditiveClassifier(positive="default", threshold=0.3)
    chance = estimator.fit(RAW, OUTCOME, sensitive_features=GROUPS).predict_proba(RAW)[:, 0]
    assert np.corrcoef(chance, SCORE)[0, 1] > 0.9
    assert ((estimator.predict(RAW) == "default") == (chance > 0.3)).all()


@pytest.mark.filterwarnings("ignore::fairopt.errors.FairoptWarning")
def test_gaps_and_new_levels_survive_cross_validation():
    raw = RAW.assign(age=RAW.age.mask(RAW.index % 9 == 0), site=RAW.site.mask(RAW.index == 0, "d"))
    params = {"sensitive_features": GROUPS}
    assert cross_val_score(fo.FairAdditiveRegressor(), raw, Y, cv=2, params=params).min() > 0.7
    with pytest.raises(fo.InputError, match="age"):
        fo.FairAdditiveRegressor(missing="error").fit(raw, Y, **params)


def test_it_is_saved_by_skops_and_as_json(tmp_path):
    estimator = fo.FairAdditiveRegressor().fit(RAW, Y, sensitive_features=GROUPS)
    stored = skops.io.dumps(estimator)
    restored = skops.io.loads(stored, trusted=skops.io.get_untrusted_types(data=stored))
    fo.save(estimator, tmp_path / "model.json")
    for each in (restored, fo.load(tmp_path / "model.json")):
        assert each.predict(NEW_RAW) == pytest.approx(estimator.predict(NEW_RAW))
    assert estimator.solution_.data is None
