"""What is concluded from a race, on runs whose right ranking is known."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import fairopt as fo
from fairopt.analysis.race import Run
from fairopt.analysis.race.results import measured


def run(problem, solver, seconds=1.0, value=1.0, bound=1.0, **fields):
    gap = None if bound is None else (value - bound) / abs(value)
    status = fields.pop("status", "optimal" if gap == 0 else "approximate")
    fields = {"entrant": solver, "tol": 1e-6, "time_limit": 10.0} | fields
    return Run(problem, solver, None, status, seconds, value, bound, gap, **fields)


def race(*runs):
    return fo.Race(measured(runs))


def lines(plot, subject, **options):
    ax = plot(subject, Figure().subplots(), **options)
    return {line.get_label(): line.get_xydata().tolist() for line in ax.lines}


def solved(*runs):
    return race(*runs).summary().solved.to_dict()


def test_all_curves_of_a_profile_share_one_set_of_problems():
    runs = [run(name, "general", 2.0) for name in "abc"]
    runs += [run("a", "special", 0.5), run("d", "general", bound=0.5)]
    curves = lines(fo.plot_profile, runs)
    assert curves["special"] == [[1, 0], [1, 0.25], [8, 0.25]]
    assert curves["general"] == [[1, 0], [1, 0.25], [1, 0.5], [4, 0.75], [8, 0.75]]


@pytest.mark.parametrize("scale", [1e-9, 1, -1e9])
@pytest.mark.parametrize(("excess", "count"), [(0.9e-4, 1), (1.1e-4, 0), (-1.1e-4, 0)])
def test_a_run_is_measured_against_another_entrants_bound(scale, excess, count):
    unproven = run("a", "plain", value=scale + excess * abs(scale), bound=None)
    summary = race(run("a", "prover", value=scale, bound=scale), unproven).summary()
    assert summary.loc["plain", ["solved", "proven"]].tolist() == [count, 0]
    assert summary.loc["prover", ["solved", "proven"]].tolist() == [1, 1]


def test_a_bound_of_zero_confirms_no_small_value():
    assert solved(run("a", "weak", value=1e-9, bound=0.0)) == {"weak": 0}


@pytest.mark.parametrize(("tol", "count"), [(1e-6, 0), (0.02, 1)])
def test_an_entrants_own_tolerance_does_not_lower_the_bar(tol, count):
    assert solved(run("a", "loose", bound=0.99, status="optimal", tol=tol)) == {"loose": count}


def test_answers_of_another_rank():
    exact = run("a", "exact", k=2, rank=2)
    wider = run("a", "wider", k=2, rank=4)
    narrower = run("a", "narrower", value=3.0, bound=3.0, k=2, rank=1)
    assert solved(exact, wider, narrower) == {"exact": 1, "wider": 0, "narrower": 0}
    assert race(narrower)[0].best_bound is None
    assert "wider" not in lines(fo.plot_convergence, race(exact, wider))


@pytest.mark.parametrize(("claim", "count"), [(1.01, 0), (1 + 1e-6, 1)])
def test_a_bound_that_a_model_refutes_counts_for_nothing(claim, count):
    runs = race(run("a", "honest"), run("a", "boaster", value=claim, bound=claim))
    assert runs.summary().proven.to_dict() == {"honest": 1, "boaster": count}
    assert ("refutes a bound claimed by 'boaster'" in str(runs)) == (not count)


def test_a_recorded_optimum_counts_unless_a_model_beats_it():
    heuristic = run("a", "heuristic", value=2.0, bound=0.5, optimum=2.0)
    assert solved(heuristic) == {"heuristic": 1}
    assert solved(heuristic, run("a", "exact", optimum=2.0)) == {"heuristic": 0, "exact": 1}


def test_tuned_runs_share_no_bound():
    runs = [run("a", "auto", value=value, bound=value, tuned=True) for value in (1.0, 2.0)]
    assert solved(*runs) == {"auto": 1} and "refutes" not in str(race(*runs))


def test_the_summary_is_a_shifted_geometric_mean_of_medians():
    runs = [run("a", "x", seconds, repeat=i) for i, seconds in enumerate([0.99, 0.09, 3.99])]
    runs += [run("b", "x", 0.24), run("a", "y", 0.09), Run("b", "y", None, "failed")]
    summary = race(*runs).summary()
    assert summary.index.tolist() == ["x", "y"]
    assert summary.loc["x"].tolist() == pytest.approx([2, 2, 2, 0.49, 0.025**0.5 - 0.01, 0.99])
    assert summary.loc["y", "seconds"] == pytest.approx(np.sqrt(0.1 * 10.01) - 0.01)


@pytest.mark.parametrize(("successes", "count"), [(1, 0), (2, 1)])
def test_most_repeats_must_succeed(successes, count):
    runs = [run("a", "x", value=1.0 if i < successes else 2.0, repeat=i) for i in range(3)]
    assert solved(*runs) == {"x": count}


@pytest.mark.parametrize(("rival", "words"), [(1.9, "do not tell"), (2.1, "beyond the spread")])
def test_a_winner_is_named_only_beyond_the_spread(rival, words):
    times = {"x": (1.0, 2.0), "y": (rival, 3.0)}
    runs = [run("a", name, own[i], repeat=i) for name, own in times.items() for i in (0, 1)]
    assert words in str(race(*runs))


def test_the_gap_against_time():
    history = (fo.Step(0.1, 2.0, 1.0), fo.Step(0.2, 1.25, 1.0))
    runs = race(run("a", "x", 0.3, history=history), run("a", "plain", 0.5, 1.5, None))
    assert lines(fo.plot_convergence, runs) == {
        "x": [[0.1, 0.5], [0.2, 0.2], [0.3, 1e-10]],
        "plain": [[0.5, 0.5]],
    }


def test_time_and_quality_against_size():
    runs = [run(f"{n}", "auto", n / 10, groups=n) for n in (8, 2)]
    runs += [run(f"{n}", "pooled", value=1 + n / 4, bound=0.5, groups=n) for n in (8, 2)]
    assert lines(fo.plot_scaling, runs) == {"auto": [[2, 0.2], [8, 0.8]]}
    ratios = lines(fo.plot_scaling, runs, measure="ratio")
    assert ratios["pooled"] == [[2, 1.5], [8, 3]]
    assert ratios["the guarantee, ℓ"] == [[2, 2], [8, 8]]
    with pytest.raises(fo.InputError, match="Did you mean 'groups'"):
        fo.plot_scaling(runs, size="group")


def test_names_stay_text(tmp_path):
    name = "_<b>$\\x$"
    runs = race(run(name, name, groups=2), Run("b", name, None, "failed", message=name, groups=3))
    fo.write_report(runs, tmp_path / "race.html")
    assert "<b>" not in (tmp_path / "race.html").read_text("utf-8")
    legend = fo.plot_profile(runs, Figure().subplots()).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == [name]


def test_a_race_with_the_released_fields_alone_is_still_read():
    exact = Run("a", "spectral", None, "optimal", 0.1, 2.0, 2.0, 0.0, 0.0)
    wider = Run("a", "bicriteria", None, "approximate", 0.1, 1.0, 0.5, 0.5, -0.5)
    runs = fo.Race([exact, wider])
    assert runs.summary().solved.to_dict() == {"spectral": 1, "bicriteria": 0}
    assert "refutes" not in str(runs) and "-5.0e-01" in str(runs)
