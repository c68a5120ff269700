"""Text, notebooks and HTML files say the same, and keep users' text as text."""

import base64
import datetime
import html
import os
import re
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import fairopt as fo
from fairopt.grid import render
from fairopt.report.comparison import full_report
from fairopt.report.describe import brief_report
from tests.reference import sample

AWKWARD = ["<b>x</b>", "$a_$", "[red]", "=1+1", "東京"]
X, y, labels = sample(1, groups=5)
DATA = fo.GroupedData(X, y, {"<i>": np.array(AWKWARD)[labels]}, feature_names=AWKWARD[:3])
PROBLEM = fo.FairRegression(DATA)


@pytest.fixture(scope="module", params=["comparison", "audit"])
def result(request):
    return fo.audit(DATA, X[:, 0], cv=2) if request.param == "audit" else fo.compare(PROBLEM, cv=2)


def test_all_forms_hold_every_note_and_label(result, tmp_path):
    fo.write_report(result, tmp_path / "report.html", fo.frontier(PROBLEM, 3))
    page = (tmp_path / "report.html").read_text("utf-8")
    for markup in (page, result._repr_html_()):
        assert "<b>" not in markup and "<i>" not in markup
        assert all(words in html.unescape(markup) for words in (*result.notes, *AWKWARD))
    assert all(words in str(result) for words in (*result.notes, *AWKWARD))
    assert html.unescape(page).index(result.notes[0]) < page.index("<table")

    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(sources) >= 2 and all(source.startswith("data:") for source in sources)
    assert "$a_$" in base64.b64decode(sources[0].split(",")[1]).decode()
    assert not re.search(r"overflow(-[xy])?:|max-height|nowrap", page)  # these cut tables off


def test_the_plot_shows_the_tables_losses_with_the_worst_on_top(result):
    ax = Figure().subplots()
    assert fo.plot_groups(result, ax) is ax
    shown = ["loss", "best_linear"] if isinstance(result, fo.Audit) else ["ordinary", "fair"]
    frame = result.to_frame().sort_values(shown[0], ascending=False)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == [*frame.index]
    for points, column in zip(ax.collections[1:], shown, strict=True):
        assert points.get_offsets()[:, 0].tolist() == frame[column].tolist()


def test_the_verdict_comes_before_the_certificate():
    text = render(full_report(fo.compare(PROBLEM, cv=2)))
    assert text.index("On new rows") < text.index("(intercept)") < text.index("optimal")


def test_a_report_without_a_comparison_says_what_it_lacks():
    solution = PROBLEM.solve()
    assert "New rows were not checked" in render(brief_report(DATA, solution))
    text = render(brief_report(DATA, solution, "time is short"))
    assert "skipped, because time is short." in text and "Rows: 90 used" in text


def test_a_solution_is_not_a_report(tmp_path):
    with pytest.raises(fo.InputError, match=r"fairopt\.compare"):
        fo.write_report(PROBLEM.solve(), tmp_path / "report.html")


def test_matplotlibs_settings_neither_matter_nor_change(tmp_path):
    result = fo.audit(DATA, X[:, 0], cv=0)
    fo.write_report(result, tmp_path / "plain.html")
    with matplotlib.rc_context({"text.usetex": True, "font.size": 40}):
        fo.write_report(result, tmp_path / "styled.html")
        assert matplotlib.rcParams["text.usetex"]
    assert (tmp_path / "plain.html").read_bytes() == (tmp_path / "styled.html").read_bytes()


def test_a_backend_that_is_not_installed_does_no_harm():
    code = (
        "import os; from fairopt.report.html import Picture, picture;"
        "line = Picture(lambda ax: ax.plot([1]), '');"
        "print(picture(line, 'svg')[:5], os.environ['MPLBACKEND'])"
    )
    environment = os.environ | {"MPLBACKEND": "absent"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.stdout.split() == [b"b'<?xml'", b"absent"], done.stderr


def test_a_tuned_fit_is_not_drawn_as_the_end_of_the_frontier(tmp_path, monkeypatch):
    drawn = []

    def keep_axes(plot, kind):
        drawn.append(Figure().subplots())
        plot.draw(drawn[-1])
        return b""

    monkeypatch.setattr("fairopt.report.html.picture", keep_axes)
    tuned, best = fo.tune(PROBLEM, 2), PROBLEM.solve()
    fo.write_report(fo.compare(PROBLEM, tuned), tmp_path / "report.html", fo.frontier(PROBLEM, 2))
    _, frontier, tuning, _ = drawn
    worst = {points.get_label(): points.get_offsets()[0, 1] for points in frontier.collections}
    assert worst["this report's fair fit"] == tuned.worst > 1.01 * best.worst
    assert worst["min-max"] == pytest.approx(best.worst)
    assert tuning.get_xlabel().startswith("tilt")


@pytest.mark.filterwarnings("ignore")
def test_a_report_repeats_the_warnings_of_each_step_once_and_is_dated(tmp_path):
    import pandas as pd

    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"ID": rng.permutation(300), "x": rng.normal(size=300)})
    frame = frame.assign(flag=np.arange(300) < 9, team=["<b>"] * 2 + ["a", "b"] * 149)
    frame["y"] = (frame.x + rng.normal(size=300) > 0) & ~frame.flag
    problem = fo.FairRegression(fo.read(frame, "y", "team"), "logistic")
    solution = problem.solve()
    comparison = fo.compare(problem, solution)
    fo.write_report(comparison, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<b>" not in page
    for text in (page, str(comparison), comparison._repr_html_(), str(solution.summary())):
        for words in ("looks like an ID", "fewer rows than there are columns", "are separable"):
            assert text.count(words) == 1
        assert f"fairopt {fo.__version__} on {datetime.date.today()}" in text
    assert "Warning" not in str(fo.compare(PROBLEM))  # nor those of any other run
