"""Moved to `fairopt.datasets`."""

from fairopt.datasets import CREDIT_COLUMNS as COLUMNS  # noqa: F401
