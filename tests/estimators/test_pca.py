"""FairPCA's shares of variance, against ordinary PCA and the rows themselves."""

import numpy as np
import pytest
from sklearn.decomposition import PCA

import fairopt as fo
from tests.reference import masks_of, sample


def least_share(model, X, labels):
    shares = []
    for mask in masks_of(labels):
        rows = X[mask] - (X[mask].mean(axis=0) if model.center == "group" else model.mean_)
        shares.append(((rows @ model.components_.T) ** 2).sum() / (rows**2).sum())
    return min(shares)


def test_blend_zero_is_ordinary_pca():
    X, _, labels = sample(0, n=200, d=6)
    model = fo.FairPCA(3, blend=0).fit(X + 5, sensitive_features=labels)
    expected = PCA(3).fit(X).explained_variance_ratio_
    assert model.explained_variance_ratio_ == pytest.approx(expected, rel=1e-5)


def test_ratios_are_shares_of_the_variance_of_all_rows():
    X, y, labels = sample(0, n=200, d=6)
    model = fo.FairPCA(3, overlapping=True).fit(X, sensitive_features=[labels, y > 0])
    expected = model.transform(X).var(axis=0) / X.var(axis=0).sum()
    assert model.explained_variance_ratio_ == pytest.approx(expected)


@pytest.mark.parametrize("center", ["pooled", "group", False])
@pytest.mark.parametrize(("seed", "share"), [(0, 0.3), (1, 0.7), (2, 0.9), (3, 0.999)])
def test_a_share_gives_the_fewest_components_that_keep_it(seed, share, center):
    X, _, labels = sample(seed, n=200, d=9)
    X = X * (1 + 5 * labels[:, None])  # the objective "mean" would serve the last group alone
    model = fo.FairPCA(share, center=center).fit(X, sensitive_features=labels)
    assert least_share(model, X, labels) >= share
    if model.n_components_ > 1:
        data = fo.GroupedData(X, groups=labels)
        fewer = fo.FairLowRank(data, model.n_components_ - 1, "relative", center).solve()
        assert fewer.lower_bound > 1 - share


def test_one_group_needs_as_many_components_as_in_ordinary_pca():
    X = sample(0, n=200, d=9)[0]
    model = fo.FairPCA(0.8).fit(X, sensitive_features=np.zeros(200))
    assert model.n_components_ == PCA(0.8).fit(X).n_components_
    assert model.solution_.objective == "mean"


def test_a_group_without_variance_keeps_any_share():
    X, _, labels = sample(0, n=200, d=5)
    X[labels == 0] = 1.0
    model = fo.FairPCA(0.8, center="group").fit(X, sensitive_features=labels)
    assert least_share(model, X[labels > 0], labels[labels > 0]) >= 0.8


@pytest.mark.parametrize("count", [0.0, 1.5, -0.5, "0.9"])
def test_other_fractions_are_refused(count):
    X, _, labels = sample()
    with pytest.raises(fo.InputError, match="n_components must be a whole number, or a share"):
        fo.FairPCA(count).fit(X, sensitive_features=labels)


def test_a_share_of_features_is_refused_by_name():
    X, _, labels = sample()
    with pytest.raises(fo.InputError, match="n_features must be a whole number"):
        fo.FairFeatureSelector(0.5).fit(X, sensitive_features=labels)


@pytest.mark.parametrize("objective", ["mean", "variance"])
def test_an_automatic_blend_is_that_of_tune(objective):
    X, _, labels = sample(0, n=200, d=6)
    model = fo.FairPCA(2, objective, blend="auto", cv=3).fit(X, sensitive_features=labels)
    tuned = fo.tune(fo.FairLowRank(fo.GroupedData(X, groups=labels), 2, objective), cv=3)
    assert model.blend_ == tuned.info["tuning"]["blend"]
    assert model.components_ == pytest.approx(tuned.components)
    assert not hasattr(model, "partial_fit")


def test_an_automatic_blend_is_not_misled_by_a_tiny_group():
    """All rows come from one distribution, so PCA is the best that any group can have."""
    rng = np.random.default_rng(1)
    scales = np.linspace(2, 1, 12)
    X, new = rng.normal(size=(2000, 12)) * scales, rng.normal(size=(20_000, 12)) * scales
    labels = np.arange(2000) < 14
    X[labels] *= 1.3
    scores = {
        blend: fo.FairPCA(4, blend=blend).fit(X, sensitive_features=labels).score(new)
        for blend in ("auto", 1.0)
    }
    assert scores["auto"] > scores[1.0]


def test_an_automatic_blend_keeps_a_share_of_variance():
    X, _, labels = sample(1, n=200, d=6)
    model = fo.FairPCA(0.7, blend="auto", cv=2).fit(X, sensitive_features=labels)
    assert least_share(model, X, labels) >= 0.7


def test_nested_components_keep_their_order():
    X, _, labels = sample(0, n=200, d=6)
    model = fo.FairPCA(4, solver="nested").fit(X, sensitive_features=labels)
    first_two = model.inverse_transform(model.transform(X) * [1, 1, 0, 0])
    errors = ((X - first_two) ** 2).sum(axis=1)
    worst = max(errors[mask].mean() for mask in masks_of(labels))
    assert worst == pytest.approx(model.solution_.info["prefixes"][1]["value"])
