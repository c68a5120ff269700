"""Moved to `fairopt.data.summary`."""

from fairopt.data.summary import (
    Cell as Cell,
    Summary as Summary,
)
