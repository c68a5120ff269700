"""A comparison's numbers, against direct fits and closed forms."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.metrics import mean_tweedie_deviance

import fairopt as fo
from tests.analysis.cases import least_squares
from tests.reference import masks_of, regression_optimum, sample

KINDS = {
    "squared": fo.FairRegression,
    "absolute": lambda data: fo.FairRegression(data, "absolute", "regret"),
    "max": lambda data: fo.FairRegression(data, "max"),
    "norm": lambda data: fo.FairRegression(data, fo.Norm(lambda r: np.abs(r).sum(), np.sign)),
    "lowrank": lambda data: fo.FairLowRank(data, 2, "ratio", "group"),
    "columns": lambda data: fo.FairColumnSelection(data, 2, "total"),
}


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


def test_compare_with_a_cap():
    data = fo.GroupedData(*sample(1))
    free = fo.compare(fo.FairRegression(data, ridge=0.01))
    capped = fo.compare(fo.FairRegression(data, ridge=0.01, cap=1.05 * free.fair.worst))
    assert 0 < capped.price < free.price and capped.ordinary.worst == free.ordinary.worst


@pytest.mark.parametrize("objective", ["mean", "total", "regret", "ratio", "relative"])
def test_rmse_is_in_the_targets_units_under_every_objective(objective):
    X, y, labels = sample(1)
    data = fo.GroupedData(X, y, labels)
    comparison = fo.compare(fo.FairRegression(data, objective=objective), test=data)
    for name, predict in (("ordinary", least_squares(X, y)), ("fair", comparison.fair.predict)):
        expected = [np.sqrt(np.mean((y - predict(X))[mask] ** 2)) for mask in masks_of(labels)]
        assert comparison.rmse[name] == pytest.approx(expected)
        assert comparison.held_out.rmse[name] == pytest.approx(expected)
    first = f"{comparison.rmse['ordinary'][0]:.5g} / {comparison.rmse['fair'][0]:.5g}"
    assert str(comparison).count(first) == str(comparison).count("RMSE ordinary / fair") == 2


@pytest.mark.parametrize("kind", ["absolute", "lowrank"])
def test_only_least_squares_has_an_rmse(kind):
    assert "RMSE" not in str(fo.compare(KINDS[kind](fo.GroupedData(*sample(1)))))


def test_sparse_rows_and_a_large_offset_give_the_same_check():
    X, y, labels = sample(5)
    plain, *others = (
        fo.compare(fo.FairRegression(fo.GroupedData(*rows, labels)), cv=3).held_out.losses
        for rows in ((X, y), (sparse.csr_array(X), y), (X + 1e8, y + 1e8))
    )
    for losses in others:
        assert losses == pytest.approx(plain, rel=1e-4)


def test_several_targets_add_their_squared_errors():
    X, y, labels = sample(6)
    data = fo.GroupedData(X, np.c_[y, 2 * y], labels)
    both = fo.compare(fo.FairRegression(data), cv=3).held_out
    one = fo.compare(fo.FairRegression(fo.GroupedData(X, y, labels)), cv=3).held_out
    assert both.losses == pytest.approx(5 * one.losses, rel=1e-4)


def test_json_keeps_the_released_keys():
    held = fo.compare(fo.FairRegression(fo.GroupedData(*sample(1))), cv=3).held_out
    fits = ("ordinary", "ell_approximation", "fair")
    keys = {fit + end for fit in fits for end in ("", "_low", "_high")}
    assert held.to_dict().keys() == keys | {"size", "gain", "gain_interval"}
    assert [*held.to_dict()["fair"].values()] == held.losses[2].tolist()


@pytest.mark.parametrize(("loss", "power", "unit"), [("poisson", 1, 1.0), ("gamma", 2, 1e15)])
def test_a_deviance_on_new_rows_is_that_of_scikit_learn(loss, power, unit):
    rng = np.random.default_rng(0)
    x, groups = rng.normal(size=(400, 1)), np.arange(400) % 2
    target = unit * (1.0 + rng.poisson(np.exp(x[:, 0] * (1 + groups) / 3)))
    train, test = (fo.GroupedData(x[r], target[r], groups[r]) for r in np.s_[:200, 200:])
    comparison = fo.compare(fo.FairRegression(train, loss), test=test)
    means = comparison.fair.predict(x)
    rows = [np.s_[200::2], np.s_[201::2]]
    expected = [mean_tweedie_deviance(target[r], means[r], power=power) for r in rows]
    assert comparison.held_out.losses[2] == pytest.approx(expected, rel=1e-9)
    assert f"its {loss.capitalize()} deviance per row" in str(comparison)
    assert "rate ratio" in str(comparison.fair.summary())


def test_rates_are_at_the_solutions_threshold_and_a_clear_rise_is_a_note():
    rng = np.random.default_rng(0)
    x, small = rng.normal(size=(3000, 1)), np.arange(3000) < 600
    target = rng.logistic(size=3000) < np.where(small, -2, 3) * x[:, 0]
    problem = fo.FairRegression(fo.GroupedData(x, target, small), "logistic")
    comparison = fo.compare(problem, problem.replace(threshold=0.3).solve(), cv=2)
    assert comparison.rates.threshold == comparison.held_out.rates.threshold == 0.3
    (note,) = [note for note in comparison.notes if "clearly raises" in note]
    assert "threshold of 0.3" in note and "on new rows" in note
