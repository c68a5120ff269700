"""A user's rows as blocks in this process: all at once, or a batch at a time and not kept."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from fairopt.data.arrays import as_numbers
from fairopt.data.block import Alignment, Block, Schema
from fairopt.data.frames import column_names, warn_if_reordered
from fairopt.data.sources import Partitions, T, U, current_watcher, flat_map, watching_passes
from fairopt.data.sources.distributed import computed_together
from fairopt.data.threads import parallel_map
from fairopt.data.types import Array
from fairopt.errors import InputError, listing, quietly

FIELDS = ("X", "y", "groups", "sample_weight")
#: Results that are merged at once: more would save little work, and take more memory.
MERGE_AT = 4


def block_in_memory(X: Any, y: Any, groups: Any, sample_weight: Any, first_row: int = 0) -> Block:
    """Compute any Dask collections among the arguments, and check that the rows are in line."""
    X, y, groups, sample_weight = computed_together(X, y, groups, sample_weight)
    block = Block.of(X, y, groups, sample_weight, first_row)
    warn_if_reordered(X, y=y, groups=groups, sample_weight=sample_weight)
    return block


def stacked_block(blocks: Sequence[Any], targets: Sequence[Any] | None) -> Block:
    """One matrix (and one target) for each group, as one block with the labels 0, 1, ..."""
    tables = list(blocks)
    columns = [] if targets is None else list(targets)
    for index, (table, column) in enumerate(zip(tables, columns, strict=False)):
        tables[index], columns[index] = computed_together(table, column)
    tables = [computed_together(table)[0] for table in tables]  # those without a target
    matrices = [as_numbers(table, f"block {index}") for index, table in enumerate(tables)]
    if not matrices:
        raise InputError("There are no blocks.")
    for index, matrix in enumerate(matrices):
        if matrix.ndim != 2 or not matrix.shape[0] or matrix.shape[1] != matrices[0].shape[-1]:
            raise InputError(
                f"Block {index} has shape {matrix.shape}. Each block needs at least one row, "
                "and all need the same columns."
            )
    heights = [matrix.shape[0] for matrix in matrices]
    y = None if targets is None else _stacked_targets(columns, heights)
    for table, column in zip(tables, columns, strict=False):
        warn_if_reordered(table, y=column)
    stack = sparse.vstack if any(map(sparse.issparse, matrices)) else np.vstack
    labels = np.repeat(np.arange(len(heights)), heights)
    block = Block.of(stack(matrices), y, labels, None)
    schema = replace(
        block.schema,
        feature_names=_common_names(tables, "blocks"),
        target_names=_common_names(columns, "targets"),
    )
    return replace(block, schema=schema)


def _stacked_targets(targets: Sequence[Any], heights: list[int]) -> Array:
    """The groups' targets one below the other."""
    parts = [np.atleast_1d(as_numbers(each, f"target {i}")) for i, each in enumerate(targets)]
    row_shapes = {part.shape[1:] for part in parts}
    if [len(part) for part in parts] != heights or len(row_shapes) > 1:
        raise InputError(
            f"The targets' shapes ({listing(part.shape for part in parts)}) do not match "
            f"the blocks' rows ({listing(heights)})."
        )
    return np.concatenate(parts)


def _common_names(tables: Sequence[Any], what: str) -> tuple[str, ...] | None:
    """The column names of the tables that have any. They must agree, also in order."""
    names = {column_names(table) for table in tables} - {None}
    if len(names) > 1:
        raise InputError(f"The {what} differ in their column names: {listing(names, 2)}.")
    return next(iter(names), None)


class Streamed(Partitions[T]):
    """Parts that `source()` makes afresh for each pass."""

    why_not_local = "the rows are streamed"

    def __init__(self, source: Callable[[], Iterable[T]]) -> None:
        self.source = source
        #: The number of parts, once a pass has counted them.
        self.n_parts: int | None = None

    def map(self, function: Callable[[T], list[U]]) -> Partitions[U]:
        """Apply `function` again in each pass."""
        return Streamed(partial(_mapped_source, function, self.source))

    def fold(self, function: Callable[[T], U], merge: Callable[[Sequence[U]], U]) -> U:
        """Read the parts in turn, and merge the results as they come."""
        watcher = current_watcher()
        results: list[U] = []
        done = 0
        for result in map(function, self.source()):
            results.append(result)
            if len(results) == MERGE_AT:
                results = [merge(results)]
            done += 1
            if watcher is not None:
                watcher(done, self.n_parts)
        if not results:
            raise InputError("The data have no rows.")
        self.n_parts = done
        return merge(results)


class Recomputed(Partitions[T]):
    """Streams that are made from rows in memory, and so can be read side by side."""

    why_not_local = Streamed.why_not_local

    def __init__(self, streams: Sequence[Partitions[T]]) -> None:
        self._streams = streams

    def map(self, function: Callable[[T], list[U]]) -> Partitions[U]:
        """Apply `function` again in each pass."""
        return Recomputed([stream.map(function) for stream in self._streams])

    def fold(self, function: Callable[[T], U], merge: Callable[[Sequence[U]], U]) -> U:
        """Fold each stream in a thread."""
        with watching_passes(lambda done, total: None):  # one stream's count is not the pass's
            return merge(parallel_map(lambda stream: stream.fold(function, merge), self._streams))


def _mapped_source(
    function: Callable[[T], list[U]], source: Callable[[], Iterable[T]]
) -> Iterator[U]:
    """The source of a mapped stream. Unlike a lambda, it can be pickled."""
    return flat_map(function, source())


def refuse_second_pass() -> NoReturn:
    """Stand in as the source of rows that were read once and not kept."""
    raise InputError(
        "This needs another pass over the rows, but the batches can be read only once. Only the "
        "squared loss, low rank and columns work from one pass. Give from_batches a list, or a "
        "function that returns the batches afresh."
    )


class Batches:
    """A user's batches as blocks. Each pass must bring as many rows as the first."""

    def __init__(self, batches: Any) -> None:
        if not (callable(batches) or isinstance(batches, Iterable)):
            raise InputError("batches must be an iterable, or a function that returns one.")
        self.batches = batches
        self.n_rows: int | None = None
        self.schema: Schema | None = None

    def __call__(self) -> Iterator[Block]:
        is_first_pass = self.n_rows is None
        if not is_first_pass and isinstance(self.batches, Iterator):
            refuse_second_pass()
        seen = 0
        for batch in self.batches() if callable(self.batches) else self.batches:
            with nullcontext() if is_first_pass else quietly():
                block = self._block(batch, seen)
            if block is not None:
                seen += len(block.Y)
                yield block
        if self.n_rows not in (None, seen):
            raise InputError(
                f"The batches changed between passes: {self.n_rows} rows at first, and now {seen}. "
                "The source must give the same rows each time."
            )
        self.n_rows = seen

    def _block(self, batch: Any, first_row: int) -> Block | None:
        """A batch with its columns in the order of the first one's, or None if it is empty."""
        X, y, groups, weights = _unpack(batch)
        height = X.shape[0] if hasattr(X, "shape") else len(X)
        if isinstance(height, int) and height == 0:  # a Dask frame's height is lazy too
            return None
        block = block_in_memory(X, y, groups, weights, first_row)
        self.schema = self.schema or block.schema
        return block.aligned(Alignment.of(block.schema, self.schema, "A later batch"))


def _unpack(batch: Any) -> tuple[Any, ...]:
    """A batch in any accepted form as its four fields."""
    if isinstance(batch, Mapping) and {"X", "groups"} <= batch.keys() <= set(FIELDS):
        return tuple(batch.get(field) for field in FIELDS)
    if isinstance(batch, tuple | list) and len(batch) == 2:
        return batch[0], None, batch[1], None
    if isinstance(batch, tuple | list) and len(batch) in (3, 4):
        return (*batch, None)[:4]
    raise InputError(
        "A batch must be (X, groups), (X, y, groups), (X, y, groups, sample_weight), or a dict "
        "with those keys."
    )
