"""Each group's rows and mean values, for scoring."""

from __future__ import annotations

import numpy as np

from fairopt.data.block import Block
from fairopt.data.labels import form_groups
from fairopt.data.types import Array
from fairopt.errors import InputError


def group_rows(block: Block, overlapping: bool) -> list[Array]:
    """The rows of positive weight in each group that has any, in their original order."""
    cells = {key: rows for key, rows in block.cells.items() if len(rows)}
    if not cells:
        raise InputError("There are no rows to score, or every sample weight is zero.")
    _, membership = form_groups(block.schema.label_names, list(cells), overlapping)
    rows_by_cell = list(cells.values())
    cells_by_group = np.split(membership.indices, membership.indptr[1:-1])
    return [np.sort(np.hstack([rows_by_cell[cell] for cell in each])) for each in cells_by_group]


def group_means(values: Array, block: Block, overlapping: bool) -> Array:
    """Each group's weighted mean of `values`, which has an entry or a row for each row."""
    return np.array(
        [
            np.average(values[rows], axis=0, weights=block.weights_of(rows))
            for rows in group_rows(block, overlapping)
        ]
    )


def share_explained(errors: Array, variance: Array | float) -> Array:
    """One less errors over variance. As in R², without variance it is 1 if exact, and else 0."""
    varies = np.asarray(variance) > 0
    return np.where(varies, 1 - errors / np.where(varies, variance, 1.0), errors == 0)
