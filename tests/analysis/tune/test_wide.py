"""Tuning with many features."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import Lasso, Ridge

import fairopt as fo

N_ROWS = 300
TRAIN, TEST = np.arange(200), np.arange(200, N_ROWS)
GROUPS = np.arange(N_ROWS) % 3 == 0


@pytest.mark.filterwarnings("ignore:Group .* fewer rows")
@pytest.mark.parametrize(
    ("n_features", "density", "penalty", "peer"),
    [
        (3000, 1, {"lasso": 0.4}, Lasso(0.2, tol=1e-10)),
        (6000, 0.01, {"ridge": 0.01}, Ridge(0.01 * len(TRAIN), tol=1e-10)),
    ],
    ids=["lasso", "sparse ridge"],
)
def test_wide_rows_are_tuned_without_a_square_matrix(n_features, density, penalty, peer):
    rng = np.random.default_rng(0)
    X = sparse.random_array((N_ROWS, n_features), density=density, rng=rng, format="csr")
    X = 4 * X.toarray() if density == 1 else X
    y = np.where(GROUPS, 3, 1) * X[:, : round(2 / density)].sum(axis=1) + rng.normal(size=N_ROWS)
    problem = fo.FairRegression(fo.GroupedData(X, y, GROUPS), **penalty)
    tracemalloc.start()
    try:
        solution = fo.tune(problem, [(TRAIN, TEST)])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    errors = y[TEST] - peer.fit(X[TRAIN], y[TRAIN]).predict(X[TEST])
    overall = solution.info["tuning"]["results"]["overall"]
    assert overall[0] == pytest.approx(np.mean(errors**2), rel=1e-2)  # the trial fits stop early
    assert solution.status == "optimal"
    assert peak < 8 * n_features**2
