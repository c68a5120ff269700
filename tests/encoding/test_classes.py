"""A target with two values."""

import numpy as np
import pytest

import fairopt as fo
from tests.tables.samples import FRAME, rows

HIGH = (np.arange(60) % 3 == 0) | (FRAME.age.to_numpy() > 70)


def read(values, **options):
    frame = FRAME.assign(spend=np.array(values, object)[HIGH.astype(int)])
    return fo.read(frame, "spend", "region", **options)


@pytest.mark.parametrize(
    ("values", "classify", "classes"),
    [
        (["no", "Yes"], None, ("no", "Yes")),
        (["none", "some"], None, ("none", "some")),
        (["1", "2+"], None, ("1", "2+")),
        (["<=50K", ">50K"], True, ("<=50K", ">50K")),
        ([2, 10], True, (2, 10)),
        ([-0.5, 0.5], True, (-0.5, 0.5)),
        ([False, True], True, (0, 1)),
        ([0, 1], None, None),
    ],
)
def test_the_second_class_is_one(values, classify, classes):
    data = read(values, classify=classify)
    assert data.classes == classes
    assert rows(data)[1].tolist() == HIGH.tolist()


def test_two_numbers_stay_numbers_unless_asked():
    assert set(rows(read([2, 10]))[1]) == {2, 10}


def test_na_beside_two_classes_is_a_gap():
    frame = FRAME.assign(spend=["no", "yes", "NA"] * 20)
    with pytest.warns(match="Dropped 20 of 60"):
        assert fo.read(frame, "spend", "region", missing="drop").classes == ("no", "yes")


@pytest.mark.parametrize(
    ("values", "message"),
    [(list("abc") * 20, "has 'a', 'b', 'c'"), (["a"] * 60, "has 'a'"), (FRAME.spend, "more than")],
)
def test_other_numbers_of_classes_are_refused(values, message):
    with pytest.raises(fo.InputError, match=f"must hold two classes, but it.*{message}"):
        fo.read(FRAME.assign(spend=values), "spend", "region", classify=True)


def test_regression_points_to_classification(cli, tmp_path):
    command = ["regress", tmp_path / "t.csv", "--target=spend", "--group=region", "--json"]
    FRAME.assign(spend=np.where(HIGH, "yes", "no")).to_csv(tmp_path / "t.csv", index=False)
    assert "fairopt classify" in cli(*command, code=2).err
    FRAME.assign(spend=HIGH).to_csv(tmp_path / "t.csv", index=False)
    assert "fairopt classify" in cli(*command).err
    with pytest.raises(fo.InputError, match="logistic"):
        fo.FairRegression(read(["no", "yes"]))


def test_a_new_table_keeps_the_classes_of_training():
    data = read(["no", "yes"])
    assert rows(fo.read(FRAME.assign(spend="yes"), like=data))[1].all()
    with pytest.raises(fo.InputError, match="'maybe', but the classes are 'no', 'yes'"):
        fo.read(FRAME.assign(spend="maybe"), like=data)


def test_a_target_of_three_words_is_neither_numbers_nor_classes():
    with pytest.raises(fo.InputError, match="numbers or two classes, but it has 'a', 'b', 'c'"):
        fo.read(FRAME.assign(spend=["a", "b", "c"] * 20), "spend", "region")


def test_the_word_for_a_gap_is_no_class():
    frame = FRAME.assign(spend=["yes", "NA"] * 30, region="a", age=["NA", *FRAME.age[1:]])
    with pytest.raises(fo.InputError, match="one class beside 'NA'"):
        fo.read(frame, "spend", "region", missing="impute")
    data = fo.read(frame, "spend", "region", missing="impute", na_is_label=True)
    assert data.classes == ("NA", "yes")


@pytest.mark.parametrize(
    ("values", "positive", "classes"),
    [
        (["paid", "default"], "default", ("paid", "default")),
        (["default", "paid"], " paid", ("default", "paid")),
        ([2, 1], 1.0, (2, 1)),
        ([1.0, 0.0], "0", (1, 0)),
        ([True, False], False, (1, 0)),
    ],
)
def test_the_positive_class_is_one(values, positive, classes):
    data = read(values, positive=positive)
    assert data.classes == classes
    assert rows(data)[1].tolist() == HIGH.tolist()


def test_a_positive_class_that_cannot_be_meant_is_refused():
    with pytest.raises(fo.InputError, match=r"class 'Default'\. Did you mean 'default'"):
        read(["paid", "default"], positive="Default")
    with pytest.raises(fo.InputError, match="positive class '3'"):
        read([1, 2], positive=3)
    with pytest.raises(fo.InputError, match="names one of two classes"):
        read([1, 2], positive=1, classify=False)
    data = read(["paid", "default"], positive="default")
    assert fo.read(data.source.frame, like=data, positive="default").classes == data.classes
    with pytest.raises(fo.InputError, match="contradicts training, where it was 'default'"):
        fo.read(data.source.frame, like=data, positive="paid")


def test_the_positive_class_stays_with_a_saved_model(tmp_path):
    frame = FRAME.assign(spend=np.where(HIGH, "default", "paid"))
    frame.to_csv(tmp_path / "t.csv", index=False)
    (tmp_path / "p.toml").write_text(
        'version = 1\n[data]\nfile = "t.csv"\ntarget = "spend"\ngroups = ["region"]\n'
        'positive = "default"\n[problem]\nkind = "regression"\nloss = "logistic"\n'
    )
    fo.save(fo.load_problem(tmp_path / "p.toml").solve(), tmp_path / "m.json")
    model = fo.load(tmp_path / "m.json")
    usual = fo.FairRegression(fo.read(frame, "spend", "region"), "logistic").solve()
    assert model.classes == ("paid", "default")
    assert model.predict(frame) == pytest.approx(1 - usual.predict(frame), abs=1e-3)
    assert fo.verify(model, tmp_path / "t.csv").holds


def test_predictions_may_name_classes_and_need_no_features():
    outcome, decision = np.where(HIGH, "yes", "no"), ["yes", "no"] * 30
    frame = FRAME[["region"]].assign(spend=outcome, decision=decision)
    data = fo.read(frame, "spend", "region", prediction="decision")
    assert (data.n_features, data.n_rows) == (0, 60)
    assert data.source.predictions.tolist() == decision
    assert fo.read(frame, like=data).n_features == 0
    with pytest.raises(fo.InputError, match="'maybe', but the classes are 'no', 'yes'"):
        fo.read(frame.assign(decision="maybe"), "spend", "region", prediction="decision")
    with pytest.raises(fo.InputError, match="No column is left to be a feature"):
        fo.read(frame, "spend", "region", drop="decision")
