"""plot_tuning."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import fairopt as fo
from tests.analysis.tune.samples import draw

DATA = fo.GroupedData(*draw())


@pytest.mark.parametrize(("objective", "n_axes"), [("mean", 1), ("ratio", 2)])
def test_the_plot_shows_the_held_out_losses_and_the_choice(objective, n_axes):
    solution = fo.tune(fo.FairRegression(DATA, objective=objective))
    tuning = solution.info["tuning"]
    figure = fo.plot_tuning(solution, Figure().subplots()).figure
    lines = {line.get_label(): line for ax in figure.axes for line in ax.lines}
    assert len(figure.axes) == n_axes
    assert list(lines["worst group"].get_xdata()) == tuning["results"]["blend"]
    assert list(lines["worst group"].get_ydata()) == tuning["results"]["worst"]
    assert list(lines["overall"].get_ydata()) == tuning["results"]["overall"]
    assert lines[f"chosen: {tuning['blend']:g}"].get_xdata()[0] == tuning["blend"]


def test_an_untuned_solution_is_refused():
    with pytest.raises(fo.InputError, match="result of tune"):
        fo.plot_tuning(fo.FairRegression(DATA).solve())


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_without_a_tilt_the_report_says_so_and_shows_one_model(loss, tmp_path):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(400, 10))
    y = X[:, 0] + rng.normal(size=400)
    data = fo.GroupedData(X, y > 0 if loss == "logistic" else y, rng.integers(5, size=400))
    problem = fo.FairRegression(data, loss)
    tuned = next(
        fit for seed in range(9) if not (fit := fo.tune(problem, 2, seed)).info["tuning"]["blend"]
    )
    assert problem.solve().worst < 0.97 * tuned.worst  # so fairness does change something
    comparison = fo.compare(problem, tuned, cv=2)
    assert comparison.is_one_model and "no tilt (blend 0)" in comparison.notes[0]
    assert f"loss of {comparison.held_out.worst.before:.5g} [" in comparison.notes[0]
    text = str(comparison)
    assert not any(words in text for words in ("next to nothing", "a gain of", "pooled", "fair "))
    assert len(fo.plot_groups(comparison, Figure().subplots()).collections) == 1
    assert not fo.compare(problem).is_one_model
