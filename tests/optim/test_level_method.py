import numpy as np
import pytest

from fairopt.optim.ball import Ball
from fairopt.optim.level_method import Cuts, _Bundle
from fairopt.optim.search import Search


@pytest.mark.parametrize(("tilt", "is_proof"), [(1.0, True), (2.0**-53, False)])
def test_a_tilt_of_rounding_size_between_opposite_cuts_proves_nothing(tilt, is_proof):
    # Minimise x under y <= 0 and -y - tilt * x <= 0, which together give x >= 0. With a tilt of
    # rounding size they stand for the equality y = 0, under which x can fall to the ball's edge.
    slopes = np.array([[1, 0], [0, 1], [-tilt, -1]])
    cuts = Cuts(slopes, np.zeros(3), np.array([True, False, False]), np.arange(3))
    search = Search(1e-6)
    search.offer(np.zeros(2), 0.0)
    _Bundle(cuts, depth=1.0)._prove(search, np.array([1, 1 / tilt, 1 / tilt]), Ball(1.0))
    assert search.bound == (0 if is_proof else -np.inf)
