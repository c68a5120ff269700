"""A saved model applied to a file."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.special import expit

import fairopt as fo
from fairopt.files.predictions import predict_table, write_tables
from fairopt.tables import delimited
from fairopt.tables.cells import Dialect
from tests.tables.samples import FRAME

GAPPY = FRAME.assign(income=FRAME.income.mask(FRAME.index < 9))


@pytest.fixture
def predict(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "STRETCH", 200)

    def call(solution, frame, **options):
        frame.to_csv(tmp_path / "new.csv", index=False)
        tables = predict_table(solution, str(tmp_path / "new.csv"), Dialect(), **options)
        return pa.concat_tables(tables).to_pandas()

    return call


def fit(frame=FRAME, loss="squared", **options):
    return fo.FairRegression(fo.read(frame, "spend", "region", **options), loss=loss).solve()


def test_gaps_are_refused_left_empty_or_imputed(predict):
    solution = fit()
    with pytest.raises(fo.InputError, match="row 2, column 'income' has a missing value"):
        predict(solution, GAPPY)
    with pytest.warns(match="empty result: 9 in all"):
        found = predict(solution, GAPPY, missing="drop").prediction
    assert found[:9].isna().all()
    assert found[9:].to_numpy() == pytest.approx(solution.predict(FRAME[9:]))
    imputing = fit(GAPPY, missing="impute")
    assert predict(imputing, GAPPY).prediction.to_numpy() == pytest.approx(imputing.predict(GAPPY))


def test_new_categories_are_reported_once(predict):
    new = FRAME.assign(plan=["basic", "gold"] * 30)
    with pytest.raises(fo.InputError, match="row 3, column 'plan' has 'gold'"):
        predict(fit(), new)
    with pytest.warns(match="'gold'.*30 in all") as heard:
        assert predict(fit(), new, unseen="average").prediction.notna().all()
    assert len(heard) == 1


def test_a_logistic_model_gives_the_probability_and_the_class(predict):
    frame = FRAME.assign(spend=np.where(FRAME.spend + 300 * (FRAME.index % 3) > 2000, "yes", "no"))
    solution = fit(frame, loss="logistic")
    probability = solution.predict_proba(frame)[:, 1]
    expected = {"probability": probability, "class": np.where(probability > 0.5, "yes", "no")}
    found = predict(solution, frame, keep=["region"])
    pd.testing.assert_frame_equal(found, FRAME[["region"]].assign(**expected), check_dtype=False)


def test_a_lone_carriage_return_is_quoted():
    written = io.BytesIO()
    write_tables(iter([pa.table({"a\rb": ["line\rbreak", "x"]})]), written, ".csv")
    assert written.getvalue() == b'"a\rb"\n"line\rbreak"\nx\n'


def test_the_positive_class_and_a_threshold_reach_predict(cli, tmp_path):
    loans, model = Path(__file__).parents[2] / "problems" / "loans.csv", tmp_path / "model.json"
    roles = "--target=repaid", "--group=region", "--drop=score", "--positive=no"
    cli("classify", loans, *roles, "--threshold=0.3", "--cv=0", "--json", "--save", model)
    for flags, threshold in (([], 0.3), (["--threshold=0.6"], 0.6)):
        found = pd.read_csv(io.StringIO(cli("predict", model, loans, *flags).out))
        assert ((found["class"] == "no") == (found.probability > threshold)).all()
    assert found.probability.corr(pd.read_csv(loans).repaid == "no") > 0.2


@pytest.fixture
def predict_with(cli, tmp_path):
    def call(model, table, *flags, code=0):
        fo.save(model, tmp_path / "model.json")
        table.to_csv(tmp_path / "new.csv", index=False)
        answer = cli("predict", tmp_path / "model.json", tmp_path / "new.csv", *flags, code=code)
        return answer.err if code else pd.read_csv(io.StringIO(answer.out), skip_blank_lines=False)

    return call


def curved(n_levels=3):
    """A table with a bend that the `old` model has missed."""
    rng = np.random.default_rng(0)
    x, shop = rng.uniform(-2, 2, 900), rng.integers(n_levels, size=900)
    truth = expit(x + 2 * x**2 - 2)
    columns = {"x": x, "shop": [f"s{each}" for each in shop], "g": [*"ab"] * 450, "truth": truth}
    return pd.DataFrame(columns).assign(
        old=expit(x), y=np.where(rng.random(900) < truth, "late", "paid")
    )


def test_an_additive_model_and_its_terms(predict_with):
    table = curved()
    model = fo.fit(fo.read(table, "y", "g", features=["x", "shop"], positive="late"), cv=2)
    found = predict_with(model, table, "--explain", "--keep=x")
    assert found.probability.to_numpy() == pytest.approx(model.predict(table))
    assert {"x", "term_x", "term_shop", "term_intercept"} < set(found)
    assert expit(found.filter(like="term_").sum(axis=1)).tolist() == pytest.approx(
        found.probability
    )
    empty = predict_with(model, table[:2].assign(x=None), "--explain", "--missing=drop")
    assert empty.isna().all(axis=None)
    assert model.explain(table.iloc[0]).to_numpy() == pytest.approx(model.explain(table[:1]))
    linear = fo.FairRegression(fo.read(table, "old", "g", features="x")).solve()
    for flag in ("--explain", "--threshold=0.2", "--prediction=old"):
        assert "is for a model" in predict_with(linear, table, flag, code=2)


@pytest.mark.filterwarnings("ignore:The folds show no gain")
@pytest.mark.parametrize(("old", "n_levels"), [("old", 3), ("old", 300), ("truth", 3)])
def test_a_repaired_model_reads_the_old_output(old, n_levels, predict_with):
    table = curved(n_levels)
    data = fo.read(table, "y", "g", features=["x", "shop"], positive="late", prediction=old)
    model = fo.repair(data, cv=3)
    assert model.repaired == (old == "old")
    expected = model.predict(table, table[old])
    found = predict_with(model, table, "--explain", "--threshold=0.3")
    assert found.probability.to_numpy() == pytest.approx(expected)
    assert ((found["class"] == "late") == (expected > 0.3)).all()
    assert model.predict(table.iloc[5].to_dict(), table[old][5]) == pytest.approx(expected[5:6])

    renamed = table.rename(columns={old: "before"})
    assert "--prediction" in predict_with(model, renamed, code=2)
    renamed.loc[0, "before"] = None
    found = predict_with(model, renamed, "--prediction=before", "--missing=drop")
    assert found.probability.to_numpy() == pytest.approx([np.nan, *expected[1:]], nan_ok=True)
    renamed.loc[0, "before"] = 35
    error = predict_with(model, renamed, "--prediction=before", code=2)
    assert "row 2, column 'before' has '35.0'" in error
