"""Where the rows are kept: in memory, in a stream of batches, or on Dask workers.

Solvers use one interface to all three: `map`, `fold` and `local`.
A pass over streamed or Dask rows can take minutes, so a caller may watch it: `watching_passes`.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from fairopt.data.threads import parallel_map
from fairopt.data.types import Array

T = TypeVar("T")
U = TypeVar("U")

#: Fewer parts than this are too little work to pay for starting threads.
THREADED_PARTS = 8

#: Gets the number of parts that a pass has finished, and their total if that is known.
Watcher: TypeAlias = Callable[[int, int | None], object]

_WATCHER: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def flat_map(function: Callable[[T], list[U]], parts: Iterable[T]) -> Iterator[U]:
    """The items of each list that `function` returns, in order."""
    return itertools.chain.from_iterable(map(function, parts))


class Partitions(ABC, Generic[T]):
    """A collection of parts, wherever they are kept."""

    #: Why the parts cannot be brought together, or None if they are in this process.
    why_not_local: str | None = None

    @abstractmethod
    def map(self, function: Callable[[T], list[U]]) -> Partitions[U]:
        """Turn each part into any number of new ones, kept where the old ones are."""

    @abstractmethod
    def fold(self, function: Callable[[T], U], merge: Callable[[Sequence[U]], U]) -> U:
        """One pass: apply `function` to each part, and `merge` the results in any grouping."""

    def sum(self, function: Callable[[T], Array]) -> Array:
        """One pass that adds up an array from each part."""
        return self.fold(function, partial(np.sum, axis=0))

    def local(self) -> Sequence[T]:
        """All parts. Only for partitions whose `why_not_local` is None."""
        raise NotImplementedError(self.why_not_local)


class InMemory(Partitions[T]):
    """Parts held in this process."""

    def __init__(self, parts: Sequence[T]) -> None:
        self._parts = parts

    def map(self, function: Callable[[T], list[U]]) -> Partitions[U]:
        """Make the new parts at once."""
        return InMemory(list(flat_map(function, self._parts)))

    def fold(self, function: Callable[[T], U], merge: Callable[[Sequence[U]], U]) -> U:
        """Apply `function` to the parts, in threads if there are many."""
        if len(self._parts) < THREADED_PARTS:
            return merge([function(part) for part in self._parts])
        return merge(parallel_map(function, self._parts))

    def local(self) -> Sequence[T]:
        """All parts."""
        return self._parts


@contextmanager
def watching_passes(watcher: Watcher) -> Iterator[None]:
    """Call `watcher` after each batch or partition of each pass that this thread starts."""
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)


def current_watcher() -> Watcher | None:
    """The function to report to, if anyone is watching."""
    return _WATCHER.get()
