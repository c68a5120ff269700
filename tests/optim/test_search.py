import pytest

from fairopt.optim.search import relative_gap


@pytest.mark.parametrize(
    ("value", "bound", "gap"),
    [(4, 3, 0.25), (-4, -5, 0.25), (0, 0, 0), (1e-10, -1e-10, 0), (0, -1, 1), (1e-10, -1, 1)],
)
def test_a_value_of_zero_has_no_gap_only_if_the_bound_is_zero_too(value, bound, gap):
    assert relative_gap(value, bound, noise=1e-9) == gap
