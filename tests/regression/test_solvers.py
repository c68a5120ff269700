import cvxpy as cp
import numpy as np
import pytest
from sklearn.linear_model import QuantileRegressor

import fairopt as fo
from tests.reference import (
    LOSSES,
    OBJECTIVES,
    assert_brackets,
    assert_certified,
    masks_of,
    regression_optimum,
    sample,
    solve_briefly,
)

L1 = fo.Norm(lambda r: np.abs(r).sum(), np.sign)


def exact_solvers(problem):
    return [name for name in problem.solvers if name != "pooled"]


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("loss", LOSSES, ids=str)
def test_every_solver_meets_a_plain_cvxpy_model(loss, objective):
    X, y, labels = sample(1)
    optimum = regression_optimum(X, y, masks_of(labels), loss, objective)
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), loss, objective)
    for solver in exact_solvers(problem):
        solution = problem.solve(solver)
        assert_certified(solution, optimum)
        assert solution.solver == solver
        assert solution.group_losses == problem.evaluate(solution.coef, solution.intercept)
        assert solution.value == solution.worst
        assert sum(solution.group_weights.values()) == pytest.approx(1)
    for weighted in (True, False):
        assert_brackets(problem.solve("pooled", weighted=weighted), optimum)


@pytest.mark.parametrize("loss", ["squared", "absolute", "max", fo.Lp(1.5), fo.Huber(1)], ids=str)
def test_every_backend_gives_a_valid_bound(loss):
    X, y, labels = sample(2, n=50)
    optimum = regression_optimum(X, y, masks_of(labels), loss)
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), loss)
    for solver in problem.solvers:
        for backend in problem.registry[solver].backends(problem):
            solution = problem.solve(solver, tol=1e-4, backend=backend)
            assert_certified(solution, optimum, rel=1e-4)
            assert solution.info["backend"] == backend


@pytest.mark.parametrize(
    "name",
    [f"{loss} {objective}" for loss in ("squared", "absolute") for objective in OBJECTIVES[:4]]
    + ["max mean"],
)
def test_credit_optima(credit_data, optima, name):
    problem = fo.FairRegression(credit_data, *name.split())
    for solver in exact_solvers(problem) if "squared" in name else ["auto"]:
        solution = problem.solve(solver)
        assert solution.status == "optimal", solver
        assert solution.value == pytest.approx(optima["regression"][name], rel=1e-6)
        assert solution.lower_bound <= optima["regression"][name] * (1 + 1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_bound_holds_wherever_a_solver_is_stopped(seed):
    loss, objective = LOSSES[seed % len(LOSSES)], OBJECTIVES[seed % 5]
    X, y, labels = sample(seed, n=60, d=1 + seed % 4, groups=2 + seed % 3)
    optimum = regression_optimum(X, y, masks_of(labels), loss, objective, intercept=seed % 2 == 0)
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), loss, objective, seed % 2 == 0)
    for solver in problem.solvers:
        for steps in (0, 1, 3, 10):
            solution = solve_briefly(problem, solver, max_iter=steps)
            assert_brackets(solution, optimum)
            assert all(step.lower_bound <= optimum * (1 + 1e-7) for step in solution.history)


@pytest.mark.parametrize("loss", ["squared", "absolute", "max", fo.Lp(1.5), fo.Huber(1)], ids=str)
def test_bound_survives_wrong_duals(loss, monkeypatch):
    from fairopt.regression.solvers import conic

    X, y, labels = sample(3)
    options = {"lasso": 0.05, "bounds": (-0.4, None)}
    optimum = regression_optimum(X, y, masks_of(labels), loss, **options)
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), loss, **options)
    honest, rng = conic.dual_of, np.random.default_rng(0)
    for error in (1e-4, 1e-2, 1.0):
        monkeypatch.setattr(
            conic, "dual_of", lambda c, e=error: honest(c) * (1 + e * rng.normal(1, 1, c.size))
        )
        assert_brackets(problem.solve("conic"), optimum)


def test_pooled_is_the_ordinary_fit_or_the_ell_approximation():
    X, y, labels = sample(4)
    problem = fo.FairRegression(fo.GroupedData(X, y, labels))
    design, roots = np.column_stack([X, np.ones(len(y))]), np.bincount(labels)[labels] ** -0.5
    plain, weighted = problem.solve("pooled", weighted=False), problem.solve("pooled")
    assert [*plain.coef, plain.intercept] == pytest.approx(np.linalg.lstsq(design, y)[0])
    fit = np.linalg.lstsq(design * roots[:, None], y * roots)[0]
    assert [*weighted.coef, weighted.intercept] == pytest.approx(fit)
    assert weighted.value <= 3 * weighted.lower_bound
    assert weighted.status == "approximate"


def test_one_group_is_least_squares_or_median_regression():
    X, y, _ = sample(5, n=91)
    data = fo.GroupedData(X, y, np.zeros(91, int))
    fit = np.linalg.lstsq(np.column_stack([X, np.ones(91)]), y)[0]
    assert fo.FairRegression(data).solve().coef == pytest.approx(fit[:3], rel=1e-10)
    median = QuantileRegressor(alpha=0).fit(X, y)
    solution = fo.FairRegression(data, "absolute").solve(tol=1e-9)
    assert solution.coef == pytest.approx(median.coef_, abs=1e-5)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_users_norm_matches_the_built_in_one(objective):
    X, y, labels = sample(6)
    weights = np.arange(len(y)) % 3
    data = fo.GroupedData(X, y, [labels, X[:, 0] > 0], sample_weight=weights, overlapping=True)
    optimum = fo.FairRegression(data, "absolute", objective).solve("lp").value
    problem = fo.FairRegression(data, L1, objective)
    assert problem.solvers == ("pooled", "cutting-plane")
    assert_certified(problem.solve(), optimum)
    for options in ({"max_iter": 4}, {"solver": "pooled", "weighted": False}, {"solver": "pooled"}):
        assert_brackets(solve_briefly(problem, **options), optimum)


def test_functions_that_are_no_norm_are_refused():
    with pytest.raises(fo.InputError, match="not a norm"):
        fo.FairRegression(fo.GroupedData(*sample()), fo.Norm(lambda r: r @ r, lambda r: 2 * r))


def test_several_targets():
    X, y, labels = sample(7)
    Y = np.column_stack([y, sample(8)[1]])
    problem = fo.FairRegression(fo.GroupedData(X, Y, labels), objective="regret")
    optimum = regression_optimum(X, Y, masks_of(labels), objective="regret")
    for solver in exact_solvers(problem):
        assert_certified(problem.solve(solver), optimum)
    assert problem.solve().predict(X).shape == Y.shape
    with pytest.raises(fo.InputError, match="only the squared loss"):
        fo.FairRegression(problem.data, "absolute")


@pytest.mark.parametrize("loss", ["squared", "absolute", "max", fo.Lp(3), fo.Huber(1)], ids=str)
def test_ties_go_to_the_lowest_overall_loss(loss):
    """The noisy group never sees the second feature, so its slope is free within a wide range."""
    rng = np.random.default_rng(0)
    labels = np.repeat([0, 1, 2], [31, 60, 20])
    X = rng.normal(size=(111, 2)) * np.column_stack([np.ones(111), labels > 0])
    y = X[:, 0] + X[:, 1] * labels + rng.normal(size=111) * np.where(labels == 0, 8, 0.5)
    problem = fo.FairRegression(fo.GroupedData(X, y, labels), loss)
    for solver in exact_solvers(problem):
        solution = problem.solve(solver)
        assert solution.status == "optimal"
        trials = [
            fo.FairRegression(fo.GroupedData(X, y, 0 * labels), loss).evaluate(
                solution.coef + np.array([0, step]), solution.intercept
            )[0]
            for step in (-0.3, -0.02, 0.02, 0.3)
        ]
        assert solution.overall <= min(trials) * (1 + 1e-8), solver


@pytest.mark.parametrize("solver", ["cutting-plane", "lp"])
def test_ties_along_a_flat_face(solver):
    """Any constant from -10 to 10 is a median of the worst group; the others want 7."""
    y, labels = np.array([-10.0, 10, 7, 7, 7, 7, 3]), [0, 0, 1, 1, 1, 1, 1]
    solution = fo.FairRegression(fo.GroupedData(np.zeros((7, 1)), y, labels), "absolute").solve(
        solver
    )
    assert (solution.value, solution.intercept) == pytest.approx((10, 7))


@pytest.mark.parametrize(
    ("loss", "form"),
    [("squared", form) for form in ("qcqp", "socp", "sdp", "conic")]
    + [("absolute", "lp"), ("max", "lp"), (fo.Lp(1.5), "conic"), (fo.Huber(2), "conic")],
    ids=str,
)
def test_to_cvxpy_is_in_the_users_coordinates(loss, form):
    X, y, labels = sample(9)
    problem = fo.FairRegression(fo.GroupedData(3 * X + 1, 2 * y - 4, labels), loss, "regret")
    model = problem.to_cvxpy(form)
    value = model.solve(solver=cp.CLARABEL)
    assert value == pytest.approx(problem.solve().value, rel=1e-5)
    losses = problem.evaluate(model.var_dict["coef"].value, model.var_dict["intercept"].value)
    assert max(losses.values()) == pytest.approx(value, rel=1e-5)
    assert model.is_lp() == (form == "lp")
    assert any(variable.is_psd() and variable.size > 1 for variable in model.variables()) == (
        form == "sdp"
    )


def test_bisection_stops_at_eps():
    problem = fo.FairRegression(fo.GroupedData(*sample()))
    coarse = problem.solve("bisection", eps=0.02)
    assert coarse.value <= 1.02 * coarse.lower_bound
    assert coarse.iterations < problem.solve("bisection").iterations


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: fo.FairRegression(d, "absolut"), "Did you mean 'absolute'"),
        (lambda d: fo.FairRegression(d, objective="regrets"), "Did you mean 'regret'"),
        (lambda d: fo.FairRegression(d, fo.Lp(0.5)), "at least 1"),
        (
            lambda d: fo.FairRegression(d, "absolute").solve("newton"),
            "the squared loss, or a smooth one",
        ),
        (lambda d: fo.FairRegression(d).solve("socp", backend="highs"), "cannot take this form"),
        (lambda d: fo.FairRegression(d).solve("newton", eps=0.1), "option of the solver"),
        (lambda d: fo.FairRegression(d).solve(tol=0), "tol must be"),
        (lambda d: fo.FairRegression(d).evaluate([1.0]), "shape"),
        (lambda d: fo.FairRegression(d).to_cvxpy("lp"), "does not apply"),
        (lambda d: fo.FairRegression(fo.GroupedData([[1.0]], groups=[0])), "needs a target"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(fo.InputError, match=message):
        call(fo.GroupedData(*sample()))


def test_ties_inside_a_box():
    """The noisy group pins the first slope at its bound, and never sees the other two."""
    rng = np.random.default_rng(0)
    labels = np.repeat([0, 1], [21, 60])
    X = rng.normal(size=(81, 3)) * np.column_stack([np.ones(81), labels, labels])
    y = X @ [9, 0.5, -0.3] * np.where(labels, 0.2, 1) + rng.normal(size=81)
    solution = fo.FairRegression(fo.GroupedData(X, y, labels), "absolute", bounds=1).solve()
    options = {"bounds": (-1, 1), "cap": solution.value * (1 + 1e-9)}
    best = regression_optimum(X, y, masks_of(labels), "absolute", **options)
    assert solution.overall == pytest.approx(best, rel=1e-5)


def test_no_ties_are_sought_when_no_direction_is_free(monkeypatch):
    from fairopt.regression.solvers import finishing

    monkeypatch.delattr(finishing, "solve_subproblem")
    for loss in ("squared", "absolute"):
        data = fo.GroupedData(*sample(0, n=40_000, d=12, groups=4))
        assert fo.FairRegression(data, loss).solve().status == "optimal"


@pytest.mark.parametrize("p", [1.5, 3, 4])
def test_conic_reaches_the_optimum_of_a_p_norm_on_the_credit_data(credit_parts, p):
    features, target, labels = credit_parts
    data = fo.GroupedData(features[:1500], target[:1500], [column[:1500] for column in labels])
    problem = fo.FairRegression(data, fo.Lp(p))
    assert problem.solve("conic").value == pytest.approx(problem.solve().value, rel=2e-6)


def test_auto_goes_on_when_its_first_solver_fails():
    def broken(program, search):
        raise fo.SolverError("It broke.")

    class Patched(fo.FairRegression):
        registry = {**fo.FairRegression.registry, "newton": fo.Solver(broken)}  # noqa: RUF012

    X, y, labels = sample()
    problem = Patched(fo.GroupedData(X, y, labels))
    solution = problem.solve()
    assert_certified(solution, regression_optimum(X, y, masks_of(labels)))
    assert solution.solver == "cutting-plane"
    assert solution.info == {"first_solver": "newton", "failed_solvers": {"newton": "It broke."}}
    with pytest.raises(fo.SolverError, match="It broke"):
        problem.solve("newton")
