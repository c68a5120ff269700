"""Counts and amounts: the Poisson, Gamma and Tweedie deviances, against scikit-learn and cvxpy."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import minimize_scalar
from sklearn.linear_model import PoissonRegressor, TweedieRegressor
from sklearn.metrics import d2_tweedie_score, mean_tweedie_deviance

import fairopt as fo
from tests.reference import (
    OBJECTIVES,
    assert_brackets,
    assert_certified,
    masks_of,
    regression_optimum,
    solve_briefly,
    tweedie_sample,
)

POWERS = [1, 1.5, 2]
SETTINGS = [
    *({"objective": objective} for objective in OBJECTIVES),
    {"intercept": False},
    {"ridge": [0.5, 0, 0.02]},
    {"lasso": 0.05, "ridge": 0.01},
    {"bounds": (0, 0.1)},
    {"constraints": lambda coef: [coef[0] + coef[1] == 0.3]},
    {"blend": 0.3},
]


def problem_of(p, scale=1.0, **settings):
    X, y, labels = tweedie_sample(p)
    return fo.FairRegression(fo.GroupedData(X, scale * y, labels), fo.Tweedie(p), **settings)


@pytest.mark.parametrize("p", [1, 1 + 1e-9, 1.2, 1.5, 1.9, 2])
def test_slope_curvature_and_conjugate_agree_with_the_deviance(p):
    loss, step = fo.Tweedie(p), 1e-5
    y = np.array([1e-3, 0.5, 1.0, 40.0, 0.0 if p < 2 else 7.0])
    scores = np.array([0.3, -2.0, 0.0, 3.0, 1.0])
    values, slopes = loss.pointwise(y, scores)
    below, above = (loss.pointwise(y, scores + change) for change in (-step, step))
    expected = mean_tweedie_deviance(y, np.exp(scores), power=round(p, 6))
    assert values.mean() == pytest.approx(expected)
    assert slopes == pytest.approx((above[0] - below[0]) / (2 * step), abs=1e-7)
    assert loss.curvature(y, scores) == pytest.approx((above[1] - below[1]) / (2 * step), abs=1e-7)
    assert loss.conjugate(y, slopes) == pytest.approx(slopes * scores - values, abs=1e-9)


@pytest.mark.parametrize("p", POWERS)
def test_fenchels_inequality_holds_for_any_slope_in_range(p):
    rng, loss = np.random.default_rng(0), fo.Tweedie(p)
    y = np.exp(rng.normal(0, 3, 5000)) * ((rng.random(5000) > 0.2) | (p == 2))
    slopes = np.clip(rng.normal(size=5000) * 10 ** rng.uniform(-8, 5, 5000), *loss.slope_range(y))
    conjugates = loss.conjugate(y, slopes)
    for score in np.linspace(-25, 25, 101):
        values, _ = loss.pointwise(y, np.full(5000, score))
        assert (slopes * score - conjugates <= values * (1 + 1e-9) + 1e-9).all()


@pytest.mark.parametrize(
    ("p", "settings"),
    [(p, each) for i, each in enumerate(SETTINGS) for p in POWERS if p != POWERS[i % 3]],
    ids=lambda value: "-".join(value) if isinstance(value, dict) else None,
)
def test_the_optimum_is_that_of_plain_cvxpy(p, settings):
    X, y, labels = tweedie_sample(p)
    optimum = regression_optimum(X, y, masks_of(labels), fo.Tweedie(p), **settings)
    assert_certified(problem_of(p, **settings).solve(), optimum)


@pytest.mark.parametrize("p", POWERS)
def test_every_solver_a_cap_and_the_plain_form_agree(p):
    X, y, labels = tweedie_sample(p)
    problem, masks = problem_of(p), masks_of(labels)
    optimum = regression_optimum(X, y, masks, fo.Tweedie(p))
    for solver in ("newton", "conic", "cutting-plane"):
        assert_certified(problem.solve(solver, tol=1e-5), optimum, rel=2e-5)
    assert_brackets(problem.solve("pooled"), optimum)
    assert_brackets(solve_briefly(problem, max_iter=1), optimum)
    assert problem.to_cvxpy().solve("CLARABEL") == pytest.approx(optimum, rel=1e-5)
    cap = (optimum + problem.replace(blend=0).solve().worst) / 2
    capped = regression_optimum(X, y, masks, fo.Tweedie(p), cap=cap)
    assert_certified(problem.replace(cap=cap).solve(), capped)


@pytest.mark.parametrize("p", POWERS)
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_unit_of_the_target_moves_only_the_intercept(p, scale):
    unit = scale ** (2 - p)
    plain = problem_of(p, objective="regret", ridge=0.1).solve()
    scaled = problem_of(p, scale, objective="regret", ridge=0.1 * unit).solve()
    assert scaled.status == "optimal"
    assert scaled.value / unit == pytest.approx(plain.value)
    assert scaled.coef == pytest.approx(plain.coef, abs=1e-5)
    assert scaled.intercept - np.log(scale) == pytest.approx(plain.intercept, abs=1e-5)


@pytest.mark.parametrize("source", ["sparse", "dask", "float32"])
def test_other_sources_of_rows(source):
    X, y, labels = tweedie_sample(1.5)
    arrays = {
        "sparse": (sparse.csr_array(X), y, labels),
        "dask": [da.from_array(each, chunks=50) for each in (X, y, labels)],
        "float32": (X.astype("f4"), y.astype("f4"), labels),
    }[source]
    solution = fo.FairRegression(fo.GroupedData(*arrays), "tweedie:1.5", "ratio").solve()
    assert_certified(solution, problem_of(1.5, objective="ratio").solve().value)


@pytest.mark.parametrize("p", POWERS)
def test_the_estimator_predicts_means_and_scores_deviance(p):
    X, y, labels = tweedie_sample(p)
    model = fo.FairRegressor(f"tweedie:{p}", blend=0).fit(X, y, sensitive_features=labels)
    theirs = TweedieRegressor(power=p, alpha=0, link="log", tol=1e-10).fit(X, y).predict(X)
    assert model.predict(X) == pytest.approx(theirs, rel=1e-5)
    assert model.solution_.predict(X) == pytest.approx(model.predict(X))
    assert model.score(X, y) == pytest.approx(d2_tweedie_score(y, theirs, power=p))
    for label, loss in model.solution_.group_losses.items():
        rows = labels == label
        assert loss == pytest.approx(mean_tweedie_deviance(y[rows], theirs[rows], power=p), 1e-5)
    with pytest.raises(fo.InputError, match="row 0 has -1"):
        model.score(X, np.full(len(y), -1))


def test_exposure_is_a_weight_on_the_rate():
    X, counts, labels = tweedie_sample(1)
    exposure = np.random.default_rng(1).uniform(0.1, 2, len(counts))
    data = fo.GroupedData(X, counts / exposure, labels, sample_weight=exposure)
    rates = fo.FairRegression(data, "poisson", blend=0).solve().predict(X)
    theirs = PoissonRegressor(alpha=0, tol=1e-10).fit(X, counts / exposure, exposure)
    assert rates == pytest.approx(theirs.predict(X), rel=1e-5)
    assert rates @ exposure == pytest.approx(counts.sum())


@pytest.mark.parametrize(
    ("loss", "value", "words"),
    [("poisson", -1, "at least 0"), ("tweedie:1.5", -0.5, "at least 0"), ("gamma", 0, "above 0")],
)
def test_a_target_out_of_range_names_its_row_unless_it_has_no_weight(loss, value, words):
    X, y, labels = tweedie_sample(2)
    y[17] = value
    with pytest.raises(fo.InputError, match=f"{words}; row 17 has {value}"):
        fo.FairRegression(fo.GroupedData(X, y, labels), loss)
    kept = np.arange(len(y)) != 17
    weighted = fo.FairRegression(
        fo.GroupedData(X, y, labels, sample_weight=1.0 * kept), loss
    ).solve()
    without = fo.FairRegression(fo.GroupedData(X[kept], y[kept], labels[kept]), loss).solve()
    assert weighted.value == pytest.approx(without.value)


@pytest.mark.parametrize("p", [0.99, 2.01])
def test_a_power_out_of_range_is_refused(p):
    with pytest.raises(fo.InputError, match="at least 1 and at most 2"):
        fo.Tweedie(p)


@pytest.mark.parametrize("p", [1, 1.5])
def test_a_level_of_zero_counts_is_separable_unless_its_coefficient_has_a_ridge(p):
    X, y, labels = tweedie_sample(p)
    is_rare = np.arange(len(y)) < 6
    frame = pd.DataFrame(X, columns=["a", "b", "c"]).assign(rare=1.0 * is_rare)
    problem = fo.FairRegression(fo.GroupedData(frame, y * ~is_rare, labels), fo.Tweedie(p))
    for ridge in (0, {"a": 1}):
        with pytest.warns(fo.FairoptWarning, match="0 in 6 of the rows.*'rare'.*ridge"):
            solution = problem.replace(ridge=ridge).solve()
        assert solution.status == "optimal" and solution.info["separable"]
        assert np.isfinite(solution.coef).all() and solution.predict(frame)[:6].max() < 1e-3
    assert "separable" not in problem.replace(ridge={"rare": 1e-9}).solve().info


def test_zeros_alone_in_a_group_or_in_all_rows():
    X, y, labels = tweedie_sample(1)
    data = fo.GroupedData(X, y * (labels != 0), labels)
    regret = fo.FairRegression(data, "poisson", "regret")
    assert regret.own_best[0] == 0 and regret.solve().status == "optimal"
    with pytest.raises(fo.InputError, match=r"Group 0 has the same target.*'regret'"):
        fo.FairRegression(data, "poisson", "ratio")
    with pytest.raises(fo.InputError, match="y is 0 in every row"):
        fo.FairRegression(fo.GroupedData(X, 0 * y, labels), "poisson")


@pytest.mark.parametrize("p", POWERS)
def test_an_exact_fit_has_value_zero_and_far_rows_have_finite_predictions(p):
    X, _, labels = tweedie_sample(p)
    data = fo.GroupedData(X, np.exp(3 + X[:, 0] / 2), labels)
    solution = fo.FairRegression(data, fo.Tweedie(p)).solve()
    assert (solution.value, solution.status) == (0, "optimal")
    assert solution.coef == pytest.approx([0.5, 0, 0], abs=1e-5)
    assert np.isfinite(solution.predict(1e9 * X)).all()


def test_a_model_with_another_link_is_not_measured():
    counts = problem_of(1)
    with pytest.raises(fo.InputError, match="the log of the mean, and the other the target"):
        counts.replace(loss="squared").evaluate(counts.solve())


def test_a_users_loss_with_a_log_link_predicts_means_and_knows_its_constant():
    class SquaredLog(fo.RowSum):
        name, link = "squared-log", "log"

        def pointwise(self, target, prediction):
            error = prediction - np.log(target)
            return error**2, 2 * error

    _, y, _ = tweedie_sample(2)
    zeros = np.zeros((len(y), 1))
    problem = fo.FairRegression(fo.GroupedData(zeros, y, groups=0 * y), SquaredLog())
    assert problem.solve().predict(zeros) == pytest.approx(np.exp(np.log(y).mean()), rel=1e-3)
    assert problem.loss.best_constant(y, np.ones(len(y))) == pytest.approx(np.log(y).mean())


@pytest.mark.parametrize("p", POWERS)
def test_the_best_constant(p):
    _, y, labels = tweedie_sample(p)

    def overall(score):
        means = np.full(len(y), np.exp(score))
        return mean_tweedie_deviance(y, means, sample_weight=1 + labels, power=p)

    searched = minimize_scalar(overall, bounds=(-3, 3)).x
    assert fo.Tweedie(p).best_constant(y, 1 + labels) == pytest.approx(searched, abs=1e-4)


def test_the_ridge_is_scikit_learns_alpha():
    X, y, _ = tweedie_sample(1.5)
    theirs = TweedieRegressor(power=1.5, alpha=0.3, link="log", tol=1e-10).fit(X, y)
    assert problem_of(1.5, ridge=0.3, blend=0).solve().coef == pytest.approx(theirs.coef_, abs=1e-6)


@pytest.mark.parametrize("loss", ["poisson", "gamma"])
def test_tune_compare_audit_and_verify_all_measure_the_deviance_of_means(loss):
    p = {"poisson": 1, "gamma": 2}[loss]
    X, y, labels = tweedie_sample(p)
    data = fo.GroupedData(X, y, labels)
    problem = fo.FairRegression(data, loss, ridge=[0.1, 0, 0.01])
    tuned = fo.tune(problem, cv=2)
    means = tuned.predict(X)
    worst = max(mean_tweedie_deviance(y[rows], means[rows], power=p) for rows in masks_of(labels))
    assert tuned.worst == pytest.approx(worst)
    assert fo.verify(tuned, data).holds
    assert fo.audit(data, means, loss=loss, cv=0).worst == pytest.approx(worst)
    fair = problem.solve()
    held_out = fo.compare(problem, fair, test=data).held_out.to_frame()
    assert held_out["fair"].tolist() == pytest.approx([*fair.group_losses.values()])
