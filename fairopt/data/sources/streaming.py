"""Row sources that are read a batch at a time and not kept."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from fairopt.data.block import Alignment, Block, Schema
from fairopt.data.sources.partitions import Partitions, T, U, flat_map
from fairopt.errors import InputError

FIELDS = ("X", "y", "groups", "sample_weight")


class Streamed(Partitions[T]):
    """Parts that `source()` makes afresh for each pass."""

    elsewhere = "the rows are streamed"

    def __init__(self, source: Callable[[], Iterable[T]]) -> None:
        self.source = source

    def map(self, function: Callable[[T], list[U]]) -> Partitions[U]:
        return Streamed(partial(_flat_map, function, self.source))

    def fold(self, function: Callable[[T], U], merge: Callable[[Sequence[U]], U]) -> U:
        results: list[U] = []
        for result in map(function, self.source()):
            results = [merge([*results, result])] if len(results) >= 3 else [*results, result]
        if not results:
            raise InputError("The data have no rows.")
        return merge(results)


def _flat_map(function: Callable[[T], list[U]], source: Callable[[], Iterable[T]]) -> Iterator[U]:
    return flat_map(function, source())


def spent() -> Iterator[Block]:
    """The source of rows that were seen once and are gone."""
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
        if self.n_rows is not None and isinstance(self.batches, Iterator):
            spent()
        seen = 0
        for batch in self.batches() if callable(self.batches) else self.batches:
            X, y, groups, weights = _unpack(batch)
            if X.shape[0] if hasattr(X, "shape") else len(X):
                block = Block.of(X, y, groups, weights, seen)
                seen += len(block.Y)
                self.schema = self.schema or block.schema
                yield Alignment.of(block.schema, self.schema, "A later batch").block(block)
        if self.n_rows not in (None, seen):
            raise InputError(
                f"The batches changed between passes: {self.n_rows} rows at first, and now {seen}. "
                "The source must give the same rows each time."
            )
        self.n_rows = seen


def _unpack(batch: Any) -> tuple[Any, ...]:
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
