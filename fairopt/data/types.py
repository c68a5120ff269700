"""Type aliases used across the package."""

from collections.abc import Hashable
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a NumPy array or a scipy.sparse array
Label: TypeAlias = Hashable
Key: TypeAlias = tuple[Hashable, ...]  # a cell: one value from each label column
