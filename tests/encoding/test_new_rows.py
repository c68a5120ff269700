"""The encoding travels with a solution, and reads new rows as it read the training rows."""

import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import fairopt as fo
from fairopt.encoding import encoder
from fairopt.encoding.reading import reload_data
from tests.tables.samples import FRAME, rows

GAPPY = FRAME.assign(
    income=FRAME.income.mask(FRAME.index % 7 == 0), plan=FRAME.plan.mask(FRAME.age > 70)
)


def fit(frame=FRAME, **options):
    data = fo.read(frame, "spend", "region", **options)
    return data, fo.FairRegression(data).solve()


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.table])
def test_predict_takes_a_raw_frame_before_and_after_saving(convert, tmp_path):
    data, solution = fit(GAPPY, missing="impute", standardize=True)
    expected = rows(data)[0] @ solution.coef + solution.intercept
    fo.save(solution, tmp_path / "model.json")
    new = GAPPY.iloc[:, ::-1].drop(columns=["spend", "region"]).rename(columns=str.upper)
    for model in (solution, fo.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(solution))):
        assert model.predict(convert(new)) == pytest.approx(expected)
        assert model.predict(convert(new[:1])) == pytest.approx(expected[:1])  # all of it a gap
        assert model.predict(convert(new[:0])).shape == (0,)


def test_low_rank_and_columns_take_a_raw_frame():
    data = fo.read(FRAME, None, "region", standardize=True)
    for problem in (fo.FairLowRank(data, 2), fo.FairColumnSelection(data, 2)):
        solution = problem.solve()
        assert solution.transform(FRAME) == pytest.approx(solution.transform(rows(data)[0]))


def test_a_new_category_is_an_error_or_gets_the_average_effect():
    _, solution = fit()
    new = FRAME[:2].assign(plan=["basic", "gold"])
    with pytest.raises(fo.InputError, match=r"row 1.*'gold', a category.*unseen=\"average\""):
        solution.predict(new)
    with pytest.warns(match="not seen 'gold' in the column 'plan'.*average effect.*1 in all"):
        first, second = solution.predict(new, unseen="average")
    assert first == pytest.approx(solution.predict(new[:1])[0])
    with_every_plan = FRAME.iloc[[1] * 60].assign(plan=FRAME.plan.to_numpy())
    assert second == pytest.approx(solution.predict(with_every_plan).mean())


def test_gaps_that_training_did_not_have():
    with pytest.raises(fo.InputError, match="column 'income' has a missing value"):
        fit()[1].predict(GAPPY)
    _, solution = fit(missing="impute")
    median = solution.predict(FRAME.assign(age=FRAME.age.median()))
    assert solution.predict(FRAME.assign(age=np.nan)) == pytest.approx(median)
    with pytest.warns(match=r"not seen '\(missing\)' in the column 'plan'"):
        average = solution.predict(FRAME.assign(plan=None))
    assert average.mean() == pytest.approx(solution.predict(FRAME).mean())


def test_a_word_that_was_a_gap_in_training_is_one_later(tmp_path):
    GAPPY.assign(region=FRAME.age // 50).to_csv(tmp_path / "t.csv", index=False, na_rep="NA")
    with pytest.warns(match="'plan', 'NA' is read as a missing value"):
        _, solution = fit(tmp_path / "t.csv", missing="impute")
    expected = solution.predict(FRAME.assign(plan=None))
    assert solution.predict(FRAME.assign(plan="NA")) == pytest.approx(expected)


def test_a_test_table_is_encoded_like_the_training_table():
    data, solution = fit(GAPPY, missing="impute", standardize=True, weight="visits")
    for like in (data, solution):
        test = fo.read(GAPPY[5:9], like=like)
        assert test.feature_names == data.feature_names
        assert rows(test)[0].tolist() == rows(data)[0][5:9].tolist()
        assert sum(test.sizes.values()) == FRAME.visits[5:9].sum()
    with pytest.warns(match="not seen 'gold'"):
        assert fo.read(FRAME.assign(plan="gold"), like=data, unseen="average").n_rows == 60
    with pytest.raises(fo.InputError, match="like=, which settles it"):
        fo.read(FRAME, like=data, drop="age")


def test_the_training_file_is_read_again_as_it_was(tmp_path):
    GAPPY.to_csv(tmp_path / "t.csv", index=False, header=False, sep="~")
    dialect = {"delimiter": "~", "header_row": 0, "skip_footer": 3}
    data = fo.read(tmp_path / "t.csv", 6, [1, "2:40.5"], missing="impute", **dialect)
    encoding = encoder.from_json(json.loads(json.dumps(encoder.to_json(data.encoding))))
    assert encoding == data.encoding
    again = reload_data(tmp_path / "t.csv", encoding)
    assert again.sizes == data.sizes
    assert rows(again)[0].tolist() == rows(data)[0].tolist()
    headless = pd.read_csv(tmp_path / "t.csv", sep="~", header=None)
    assert encoding.from_frame(headless)[:57].tolist() == rows(data)[0].tolist()


def test_only_what_version_1_would_misread_needs_a_later_version():
    plain = fit(standardize=True)[0].encoding
    assert encoder.format_version(plain) == 1
    version_1 = encoder.from_json({"encoding": encoder.to_json(plain)["encoding"]})
    assert version_1.from_frame(FRAME).tolist() == plain.from_frame(FRAME).tolist()
    timed = FRAME.assign(age=pd.to_timedelta(FRAME.age))
    assert encoder.format_version(fit(GAPPY, missing="impute")[0].encoding) == 2
    assert encoder.format_version(fit(timed)[0].encoding) == 2
    assert encoder.format_version(fit(na_values=-1)[0].encoding) == 3
    assert encoder.format_version(fit(decimal=",")[0].encoding) == 3


@pytest.mark.parametrize(
    "damage",
    [
        lambda table: table["columns"]["income"].update(median="high"),
        lambda table: table["columns"]["income"].pop("median"),
        lambda table: table["columns"]["plan"].update(shares=[1.0]),
        lambda table: table["options"].update(groups="region"),
        lambda table: table["options"].update(colour="red"),
        lambda table: table.update(classes=["one"]),
        lambda table: table.pop("options"),
    ],
)
def test_a_damaged_encoding_is_refused(damage):
    document = encoder.to_json(fo.read(GAPPY, "spend", "region", missing="impute").encoding)
    damage(document["table"])
    with pytest.raises((KeyError, TypeError, ValueError)):
        encoder.from_json(document)
