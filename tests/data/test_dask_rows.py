"""Dask collections keep their rows together, and their labels mean what they do in memory."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import fairopt as fo
from fairopt.data.sources import watching_passes

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"x": RNG.normal(size=240), "key": RNG.integers(0, 12, 240)})
FRAME = FRAME.assign(y=2 * FRAME.x, side=np.where(FRAME.x > 0, "right", "left"), w=FRAME.x.abs())
LOOKUP = pd.DataFrame({"key": range(12), "other": range(12)})
REORDERINGS = {
    "shuffle": lambda frame: frame.shuffle("key"),
    "set_index": lambda frame: frame.set_index("key"),
    "sort and filter": lambda frame: frame.sort_values("key").query("w >= 0"),
    "merge": lambda frame: frame.merge(dd.from_pandas(LOOKUP, 3), on="key").shuffle("other"),
    "group": lambda frame: frame.groupby("x").first(split_out=3).reset_index(),
    "random": lambda frame: frame.map_partitions(lambda part: part.sample(frac=1)),
    "loaded": lambda _: dd.from_map(lambda start: FRAME[start::2].sample(frac=1), [0, 1]),
    "delayed": lambda _: dd.from_delayed([dask.delayed(FRAME.sample)(frac=1)], FRAME[:0]),
}


@pytest.fixture(autouse=True)
def threads():
    with dask.config.set(scheduler="threads", num_workers=3):
        yield


@pytest.fixture
def lazy():
    return dd.from_pandas(FRAME, 6)


def assert_same_statistics(data, expected):
    assert data.sizes == pytest.approx(expected.sizes)
    for ours, theirs in zip(data.moments.factors, expected.moments.factors, strict=True):
        assert ours.T @ ours == pytest.approx(theirs.T @ theirs)


@pytest.mark.parametrize("step", REORDERINGS)
def test_columns_of_one_frame_stay_in_line(step, lazy):
    frame = REORDERINGS[step](lazy)
    data = fo.GroupedData(frame[["x"]], frame.y, {"side": frame.side}, sample_weight=frame.w)
    expected = fo.GroupedData(FRAME[["x"]], FRAME.y, FRAME.side, sample_weight=FRAME.w)
    assert_same_statistics(data, expected)


@pytest.mark.parametrize("step", ["shuffle", "random"])
def test_estimators_and_batches_compute_the_columns_together(step, lazy):
    frame = REORDERINGS[step](lazy)
    model = fo.FairRegressor().fit(frame[["x"]], frame.y, sensitive_features=[frame.side])
    assert model.coef_ == pytest.approx([2])
    assert model.score(frame[["x"]], frame.y, sensitive_features=frame.side) == pytest.approx(1)
    data = fo.GroupedData.from_batches([(frame[["x"]], frame.y, frame.side)])
    assert_same_statistics(data, fo.GroupedData(FRAME[["x"]], FRAME.y, FRAME.side))


def test_arrays_from_a_shuffled_frame_are_refused_until_it_is_persisted(lazy):
    frame = lazy.shuffle("key")
    with pytest.raises(fo.InputError, match="persist"):
        fo.GroupedData(frame[["x"]].values, frame.y.values, frame.side)
    with pytest.raises(fo.InputError, match="persist"):
        fo.GroupedData(frame[["x"]].values, frame.y, frame.side)
    frame = frame.persist()
    data = fo.GroupedData(frame[["x"]].values, frame.y.values, frame.side)
    assert_same_statistics(data, fo.GroupedData(FRAME[["x"]], FRAME.y, FRAME.side))


def test_separate_shuffles_draw_a_warning(lazy):
    left, right = lazy[["key", "x"]].set_index("key"), lazy.set_index("key")
    with pytest.warns(fo.FairoptWarning, match="separately"):
        fo.GroupedData(left, right.y, right.side)


@pytest.mark.parametrize("place", [lambda y: y, lambda y: dd.from_pandas(y, 4, sort=False)])
def test_a_reordered_index_draws_a_warning(place, lazy):
    with pytest.warns(fo.FairoptWarning, match="y has X's index in another order"):
        fo.GroupedData(lazy[["x"]], place(FRAME.y[::-1]), lazy.side)


@pytest.mark.parametrize("x_is_lazy", [True, False])
@pytest.mark.parametrize(
    "labels",
    [
        lambda frame: frame.side.astype("category"),
        lambda frame: [frame.x > -0.5, frame.x > 0.5],
        lambda frame: frame[["side", "key"]],
        lambda frame: frame[["key"]].values,
        lambda frame: {"side": frame.side, "odd": list(FRAME.key % 2)},
    ],
)
def test_label_columns_in_every_form(labels, x_is_lazy, lazy):
    X = lazy[["x"]].repartition(npartitions=4) if x_is_lazy else FRAME[["x"]]
    data = fo.GroupedData(X, lazy.y, labels(lazy.categorize("side")), overlapping=True)
    expected = fo.GroupedData(FRAME[["x"]], FRAME.y, labels(FRAME), overlapping=True)
    assert_same_statistics(data, expected)
    assert data.target_names == ("y",)


@pytest.mark.parametrize("chunks", [None, 60, 70])
@pytest.mark.parametrize(
    ("name", "message"),
    [("y", "NaN"), ("groups", "missing"), ("sample_weight", "must be finite")],
)
def test_masked_values_are_missing(name, message, chunks):
    arguments = {"y": FRAME.y.values, "groups": FRAME.key.values, "sample_weight": FRAME.w.values}
    masked = np.ma.masked_where(np.arange(240) == 100, arguments[name])
    arguments[name] = masked if chunks is None else da.from_array(masked, chunks, asarray=False)
    with pytest.raises(fo.InputError, match=rf"{message}.*row 100"):
        fo.GroupedData(da.from_array(FRAME[["x"]].values, 60), **arguments)


def test_a_pass_reports_each_partition(lazy):
    seen = []
    with watching_passes(lambda *progress: seen.append(progress)):
        fo.GroupedData(lazy[["x"]], lazy.y, lazy.side)
    assert seen == [(done, 6) for done in range(1, 7)]


@pytest.mark.parametrize("settle", ["compute", "persist"])
def test_a_shuffle_beside_rows_that_are_settled_draws_a_warning(settle, lazy):
    frame = lazy.shuffle("key", ignore_index=True)
    X = getattr(frame[["x"]], settle)()
    # If the two runs of the shuffle do differ, the index shows it, with a warning of its own.
    with pytest.warns(fo.FairoptWarning, match="from run to run|in another order") as caught:
        fo.GroupedData(X, frame.y, frame.side)
    assert "from run to run" in str(caught[0].message)


def test_blocks_may_each_have_a_shuffle_of_their_own(lazy):
    sides = [lazy[lazy.side == side].shuffle("key") for side in ("left", "right")]
    data = fo.GroupedData.from_blocks([each[["x"]] for each in sides], [each.y for each in sides])
    assert_same_statistics(data, fo.GroupedData(FRAME[["x"]], FRAME.y, FRAME.x > 0))


@pytest.mark.parametrize("make", [fo.FairRegressor, fo.FairPCA, fo.FairFeatureSelector])
def test_a_fitted_estimator_checks_a_lazy_frames_names(make, lazy):
    model = make().fit(FRAME[["x", "key"]], FRAME.y, sensitive_features=FRAME.side)
    apply = model.predict if make is fo.FairRegressor else model.transform
    assert apply(lazy[["x", "key"]]) == pytest.approx(apply(FRAME[["x", "key"]]))
    with pytest.raises(ValueError, match="same order"):
        apply(lazy[["key", "x"]])
