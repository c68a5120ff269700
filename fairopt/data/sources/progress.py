"""Moved to `fairopt.data.sources.partitions`."""

from fairopt.data.sources.partitions import watching_passes as watching_passes
