"""A first pass over a table: which columns are numbers, and with which decimal mark."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fairopt.data.types import Array
from fairopt.errors import InputError
from fairopt.tables.cells import Chunk, is_number
from fairopt.tables.numbers import read_numbers

ID_NAME = re.compile(r"(?i:(^|[^a-z])(id|index|key|uuid)$)|[a-z]I[Dd]$")


class Misfits(NamedTuple):
    """The cells that are not numbers under one decimal mark."""

    total: int = 0
    first: str | None = None


class Tally(NamedTuple):
    """What is known of a column. Strings quote the first cell of their kind."""

    rows: int
    missing: int
    point: Misfits
    comma: Misfits
    ambiguous: str | None  # a number under both marks, but not the same one
    varied: bool  # it holds many different numbers
    id_like: bool

    def misfits(self, decimal: str) -> Misfits:
        return self.point if decimal == "." else self.comma

    @property
    def likelier(self) -> str | None:
        """The mark under which more cells are numbers."""
        if self.point.total == self.comma.total:
            return None
        return "." if self.point.total < self.comma.total else ","


def survey(names: Sequence[str], chunk: Chunk) -> dict[str, Tally]:
    return {name: _tally(name, chunk) for name in names}


def _tally(name: str, chunk: Chunk) -> Tally:
    def misfits(bad: Array) -> Misfits:
        return Misfits(int(bad.sum()), str(chunk.first(name, bad))) if bad.any() else Misfits()

    cells = chunk.columns[name]
    point = comma = read_numbers(cells)
    if not is_number(cells):
        comma = read_numbers(cells[:20], ",")
        if point.bad.any() or not comma.bad.any():  # otherwise the first cells have settled it
            comma = read_numbers(cells, ",")
    differ = np.abs(point.values[: len(comma.values)] - comma.values) > 0
    values = (comma if comma.bad.sum() < point.bad.sum() else point).values[:5000]
    distinct = np.unique(values[~np.isnan(values)])
    counts = len(distinct) == len(values) and not (distinct % 1).any()
    return Tally(
        len(cells),
        int((np.isnan(point.values) & ~point.bad).sum()),
        misfits(point.bad),
        misfits(comma.bad),
        str(chunk.first(name, differ)) if differ.any() else None,
        len(distinct) > 20 and (len(distinct) > 0.1 * len(values)),
        counts
        and bool(ID_NAME.search(name) or (len(values) > 9 and np.ptp(values) < 1.2 * len(values))),
    )


def merge_surveys(surveys: Sequence[dict[str, Tally]]) -> dict[str, Tally]:
    def join(misfits: Sequence[Misfits]) -> Misfits:
        return Misfits(
            sum(m.total for m in misfits), next((m.first for m in misfits if m.first), None)
        )

    merged = {}
    for name in surveys[0]:
        rows, missing, point, comma, ambiguous, varied, id_like = zip(
            *(s[name] for s in surveys), strict=True
        )
        first = next(filter(None, ambiguous), None)
        merged[name] = Tally(
            sum(rows), sum(missing), join(point), join(comma), first, any(varied), id_like[0]
        )
    return merged


def is_text(tally: Tally) -> bool:
    """Mostly words. A column with half its cells numbers, or many different ones, is not."""
    words = min(tally.point.total, tally.comma.total)
    return 2 * words > tally.rows - tally.missing and not tally.varied


def decimal_marks(
    tallies: Mapping[str, Tally],
    stated: str | None,
    usual: str | None,
    features: Sequence[str] = (),
) -> dict[str, str]:
    """Each numeric column's mark. A column that reads both ways follows the other columns."""
    clues = {tally.likelier for tally in tallies.values()} - {None}
    marks = {}
    for name, tally in tallies.items():
        mark = stated or tally.likelier
        if mark is None and tally.ambiguous:
            if len(clues) == 1:
                (mark,) = clues
            elif not clues and "," not in tally.ambiguous.rpartition(" has ")[2]:
                mark = usual
        if mark is None and tally.ambiguous and not tally.point.total:
            raise InputError(
                f"{tally.ambiguous}, which could have decimals or thousands. Say which mark is the "
                "decimal one: --decimal . or --decimal ,"
            )
        marks[name] = mark or "."
        if bad := tally.misfits(marks[name]).first:
            if bad.endswith(f" has {name!r}"):
                raise InputError(
                    f"{bad}: the header is repeated. Keep the files apart in a folder."
                )
            advice = (
                f" If the column holds categories, pass --categorical {name!r}."
                if name in features
                else ""
            )
            raise InputError(
                f"{bad}, which is not a finite number like the column's others.{advice}"
            )
    return marks
