"""Moved to `fairopt.datasets`."""

from fairopt.datasets import GENERATORS as GENERATORS
