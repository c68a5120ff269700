"""Moved to `fairopt.datasets`."""

from fairopt.datasets import BUILTIN as BUILTIN
