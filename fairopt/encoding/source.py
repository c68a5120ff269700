"""The record of where data came from, and of the rows that were dropped or imputed."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fairopt.data.labels import form_groups, label_text, sort_keys
from fairopt.data.types import Array, Label
from fairopt.encoding.passes.levels import Contents
from fairopt.encoding.roles import Columns, Roles
from fairopt.errors import InputError, listing, warn
from fairopt.tables.messages import Option, OptionError

NO_LABEL = "(no label)"
MOST_LISTED = 20  # groups in a warning


class RowCounts(NamedTuple):
    """A group's rows: all that were read, those dropped, and those kept with a value imputed."""

    read: int
    dropped: int
    imputed: int

    @property
    def share_dropped(self) -> float:
        """The dropped rows, as a fraction of those read."""
        return self.dropped / self.read

    @property
    def share_imputed(self) -> float:
        """The rows with an imputed value, as a fraction of those read."""
        return self.imputed / self.read


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """How a table became data. `fairopt.read` leaves it in `data.source`.

    Attributes
    ----------
    file : str or None
        The file or folder as it was named; None for a data frame.
    target, weight : str or None
        The columns with those roles.
    groups : tuple of str
        The group columns, with any bins, as in "age:40,60".
    missing : {"error", "drop", "impute"}
        What was to be done with missing values.
    rows : RowCounts
        The numbers of rows `read`, `dropped` and `imputed`.
    by_group : dict of label to RowCounts
        The same for each group. It includes groups that lost every row, and has "(no label)" in
        place of a missing label.
    left_out : dict of str to str
        The columns that were left out unasked, each with the reason.
    kept_rows : array of int, or None
        The positions of the data's rows among those read, from 0. None unless the data are in
        memory.
    predictions : array or None
        The column that was named as `prediction`, in the data's rows.
    frame : data frame or None
        The frame that was read, whose raw columns `audit` gives to a fitted model. It shares the
        original's cells, and is left out of pickles.
    """

    file: str | None
    target: str | None
    weight: str | None
    groups: tuple[str, ...]
    missing: str
    rows: RowCounts
    by_group: dict[Label, RowCounts] = field(repr=False)
    left_out: dict[str, str]
    kept_rows: Array | None = field(default=None, repr=False)
    predictions: Array | None = field(default=None, repr=False)
    frame: Any = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """The frame may hold columns that were left out on purpose, such as names."""
        return self.__dict__ | {"frame": None}


def describe_source(file: str | None, columns: Columns, roles: Roles, contents: Contents) -> Source:
    """The record of a table, with its rows counted by the groups that the data will have."""
    keys = sort_keys(list(contents.read))
    tallies = (contents.read, contents.dropped, contents.imputed)
    counts = np.array([[tally[key] for tally in tallies] for key in keys])
    labels, membership = form_groups(
        [grouping.column for grouping in columns.groupings],
        [tuple(part or NO_LABEL for part in key) for key in keys],
        roles.overlapping,
    )
    by_group = (RowCounts(*row) for row in (membership @ counts).astype(int).tolist())
    return Source(
        file=file,
        target=columns.target,
        weight=columns.weight,
        groups=tuple(map(str, columns.groupings)),
        missing=roles.missing,
        rows=RowCounts(*counts.sum(axis=0).tolist()),
        by_group=dict(zip(labels, by_group, strict=True)),
        left_out=dict(columns.left_out),
    )


def report_dropped(source: Source, contents: Contents) -> None:
    """Warn about dropped rows, with the group that lost most. No row left is an error."""
    read, dropped, _ = source.rows
    if not dropped:
        return
    if dropped == read:
        empty = [name for name, count in contents.gaps.items() if count == read]
        if not empty:
            raise InputError("Every row misses a value.")
        raise OptionError(
            f"Every row misses a value. Leave out {listing(empty)} with ", Option("drop"), "."
        )
    hit = {label_text(label): rows for label, rows in source.by_group.items() if rows.dropped}
    counts = [f"{label}: {rows.dropped}" for label, rows in hit.items()]
    if len(counts) > MOST_LISTED:
        counts[MOST_LISTED:] = [f"and {len(counts) - MOST_LISTED} more groups"]
    message = f"Dropped {dropped} of {read} rows for missing values. By group: {'; '.join(counts)}."
    shares = {label: rows.share_dropped for label, rows in hit.items() if NO_LABEL not in label}
    if shares:
        most = max(shares, key=shares.__getitem__)
        message += f" The group {most} loses the largest share of its rows, {shares[most]:.1%}."
    warn(message)
