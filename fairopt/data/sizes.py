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


def check_factor_size(size: int) -> None:
    """Refuse to form factors that together hold `size` numbers, if that is too many."""
    check_size(
        "numbers in the groups' statistics (columns times the lesser of rows and columns, "
        "for each group)",
        size,
        MAX_STATISTICS,
        "Use fewer columns or fewer groups. A regression on rows in memory with the squared loss "
        "and a ridge or lasso penalty needs no such statistics.",
    )
