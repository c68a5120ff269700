"""Row sources that are read a batch at a time and not kept."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NoReturn

from fairopt.data.block import Block
from fairopt.data.schema import Alignment, Schema
from fairopt.data.sources.memory import block_in_memory
from fairopt.data.sources.partitions import Partitions, T, U, current_watcher, flat_map
from fairopt.errors import InputError, quietly

FIELDS = ("X", "y", "groups", "sample_weight")
#: Results that are merged at once: more would save little work, and take more memory.
MERGE_AT = 4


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
