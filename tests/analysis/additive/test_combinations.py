"""Additive and repaired models with the features around them: each works, or refuses clearly."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import expit
from sklearn.model_selection import KFold

import fairopt as fo


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 400)
    frame = pd.DataFrame({"x": x, "job": rng.choice(["a", "b"], 400), "sex": ["f", "m"] * 200})
    frame["y"] = x**2 + x * (frame.sex == "f") + 0.2 * rng.normal(size=400)
    frame["paid"] = np.where(rng.random(400) < expit(x + x**2 - 1), "yes", "no")
    return frame


def read(frame, target="y", **options):
    return fo.read(frame, target=target, groups=["sex"], features=["x", "job"], **options)


def test_new_categories_are_averaged_where_read_was_told_so(table):
    new = table.assign(job=table.job.mask(table.index < 9, "c"))
    model, repaired = fo.fit(read(table)), fo.repair(read(table), table.x)

    def losses(predictions):
        return ((predictions - new.y) ** 2).groupby(new.sex).mean().to_dict()

    with pytest.raises(fo.InputError, match=r'unseen="average" in fairopt\.read'):
        fo.audit(read(new), model)
    with pytest.warns(fo.FairoptWarning, match="has not seen 'c'"):
        for data in read(new, unseen="average"), fo.read(new, like=model, unseen="average"):
            expected = losses(model.predict(new, unseen="average"))
            assert fo.audit(data, model, cv=0).group_losses == pytest.approx(expected)
            after = repaired.summary(data, new.x).to_dict()["after"]
            assert after == pytest.approx(losses(repaired.predict(new, new.x, unseen="average")))


def test_two_unnamed_columns_are_refused_if_the_positive_class_sorts_first(table):
    yes = expit(table.x.to_numpy())
    both = np.column_stack([1 - yes, yes])
    named = pd.DataFrame(both, columns=["no", "yes"])
    data = read(table, "paid", positive="no")
    model = fo.repair(data, named)
    assert model.predict(table, named) == pytest.approx(model.predict(table, 1 - yes))
    for unnamed in both, pd.DataFrame(both), pd.DataFrame(both, columns=["u", "v"]):
        with pytest.raises(fo.InputError, match="could be that of 'no'"):
            model.predict(table, unnamed)
        with pytest.raises(fo.InputError, match="could be that of 'no'"):
            fo.audit(data, unnamed)
    usual = fo.repair(read(table, "paid"), both)
    assert usual.predict(table, both) == pytest.approx(usual.predict(table, yes))
    with pytest.raises(fo.InputError, match="not the model itself"):
        usual.predict(table, model)


def test_predictions_in_another_order_than_the_frame_draw_a_warning(table):
    with pytest.warns(fo.FairoptWarning, match="Dropped 1 of"):
        data = read(table.assign(x=table.x.mask(table.index == 5)), missing="drop")
    for predictions in table.x, table.x.drop(5):
        fo.audit(data, predictions, cv=0)
        with pytest.warns(fo.FairoptWarning, match="another order"):
            fo.audit(data, predictions.sort_values(), cv=0)
    with pytest.warns(fo.FairoptWarning, match="another order"):
        fo.repair(data, table.x).predict(table, table.x.sort_values())


def test_a_mean_of_zero_for_a_positive_count_draws_a_warning(table):
    counts = table.y.clip(0).round()
    data = read(table.assign(y=counts))
    fo.audit(data, np.where(counts == 0, 0, 2.0), "poisson", cv=0)
    with pytest.warns(fo.FairoptWarning, match=f"positive: {(counts == 1).sum()} in all"):
        fo.audit(data, np.where(counts <= 1, 0, 2.0), "poisson", cv=0)


def test_a_regret_that_falls_below_zero_is_not_put_as_a_share(table):
    comparison = fo.compare(fo.fit(read(table), objective="regret"))
    summary = fo.repair(read(table), table.x, objective="regret").summary()
    for result, worst in (comparison, comparison.held_out.worst), (summary, summary.worst):
        assert worst.after < 0 < worst.before
        assert f"a fall of {worst.before - worst.after:.5g}" in result.notes[0]
        shares = re.findall(r"([\d.]+)(?:%| points)", str(result))
        assert max(map(float, shares)) <= 100
        assert "below zero where this model does better" in str(result)


def test_an_additive_model_is_not_called_close_to_the_ordinary_one(table):
    noise = np.random.default_rng(1).normal(size=len(table))
    comparison = fo.compare(fo.fit(read(table.assign(y=table.x + noise))), cv=0)
    assert abs(comparison.gain) < 0.01
    assert "stays close" not in str(comparison)


def test_plots_refuse_what_they_cannot_draw(table):
    model = fo.fit(read(table))
    for plot, subject in [
        (fo.plot_groups, model),
        (fo.plot_frontier, model),
        (fo.plot_frontier, [model]),
        (fo.plot_convergence, read(table)),
    ]:
        with pytest.raises(fo.InputError, match=f"{plot.__name__} takes"):
            plot(subject)
    estimator = fo.FairAdditiveRegressor().fit(table[["x"]], table.y, sensitive_features=table.sex)
    value = fo.plot_convergence(estimator, Figure().subplots()).lines[0].get_ydata()[-1]
    assert value == pytest.approx(estimator.solution_.value)


def test_an_additive_problem_file_is_linear_to_tune_and_frontier(table, tmp_path):
    table[["x", "job", "sex", "y"]].to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "problem.toml").write_text(
        'version = 1\ndata = {file = "rows.csv", target = "y", groups = ["sex"]}\n'
        'problem = {kind = "additive"}\n'
    )
    problem, linear = fo.load_problem(tmp_path / "problem.toml"), fo.FairRegression(read(table))
    assert fo.tune(problem).value == pytest.approx(fo.tune(linear).value)
    assert fo.frontier(problem, 2)[-1].worst == pytest.approx(linear.solve().worst, rel=1e-4)


def test_the_column_of_predictions_is_used_only_if_no_others_are_given(table):
    frame = table.assign(score=-table.x)
    data = read(frame, prediction="score")
    expected = ((frame.score - frame.y) ** 2).groupby(frame.sex).mean().to_dict()
    assert fo.audit(data, cv=0).group_losses == pytest.approx(expected)
    assert fo.repair(data).prediction == fo.repair(data, frame.score).prediction == "score"
    with pytest.raises(fo.InputError, match="needs the old model's output"):
        fo.repair(data, frame.x).predict(frame)
    with pytest.raises(fo.InputError, match="audit needs a model"):
        fo.audit(read(table))


def test_long_levels_that_differ_in_the_middle_get_different_labels(table):
    jobs = table.job.map({"a": "Married-civ-spouse", "b": "Married-AF-spouse"})
    model = fo.fit(read(table.assign(job=jobs)))
    figure = fo.plot_effects(model, "job", Figure().subplots())
    assert {label.get_text() for label in figure.axes[0].get_yticklabels()} == {*jobs}


def test_repair_takes_its_folds_from_an_iterator(table):
    once, listed = (
        fo.repair(read(table), table.x, cv=cv) for cv in (KFold(3).split(table), KFold(3))
    )
    assert once.summary().worst == listed.summary().worst
