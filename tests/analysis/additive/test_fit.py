"""fo.fit against known truths, plain cvxpy and scikit-learn."""

import pickle

import cvxpy as cp
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import expit
from sklearn.linear_model import BayesianRidge, LogisticRegression, Ridge
from sklearn.metrics import log_loss
from sklearn.model_selection import GroupKFold

import fairopt as fo
from fairopt.analysis.additive import sample, selection
from fairopt.model import basis

LEVEL_EFFECTS = {"a": -1.0, "b": 0.0, "c": 1.0}


def table(n=2000, seed=0):
    """A bend, a line, a category and a product, with the true score."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.uniform(20, 60, n),
            "dose": rng.normal(size=n),
            "site": rng.choice([*LEVEL_EFFECTS], n),
            "noise": rng.normal(size=n),
            "group": rng.choice(["p", "q"], n, p=[0.8, 0.2]),
        }
    )
    site = frame.site.map(LEVEL_EFFECTS)
    score = np.cos(frame.age / 7) + 0.5 * frame.dose + site * (0.6 + 0.3 * frame.dose)
    return frame, score.to_numpy()


def draw_target(loss, score):
    rng = np.random.default_rng(1)
    return {
        "logistic": 1.0 * (rng.random(len(score)) < expit(score)),
        "poisson": rng.poisson(np.exp(score)),
        "gamma": rng.gamma(4, np.exp(score) / 4),
        "tweedie:1.5": rng.gamma(2 * rng.poisson(np.exp(score / 2)), np.exp(score / 2) / 2),
        "huber:0.5": score + 0.3 * rng.standard_t(2, len(score)),
    }.get(loss, score + 0.3 * rng.normal(size=len(score)))


def read(frame, y, **options):
    return fo.read(frame.assign(y=y), target="y", **{"groups": ["group"]} | options)


FRAME, SCORE = table()
NEW, NEW_SCORE = table(seed=5)
DATA = read(FRAME, draw_target("squared", SCORE))
X = FRAME[["age", "dose", "noise"]].to_numpy()
Y = np.cos(X[:, 0] / 7) + X[:, 1] + 0.3 * np.random.default_rng(2).normal(size=len(X))
GROUPS = FRAME.group.to_numpy()


@pytest.fixture(scope="module")
def model():
    return fo.fit(DATA)


@pytest.mark.parametrize(
    "loss", ["squared", "logistic", "poisson", "gamma", "tweedie:1.5", "huber:0.5"]
)
def test_each_loss_recovers_the_true_score_and_is_verified(loss, tmp_path):
    data = read(FRAME, draw_target(loss, SCORE))
    fo.save(fitted := fo.fit(data, loss), tmp_path / "model.json")
    loaded = fo.load(tmp_path / "model.json")
    errors = loaded.decision_function(NEW) - NEW_SCORE
    assert np.mean(errors**2) < 0.08 * NEW_SCORE.var()
    assert (loaded.predict(NEW) == fitted.predict(NEW)).all()
    assert fitted.status == "optimal" and fo.verify(loaded, data).holds


def test_the_certificate_is_that_of_a_plain_cvxpy_model(model):
    Z, y = model.basis.expand(DATA.encoding.from_frame(FRAME)), draw_target("squared", SCORE)
    coef, intercept = cp.Variable(Z.shape[1]), cp.Variable()
    value = np.array(model.definition["ridge"]) @ cp.square(coef)
    for label, weight in zip(DATA.labels, model.definition["mixture"], strict=False):
        rows = label == GROUPS
        value += weight * cp.sum_squares(Z[rows] @ coef + intercept - y[rows]) / rows.sum()
    optimum = cp.Problem(cp.Minimize(value)).solve("CLARABEL")
    assert model.lower_bound <= optimum * (1 + 1e-7) and model.value == pytest.approx(optimum)


def test_lines_alone_are_scikit_learns_empirical_bayes_ridge():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(150, 40))
    features = (features - features.mean(axis=0)) / features.std(axis=0)
    y = features @ rng.normal(scale=0.15, size=40) + rng.normal(size=150)
    data = fo.GroupedData(features, y, np.zeros(150, int))
    linear, peer = fo.fit(data, curves=False, interactions=0), BayesianRidge().fit(features, y)
    ridge = 150 * np.mean(linear.definition["ridge"])
    assert ridge == pytest.approx(peer.lambda_ / peer.alpha_, rel=0.05)
    far = 50 * features[:5]
    assert linear.predict(far) == pytest.approx(Ridge(ridge).fit(features, y).predict(far))


def test_terms_sum_to_the_score_and_are_centred(model):
    rows = NEW.set_index(NEW.index + 7)
    terms = model.explain(rows)
    assert terms.sum(axis=1).to_numpy() == pytest.approx(model.decision_function(rows))
    assert terms.index.equals(rows.index)
    assert [*terms.columns[:4]] == ["age", "dose", "site", "noise"] and "dose × site" in terms
    assert model.explain(FRAME).drop(columns="intercept").mean().abs().max() < 1e-9


def test_curves_stay_flat_beyond_the_training_range(model):
    rows = NEW.head(1).loc[[0] * 4].assign(age=[FRAME.age.max(), 1e6, FRAME.age.min(), -1e6])
    high, above, low, below = model.predict(rows)
    assert (high, low) == (above, below)


def test_bands_cover_the_true_curve_and_levels():
    covered = []
    for seed in range(20):
        frame, _ = table(400, seed)
        bend, site = np.cos(frame.age / 7), frame.site.map(LEVEL_EFFECTS)
        y = bend + site + np.random.default_rng(seed + 100).normal(size=400)
        age, _, levels, _ = fo.fit(read(frame, y, standardize=True), interactions=0).effects()
        for effect, truth in [
            (age, np.cos(age.values / 7) - bend.mean()),
            (levels, np.array([*map(LEVEL_EFFECTS.get, levels.values)]) - site.mean()),
        ]:
            covered.append(np.mean(abs(effect.effects - truth) <= 1.96 * effect.errors))
    assert 0.88 < np.mean(covered) < 0.995


@pytest.mark.parametrize(("jump", "n_steps"), [(0.0, 0), (1.0, 1)])
def test_a_step_is_added_only_where_there_is_one(jump, n_steps):
    fitted = fo.fit(fo.GroupedData(X, Y + jump * (X[:, 1] > 0.5), GROUPS))
    assert [len(term.steps) for term in fitted.basis.terms] == [0, n_steps, 0]
    below, above = fitted.predict([[40, 0.48, 0], [40, 0.52, 0]])
    assert above - below == pytest.approx(jump + 0.04, abs=0.1)


def test_a_fast_wave_gets_more_waves():
    truth = np.sin(X[:, 0] / 2)
    fitted = fo.fit(fo.GroupedData(X, truth + Y - np.cos(X[:, 0] / 7) - X[:, 1], GROUPS))
    assert np.mean((fitted.predict(X) - truth) ** 2) < 0.005


def test_rare_levels_and_few_rows_do_no_worse_than_scikit_learns_default():
    rng = np.random.default_rng(0)
    level = rng.zipf(1.5, 5000).clip(max=60)
    y = rng.random(5000) < expit(rng.normal(scale=0.4, size=61)[level] - 2)
    frame = pd.DataFrame({"level": [f"l{each}" for each in level], "group": level % 2})
    with pytest.warns(fo.FairoptWarning):  # of levels that only the new rows have
        ours = fo.fit(read(frame[:600], y[:600])).predict(frame[600:], unseen="average")
    dummies = pd.get_dummies(frame.level)
    theirs = LogisticRegression().fit(dummies[:600], y[:600]).predict_proba(dummies[600:])
    assert log_loss(y[600:], ours) < 1.01 * log_loss(y[600:], theirs)


@pytest.mark.parametrize("objective", ["mean", "total", "regret", "ratio", "relative"])
def test_the_objective_decides_which_group_is_served(objective):
    """The large group is the noisier, and the small one has another slope."""
    small = GROUPS == "q"
    noise = np.random.default_rng(0).normal(size=len(X)) * np.where(small, 0.5, 3)
    data = fo.GroupedData(X, np.where(small, -X[:, 1], X[:, 1]) + noise, GROUPS)
    fitted = fo.fit(data, objective=objective)
    weight_of_small = fitted.definition["mixture"][1]
    assert (weight_of_small > 0.3) == (objective in ("regret", "ratio", "relative"))
    assert fitted.objective == objective and fo.verify(fitted, data).holds


@pytest.mark.parametrize(
    ("y", "loss"), [(Y, "squared"), (Y > 0, "logistic"), (np.where(Y > 0, "u", "v"), "logistic")]
)
def test_the_default_loss_follows_the_target(y, loss):
    assert fo.fit(read(FRAME[:200], y[:200])).loss == loss


def test_the_scale_of_the_weights_and_the_units_change_nothing():
    weights = np.random.default_rng(0).uniform(0.5, 2, len(Y))
    plain = fo.fit(fo.GroupedData(X, Y, GROUPS, sample_weight=weights))
    scaled = fo.fit(fo.GroupedData(1e4 * X + 1e7, 1e-3 * Y, GROUPS, sample_weight=1e3 * weights))
    assert 1e3 * scaled.predict(1e4 * X + 1e7) == pytest.approx(plain.predict(X), abs=1e-4)


def test_rows_of_weight_zero_count_for_nothing():
    weights, wild = 1.0 * (np.arange(len(Y)) >= 50), np.vstack([X[:50] * 1e9, X[50:]])
    fitted = fo.fit(fo.GroupedData(wild, Y, GROUPS, sample_weight=weights))
    without = fo.fit(fo.GroupedData(X[50:], Y[50:], GROUPS[50:]))
    assert fitted.predict(X) == pytest.approx(without.predict(X), abs=1e-6)


def test_a_sample_makes_the_choices_and_all_rows_the_fit(monkeypatch):
    monkeypatch.setattr(sample, "SAMPLE_ROWS", 700)
    monkeypatch.setattr(basis, "MAX_KEPT", 1000)
    monkeypatch.setattr(basis, "RUN_ROWS", 300)
    labels = {"group": GROUPS, "sign": X[:, 2] > 0}
    data = fo.GroupedData(X, Y, labels, overlapping=True)
    cv = [*GroupKFold(3).split(X, groups=np.arange(len(Y)) // 10)]
    fitted = fo.fit(data, cv=cv)
    errors = (fitted.predict(X) - Y) ** 2
    assert fitted.group_losses["group", "q"] == pytest.approx(errors[GROUPS == "q"].mean())
    assert errors.mean() < 0.095 and fitted.info["tuning"]["n_folds"] == 3
    assert fo.verify(fitted, data).holds


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("source", ["stream", "dask", "sparse"])
def test_every_source_of_rows_gives_the_same_model(source, loss):
    y = Y if loss == "squared" else 1.0 * (Y > 0)
    codes = 1 * (GROUPS == "q")
    if source == "stream":
        parts = [slice(start, start + 700) for start in range(0, len(y), 700)]
        data = fo.GroupedData.from_batches([(X[part], y[part], codes[part]) for part in parts])
    elif source == "dask":
        data = fo.GroupedData(*(da.from_array(each, 700) for each in (X, y, codes)))
    else:
        data = fo.GroupedData(sparse.csr_array(X), y, codes)
    expected = fo.fit(fo.GroupedData(X, y, codes)).predict(X)
    assert fo.fit(data).predict(X) == pytest.approx(expected, abs=1e-4)


def test_of_many_numbers_those_that_matter_get_the_curves(monkeypatch):
    monkeypatch.setattr(selection, "MAX_CURVES", 3)
    rng = np.random.default_rng(0)
    features = rng.uniform(-2, 2, (1000, 12))
    y = features[:, 9] ** 2 + 2 * np.tanh(features[:, 4]) + 0.3 * rng.normal(size=1000)
    with pytest.warns(fo.FairoptWarning, match="Of 12 numbers, only the 3 .* 'x4'"):
        fitted = fo.fit(fo.GroupedData(features, y, GROUPS[:1000]))
    assert fitted.overall < 0.1 and sum(term.n_waves > 0 for term in fitted.basis.terms) <= 3


def test_a_thousand_levels_do_as_well_as_the_best_ridge():
    rng = np.random.default_rng(0)
    level, x = rng.integers(1000, size=12_000), rng.normal(size=12_000)
    y = rng.normal(size=1000)[level] + x + rng.normal(size=12_000)
    frame = pd.DataFrame({"zip": [f"z{each}" for each in level], "x": x, "group": x > 1})
    data = read(frame[:8000], y[:8000], categorical="zip")
    with pytest.warns(fo.FairoptWarning, match="'zip': too many levels"):
        fitted = fo.fit(data)
    known = frame[8000:][frame.zip[8000:].isin(frame.zip[:8000])]
    peer = Ridge(1.0).fit(data.encoding.from_frame(frame[:8000]), y[:8000])  # the true prior
    best = np.mean((peer.predict(data.encoding.from_frame(known)) - y[known.index]) ** 2)
    assert np.mean((fitted.predict(known) - y[known.index]) ** 2) < 1.02 * best
    zip_codes = fitted.effects()[0]
    assert np.median(zip_codes.errors) == pytest.approx(1 / 3, rel=0.2)  # eight rows, and the prior


def test_a_missing_number_has_an_effect_of_its_own():
    is_gap = FRAME.index % 5 == 0
    frame = FRAME.assign(dose=FRAME.dose.mask(is_gap))
    data = read(frame, Y - X[:, 1] + 2 * is_gap, missing="impute")
    dose = fo.fit(data).effects()[1]
    assert dose.missing[0] == pytest.approx(2 * 0.8, abs=0.1)


@pytest.mark.parametrize(
    ("features", "y"),
    [
        (X[:60], np.ones(60)),
        (X[:60], X[:60] @ [1.0, 2.0, 3.0]),
        (np.ones((60, 2)), Y[:60]),
        (np.column_stack([X[:60], X[:60]]), Y[:60]),
        (X[:60], 1.0 * (X[:60, 1] > 0)),
        (np.where(np.arange(60)[:, None] == 7, 1e20, X[:60]), Y[:60]),
    ],
    ids=["constant y", "exact", "constant X", "repeats", "separable", "sentinel"],
)
def test_degenerate_data_are_fitted(features, y):
    fitted = fo.fit(fo.GroupedData(features, y, np.arange(60) % 2))
    assert np.mean((fitted.predict(features) - y) ** 2) <= 1.02 * y.var() + 1e-12
    assert fitted.status == "optimal"


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: fo.fit(FRAME), "not a DataFrame"),
        (lambda: fo.fit(DATA, "absolute"), "'absolute' has none"),
        (lambda: fo.fit(DATA, "poisson"), "at least 0; row"),
        (lambda: fo.fit(DATA, interactions=-1), "interactions"),
        (lambda: fo.fit(fo.GroupedData(X, X, GROUPS)), "one target"),
        (lambda: fo.fit(fo.GroupedData(X, groups=GROUPS)), "needs a target"),
        (lambda: fo.fit(fo.GroupedData.from_batches(iter([(X, Y, GROUPS)]))), "only once"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(fo.InputError, match=cause):
        call()


def test_a_target_of_one_column_is_a_vector():
    as_column = fo.fit(fo.GroupedData(X, Y[:, None], GROUPS))
    assert as_column.predict(X) == pytest.approx(fo.fit(fo.GroupedData(X, Y, GROUPS)).predict(X))


def test_a_pickle_holds_no_rows(model):
    restored = pickle.loads(pickle.dumps(model))
    assert model.data is DATA and restored.data is None
    assert (restored.predict(NEW) == model.predict(NEW)).all()


@pytest.mark.parametrize(("rows", "warns"), [(2, True), (3, False)])
def test_tuning_without_a_penalty_points_here_for_rare_levels(rows, warns, recwarn):
    frame = FRAME.assign(site=FRAME.site.mask(FRAME.index < rows, "rare"))
    fo.tune(fo.FairRegression(read(frame, Y)))
    assert any("'site=rare'. Tuning" in str(each.message) for each in recwarn) == warns
    recwarn.clear()
    fo.tune(fo.FairRegression(read(frame, Y), ridge=0.01))
    assert not recwarn
