"""Moved to `fairopt.data.summary`."""

from fairopt.data.summary import factor_size as factor_size
