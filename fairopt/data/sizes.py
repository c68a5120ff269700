"""Limits on size, checked before anything large is allocated."""

from __future__ import annotations

from fairopt.errors import InputError

MAX_GROUPS = 100_000
MAX_COLUMNS = 1_000_000
MAX_STATISTICS = 1_000_000_000  # numbers in all groups' factors together: 8 GB


def check_size(what: str, size: int, limit: int, advice: str) -> None:
    """Refuse a size above its limit, saying what to do instead."""
    if size > limit:
        raise InputError(f"Too many {what}: {size:,}, and the limit is {limit:,}. {advice}")
