"""What an audit takes for a model, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import fairopt as fo
from tests.reference import sample

ROWS, y, labels = sample(1)
X = pd.DataFrame(ROWS, columns=["a", "b", "c"])
DATA = fo.GroupedData(X, y, labels)


def losses(predictions, data=DATA):
    return fo.audit(data, predictions, cv=0).group_losses


@pytest.mark.filterwarnings("error:X .*feature names")
@pytest.mark.parametrize("features", [ROWS, X, X[["c", "a", "b"]], X[["b"]]])
def test_a_fitted_object_gets_the_columns_that_it_was_fitted_on(features):
    model = LinearRegression().fit(features, y)
    assert losses(model) == pytest.approx(losses(model.predict(features)))


def test_a_solution_and_an_estimator_are_matched_by_name():
    model = fo.FairRegressor().fit(X[["c", "a", "b"]], y, sensitive_features=labels)
    for fitted in (model, model.solution_):
        assert losses(fitted) == pytest.approx(model.solution_.group_losses)


def test_any_object_with_predict_gets_a_frame():
    class Rule:
        def predict(self, frame):
            return 2 * frame["b"]

    assert losses(Rule()) == losses(2 * X.b) == losses(2 * X[["b"]]) == losses(list(2 * X.b))


def test_several_targets_are_matched_by_name():
    targets = pd.DataFrame({"u": y, "v": X.a})
    shifted = (targets + np.array([1, -2]))[["v", "u"]]
    result = fo.audit(fo.GroupedData(X, targets, labels), shifted, cv=2)
    assert result.group_losses == pytest.approx(dict.fromkeys(range(3), 5))
    assert result.bias[0] == pytest.approx([1, -2]) and "1 / -2" in str(result)
    assert result.to_frame().bias_2.tolist() == pytest.approx([-2] * 3)


@pytest.mark.parametrize(
    ("predictions", "message"),
    [
        (y[:-1], "89 predictions, but the data have 90 rows"),
        (np.c_[y, y], "2 predictions a row"),
        (np.where(np.arange(90) == 7, np.nan, y), "NaN .* row 7"),
        (["high"] * 90, "'high'"),
        (None, "audit needs a model"),
        (0.5, "one number a row"),
        (LinearRegression(), "LinearRegression.predict failed"),
        (LinearRegression().fit(X.assign(d=1), y), "needs the columns 'd'"),
    ],
)
def test_mistakes_are_named(predictions, message):
    with pytest.raises(fo.InputError, match=message):
        losses(predictions)


def test_other_data_and_solutions_are_refused():
    with pytest.raises(fo.InputError, match="GroupedData"):
        losses(y, X)
    with pytest.raises(fo.InputError, match="target"):
        losses(y, fo.GroupedData(X, groups=labels))
    with pytest.raises(fo.InputError, match="all rows in one place"):
        losses(y, fo.GroupedData.from_batches([(X, y, labels)]))
    with pytest.raises(fo.InputError, match="makes none"):
        losses(fo.FairLowRank(DATA, 1).solve())


def test_predictions_under_a_reordered_index_draw_a_warning():
    with pytest.warns(fo.FairoptWarning, match="index in another order"):
        losses(X.a.sort_values())


def test_an_additive_model_is_audited_like_any_other():
    model = fo.fit(DATA)
    assert losses(model) == pytest.approx(losses(model.predict(X)))
