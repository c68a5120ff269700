"""Each cell's mean and factor, against sums taken directly from the rows."""

import numpy as np
import pytest
from scipy import sparse

import fairopt as fo
from fairopt.data import summary

LAYOUTS = {
    "by row": np.ascontiguousarray,
    "by column": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "float32 by column": lambda X: np.asfortranarray(X, np.float32),
    "sparse": sparse.csr_array,
}


def table(n, d):
    """Column 0 is constant in each group, 1 has an offset, and 2 repeats 3."""
    rng = np.random.default_rng(n)
    labels = rng.choice(4, n, p=[0.6, 0.3, 0.09, 0.01])
    labels[:4] = range(4)
    X = rng.integers(-9, 9, (n, d)) * (rng.random((n, d)) < 0.3) / 4
    X[:, 0] = np.float32(0.1) * labels.astype(np.float32)
    X[:, 1] += 1e6
    X[:, 2] = X[:, 3]
    return X, rng.normal(size=n), labels, rng.uniform(0.5, 2, n)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("n", "d"), [(9000, 30), (20, 30), (900, 420)])
@pytest.mark.parametrize("weighted", [False, True])
def test_statistics_match_the_rows(layout, n, d, weighted, monkeypatch):
    monkeypatch.setattr(summary, "TASK_SIZE", 2**17)
    X, y, labels, weights = table(n, d)
    weights = weights if weighted else np.ones(n)
    data = fo.GroupedData(
        LAYOUTS[layout](X), y, labels, sample_weight=weights if weighted else None
    )
    moments = data.moments
    shifted = np.c_[X, y] - moments.origin
    for cell in range(4):
        rows, w = shifted[labels == cell], weights[labels == cell]
        mean = np.average(rows, axis=0, weights=w)
        scatter = (rows - mean).T * w @ (rows - mean)
        factor = moments.factors[cell]
        assert moments.weights[cell] == pytest.approx(w.sum())
        np.testing.assert_allclose(moments.means[cell], mean, atol=1e-12)
        np.testing.assert_allclose(moments.squares[cell], np.diag(scatter), atol=1e-8)
        np.testing.assert_allclose(factor.T @ factor, scatter, atol=1e-8)
        assert not factor[:, 0].any() and moments.squares[cell, 0] == 0
    expected = np.diag(np.cov(shifted.T, aweights=weights, ddof=0))
    np.testing.assert_allclose(moments.variances, expected, atol=1e-12)


def test_wide_sparse_rows_form_no_factor_until_one_is_asked_for(peak_memory):
    X = sparse.random_array((100_000, 20_000), density=1e-4, format="csr", rng=0)
    with peak_memory() as peak:
        data = fo.GroupedData(X, X.sum(axis=1), np.arange(100_000) % 4)
        means = data.moments.origin + data.moments.mean
        with pytest.raises(fo.InputError, match=r"Too many numbers.*ridge or lasso"):
            data.moments.about(data.moments.mean)
    assert peak.bytes < 5e7  # one 20,000 x 20,000 matrix takes 3.2e9
    assert means[:-1] == pytest.approx(X.mean(axis=0))


@pytest.mark.parametrize("layout", ["by row", "sparse"])
@pytest.mark.parametrize(
    ("value", "message"), [(np.nan, "NaN in column 7, first at row 5"), (1e200, "too large")]
)
def test_wide_rows_are_checked_at_once(layout, value, message):
    X, y, labels, _ = table(30, 500)
    X[5, 7] = value
    with pytest.raises(fo.InputError, match=message):
        fo.GroupedData(LAYOUTS[layout](X), y, labels)
