"""What one pass over the rows yields: each cell's size, mean and factor, in a form that merges.

A *cell* is the set of rows that have one combination of labels. Its *scatter* is the matrix of
the weighted, centred sums of squares and products of the columns [X, Y]. A *factor* is a matrix
R with ``R.T @ R`` equal to the scatter: squared errors can be read from it without squaring the
condition number.
"""

from fairopt.data.summary.cells import Cell, CellMean, Summary, merge_summaries
from fairopt.data.summary.deferred import DeferredSummary, is_worth_deferring
from fairopt.data.summary.sweep import summarise

__all__ = [
    "Cell",
    "CellMean",
    "DeferredSummary",
    "Summary",
    "is_worth_deferring",
    "merge_summaries",
    "summarise",
]
