"""verify's own losses and weighted fits, against scikit-learn and plain least squares."""

import numpy as np
import pytest
from sklearn.linear_model import QuantileRegressor, TweedieRegressor
from sklearn.metrics import mean_tweedie_deviance

from fairopt.verification.losses import loss_named
from fairopt.verification.minimum import Quadratic, by_linear_algebra, minimum
from fairopt.verification.weighted_fit import Restrictions, WeightedFit, axes_for


@pytest.mark.parametrize("p", [1, 1.001, 1.5, 1.999, 2])
def test_the_deviance_and_its_minimum_are_scikit_learns(p):
    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(200, 2)), rng.dirichlet(np.ones(200))
    y = rng.gamma(2, np.exp(X[:, 0])) * (p == 2 or rng.random(200) < 0.7)
    peer = TweedieRegressor(power=p, link="log", alpha=0, solver="newton-cholesky", tol=1e-10)
    means = peer.fit(X, y, sample_weight=w).predict(X)
    expected = mean_tweedie_deviance(y, means, sample_weight=w, power=p)

    fit = WeightedFit(X, y[:, None], w, loss_named(f"tweedie:{p}"), Restrictions(True))
    found = minimum(fit, np.zeros((3, 1)))
    assert (found.lower, found.upper) == pytest.approx((expected, expected), rel=1e-7)
    starts = found.model + rng.normal(size=(20, 3, 1)) * np.geomspace(1e-3, 2, 20)[:, None, None]
    bounds = [by_linear_algebra(fit, Quadratic.at(fit, b, fit.value(b)))[1] for b in starts]
    assert expected * 0.9999 < max(bounds) <= expected * (1 + 1e-9)


@pytest.mark.parametrize(("difference", "rank"), [(0, 3), (1e-13, 3), (1e-12, 4)])
def test_a_tiny_direction_is_told_from_none(difference, rank):
    a, b, c = np.random.default_rng(0).normal(size=(3, 50_000))
    X = np.c_[a, b, a + b + difference * c]
    assert axes_for(X, np.ones(len(X)), True, np.zeros(3)).is_real.sum() == rank


@pytest.mark.parametrize("seed", range(8))
def test_steep_rows_with_no_curvature_are_not_lost_in_a_columns_offset(seed):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(25, 3)), rng.normal(size=25)
    fitted = QuantileRegressor(alpha=0).fit(X, y).predict(X)
    expected = 1e6 * abs(y - fitted).sum()  # beside such residuals, Huber's loss is absolute
    loss = loss_named("huber:1")
    fit = WeightedFit(
        X + np.array([0, 0, 1e9]), 1e6 * y[:, None], np.ones(25), loss, Restrictions(True)
    )
    found = minimum(fit, np.zeros((4, 1)))
    assert (found.lower, found.upper) == pytest.approx((expected, expected), rel=1e-5)
