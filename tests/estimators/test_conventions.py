"""The estimators behave as scikit-learn's own do."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import skops.io
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import fairopt as fo
from tests.reference import masks_of, sample

X, y, LABELS = sample(1, n=150, d=4)
FRAME = pd.DataFrame(X, columns=list("abcd"))
every_estimator = pytest.mark.parametrize(
    "make", [fo.FairRegressor, fo.FairPCA, fo.FairFeatureSelector]
)


def output(model, rows):
    return model.predict(rows) if hasattr(model, "predict") else model.transform(rows)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator",
    [
        fo.FairRegressor(),
        fo.FairRegressor(fo.Lp(3)),
        fo.FairRegressor("poisson"),
        fo.FairAdditiveRegressor(),
        fo.FairAdditiveClassifier(),
        fo.FairClassifier(),
        fo.FairClassifier(by_class=True, ridge=0.01),
        fo.FairPCA(),
        fo.FairPCA(0.9),
        fo.FairFeatureSelector(),
    ],
    ids=repr,
)
def test_check_estimator(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert len(results) > 40
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


def test_no_labels_means_the_ordinary_fit_and_a_warning():
    with pytest.warns(fo.FairoptWarning, match="one group"):
        model = fo.FairRegressor().fit(X, y)
    plain = LinearRegression().fit(X, y)
    assert model.predict(X) == pytest.approx(plain.predict(X))
    assert model.score(X, y) == pytest.approx(plain.score(X, y))


def test_wrong_length_labels():
    with pytest.raises(ValueError, match="149 group labels for 150 rows"):
        fo.FairRegressor().fit(X, y, sensitive_features=LABELS[1:])


def test_transformers_keep_names_and_scores_are_the_worst_groups():
    pca = fo.FairPCA(2).set_output(transform="pandas")
    scores = pca.fit_transform(FRAME, sensitive_features=LABELS)
    assert list(scores) == ["fairpca0", "fairpca1"]
    errors = ((X - pca.inverse_transform(scores)) ** 2).sum(axis=1)
    assert max(errors[mask].mean() for mask in masks_of(LABELS)) == pytest.approx(
        pca.solution_.value
    )
    selector = fo.FairFeatureSelector(2, include=["d"]).set_output(transform="pandas")
    chosen = selector.fit_transform(FRAME, sensitive_features=LABELS)
    assert list(chosen) == selector.solution_.column_names and "d" in chosen
    for model in (pca, selector):
        score = model.score(FRAME, sensitive_features=LABELS)
        assert score == pytest.approx(1 - model.solution_.value / X.var(axis=0).sum())


@pytest.mark.parametrize("routing", [True, False])
def test_pipelines_and_model_selection(routing):
    steps = [("scale", StandardScaler()), ("pca", fo.FairPCA(3)), ("fit", fo.FairRegressor())]
    keys = ["pca__sensitive_features", "fit__sensitive_features"]
    params = dict.fromkeys(["sensitive_features"] if routing else keys, LABELS)
    frame = FRAME.set_index(np.arange(150))
    scorer = fo.worst_group_scorer(labels=None if routing else lambda rows: LABELS[rows.index])
    with config_context(enable_metadata_routing=routing):
        options = {"params": params, "cv": 3, "error_score": "raise", "return_estimator": True}
        result = cross_validate(Pipeline(steps), frame, y, scoring=scorer, **options)
        default = cross_validate(Pipeline(steps), frame, y, **options)
        search = GridSearchCV(Pipeline(steps), {"fit__ridge": [0, 100]}, cv=3, scoring=scorer)
        assert search.fit(frame, y, **params).best_params_ == {"fit__ridge": 0}
    for i, (_, test) in enumerate(KFold(3).split(X)):
        model = result["estimator"][i]
        assert len(model[1].solution_.group_losses) == len(model[2].solution_.group_losses) == 3
        errors = (model.predict(frame.iloc[test]) - y[test]) ** 2
        worst = max(errors[mask].mean() for mask in masks_of(LABELS[test]))
        assert result["test_score"][i] == pytest.approx(-worst)
        seen = worst if routing else errors.mean()
        assert default["test_score"][i] == pytest.approx(1 - seen / y[test].var())


@every_estimator
@pytest.mark.parametrize("generator", [np.random.RandomState, np.random.default_rng])
def test_a_random_generator_is_a_seed(make, generator):
    first, second = (
        make(random_state=generator(3)).fit(X, y, sensitive_features=LABELS) for _ in "12"
    )
    assert np.array_equal(output(first, X), output(second, X))


def test_several_targets_count_equally_and_are_matched_by_name():
    targets = pd.DataFrame({"large": 100 * y, "small": X[:, 0] ** 2})
    weights = 1.0 + np.arange(150) % 3
    model = fo.FairRegressor().fit(X, targets, sensitive_features=LABELS)
    expected = r2_score(targets, model.predict(X), sample_weight=weights)
    assert model.score(X, targets[["small", "large"]], weights) == pytest.approx(expected)
    ratios = (targets - model.predict(X)) ** 2 / targets.var(ddof=0)
    worst = 1 - ratios.mean(axis=1).groupby(LABELS).mean().max()
    assert model.score(X, targets, sensitive_features=LABELS) == pytest.approx(worst)
    with pytest.raises(fo.InputError, match="found no 'small'"):
        model.score(X, targets.rename(columns={"small": "tiny"}))
    with pytest.raises(fo.InputError, match="shape of a row of y"):
        model.score(X, y)


@every_estimator
@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("names", ["abcd", "0123"])
def test_reordered_columns_are_refused(make, table, names):
    names = [int(name) if name.isdigit() and table is pd.DataFrame else name for name in names]
    columns = dict(zip(names, X.T, strict=True))
    model = make().fit(table(columns), y, sensitive_features=table({"g": LABELS}))
    assert len(output(model, table(columns))) == 150
    with pytest.raises(ValueError, match="same order"):
        output(model, table(dict(reversed(columns.items()))))


@every_estimator
def test_a_reordered_index_draws_a_warning(make):
    with pytest.warns(fo.FairoptWarning, match="sensitive_features has X's index in another order"):
        make().fit(FRAME, y, sensitive_features=pd.Series(LABELS).sort_values())


@every_estimator
@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame, np.asarray, list])
def test_dates_are_refused(make, container):
    days = np.arange(150).astype("datetime64[ms]")[:, None]
    with pytest.raises(fo.InputError, match="dates"):
        make().fit(container(days), y, sensitive_features=LABELS)
    if make is not fo.FairFeatureSelector:  # its output is its input
        with pytest.raises(fo.InputError, match="dates"):
            output(make().fit(X[:, :1], y, sensitive_features=LABELS), container(days))


@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_masked_values_and_dated_targets_are_refused(loss):
    model = fo.FairRegressor(loss)
    for rows, target in ((np.ma.masked_greater(X, 2), y), (X, np.ma.masked_greater(y, 2))):
        with pytest.raises(ValueError, match="NaN"):
            model.fit(rows, target, sensitive_features=LABELS)
    with pytest.raises(fo.InputError, match="dates"):
        model.fit(X, pd.Series(pd.date_range("2020", periods=150)), sensitive_features=LABELS)


@every_estimator
def test_a_fit_that_fails_changes_nothing(make):
    model = make(objective="wrong")
    with pytest.raises(fo.InputError, match="Unknown objective"):
        model.fit(FRAME, y, sensitive_features=LABELS)
    assert vars(model) == vars(make(objective="wrong"))
    with pytest.raises(NotFittedError):
        output(model, X)
    before = output(
        model.set_params(objective="mean").fit(FRAME, y, sensitive_features=LABELS), FRAME
    )
    with pytest.raises(fo.InputError, match="Unknown objective"):
        model.set_params(objective="wrong").fit(FRAME[list("cba")], y, sensitive_features=LABELS)
    assert np.array_equal(output(model, FRAME), before)


@pytest.mark.parametrize(
    "model",
    [
        fo.FairRegressor(),
        fo.FairRegressor(fo.Huber(1)),
        fo.FairPCA(center="group"),
        fo.FairFeatureSelector(),
    ],
    ids=repr,
)
@pytest.mark.parametrize(
    "labels",
    [LABELS > 0, {"g": LABELS, "up": y > 0}, [datetime.date(2020, 1, 1 + g) for g in LABELS]],
    ids=["booleans", "tuples", "dates"],
)
def test_skops_and_pickle_keep_the_model_and_its_labels(model, labels):
    model = clone(model).fit(FRAME, y, sensitive_features=labels)
    stored = skops.io.dumps(model)
    trusted = skops.io.get_untrusted_types(data=stored)
    for back in (skops.io.loads(stored, trusted=trusted), pickle.loads(pickle.dumps(model))):
        assert np.array_equal(output(back, FRAME), output(model, FRAME))
        assert back.solution_.group_losses == model.solution_.group_losses
        assert back.solution_.status is model.solution_.status
        if hasattr(back, "partial_fit"):
            back.partial_fit(FRAME, y, sensitive_features=labels)
            assert back.solution_.value == pytest.approx(model.solution_.value, rel=1e-5)


def test_a_blend_runs_from_the_ordinary_fit_to_the_fair_one():
    ordinary = fo.FairRegressor(blend=0).fit(X, y, sensitive_features=LABELS)
    assert ordinary.coef_ == pytest.approx(LinearRegression().fit(X, y).coef_)
    model = fo.FairRegressor(blend=0.3).fit(X, y, sensitive_features=LABELS)
    errors = pd.Series((model.predict(X) - y) ** 2)
    blended = 0.3 * errors.groupby(LABELS).mean().max() + 0.7 * errors.mean()
    assert model.solution_.value == pytest.approx(blended)


@every_estimator
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_gap_is_named_by_column_and_row(make, value):
    frame = FRAME.copy()
    frame.loc[7, "c"] = value
    with pytest.raises(fo.InputError, match="column 'c', first at row 7"):
        make().fit(frame, y, sensitive_features=LABELS)


@pytest.mark.parametrize("day", [pd.Period("2020-01"), datetime.date(2020, 1, 1)])
def test_periods_and_date_objects_are_refused(day):
    with pytest.raises(fo.InputError, match="dates or times in column 'day'"):
        fo.FairRegressor().fit(FRAME.assign(day=day), y, sensitive_features=LABELS)


def test_columns_named_by_numbers():
    frame = pd.DataFrame(X)
    model = fo.FairRegressor().fit(frame, y, sensitive_features=LABELS)
    assert model.solution_.predict(frame[[3, 2, 1, 0]]) == pytest.approx(model.predict(X))
    with pytest.warns(fo.FairoptWarning, match="are taken for"):
        model.predict(frame.rename(columns={0: 9}))


def test_coordinates_are_matched_by_name():
    model = fo.FairPCA(4).set_output(transform="pandas").fit(FRAME, sensitive_features=LABELS)
    assert model.inverse_transform(model.transform(FRAME).iloc[:, ::-1]) == pytest.approx(X)


def test_the_scorer_matches_targets_by_name():
    targets = pd.DataFrame({"up": X[:, 0], "down": -X[:, 0]})
    model = fo.FairRegressor().fit(X, targets, sensitive_features=LABELS)
    score = fo.worst_group_scorer()(model, X, targets[["down", "up"]], sensitive_features=LABELS)
    assert score == pytest.approx(0)


def test_skops_keeps_labels_that_are_timestamps():
    days = pd.to_datetime(LABELS, unit="D")
    stored = skops.io.dumps(fo.FairRegressor().fit(X, y, sensitive_features=days))
    back = skops.io.loads(stored, trusted=skops.io.get_untrusted_types(data=stored))
    assert set(back.solution_.group_losses) == set(days)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (fo.FairRegressor("logistic"), "Use FairClassifier"),
        (fo.FairRegressor(solver_options={"tol": 1e-3}), "cannot hold 'tol'"),
    ],
)
def test_misplaced_options_are_named(model, message):
    with pytest.raises(fo.InputError, match=message):
        model.fit(X, y > 0, sensitive_features=LABELS)


@every_estimator
def test_a_record_batch_is_checked_by_name(make):
    model = make().fit(pa.record_batch(FRAME), y, sensitive_features=LABELS)
    assert list(model.feature_names_in_) == list("abcd")
    with pytest.raises(ValueError, match="same order"):
        output(model, pa.record_batch(FRAME[list("dcba")]))


def test_text_and_gaps_are_named_by_column_and_row():
    model = fo.FairRegressor().fit(FRAME, y, sensitive_features=LABELS)
    is_kept = np.arange(150) != 7
    with pytest.raises(fo.InputError, match="y has NaN in column 'pay', first at row 7"):
        model.fit(FRAME, pd.Series(y, name="pay").where(is_kept), sensitive_features=LABELS)
    with pytest.raises(fo.InputError, match="X has 'red' in column 'b', row 0"):
        model.fit(FRAME.assign(b="red"), y, sensitive_features=LABELS)
    with pytest.raises(fo.InputError, match="X has infinity in column 'c', first at row 7"):
        model.predict(FRAME.assign(c=FRAME.c.where(is_kept, np.inf)))


@pytest.mark.parametrize("zone", ["UTC", "Europe/Paris"])
def test_skops_keeps_labels_with_a_time_zone(zone):
    days = pd.to_datetime(LABELS, unit="D").tz_localize(zone)
    model = fo.FairRegressor().fit(X, y, sensitive_features=days)
    stored = skops.io.dumps(model)
    back = skops.io.loads(stored, trusted=skops.io.get_untrusted_types(data=stored))
    assert back.solution_.group_losses == model.solution_.group_losses
    assert back.partial_fit(X, y, sensitive_features=days).coef_ == pytest.approx(model.coef_)
