"""The weighted fits on many features, which must do without a matrix of features by features."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from fairopt.verification.losses import loss_named
from fairopt.verification.minimum import Quadratic, by_proximal_gradients, minimum
from fairopt.verification.result import CannotCheck
from fairopt.verification.weighted_fit import Restrictions, WeightedFit
from tests import reference


def wide_fit(n, d, rules, loss="squared"):
    rng = np.random.default_rng(0)
    entries = rng.normal(size=5 * d), (rng.integers(n, size=5 * d), np.arange(5 * d) % d)
    X = sparse.csr_array(entries, shape=(n, d))
    y = X @ rng.normal(size=(d, 1)) + 1
    y = 1.0 * (y > 0) if loss == "logistic" else y
    return WeightedFit(X, y, rng.uniform(1, 3, n) / n, loss_named(loss), rules)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize(
    "rules",
    [Restrictions(True, 0.01), Restrictions(True, 0, 0.02), Restrictions(False, 0.01, 0.02)],
    ids=str,
)
def test_both_ends_meet_cvxpys_minimum(rules, loss, monkeypatch):
    fit = wide_fit(60, 1100, rules, loss)
    coef, y = cp.Variable(1100), fit.y[:, 0]
    f = fit.X @ coef + rules.intercept * cp.Variable()
    each = cp.square(y - f) if loss == "squared" else cp.logistic(f) - cp.multiply(y, f)
    penalty = rules.ridge * cp.sum_squares(coef) + rules.lasso * cp.norm1(coef)
    expected = reference.minimum(fit.w @ each + penalty)
    start = np.zeros((1101, 1))
    found = minimum(fit, start)
    assert (found.lower, found.upper) == pytest.approx((expected, expected), rel=1e-7)
    if rules.lasso:  # a bound is valid wherever the step starts, and however early it stops
        monkeypatch.setattr("fairopt.verification.minimum.MOST_PROXIMAL_STEPS", 3)
        _, bound = by_proximal_gradients(fit, Quadratic.at(fit, start, fit.value(start)))
        assert bound <= expected * (1 + 1e-8)


@pytest.mark.parametrize("rules", [Restrictions(True, 1e-3), Restrictions(True, 0, 0.08)], ids=str)
def test_memory_stays_far_below_a_square_of_the_features(rules, peak_memory):
    fit = wide_fit(2000, 20_000, rules)
    with peak_memory() as peak:
        found = minimum(fit, np.zeros((20_001, 1)))
    assert found.model[1:].any()
    assert found.settled and peak.bytes < 20_000**2 / 4


@pytest.mark.parametrize("lasso", [0, 0.1])
def test_some_features_have_no_ridge(lasso):
    ridge = np.where(np.arange(6000) < 5, 0, np.linspace(0.01, 1, 6000))
    fit = wide_fit(60, 6000, Restrictions(True, ridge[:, None], lasso))
    coef = cp.Variable(6000)
    squares = cp.square(fit.y[:, 0] - fit.X @ coef - cp.Variable())
    penalty = ridge @ cp.square(coef) + lasso * cp.norm1(coef)
    found = minimum(fit, np.zeros((6001, 1)))
    expected = reference.minimum(fit.w @ squares + penalty)
    assert (found.lower, found.upper) == pytest.approx((expected, expected), rel=1e-6)


def test_a_fit_that_would_need_that_square_is_left_unchecked():
    with pytest.raises(CannotCheck, match="20,000 features"):
        minimum(wide_fit(50, 20_000, Restrictions(True, 0.1, low=0.0)), np.zeros((20_001, 1)))
