import base64
import re

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import fairopt as fo
from fairopt.core.grid import Grid
from tests.reference import masks_of, regression_optimum, sample

matplotlib.use("agg")
AWKWARD = ["<b>x</b>", "$a_$", "[red]", "=1+1"]
KINDS = {
    "squared": fo.FairRegression,
    "absolute": lambda data: fo.FairRegression(data, "absolute", "regret"),
    "max": lambda data: fo.FairRegression(data, "max"),
    "norm": lambda data: fo.FairRegression(data, fo.Norm(lambda r: np.abs(r).sum(), np.sign)),
    "lowrank": lambda data: fo.FairLowRank(data, 2, "ratio", "group"),
    "columns": lambda data: fo.FairColumnSelection(data, 2, "total"),
}


def least_squares(X, y):
    fit = np.linalg.lstsq(np.c_[X, np.ones(len(y))], y)[0]
    return lambda rows: rows @ fit[:-1] + fit[-1]


def test_compare_against_direct_fits():
    X, y, labels = sample(1)
    comparison = fo.compare(fo.FairRegression(fo.GroupedData(X, y, labels)))
    frame, errors = comparison.to_frame(), (y - least_squares(X, y)(X)) ** 2
    for label, mask in enumerate(masks_of(labels)):
        own = ((y[mask] - least_squares(X[mask], y[mask])(X[mask])) ** 2).mean()
        row = frame.loc[label]
        assert [row["size"], row.ordinary, row.own_best] == pytest.approx(
            [mask.sum(), errors[mask].mean(), own]
        )
    optimum = regression_optimum(X, y, masks_of(labels))
    assert comparison.gain == pytest.approx(1 - optimum / frame.ordinary.max())
    assert comparison.price == pytest.approx(frame.fair @ frame["size"] / errors.sum() - 1)
    assert 1 < comparison.factor < comparison.guarantee == 3
    assert comparison.notes == []


@pytest.mark.parametrize("kind", KINDS)
def test_the_training_set_as_a_test_set_gives_the_same_table(kind):
    X, y, labels = sample(2, d=4)
    data = fo.GroupedData(
        X, y, [labels, y > 0], sample_weight=1 + np.arange(90) % 2, overlapping=True
    )
    comparison = fo.compare(KINDS[kind](data), test=data)
    inside, outside = comparison.to_frame(), comparison.held_out.to_frame()
    for fit in ("ordinary", "ell_approximation", "fair"):
        assert outside[fit].to_numpy() == pytest.approx(inside[fit].to_numpy(), abs=1e-8)
        assert (outside[f"{fit}_low"] < outside[f"{fit}_high"]).all()
    assert (inside.own_best <= inside.fair + 1e-8).all()
    assert "Out of sample" in str(fo.compare(KINDS[kind](data), cv=3))


def test_leave_one_out_matches_the_closed_form():
    X, y, labels = sample(3, n=40)
    design = np.c_[X, np.ones(40)]
    errors = ((y - least_squares(X, y)(X)) / (1 - np.diag(design @ np.linalg.pinv(design)))) ** 2
    held = fo.compare(fo.FairRegression(fo.GroupedData(X, y, labels)), cv=40).held_out.to_frame()
    assert [*held.ordinary] == pytest.approx([errors[mask].mean() for mask in masks_of(labels)])


def test_intervals_have_the_normal_width():
    X, y, labels = sample(4, n=6000)
    data = fo.GroupedData(X, y, labels)
    held = fo.compare(fo.FairRegression(data), test=data).held_out.to_frame()
    errors = ((y - least_squares(X, y)(X)) ** 2)[labels == 0]
    width = held.ordinary_high[0] - held.ordinary_low[0]
    assert width == pytest.approx(2 * 1.96 * errors.std() / len(errors) ** 0.5, rel=0.12)


def test_overfitting_a_small_group_shows():
    rng = np.random.default_rng(0)
    X, labels = rng.normal(size=(1030, 20)), np.arange(1030) < 30
    y = X[:, 0] + rng.normal(size=1030) * np.where(labels, 2, 1)
    comparison = fo.compare(fo.FairRegression(fo.GroupedData(X, y, labels)), cv=5)
    assert comparison.gain > 0.3 and comparison.held_out.gain < 0


@pytest.mark.parametrize("kind", ["regression", "lowrank", "columns"])
def test_a_noisy_group_is_pointed_out(kind):
    rng = np.random.default_rng(0)
    labels = np.array(["calm", "still", "loud"] * 100)
    noise = rng.normal(size=(300, 5)) * np.where(labels == "loud", 10, 1)[:, None]
    data = fo.GroupedData(noise[:, :4], noise[:, 4], labels)
    make = {"lowrank": fo.FairLowRank, "columns": fo.FairColumnSelection}.get(kind)
    text = str(fo.compare(make(data, 2) if make else fo.FairRegression(data)))
    assert "loud, sets the fit alone" in text and "regret" in text


def test_a_fair_ordinary_fit_is_pointed_out():
    X, y, _ = sample()
    comparison = fo.compare(fo.FairRegression(fo.GroupedData.from_blocks([X, X], [y, y + 1e-3])))
    assert "next to nothing" in str(comparison) and "alone" not in str(comparison)


def test_compare_with_a_cap():
    data = fo.GroupedData(*sample(1))
    free = fo.compare(fo.FairRegression(data, ridge=0.01))
    capped = fo.compare(fo.FairRegression(data, ridge=0.01, cap=1.05 * free.fair.worst))
    assert 0 < capped.price < free.price and capped.ordinary.worst == free.ordinary.worst


@pytest.mark.parametrize(
    "options", [{}, {"loss": "absolute"}, {"objective": "total", "ridge": 1}], ids=str
)
def test_regression_frontier_matches_capped_cvxpy_models(options):
    X, y, labels = sample(1)
    points = fo.frontier(fo.FairRegression(fo.GroupedData(X, y, labels), **options), 6)
    assert len(points) == len(points.to_frame()) == 6
    assert np.all(np.diff([p.worst for p in points]) < 0)
    for point in points[1:-1]:
        optimum = regression_optimum(X, y, masks_of(labels), cap=point.worst, **options)
        assert point.solution.value == pytest.approx(optimum, rel=1e-5)


def test_twenty_points_make_one_pass():
    data = fo.GroupedData.from_batches(iter([sample(1)]))  # a second pass would raise
    assert len(fo.frontier(fo.FairRegression(data))) == 20


def test_low_rank_frontier_is_undominated():
    X, _, labels = sample(1, d=2)
    problem = fo.FairLowRank(fo.GroupedData(X, groups=labels), 1)
    points, sizes = fo.frontier(problem, 8), np.bincount(labels) / len(labels)
    assert len(points) == 8 and points[-1].worst == pytest.approx(problem.solve().value)
    angles = np.linspace(0, np.pi, 2000)
    losses = np.array([[*problem.evaluate([[np.cos(a), np.sin(a)]]).values()] for a in angles])
    for point in points:
        fairer = losses.max(axis=1) <= point.worst
        assert point.overall <= (losses[fairer] @ sizes).min(initial=np.inf) * (1 + 1e-5)


def test_labels_stay_text_everywhere(tmp_path):
    X, y, labels = sample(1, groups=4)
    data = fo.GroupedData(X, y, np.array(AWKWARD)[labels], feature_names=AWKWARD[:3])
    problem = fo.FairRegression(data)
    comparison = fo.compare(problem, cv=2)
    assert all(label in str(comparison) for label in AWKWARD)
    assert "<b>" not in comparison._repr_html_()

    figure = Figure()
    ax = figure.subplots()
    assert fo.plot_groups(comparison, ax) is ax
    figure.savefig(tmp_path / "groups.png")  # as mathematics, $a_$ would raise here
    assert {tick.get_text() for tick in ax.get_yticklabels()} == set(AWKWARD)

    fo.write_report(comparison, tmp_path / "report.html", fo.frontier(problem, 4))
    page = (tmp_path / "report.html").read_text()
    assert "<b>" not in page and "&lt;b&gt;x&lt;/b&gt;" in page
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(sources) == 3 and all(source.startswith("data:") for source in sources)
    assert "$a_$" in base64.b64decode(sources[0].split(",")[1]).decode()

    grid = Grid(["name", "number"], [["=1+1", -1.0], ["\x1b[2J", 2.0]])
    assert "'=1+1,-1.0" in grid.csv() and "\x1b" not in grid.text()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: fo.compare(p, cv=1), "cv must be"),
        (lambda p: fo.compare(p, cv=2, test=p.data), "not both"),
        (lambda p: fo.compare(p, test=fo.GroupedData(*sample(groups=4))), "training lacks"),
        (lambda p: fo.compare(p, test=fo.GroupedData(*sample(d=2))), "columns"),
        (lambda p: fo.frontier(fo.FairColumnSelection(p.data, 1)), "regression or low-rank"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(fo.InputError, match=message):
        call(fo.FairRegression(fo.GroupedData(*sample())))
