"""A solution's summary shows its own figures, and claims no more than its certificate does."""

from dataclasses import replace

import numpy as np
import pytest

import fairopt as fo
from fairopt.grid import Grid
from tests.reference import masks_of, sample

X, y, labels = sample(1)
DATA = fo.GroupedData(X, y, np.array(["<b>", "b", "c"])[labels], feature_names=["<i>", "q", "r"])


def test_the_tables_hold_the_losses_and_the_model():
    solution = fo.FairRegression(DATA).solve()
    summary = solution.summary()
    errors = [np.mean((y - solution.predict(X))[mask] ** 2) for mask in masks_of(labels)]
    assert summary.to_frame().loss.tolist() == pytest.approx(errors)
    assert summary.to_frame().rmse.tolist() == pytest.approx(np.sqrt(errors))
    lines = [line.split() for line in str(summary).splitlines()]
    assert ["q", f"{solution.coef[1]:.5g}"] in lines
    assert ["(intercept)", f"{solution.intercept:.5g}"] in lines
    markup = summary._repr_html_()
    assert markup.count("<table") == 2 and "&lt;b&gt;" in markup and "&lt;i&gt;" in markup


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (fo.FairRegression, "worst group's loss. No linear model on these features and rows has"),
        (lambda d: fo.FairRegression(d, ridge=0.5), "Penalty: ridge=0.5."),
        (lambda d: fo.FairRegression(d, lasso=0.5), "worst group's loss, plus the penalty."),
        (lambda d: fo.FairRegression(d, bounds=1), "rows that meets the constraints has"),
        (lambda d: fo.FairRegression(d, cap=99), "The value is the overall loss."),
        (lambda d: fo.FairRegression(d, intercept=False), "without an intercept"),
        (lambda d: fo.FairLowRank(d, 2), "No subspace of rank 2 on these rows"),
        (lambda d: fo.FairLowRank(d, 1, blend=0.25), "0.25 times the worst group's loss plus 0.75"),
        (lambda d: fo.FairColumnSelection(d, 2, exclude=[0]), "No allowed choice of 2 columns"),
    ],
)
def test_the_certificate_names_what_it_covers(make, words):
    text = str(make(DATA).solve().summary())
    assert words in text and "says nothing of new rows" in text
    assert "has a value below the bound" in text


@pytest.mark.parametrize(
    ("status", "words"),
    [("optimal", "proven optimal"), ("approximate", "inside the gap"), ("limit", "was stopped")],
)
def test_only_an_optimal_solution_is_called_proven(status, words):
    text = str(replace(fo.FairRegression(DATA).solve(), status=fo.Status(status)).summary())
    assert words in text and ("proven" in text) == (status == "optimal")


def test_many_components_are_split_into_tables_that_fit():
    data = fo.GroupedData(*sample(1, d=9))
    text = str(fo.FairLowRank(data, 8).solve("pooled").summary())
    assert all(f"component {j}" in text for j in range(1, 9)) and text.count("column 8") == 2


@pytest.mark.parametrize(("n_zeros", "n_lines"), [(20, 23), (21, 4)])
def test_many_zero_coefficients_share_one_row(n_zeros, n_lines):
    X = np.random.default_rng(0).normal(size=(100, n_zeros + 2))
    data = fo.GroupedData(X, 5 * X[:, 3] - 5 * X[:, 7], np.arange(100) % 2)
    *_, grid = (
        p for p in fo.FairRegression(data, lasso=3).solve().summary().parts() if isinstance(p, Grid)
    )
    coefficients = dict(grid.rows)
    assert (
        len(coefficients) == n_lines
        and coefficients["column 3"] > 1 > -1 > coefficients["column 7"]
    )
    assert ("(each of the other 21)" in coefficients) == (n_zeros == 21)


@pytest.mark.parametrize(
    ("loss", "objective", "words"),
    [
        ("squared", "mean", "its squared error per row."),
        ("absolute", "total", "its absolute error over all its rows."),
        ("huber:1", "regret", "its huber:1 loss per row, less the best"),
        ("max", "mean", "its largest absolute error."),
        ("lp:3.0", "mean", "the power mean, of order 3, of its absolute errors."),
        ("lp:3", "ratio", "its 3-norm of errors, divided by the best"),
    ],
)
def test_a_groups_loss_is_explained(loss, objective, words):
    solution = replace(fo.FairRegression(DATA).solve(), loss=loss, objective=objective)
    assert f"A group's loss is {words}" in str(solution.summary())
