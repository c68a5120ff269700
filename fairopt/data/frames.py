"""pandas objects carry names and an index, which must not be ignored in silence."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from fairopt.errors import InputError, listing, warn


def warn_if_reordered(X: Any, **others: Any) -> None:
    """Rows are matched by position, so the same index in another order is probably a mistake."""
    if not hasattr(X, "iloc"):
        return
    for what, value in others.items():
        columns = [*value.values()] if isinstance(value, Mapping) else value
        for column in columns[:20] if isinstance(columns, list | tuple) else [columns]:
            differs = hasattr(column, "iloc") and not column.index.equals(X.index)
            if differs and column.index.isin(X.index).all():
                warn(f"{what} has X's index in another order. Rows are matched by position.")


def by_feature(values: Any, names: Sequence[str] | None, what: str) -> Any:
    """A pandas Series that is indexed by name, in the features' order. Anything else as it is."""
    if names is None or not hasattr(values, "iloc") or values.index.inferred_type != "string":
        return values
    if odd := set(names) ^ set(values.index):
        raise InputError(f"{what} must name each feature, and no other: see {listing(odd)}.")
    return values.loc[list(names)]
