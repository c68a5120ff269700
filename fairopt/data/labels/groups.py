"""Forming groups from cells."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
from scipy import sparse

from fairopt.data.labels.cells import sort_keys
from fairopt.data.types import Key, Label
from fairopt.errors import warn

#: More different numbers than this look like a measurement, if any has a fraction.
MANY_VALUES = 20
#: So few different numbers never do.
FEW_VALUES = 4


def form_groups(
    names: Sequence[Hashable], keys: Sequence[Key], overlapping: bool
) -> tuple[tuple[Label, ...], sparse.csr_array]:
    """The groups' labels, and the 0/1 matrix (groups x cells) of the cells in each.

    A key holds a value for each of the label columns `names`. If it holds a class after them,
    that class ends the label of each group that the cell is in.
    """
    if not overlapping or len(names) == 1:
        return tuple(map(label_of, keys)), sparse.eye_array(len(keys), format="csr")
    index: dict[Label, int] = {}
    groups = []
    for position, name in enumerate(names):
        values = [(key[position], *key[len(names) :]) for key in keys]
        for value in sort_keys(list(set(values))):
            index[name, *value] = len(index)
        groups += [index[name, *value] for value in values]
    cells = np.tile(np.arange(len(keys)), len(names))
    return tuple(index), sparse.csr_array((np.ones(len(groups)), (groups, cells)))


def label_of(key: Key) -> Label:
    """A cell's label as users see it: the value alone, if there is one label column."""
    return key if len(key) > 1 else key[0]


def warn_if_continuous(names: Sequence[Hashable], keys: Sequence[Key], n_rows: int) -> None:
    """Warn about a numeric label column that has nearly as many values as a measurement would."""
    for position, name in enumerate(names):
        values = {key[position] for key in keys}
        numbers = [value for value in values if isinstance(value, int | float)]
        if any(value % 1 for value in numbers):
            most = min(MANY_VALUES, max(FEW_VALUES, n_rows // 2))
        else:  # whole numbers are often codes, so they must nearly all differ
            most = max(MANY_VALUES, n_rows // 2)
        if len(numbers) > most:
            column = f"The label column {name!r}" if isinstance(name, str) else "A label column"
            warn(
                f"{column} looks continuous: {len(values)} different values in {n_rows} rows, "
                "and each makes a group. Consider binning it."
            )
