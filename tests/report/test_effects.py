"""An additive model's curves and levels, in its plot and its summary."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import fairopt as fo

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "age": rng.uniform(20, 80, 900),
        "$a_$": rng.choice(["<b>", "$c_$", "d"], 900),
        "debt": rng.lognormal(7, 2, 900),
        "flag": rng.integers(2, size=900),
        "team": rng.choice(["a", "b"], 900),
    }
)
SCORE = ((FRAME.age - 50) / 20) ** 2 + 0.5 * (FRAME["$a_$"] == "d") - 1
TARGETS = {
    "squared": SCORE + rng.normal(size=900),
    "logistic": np.where(SCORE + rng.logistic(size=900) > 0, "late", "on time"),
    "poisson": rng.poisson(np.exp(SCORE)),
}
LABELS = {"squared": "effect", "logistic": "odds ratio", "poisson": "rate ratio"}


@pytest.fixture(scope="module", params=TARGETS)
def model(request):
    frame = FRAME.assign(y=TARGETS[request.param])
    options = {"positive": "late"} if request.param == "logistic" else {}
    data = fo.read(frame, "y", "team", standardize=True, **options)
    return fo.fit(data, request.param, interactions=0, cv=2)


def panels(model, terms=None):
    return {ax.get_title(): ax for ax in fo.plot_effects(model, terms, Figure().subplots()).axes}


def test_a_curve_is_the_change_in_prediction_in_the_columns_own_units(model):
    drawn = panels(model)
    assert [*drawn][:2] == ["age", "$a_$"] and len(drawn) == 4
    assert drawn["age"].get_ylabel() == LABELS[model.loss]
    assert (drawn["age"].get_xscale(), drawn["debt"].get_xscale()) == ("linear", "symlog")
    ages, heights = drawn["age"].lines[0].get_data()
    assert [ages[0], ages[-1]] == pytest.approx([FRAME.age.min(), FRAME.age.max()])
    means = model.predict(FRAME.loc[[0] * len(ages)].assign(age=ages))
    if model.loss == "squared":
        assert heights - heights[0] == pytest.approx(means - means[0])
    else:
        sizes = means / (1 - means) if model.loss == "logistic" else means
        assert heights / heights[0] == pytest.approx(sizes / sizes[0])


def test_a_band_reaches_1_96_standard_errors(model):
    ax = panels(model, "$a_$")["$a_$"]
    effect = model.effects()[1]
    assert [tick.get_text() for tick in ax.get_yticklabels()] == [*effect.values]
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    ends = ends if model.loss == "squared" else np.log(ends)
    expected = effect.effects[:, None] + np.outer(effect.errors, [-1.96, 1.96])
    assert ends == pytest.approx(expected, abs=1e-4)


def test_the_summary_lists_terms_and_is_the_report_of_a_model_without_rows(model, tmp_path):
    text = str(model.summary(model.data))
    assert f"highest {LABELS[model.loss]}" in text and "coefficient" not in text
    assert "chosen terms, penalties and weights" in text and "No linear model" not in text
    assert (
        ("odds of the class late" in text) == ("error rate" in text) == (model.loss == "logistic")
    )
    if model.loss == "poisson":
        fo.write_report(pickle.loads(pickle.dumps(model)), tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text("utf-8")
        assert "<img" in page and "leaves out some of the doubt" in page and "<b>" not in page


def test_of_many_levels_the_most_extreme_are_drawn():
    shop = np.arange(1600) % 40
    frame = pd.DataFrame({"shop": [f"s{each}" for each in shop], "team": np.arange(1600) < 800})
    frame["y"] = shop + np.random.default_rng(0).normal(size=1600)
    ((title, ax),) = panels(fo.fit(fo.read(frame, "y", "team"), cv=2)).items()
    assert "30 of 40 levels" in title
    shown = {tick.get_text() for tick in ax.get_yticklabels()}
    assert shown == {f"s{each}" for each in (*range(15), *range(25, 40))}


def test_refusals(model):
    with pytest.raises(fo.InputError, match="Did you mean 'age'"):
        fo.plot_effects(model, "agee")
    with pytest.raises(fo.InputError, match="a model from fit"):
        fo.plot_effects(model.linear())
