"""The solver "branch-and-bound" against closed forms and enumeration, and its proof in verify."""

import dataclasses
import json

import numpy as np
import pytest
from scipy.stats import ortho_group
from sklearn.datasets import load_digits

import fairopt as fo
from fairopt.lowrank.solvers import branch_and_bound
from tests.reference import OBJECTIVES, on_scale

pytestmark = pytest.mark.filterwarnings("ignore:Group .* fewer rows than there are columns")


def problem_of(blocks, k, objective="total", **settings):
    return fo.FairLowRank(fo.GroupedData.from_blocks(blocks), k, objective, False, **settings)


def lines(count):
    """Evenly spread unit vectors, one a group. The relaxation gives 1/2 for any count."""
    angles = np.pi * np.arange(count) / count
    return list(np.column_stack([np.cos(angles), np.sin(angles)])[:, None, :])


def best_for_lines(count):
    """The best direction lies midway between two of the lines' normals."""
    return np.cos(np.pi / (2 * count)) ** 2


def sphere(count=30_000):
    height, turn = np.linspace(0, 1, count), np.arange(count) * np.pi * (3 - 5**0.5)
    radius = np.sqrt(1 - height**2)
    return np.stack([radius * np.cos(turn), radius * np.sin(turn), height])


def enumerated(blocks, k, objective="total", blend=1.0):
    """The least value over a grid of directions in three dimensions, or of planes' normals."""
    points = sphere()
    along = np.array([((A @ points) ** 2).sum(axis=0) for A in blocks])
    errors = along if k == 2 else np.array([[np.vdot(A, A)] for A in blocks]) - along
    losses = [on_scale(e, A, k, objective) for e, A in zip(errors, blocks, strict=True)]
    overall = errors.sum(axis=0) / (1 if objective == "total" else sum(map(len, blocks)))
    return (blend * np.max(losses, axis=0) + (1 - blend) * overall).min()


@pytest.fixture(scope="module")
def proven():
    problem = problem_of(lines(3), 1)
    return problem.solve("branch-and-bound", tol=1e-3), problem.data


@pytest.mark.parametrize(("count", "tol"), [(3, 1e-6), (4, 1e-3), (7, 1e-2)])
def test_lines_in_the_plane(count, tol):
    problem = problem_of(lines(count), 1)
    assert problem.solve().lower_bound == pytest.approx(0.5)
    solution = problem.solve("branch-and-bound", tol)
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(best_for_lines(count), rel=1e-6)
    assert solution.lower_bound <= best_for_lines(count)
    assert fo.verify(solution, problem.data).holds


@pytest.mark.parametrize(("seed", "k"), [(0, 1), (2, 2), (3, 2)])
def test_one_unit_vector_a_group(seed, k):
    vectors = np.random.default_rng(seed).normal(size=(9, 1, 3))
    blocks = list(vectors / np.linalg.norm(vectors, axis=2, keepdims=True))
    problem, best = problem_of(blocks, k), enumerated(blocks, k)
    solution = problem.solve("branch-and-bound", tol=1e-2)
    assert problem.solve().gap > 0.02
    assert solution.status == "optimal"
    assert solution.lower_bound <= best <= solution.value + 0.01  # the grid is that coarse
    assert fo.verify(solution, problem.data).holds


@pytest.mark.parametrize(
    ("objective", "blend"),
    [*((name, 0.8) for name in OBJECTIVES), ("variance", 0.95), ("variance", 1.0), ("ratio", 1.0)],
)
def test_every_objective_and_blend(objective, blend):
    rng = np.random.default_rng(0)
    spread = np.diag([1.0, 0.3, 0.3]) + 0.02 * rng.normal(size=(3, 3, 3))
    turns = [np.append(A, 0) for A in lines(3)]
    blocks = [
        S @ np.vstack([turn, np.cross(turn, [0, 0, 1]), [0, 0, 1]])
        for S, turn in zip(spread, turns, strict=True)
    ]
    problem = problem_of(blocks, 1, objective, blend=blend)
    solution = problem.solve("branch-and-bound", tol=1e-2)
    best = enumerated(blocks, 1, objective, blend)
    assert (solution.status, solution.proof is None) == ("optimal", False)
    assert solution.lower_bound <= best <= solution.value + 0.02 * abs(solution.value)
    assert fo.verify(solution, problem.data).holds


@pytest.mark.parametrize("width", [3, 300])
def test_columns_that_add_no_dimension(width):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(width, 2))).Q.T
    problem = problem_of([A @ turn for A in lines(3)], 1)
    solution = problem.solve("branch-and-bound", tol=1e-3)
    assert solution.status == "optimal"
    assert solution.lower_bound <= best_for_lines(3)
    assert fo.verify(solution, problem.data).holds


@pytest.mark.parametrize("huge", [1e3, 1e7])
def test_a_huge_direction_takes_one_component(huge):
    turn = ortho_group.rvs(3, random_state=0)
    blocks = [np.array([[*A[0], 0], [0, 0, huge]]) @ turn for A in lines(3)]
    problem = problem_of(blocks, 2)
    solution = problem.solve("branch-and-bound", tol=1e-3)
    assert solution.status == "optimal"
    assert solution.lower_bound <= best_for_lines(3) <= solution.value * (1 + 1e-5)
    assert fo.verify(solution, problem.data).holds


def test_a_real_gap_closes_and_the_report_names_the_solver():
    X, digits = load_digits(return_X_y=True)
    problem = fo.FairLowRank(fo.GroupedData(X, groups=digits % 4), 2, "regret")
    quick = problem.solve()
    assert quick.gap > 0.01
    assert "branch-and-bound" in str(quick.summary())
    solution = problem.solve("branch-and-bound", tol=1e-3)
    assert solution.status == "optimal"
    assert solution.lower_bound <= quick.value
    assert fo.verify(solution, problem.data).holds


@pytest.mark.parametrize("limit", [{"time_limit": 1e-9}, *({"max_iter": n} for n in (0, 1, 3, 6))])
def test_any_limit_leaves_a_bound_that_verify_confirms(limit):
    problem = problem_of(lines(7), 1)
    with pytest.warns(fo.LimitWarning):
        solution = problem.solve("branch-and-bound", **limit)
    assert solution.status == "limit"
    assert solution.lower_bound <= best_for_lines(7) <= solution.value + 1e-12
    assert fo.verify(solution, problem.data).holds


def test_an_interrupted_search_keeps_its_proof():
    def interrupt(step):
        if step.lower_bound > 0.6:
            raise KeyboardInterrupt

    problem = problem_of(lines(7), 1)
    with pytest.raises(fo.Interrupted) as caught:
        problem.solve("branch-and-bound", progress=interrupt)
    assert 0.6 < caught.value.solution.lower_bound <= best_for_lines(7)
    assert fo.verify(caught.value.solution, problem.data).holds


def test_there_is_a_time_limit_by_default(monkeypatch):
    monkeypatch.setattr(branch_and_bound, "DEFAULT_SECONDS", 0)
    with pytest.warns(fo.LimitWarning):
        assert problem_of(lines(7), 1).solve("branch-and-bound").status == "limit"


def test_the_proof_is_saved_in_version_3(proven, tmp_path):
    solution, data = proven
    fo.save(solution, tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 3
    assert fo.verify(fo.load(tmp_path / "model.json"), data).holds


def with_leaves(proof, change):
    return proof._replace(nodes=[n if hasattr(n, "at") else change(n) for n in proof.nodes])


FORGERIES = {
    "no proof": lambda proof: None,
    "no nodes": lambda proof: proof._replace(nodes=[]),
    "a leaf left out": lambda proof: proof._replace(nodes=proof.nodes[:-1]),
    "one leaf for all": lambda proof: proof._replace(nodes=proof.nodes[-1:]),
    "a leaf too many": lambda proof: proof._replace(nodes=proof.nodes + proof.nodes[-1:]),
    "a split moved": lambda proof: proof._replace(
        nodes=[proof.nodes[0]._replace(at=7.0), *proof.nodes[1:]]
    ),
    "an unknown axis": lambda proof: proof._replace(
        nodes=[proof.nodes[0]._replace(row=2), *proof.nodes[1:]]
    ),
    "longer axes": lambda proof: proof._replace(axes=1.001 * proof.axes),
    "too few columns": lambda proof: proof._replace(axes=proof.axes[:, :1]),
    "heavier weights": lambda proof: with_leaves(
        proof, lambda leaf: leaf._replace(weights=2 * leaf.weights)
    ),
    "negative multipliers": lambda proof: with_leaves(
        proof, lambda leaf: leaf._replace(multipliers=-leaf.multipliers)
    ),
    "huge multipliers": lambda proof: with_leaves(
        proof, lambda leaf: leaf._replace(multipliers=1e30 * leaf.multipliers)
    ),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_a_damaged_proof_is_refuted(name, proven):
    solution, data = proven
    forged = dataclasses.replace(solution, proof=FORGERIES[name](solution.proof))
    assert fo.verify(forged, data).holds is False


def test_a_bound_just_above_what_the_proof_gives_is_refuted(proven):
    solution, data = proven
    bound = solution.lower_bound + 0.1 * (solution.value - solution.lower_bound)
    forged = dataclasses.replace(solution, lower_bound=bound, gap=1 - bound / solution.value)
    assert "its proof gives at most" in fo.verify(forged, data).differences[0]
