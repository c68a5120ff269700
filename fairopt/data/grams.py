"""Moved to `fairopt.data.runs`."""

from fairopt.data.runs import (
    Grams as Grams,
    gram_matrices as gram_matrices,
)
