import numpy as np
import pytest

from fairopt.model.penalty import Penalty


def test_a_features_ridge_covers_all_its_targets():
    penalty = Penalty.of((2, 3), np.array([0.0, 2.0]))
    assert penalty.value(np.arange(6.0)) == 2 * (9 + 16 + 25)
    assert penalty.is_free.tolist() == [True] * 3 + [False] * 3


@pytest.mark.parametrize(
    ("ridge", "lasso", "is_isotropic"),
    [([2, 2], 0, True), ([0, 0], 0, True), ([2, 2.001], 0, False), ([2, 2], 1, False)],
)
def test_only_one_ridge_for_all_is_isotropic(ridge, lasso, is_isotropic):
    assert Penalty.of((2,), np.array(ridge), lasso).is_isotropic == is_isotropic


def test_the_conjugate_is_the_largest_excess_on_a_grid():
    ridges, slopes, grid = [0.0, 0.5, 3.0], [0.2, -2.0, 4.0], np.linspace(-5, 5, 100_001)
    excesses = [
        s * grid - r * grid**2 - 0.3 * abs(grid) for r, s in zip(ridges, slopes, strict=True)
    ]
    penalty = Penalty.of((3,), np.array(ridges), 0.3)
    assert penalty.conjugate(np.array(slopes)) == pytest.approx(np.max(excesses, axis=1).sum())
    assert penalty.conjugate(np.array([0.301, 0, 0])) == np.inf


def test_nothing_limits_a_coefficient_without_a_penalty():
    assert Penalty.of((2,), np.array([0.0, 4.0])).largest_sizes(1.0).tolist() == [np.inf, 0.5]
