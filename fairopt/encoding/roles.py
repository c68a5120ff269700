"""What each of a table's columns is for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fairopt.data.sources.partitions import Partitions
from fairopt.data.types import Array
from fairopt.encoding.categories import Grouping, level_of, spellings
from fairopt.encoding.survey import Tally, decimal_marks, is_text, merge_surveys, survey
from fairopt.errors import InputError
from fairopt.tables.cells import Chunk, Dialect, Table, check_repeats, find_column
from fairopt.tables.numbers import read_numbers


@dataclass(frozen=True, kw_only=True)
class Roles(Dialect):
    """What each column is for. By default, every column with no other role is a feature."""

    groups: Sequence[str] = ()
    target: str | None = None
    weight: str | None = None
    features: Sequence[str] = ()
    drop: Sequence[str] = ()
    categorical: Sequence[str] = ()
    missing: str = "error"
    standardize: bool = False
    overlapping: bool = False


class Plan(NamedTuple):
    """The roles by the table's own names. `marks` holds each numeric column's decimal mark."""

    features: list[str]
    groupings: list[Grouping]
    target: str | None
    weight: str | None
    marks: dict[str, str]

    @property
    def used(self) -> list[str]:
        names = [*self.features, *(g.column for g in self.groupings), self.target, self.weight]
        return list(dict.fromkeys(filter(None, names)))

    def labels(self, chunk: Chunk) -> dict[str, Array]:
        columns = {}
        for grouping in self.groupings:
            if grouping.edges:
                columns[grouping.column] = grouping.bin(self.numbers(chunk, grouping.column))
            else:
                written, indices = spellings(chunk.columns[grouping.column])
                columns[grouping.column] = np.array([*map(level_of, written)], object)[indices]
        return columns

    def numbers(self, chunk: Chunk, name: str) -> Array:
        return read_numbers(chunk.columns[name], self.marks[name]).values


def plan_of(roles: Roles, names: list[str]) -> Plan:
    def several(texts: Sequence[str]) -> list[str]:
        return split_columns(texts, names)

    if not roles.groups:
        raise InputError("Name at least one --group column.")
    texts = [part for text in roles.groups for part in ([text] if ":" in text else several([text]))]
    groupings = [Grouping.parse(text, names) for text in texts]
    target, weight = (text and find_column(text, names) for text in (roles.target, roles.weight))
    grouped, dropped = [grouping.column for grouping in groupings], several(roles.drop)
    features = several(roles.features) or [n for n in names if n not in (*grouped, target, weight)]
    features = [name for name in features if name not in dropped]
    check_repeats(grouped, "--group")
    if target in features or (target is not None and target == weight):
        raise InputError(f"The target {target!r} cannot also be a feature or the weight.")
    if not features:
        raise InputError("No column is left to be a feature.")
    return Plan(features, groupings, target, weight, {})


def split_columns(texts: Sequence[str], names: Sequence[str]) -> list[str]:
    """Each text is one column's name, or else several with commas between."""
    found = []
    for text in texts:
        try:
            found.append(find_column(text, names))
        except InputError:
            found += [find_column(part, names) for part in text.split(",")]
    return list(dict.fromkeys(found))


def find_numbers(
    plan: Plan, roles: Roles, table: Table, chunks: Partitions[Chunk]
) -> tuple[Plan, dict[str, Tally]]:
    tallies = chunks.fold(partial(survey, plan.used), merge_surveys)
    forced = split_columns(roles.categorical, table.names)
    always = {plan.target, plan.weight, *(g.column for g in plan.groupings if g.edges)}
    numeric = {
        name: tally
        for name, tally in tallies.items()
        if name in always or (name in plan.features and name not in forced and not is_text(tally))
    }
    optional = [name for name in plan.features if name not in always]
    return plan._replace(
        marks=decimal_marks(numeric, roles.decimal, table.decimal, optional)
    ), tallies
