"""The trade-off between the overall and the worst loss, against cvxpy and against a scan."""

import numpy as np
import pytest

import fairopt as fo
from tests.reference import masks_of, regression_optimum, sample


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


def test_columns_have_no_frontier():
    with pytest.raises(fo.InputError, match="regression or low-rank"):
        fo.frontier(fo.FairColumnSelection(fo.GroupedData(*sample()), 1))
