"""Kinds of input that break tools like this one, on every problem and solver that they touch."""

import warnings

import numpy as np
import pandas as pd
import pytest

import fairopt as fo
from tests.reference import LOSSES, centred_blocks, column_optimum, masks_of, sample, solve_briefly

PROBLEMS = {
    "squared": lambda data, **options: fo.FairRegression(data, **options),
    "absolute": lambda data, **options: fo.FairRegression(data, "absolute", **options),
    "max": lambda data, **options: fo.FairRegression(data, "max", **options),
    "lp": lambda data, **options: fo.FairRegression(data, fo.Lp(1.5), **options),
    "lowrank": lambda data, **options: fo.FairLowRank(data, 2, **options),
    "columns": lambda data, **options: fo.FairColumnSelection(data, 2, **options),
}
REGRESSIONS = list(PROBLEMS)[:4]
every_problem = pytest.mark.parametrize("kind", PROBLEMS)
every_regression = pytest.mark.parametrize("kind", REGRESSIONS)


def solutions(kind, *arguments, **options):
    """The answers of all solvers that aim at the optimum."""
    problem = PROBLEMS[kind](fo.GroupedData(*arguments, **options))
    rough = ("pooled", "bicriteria", "greedy", "nested")
    return [problem.solve(name) for name in problem.solvers if name not in rough]


def model_of(solution):
    names = ("coef", "components", "columns")
    return next(np.array(getattr(solution, name)) for name in names if hasattr(solution, name))


def assert_same(found, expected, factor=1.0, model=True):
    for solution in found:
        assert solution.status == "optimal", solution.solver
        assert solution.value == pytest.approx(factor * expected.value, rel=3e-6), solution.solver
        if model:
            assert model_of(solution) == pytest.approx(model_of(expected), abs=5e-3), (
                solution.solver
            )


@pytest.fixture
def base():
    return sample(3, n=120, d=4, groups=2)


@every_problem
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_all_data_rescaled(kind, scale, base):
    X, y, labels = base
    degree = 1 if kind in REGRESSIONS[1:] else 2
    assert_same(
        solutions(kind, X * scale, y * scale, labels), solutions(kind, *base)[0], scale**degree
    )


@every_regression
def test_one_huge_column_in_a_regression(kind, base):
    X, y, labels = base
    expected, stretched = solutions(kind, *base)[0], X * [1, 1e9, 1, 1]
    found = solutions(kind, stretched, y, labels)
    assert_same(found, expected, model=False)
    assert found[0].predict(stretched) == pytest.approx(expected.predict(X), abs=1e-5)


@pytest.mark.parametrize("kind", ["lowrank", "columns"])
def test_one_huge_column_is_kept_whole(kind, base):
    X, y, labels = base
    expected = solutions(kind, X * [1, 1e4, 1, 1], y, labels)[0]
    assert_same(solutions(kind, X * [1, 1e9, 1, 1], y, labels), expected)


@every_problem
@pytest.mark.parametrize(("offset", "dtype"), [(1e9, np.float64), (1e4, np.float32)])
def test_large_offsets(kind, offset, dtype, base):
    X, y = ((part + offset).astype(dtype) for part in base[:2])
    expected = solutions(kind, X.astype(float) - offset, y.astype(float) - offset, base[2])[0]
    assert_same(solutions(kind, X, y, base[2]), expected)


@every_regression
@pytest.mark.parametrize("extra", ["repeated", "constant", "one-hot"])
def test_redundant_columns(kind, extra, base):
    X, y, labels = base
    hot = np.eye(3)[np.arange(len(y)) % 3]
    X = np.column_stack([X, hot[:, :2]])
    column = {"repeated": X[:, 0], "constant": np.full(len(y), 0.1), "one-hot": hot[:, 2]}[extra]
    expected, wider = solutions(kind, X, y, labels)[0], np.column_stack([X, column])
    found = solutions(kind, wider, y, labels)
    assert_same(found, expected, model=False)
    assert all(np.abs(solution.coef).max() < 100 for solution in found)
    assert found[0].predict(wider) == pytest.approx(expected.predict(X), abs=2e-2)


@pytest.mark.parametrize("kind", ["lowrank", "columns"])
def test_a_constant_column_is_no_component(kind, base):
    X, y, labels = base
    found = solutions(kind, np.column_stack([X, np.full(len(y), 0.1)]), y, labels)
    assert_same(found, solutions(kind, *base)[0], model=False)


@pytest.mark.parametrize("kind", ["squared", "absolute"])
def test_powers_of_one_variable(kind):
    rng = np.random.default_rng(0)
    t, labels = rng.uniform(10, 20, 400), np.arange(400) % 2
    y = np.sin(t) + 0.01 * rng.normal(size=400) * (1 + 0.1 * labels)
    tame = np.polynomial.legendre.legvander((t - 15) / 5, 8)[:, 1:]
    found = PROBLEMS[kind](fo.GroupedData(t[:, None] ** np.arange(1, 9), y, labels)).solve()
    assert_same([found], PROBLEMS[kind](fo.GroupedData(tame, y, labels)).solve(), model=False)


def test_powers_of_one_variable_as_columns():
    t, labels = np.linspace(10, 20, 60), np.arange(60) % 2
    X = t[:, None] ** np.arange(1, 9)
    X /= X.std(axis=0)
    solution = fo.FairColumnSelection(fo.GroupedData(X, groups=labels), 5).solve()
    assert solution.status == "optimal"
    optimum = column_optimum(centred_blocks(X, masks_of(labels)), 5)
    assert solution.value == pytest.approx(optimum, rel=1e-5, abs=0)


@every_problem
@pytest.mark.parametrize("labels", [[1] + [0] * 29, [1] * 3 + [0] * 27, [0, 1, 0]], ids=len)
def test_small_groups_are_solved_with_a_warning(kind, labels, base):
    X, y = base[0][: len(labels)], base[1][: len(labels)]
    with pytest.warns(fo.FairoptWarning, match="says little"):
        found = solutions(kind, X, y, labels)
    assert_same(found, found[0], model=False)


@every_problem
@pytest.mark.parametrize("objective", ["mean", "regret"])
def test_an_exact_fit(kind, objective, base):
    X = base[0][:, :2] @ np.random.default_rng(0).normal(size=(2, 7)) + 3
    problem = PROBLEMS[kind](fo.GroupedData(X, X @ np.arange(7) - 1, base[2]), objective=objective)
    if kind not in REGRESSIONS:
        problem = type(problem)(problem.data, 5, objective)
    for solver in problem.solvers:
        solution = problem.solve(solver)
        assert (solution.value, solution.gap, solution.status) == (0, 0, "optimal"), solver
        assert np.isfinite(model_of(solution)).all() and len(model_of(solution)) >= 5


@every_problem
def test_ratio_with_an_own_best_of_zero(kind, base):
    labels = ["pair"] * 2 + ["rest"] * 118
    with pytest.raises(fo.InputError, match=r"'pair'.*'regret'"):
        PROBLEMS[kind](fo.GroupedData(*base[:2], labels), objective="ratio")


@every_problem
def test_row_order_and_repetition(kind, base):
    order = np.random.default_rng(0).permutation(120)
    problem, shuffled = (
        PROBLEMS[kind](fo.GroupedData(*(part[rows] for part in base)))
        for rows in (slice(None), order)
    )
    for solver in problem.solvers:
        first = problem.solve(solver)
        assert (model_of(first) == model_of(problem.solve(solver))).all()
        assert model_of(shuffled.solve(solver)) == pytest.approx(model_of(first), abs=1e-4), solver


@every_problem
def test_weights_repeat_or_remove_rows(kind, base):
    weights = np.arange(120) % 3
    X = np.where(weights[:, None] == 0, np.nan, base[0])
    expected = solutions(kind, *(np.repeat(part, weights, axis=0) for part in base))[0]
    assert_same(solutions(kind, X, *base[1:], sample_weight=weights), expected)


@pytest.mark.parametrize(("bad", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_non_finite_values_are_located(bad, word, base):
    X, y = pd.DataFrame(base[0].copy(), columns=list("abcd")), base[1].copy()
    X.iloc[[7, 50], 2] = y[9] = bad
    with pytest.raises(fo.InputError, match=f"X has {word} in column 'c', first at row 7"):
        fo.GroupedData(X, *base[1:])
    with pytest.raises(fo.InputError, match=f"y has {word} .* row 9"):
        fo.GroupedData(base[0], y, base[2])


@every_problem
def test_two_thousand_groups(kind):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10_000, 3)) * [3, 2, 0.5]
    problem = PROBLEMS[kind](
        fo.GroupedData(X, X[:, 0] + rng.normal(size=10_000), np.arange(10_000) // 5)
    )
    solution = problem.solve()
    assert solution.gap < 1e-2
    if kind != "columns":
        form = {"squared": "socp", "lowrank": "sdp"}.get(kind, "conic")
        assert len(problem.to_cvxpy(form).constraints) < 10
        if kind != "lp":
            assert problem.solve(form).value == pytest.approx(solution.value, rel=1e-4)


@pytest.mark.parametrize(
    "loss", [*LOSSES, fo.Norm(lambda r: np.abs(r).sum(), np.sign)], ids=lambda _: ""
)
def test_tall_data_take_linear_memory(loss, peak_memory):
    X, y, labels = sample(0, n=200_000, d=10)
    with peak_memory() as peak:
        assert fo.FairRegression(fo.GroupedData(X, y, labels), loss).solve().status == "optimal"
    assert peak.bytes < 5 * X.nbytes


@every_problem
def test_no_time_at_all(kind):
    problem = PROBLEMS[kind](fo.GroupedData(*sample(1, d=6)))
    best = problem.solve()
    for solver in problem.solvers:
        with pytest.warns(fo.LimitWarning):
            solution = problem.solve(solver, time_limit=1e-9)
        assert solution.status == "limit"
        assert solution.value == pytest.approx(max(problem.evaluate(solution).values()))
        assert 0 <= solution.lower_bound <= best.value


@pytest.mark.parametrize("backend", ["clarabel", "scs", "highs"])
def test_a_backend_that_is_stopped_is_not_believed(backend):
    problem = fo.FairRegression(fo.GroupedData(*sample(0, n=20_000, d=8)), "absolute")
    best, solution = problem.solve(), solve_briefly(problem, "lp", time_limit=0.05, backend=backend)
    assert solution.status == "limit"
    assert solution.lower_bound <= best.value and solution.value >= best.lower_bound


def test_systems_too_large_to_build_are_refused():
    X = np.random.default_rng(0).normal(size=(1200, 520))
    data = fo.GroupedData(X, X[:, 0] ** 2, np.arange(1200) % 2)
    with pytest.raises(fo.InputError, match=r"too large.*'newton'"):
        fo.FairRegression(data).solve("sdp")
    for solver in ("sdp", "polynomial"):
        with pytest.raises(fo.InputError, match=r"too large.*'spectral'"):
            fo.FairLowRank(data, 3).solve(solver)


def test_ctrl_c_keeps_the_best_answer(base):
    steps = []

    def interrupt(step):
        steps.append(step)
        if len(steps) == 3:
            raise KeyboardInterrupt

    with warnings.catch_warnings(), pytest.raises(fo.Interrupted) as caught:
        fo.FairRegression(fo.GroupedData(*base), "absolute").solve(progress=interrupt)
    assert caught.value.solution.status == "limit"
    assert caught.value.solution.value == pytest.approx(steps[2].value)


@every_problem
@pytest.mark.parametrize("rows", [2, 20])
@pytest.mark.filterwarnings("ignore:.*one row, or fewer rows than there are columns")
def test_data_that_are_all_zero(kind, rows):
    problem = PROBLEMS[kind](
        fo.GroupedData(np.zeros((rows, 3)), np.zeros(rows), np.arange(rows) % 2)
    )
    for solver in problem.solvers:
        solution = problem.solve(solver)
        assert (solution.value, solution.status) == (0, "optimal")


def test_full_rank_has_no_error():
    for seed in range(200):
        X = np.random.default_rng(seed).normal(size=(30, 3))
        assert fo.FairLowRank(fo.GroupedData(X, groups=np.arange(30) % 3), 3).solve().value == 0
