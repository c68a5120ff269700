"""From a table and the roles of its columns to GroupedData: in memory, streamed or on Dask."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData, assemble
from fairopt.data.sources.distributed import OnWorkers, require_dask
from fairopt.data.sources.partitions import InMemory, Partitions
from fairopt.data.sources.streaming import Streamed
from fairopt.encoding.census import (
    encoding_of,
    merge_censuses,
    report_dropped,
    take_census,
    warn_about_columns,
)
from fairopt.encoding.features import Encoding, Feature, gaps
from fairopt.encoding.roles import Plan, Roles, find_numbers, plan_of
from fairopt.errors import InputError, unknown
from fairopt.tables.cells import Chunk, Table
from fairopt.tables.opening import open_table

STREAM_FROM = 2**26  # bytes of cells from which a table is read again for each pass
KEEP_UP_TO = 250_000_000  # numbers that are held in memory for a method that reads rows again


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
    plan, chunks = plan_of(roles, table.names), _partitions(table, name, on_dask, progress)
    plan, tallies = find_numbers(plan, roles, table, chunks)
    n_rows = next(iter(tallies.values())).rows
    census = chunks.fold(
        partial(take_census, plan, tallies, roles.missing == "drop"), merge_censuses
    )
    report_dropped(census, tallies, n_rows)
    encoding = encoding_of(plan, census)
    warn_about_columns(plan, census, tallies)
    stored = n_rows * (len(plan.features) if encoding.is_sparse else len(encoding.names))
    in_memory = not on_dask and (not chunks.elsewhere or (keep_rows and stored <= KEEP_UP_TO))

    def load(encoding: Encoding) -> GroupedData:
        parts = chunks.map(partial(_encode, plan, encoding, bool(census.dropped)))
        if in_memory:
            rows: Partitions[Block] = InMemory(_to_block(parts.fold(lambda p: [p], _chain)))
        else:
            rows = parts.map(_one_block)
        data = assemble(rows, None, roles.overlapping, encoding.names)
        data.encoding = encoding
        return data

    data = load(encoding)
    if roles.standardize:
        encoding = _standardized(encoding, data)
        data = load(encoding)
    return data, encoding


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
            f"{chunk.cell(plan.weight, int((weights < 0).argmax()))}, a negative weight."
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

    def scaled(feature: Feature) -> Feature:
        j = place[feature.column]
        return feature._replace(center=float(means[j]), scale=float(spreads[j]) or 1.0)

    features = [each if each.levels else scaled(each) for each in encoding.features]
    return replace(encoding, features=tuple(features))
