"""A comparison on wide, penalised data costs no more memory than its fits do."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import fairopt as fo
from tests.analysis.cases import neglected


@pytest.mark.filterwarnings("ignore:.*fewer rows than there are columns")
def test_wide_sparse_rows_form_no_square_matrix():
    rng = np.random.default_rng(0)
    n_rows, width = 4000, 1900
    X = sparse.random_array((n_rows, width), density=0.003, rng=rng, format="csr")
    y = X @ rng.normal(size=width) + rng.normal(size=n_rows)
    problem = fo.FairRegression(fo.GroupedData(X, y, np.arange(n_rows) % 2), ridge=1e-3)
    solution = problem.solve()
    tracemalloc.start()
    try:
        comparison = fo.compare(problem, solution, cv=2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * width**2
    assert comparison.to_frame().own_best.isna().all() and "own best" not in str(comparison).lower()
    assert "Whether the penalty itself helps was not checked" in str(comparison)


def test_narrow_sparse_rows_keep_every_check():
    X, y, labels = neglected(n=100)
    problem = fo.FairRegression(fo.GroupedData(sparse.csr_array(X), y, labels), ridge=3)
    report = str(fo.compare(problem))
    assert "own best" in report and "does harm" in report and "itself helps" not in report
