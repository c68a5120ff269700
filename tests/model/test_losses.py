"""What each loss says of itself is true, and a user's loss needs no more than the manual says."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

import fairopt as fo
from fairopt.model.losses import parse_loss
from tests.reference import LOSSES, assert_certified, masks_of, sample


class LogCosh(fo.RowSum):
    """No power of the residual, so it depends on the target's units."""

    name = "log-cosh"

    def pointwise(self, target, prediction):
        error = prediction - target
        return np.logaddexp(error, -error) - np.log(2), np.tanh(error)


class FullLogCosh(LogCosh):
    is_smooth = True
    forms = ("conic",)

    def residual_limit(self, mean_loss):
        return mean_loss + np.log(2)

    def slope_range(self, target):
        return -1.0, 1.0

    def conjugate(self, target, slope):
        from scipy.special import xlogy

        return slope * target + (xlogy(1 + slope, 1 + slope) + xlogy(1 - slope, 1 - slope)) / 2

    def curvature(self, target, prediction):
        return 1 - np.tanh(prediction - target) ** 2

    def expression(self, target, prediction):
        error = prediction - target
        return cp.logistic(2 * error) - error - np.log(2)


EVERY_LOSS = [*map(parse_loss, [*LOSSES, "logistic"]), FullLogCosh().rescaled(3.0)]
STARTS = np.array([0, 5, 12])


def rows_for(loss, seed):
    rng = np.random.default_rng(seed)
    target = rng.integers(2, size=20) * 1.0 if loss.is_binary else rng.normal(size=20)
    return target, *(3 * rng.normal(size=(2, 20))), rng.uniform(0.5, 2, 20)


@pytest.mark.parametrize("loss", EVERY_LOSS, ids=lambda loss: loss.name)
def test_tangents_lie_below_and_residuals_within_the_limit(loss):
    for seed in range(20):
        target, here, there, weights = rows_for(loss, seed)
        values, slopes = loss.measure(target, here, weights, STARTS)
        tangents = values + np.add.reduceat(slopes * (there - here), STARTS)
        assert (tangents <= loss.measure(target, there, weights, STARTS)[0] + 1e-12).all()

        order = loss.residual_order
        size = np.average(np.abs(target - here)[:5] ** order, weights=weights[:5]) ** (1 / order)
        mean_loss = values[0] / loss.divisors(weights, STARTS)[0]
        assert size <= loss.residual_limit(mean_loss) * (1 + 1e-12)


@pytest.mark.parametrize(
    "loss",
    [loss for loss in EVERY_LOSS if loss.summand and not loss.is_quadratic],
    ids=lambda loss: loss.name,
)
def test_conjugate_expression_and_curvature_agree_with_the_values(loss):
    target, prediction, _, _ = rows_for(loss, 0)
    prediction /= 3
    values, slopes = loss.pointwise(target, prediction)
    assert slopes * prediction - loss.conjugate(target, slopes) == pytest.approx(values)
    assert loss.expression(target, cp.Constant(prediction)).value == pytest.approx(values)
    if loss.is_smooth:
        change = (loss.pointwise(target, prediction + 1e-7)[1] - slopes) / 1e-7
        assert loss.curvature(target, prediction) == pytest.approx(change, abs=1e-5)


@pytest.mark.parametrize(
    ("loss", "solvers"),
    [
        (LogCosh(), ("pooled", "cutting-plane")),
        (FullLogCosh(), ("pooled", "newton", "cutting-plane", "conic")),
    ],
)
def test_a_users_loss_is_certified(loss, solvers):
    X, y, labels = sample(1)
    y = 5 * y

    def slack(x):
        losses, _ = loss.pointwise(y, X @ x[:3] + x[3])
        return [x[4] - losses[mask].mean() for mask in masks_of(labels)]

    below_level = {"type": "ineq", "fun": slack}
    optimum = minimize(lambda x: x[4], np.zeros(5), constraints=below_level, tol=1e-12).fun
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), loss)
    assert problem.solvers == solvers
    for solver in solvers[1:]:
        assert_certified(problem.solve(solver), optimum)


class HeavierIfPositive(fo.RowSum):
    name = "heavier-if-positive"
    of_residual = False
    residual_order = 2

    def pointwise(self, target, prediction):
        weight, error = 1.0 + (target > 0), prediction - target
        return weight * error**2, 2 * weight * error

    def residual_limit(self, mean_loss):
        return mean_loss**0.5


def extended(run):
    registry = {**fo.FairRegression.registry, "mine": fo.Solver(run)}
    return type("Extended", (fo.FairRegression,), {"registry": registry})


def test_a_tangent_proves_no_more_than_the_optimum_for_a_loss_of_the_target():
    def one_tangent(program, search):
        point = np.full(program.size, 0.0)
        values, slopes = program.measure(point)
        program.offer(search, -slopes.mean(axis=0) * 0.24)
        program.prove(search, np.eye(len(values))[0], point, values[0], slopes[0])
        return point  # which means nothing, and is ignored

    X, y, labels = sample(0, d=1)
    data = fo.GroupedData(X, 100 + y / 10, labels)
    optimum = 2 * fo.FairRegression(data).solve().value
    assert extended(one_tangent)(data, HeavierIfPositive()).solve("mine").lower_bound <= optimum


def test_weights_that_do_not_sum_to_one_prove_nothing():
    def careless(program, search):
        program.prove(
            search, np.ones(len(program.terms)), search.candidate, 1.0, 0 * search.candidate
        )

    with pytest.raises(fo.SolverError, match="sum to one"):
        extended(careless)(fo.GroupedData(*sample(0))).solve("mine")
