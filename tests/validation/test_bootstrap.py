"""The intervals for a group's loss, against known means and a plain bootstrap-t."""

import numpy as np
import pytest

import fairopt as fo
from fairopt.validation.bootstrap import estimate
from fairopt.validation.predictions import Predictions


def intervals(errors, loss="squared"):
    """The ends for each row of errors, as the groups of one table."""
    n_groups, n_rows = errors.shape
    groups, target = np.repeat(np.arange(n_groups), n_rows), errors.ravel()
    data = fo.GroupedData(np.empty((errors.size, 0)), target, groups)
    rows = Predictions(data, groups, np.arange(errors.size), target, {"zero": 0 * target})
    return estimate(fo.FairRegression(data, loss), rows, np.random.default_rng(0)).intervals("zero")


@pytest.mark.parametrize(
    ("draw", "mean_square", "least", "most"),
    [("normal", 1, 0.92, 0.98), ("lognormal", np.e**2, 0.85, 0.98)],
)
def test_coverage(draw, mean_square, least, most):
    """The percentile interval covers the lognormal case about 78% of the time."""
    low, high = intervals(getattr(np.random.default_rng(0), draw)(size=(400, 100)))
    assert least <= np.mean((low <= mean_square) & (mean_square <= high)) <= most


@pytest.mark.parametrize(("loss", "power", "root"), [("squared", 2, 1), (fo.Lp(3), 3, 3)])
def test_the_high_end_is_that_of_a_plain_bootstrap_t(loss, power, root):
    rng = np.random.default_rng(1)
    errors = rng.lognormal(sigma=0.5, size=200)
    losses = errors**power
    draws = rng.choice(losses, (20_000, 200))
    pivots = np.log(draws.mean(1) / losses.mean()) * draws.mean(1) / draws.std(1)
    high = losses.mean() * np.exp(-np.quantile(pivots, 0.025) * losses.std() / losses.mean())
    assert intervals(errors[None], loss)[1, 0] == pytest.approx(high ** (1 / root), rel=0.03)


def test_equal_zero_and_lopsided_losses_have_finite_ends():
    errors = np.array([[2.0] * 8, [0.0] * 8, [1, *1e-6 * np.arange(1, 8)]])
    low, high = intervals(errors)
    assert low[:2] == pytest.approx([4, 0]) and high == pytest.approx([4, 0, 10])
