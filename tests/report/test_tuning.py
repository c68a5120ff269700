"""plot_tuning."""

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
