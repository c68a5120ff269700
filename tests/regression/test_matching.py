"""`evaluate` matches features and targets by name."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import fairopt as fo
from fairopt.regression.checks.matching import fitted_names, with_constant
from tests.reference import sample

X, y, LABELS = sample(1)
FEATURES = pd.DataFrame(X, columns=["a", "b", "c"])
TARGETS = pd.DataFrame({"u": y, "v": 5 - X[:, 0] * y})


def problem_on(features, targets):
    return fo.FairRegression(fo.GroupedData(FEATURES[list(features)], TARGETS[targets], LABELS))


@pytest.mark.parametrize(("first", "second"), [("u", "u"), (["u", "v"], ["v", "u"])])
def test_a_solution_on_reordered_columns(first, second):
    solution = problem_on("abc", first).solve()
    assert problem_on("cab", second).evaluate(solution) == pytest.approx(solution.group_losses)


def test_named_coefficients():
    solution = problem_on("abc", ["u", "v"]).solve()
    coef = pd.DataFrame(solution.coef, index=["a", "b", "c"], columns=["u", "v"])
    intercept = pd.Series(solution.intercept, index=["u", "v"])
    losses = problem_on("cab", ["v", "u"]).evaluate(coef, intercept)
    assert losses == pytest.approx(solution.group_losses)


def test_other_names_are_refused():
    with pytest.raises(fo.InputError, match="found no 'c'"):
        problem_on("ac", "u").evaluate(problem_on("ab", "u").solve())


def named_rows():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(60, 2)), columns=["net income", "age"])
    return frame, rng.poisson(rng.gamma(2, 2, 60))


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("family", ["OLS", "NegativeBinomial"])
def test_a_statsmodels_fit_names_its_columns_and_gets_its_constant(named, family):
    sm = pytest.importorskip("statsmodels.api")
    frame, y = named_rows()
    X = frame if named else frame.to_numpy()
    options = {} if family == "OLS" else {"disp": False}
    fit = getattr(sm, family)(y, sm.add_constant(X, prepend=named)).fit(**options)
    assert fitted_names(fit, ["age", "net income"]) == (("net income", "age") if named else None)
    assert np.asarray(fit.predict(with_constant(fit, X))) == pytest.approx(fit.predict())


def test_a_statsmodels_formula_picks_its_own_columns():
    formulas = pytest.importorskip("statsmodels.formula.api")
    frame, y = named_rows()
    fit = formulas.ols("y ~ np.exp(age)", frame.assign(y=y)).fit()
    assert fitted_names(fit, list(frame)) is None
    assert with_constant(fit, frame) is frame


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        ({"feature_name": lambda: ["net_income", "age"]}, ("net income", "age")),
        ({"feature_name": lambda: ["Column_0", "Column_1"]}, None),
        ({"feature_names_": ["net income", "age"]}, ("net income", "age")),
        ({"feature_names_": ["0", "1"]}, None),
        ({"feature_names_in_": np.array(["x1", "x2"])}, ("x1", "x2")),
        ({"feature_names_in_": np.array(["height"])}, ("height",)),
        ({}, None),
    ],
)
def test_other_libraries_records_of_their_columns(record, expected):
    assert fitted_names(SimpleNamespace(**record), ["age", "net income", "x2", "x1"]) == expected
