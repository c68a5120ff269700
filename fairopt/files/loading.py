"""From a table and the roles of its columns to GroupedData: in memory, streamed or on Dask."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fairopt.analysis.grid import reading_order
from fairopt.data.block import Block
from fairopt.data.distributed import OnWorkers, require_dask
from fairopt.data.grouped import GroupedData
from fairopt.data.labels import check_group_count, label_text
from fairopt.data.partitions import InMemory, Partitions
from fairopt.data.sizes import check_size
from fairopt.data.streaming import Streamed
from fairopt.data.types import Array, Key
from fairopt.errors import InputError, listing, unknown, warn
from fairopt.files.categories import Grouping, level_of, spellings, warn_about_spellings
from fairopt.files.encoding import Encoding, Feature, gaps
from fairopt.files.survey import Tally, decimal_marks, is_text, merge_surveys, survey
from fairopt.files.tables.cells import Chunk, Dialect, Table, find_column
from fairopt.files.tables.layout import check_repeats
from fairopt.files.tables.numbers import read_numbers
from fairopt.files.tables.opening import open_table

STREAM_FROM = 2**26  # bytes of cells from which a table is read again for each pass
KEEP_UP_TO = 250_000_000  # numbers that are held in memory for a method that reads rows again
MAX_ONE_HOT = 5000
DROP_ADVICE = " Fill it in, or leave such rows out with --missing drop."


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


class Census(NamedTuple):
    """How each text column is written in the rows that are kept, and each group's lost rows."""

    written: dict[str, set[str]]
    dropped: Counter[Key]


def load_table(
    name: str,
    roles: Roles,
    *,
    keep_rows: bool = False,
    on_dask: bool = False,
    progress: Callable[[int, int | None], object] | None = None,
) -> tuple[GroupedData, Encoding]:
    """A large table is streamed, unless `keep_rows` asks for memory and the rows fit.

    `progress` gets the rows read in the present pass, and their total once it is known.
    """
    if roles.missing not in ("error", "drop"):
        raise unknown("choice for --missing:", roles.missing, ["error", "drop"])
    wanted = [*roles.groups, *(text.rpartition(":")[0] for text in roles.groups), *roles.features]
    table = open_table(name, [*filter(None, [*wanted, roles.target, roles.weight])], roles)
    plan, chunks = _plan(roles, table.names), _partitions(table, name, on_dask, progress)
    plan, tallies = _find_numbers(plan, roles, table, chunks)
    n_rows = next(iter(tallies.values())).rows
    census = chunks.fold(
        partial(_take_census, plan, tallies, roles.missing == "drop"), _merge_censuses
    )
    encoding = _encoding(plan, census, tallies, n_rows)

    def load(encoding: Encoding) -> GroupedData:
        parts = chunks.map(partial(_encode, plan, encoding, bool(census.dropped)))
        wanted = keep_rows or not chunks.elsewhere
        rows: Partitions[Block]
        if (
            wanted
            and not on_dask
            and n_rows * min(len(encoding.names), 10 * len(plan.features) + 200) <= KEEP_UP_TO
        ):
            rows = InMemory(_to_block(parts.fold(lambda part: [part], _chain)))
        else:
            rows = parts.map(_one_block)
            rows = Streamed(rows.local) if not rows.elsewhere else rows
        return GroupedData.assemble(rows, None, roles.overlapping, encoding.names)

    data = load(encoding)
    if roles.standardize:
        encoding = _standardized(encoding, data)
        data = load(encoding)
    return data, encoding


def _plan(roles: Roles, names: list[str]) -> Plan:
    def several(texts: Sequence[str]) -> list[str]:
        return split_columns(texts, names)

    if not roles.groups:
        raise InputError("Name at least one --group column.")
    groupings = [Grouping.parse(text, names) for text in roles.groups]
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


def _partitions(
    table: Table, name: str, on_dask: bool, progress: Callable[[int, int | None], object] | None
) -> Partitions[Chunk]:
    if on_dask:
        read = require_dask().delayed(_all_chunks)
        return OnWorkers([read(part) for part in table.parts], persist=False)
    total: int | None = None

    def chunks() -> Iterator[Chunk]:
        nonlocal total
        seen = 0
        for chunk in table.chunks():
            seen += len(chunk.rows)
            if progress is not None:
                progress(seen, total)
            yield chunk
        if not seen or total not in (None, seen):
            raise InputError(
                f"{name} changed while it was read." if seen else f"{name} has no rows."
            )
        total = seen

    return Streamed(chunks) if table.size >= STREAM_FROM else InMemory(list(chunks()))


def _all_chunks(part: Callable[[], Iterator[Chunk]]) -> list[Chunk]:
    return list(part())


def _find_numbers(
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


def _take_census(plan: Plan, tallies: dict[str, Tally], drop: bool, chunk: Chunk) -> Census:
    lacking = gaps(
        chunk,
        [n for n in plan.used if tallies[n].missing],
        plan.marks,
        None if drop else DROP_ADVICE,
    )
    labels = plan.labels(chunk.only(lacking)).values()
    kept, texts = chunk.only(~lacking), [name for name in plan.used if name not in plan.marks]
    written = {name: set(spellings(kept.columns[name])[0]) for name in texts}
    return Census(written, Counter(zip(*labels, strict=True)))


def _merge_censuses(censuses: Sequence[Census]) -> Census:
    written = {
        name: set().union(*(c.written[name] for c in censuses)) for name in censuses[0].written
    }
    for name, cells in written.items():
        try:
            check_group_count(len(cells))
        except InputError:
            raise InputError(
                f"The column {name!r} has over {len(cells) - 1:,} different values, too many for groups or "
                "categories. Leave it out with --drop, or bin it, as in --group age:40,60."
            ) from None
    return Census(written, sum((census.dropped for census in censuses), Counter()))


def _encoding(plan: Plan, census: Census, tallies: dict[str, Tally], n_rows: int) -> Encoding:
    """Fix the levels, and say all that the user should know about the columns."""
    if lost := census.dropped.total():
        counts = [
            f"{label_text(tuple(part or '(no label)' for part in key))}: {count}"
            for key, count in sorted(census.dropped.items())
        ]
        warn(f"Dropped {lost} of {n_rows} rows for missing values. By group: {'; '.join(counts)}.")
        if lost == n_rows:
            empty = [name for name, tally in tallies.items() if tally.missing == n_rows]
            raise InputError(
                "Every row misses a value."
                + (f" Leave out {listing(empty)} with --drop." if empty else "")
            )
    levels = {name: sorted({*map(level_of, cells)}) for name, cells in census.written.items()}
    levels = {name: [each[i] for i in reading_order(each)] for name, each in levels.items()}
    if texts := [name for name in plan.features if name in levels]:
        widest = max(texts, key=lambda name: len(levels[name]))
        advice = f"The column {widest!r} alone has {len(levels[widest]):,} values; leave it out with --drop."
        check_size("one-hot columns", sum(len(levels[name]) for name in texts), MAX_ONE_HOT, advice)
    for name, cells in census.written.items():
        warn_about_spellings(name, cells)
    for name in plan.features:
        if len(levels[name]) > max(9, n_rows / 2) if name in levels else tallies[name].id_like:
            warn(
                f"The column {name!r} looks like an ID, and is used as a feature. Leave it out with --drop."
            )
    for grouping in plan.groupings:
        if (
            not grouping.edges
            and not is_text(tallies[grouping.column])
            and len(levels.get(grouping.column, ())) > 20
        ):
            warn(
                f"The group column {grouping.column!r} looks continuous: each of its numbers makes a "
                f"group. Consider binning it, as in --group {grouping.column}:40,60."
            )
    encoding = Encoding(
        tuple(
            Feature(name, tuple(levels[name]) if name in levels else None) for name in plan.features
        )
    )
    check_repeats(encoding.names, "The one-hot encoding")
    return encoding


def _encode(plan: Plan, encoding: Encoding, drop: bool, chunk: Chunk) -> list[tuple[Any, ...]]:
    """The arguments of `Block.of`, unless no row is left."""
    if drop:
        chunk = chunk.only(~gaps(chunk, plan.used, plan.marks, None))
    if not len(chunk.rows):
        return []
    y, weights = (
        plan.numbers(chunk, name) if name else None for name in (plan.target, plan.weight)
    )
    if plan.weight and weights is not None and weights.min() < 0:
        raise InputError(
            f"{chunk.quote(plan.weight, int((weights < 0).argmax()))}, a negative weight."
        )
    return [(encoding.matrix(chunk, plan.marks), y, plan.labels(chunk), weights)]


def _one_block(part: tuple[Any, ...]) -> list[Block]:
    return [Block.of(*part)]


def _chain(lists: Sequence[list[Any]]) -> list[Any]:
    return [item for items in lists for item in items]


def _to_block(parts: list[tuple[Any, ...]]) -> list[Block]:
    X, y, labels, weights = zip(*parts, strict=True)
    target, weight = (None if each[0] is None else np.concatenate(each) for each in (y, weights))
    groups = {name: np.concatenate([each[name] for each in labels]) for name in labels[0]}
    return [
        Block.of(
            sparse.vstack(X) if sparse.issparse(X[0]) else np.vstack(X), target, groups, weight
        )
    ]


def _standardized(encoding: Encoding, data: GroupedData) -> Encoding:
    """Give each numeric feature mean 0 and variance 1 over all rows. Indicators stay 0 and 1."""
    moments = data.moments
    means = moments.origin + moments.mean
    spreads = np.linalg.norm(moments.about(moments.mean)[0], axis=0) / np.sqrt(
        moments.weights.sum()
    )
    place = {name: j for j, name in enumerate(encoding.names)}
    features = [
        feature._replace(center=float(means[j]), scale=float(spreads[j]) or 1.0)
        if feature.levels is None and (j := place[feature.column]) >= 0
        else feature
        for feature in encoding.features
    ]
    return replace(encoding, features=tuple(features))
