"""Finding columns whose detail is dwarfed by a few huge values, such as 1e20 for "unknown".

Once such a column is scaled, its ordinary values differ by little more than rounding error. A loss
that can ignore the huge values, as the logistic can, may still gain by telling the others apart.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from fairopt.data.block import Block
from fairopt.data.sources.partitions import Partitions
from fairopt.data.types import EPS, Array, Matrix

#: A gap between neighbouring values is fine if it is below this share of the column's spread.
FINE_GAP = 1e-8
#: A gap below this share of the values themselves is rounding error, and does not count.
ROUNDING_GAP = 16 * EPS
#: A column is dwarfed if at least this share of its gaps are fine.
DWARFED_SHARE = 0.25
#: Rows that are sorted together. Among so few, an ordinary column has hardly any fine gaps.
SORTED_ROWS = 4096


def dwarfed_columns(rows: Partitions[Block], spreads: Array) -> Array:
    """The positions of the dwarfed features, given each one's standard deviation."""
    n_fine, n_gaps = rows.fold(partial(_count_in_block, spreads), partial(np.sum, axis=0))
    return np.flatnonzero((n_fine > 0) & (n_fine >= DWARFED_SHARE * n_gaps))


def _count_in_block(spreads: Array, block: Block) -> Array:
    """For each column, the number of fine gaps, and below it the number of all gaps."""
    counts = np.zeros((2, len(spreads)))
    for first in range(0, len(block.Y), SORTED_ROWS):
        columns, values = _sorted_by_column(block.X[first : first + SORTED_ROWS])
        with np.errstate(invalid="ignore"):  # rows of weight zero may hold anything
            gaps = np.diff(values)
            is_gap = (np.diff(columns) == 0) & (gaps > ROUNDING_GAP * np.abs(values[1:]))
        owners = columns[1:][is_gap]
        is_fine = gaps[is_gap] < FINE_GAP * spreads[owners]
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
