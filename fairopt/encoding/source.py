"""The record of where data came from, and of the rows that were dropped or imputed."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from fairopt.data.types import Array, Label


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
