"""Finding columns with sentinels: a few huge values, such as 1e20 for "unknown".

Once such a column is scaled, its ordinary values differ by little more than rounding error. A loss
that can ignore the huge values, as the logistic can, may still gain by telling the others apart.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from fairopt.data.block import Block
from fairopt.data.sources import Partitions
from fairopt.data.types import EPS, Array, Matrix

#: A spacing between neighbouring values is fine if it is below this share of the column's spread.
FINE_SPACING = 1e-8
#: A spacing below this share of the values themselves is rounding error, and does not count.
ROUNDING_SPACING = 16 * EPS
#: A column has sentinels if at least this share of its spacings are fine.
FINE_SHARE = 0.25
#: Rows that are sorted together. Among so few, an ordinary column has hardly any fine spacings.
SORTED_ROWS = 4096


def sentinel_columns(rows: Partitions[Block], spreads: Array) -> Array:
    """The positions of the features with sentinels, given each one's standard deviation."""
    n_fine, n_spacings = rows.sum(partial(_count_in_block, spreads))
    return np.flatnonzero((n_fine > 0) & (n_fine >= FINE_SHARE * n_spacings))


def _count_in_block(spreads: Array, block: Block) -> Array:
    """For each column, the number of fine spacings, and below it the number of all spacings."""
    counts = np.zeros((2, len(spreads)))
    for first in range(0, len(block.Y), SORTED_ROWS):
        columns, values = _sorted_by_column(block.X[first : first + SORTED_ROWS])
        with np.errstate(invalid="ignore"):  # rows of weight zero may hold anything
            spacings = np.diff(values)
            is_spacing = (np.diff(columns) == 0) & (
                spacings > ROUNDING_SPACING * np.abs(values[1:])
            )
        owners = columns[1:][is_spacing]
        is_fine = spacings[is_spacing] < FINE_SPACING * spreads[owners]
        counts[0] += np.bincount(owners[is_fine], minlength=len(spreads))
        counts[1] += np.bincount(owners, minlength=len(spreads))
    return counts


def _sorted_by_column(X: Matrix) -> tuple[Array, Array]:
    """Each column's values in rising order, one column after another, and the column of each."""
    positions = np.arange(X.shape[1])
    if not sparse.issparse(X):
        return np.repeat(positions, len(X)), np.sort(X.T, axis=1).astype(float).ravel()
    stored = sparse.coo_array(X)
    columns = np.concatenate([stored.col, positions])
    values = np.concatenate([stored.data, np.zeros(len(positions))])
    order = np.lexsort((values, columns))
    return columns[order], values[order]
