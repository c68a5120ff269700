"""Type aliases used across the package, and the limits of float64."""

from collections.abc import Hashable
from typing import Any, TypeAlias

from numpy.typing import NDArray

EPS = 2.0**-52
#: Stands in for zero as a divisor.
TINY = 1e-300

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a NumPy array or a scipy.sparse array
Label: TypeAlias = Hashable
Key: TypeAlias = tuple[Hashable, ...]  # a cell: one value from each label column
