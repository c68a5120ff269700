"""Moved to `fairopt.data.sentinels`."""

from fairopt.data.sentinels import sentinel_columns as dwarfed_columns  # noqa: F401
