"""The interface to rows wherever they are kept: solvers use `map`, `fold` and `local` alone."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Generic, TypeVar

from fairopt.data.threads import parallel_map

T = TypeVar("T")
U = TypeVar("U")

#: Fewer parts than this are too little work to pay for starting threads.
THREADED_PARTS = 8


def flat_map(function: Callable[[T], list[U]], parts: Iterable[T]) -> Iterator[U]:
    """The items of each list that `function` returns, in order."""
    return itertools.chain.from_iterable(map(function, parts))


class Partitions(ABC, Generic[T]):
    """A collection of parts, wherever they are kept."""

    #: Why the parts cannot be brought together, or None if they are in this process.
    elsewhere: str | None = None

    @abstractmethod
    def map(self, function: Callable[[T], list[U]]) -> Partitions[U]:
        """Turn each part into any number of new ones, kept where the old ones are."""

    @abstractmethod
    def fold(self, function: Callable[[T], U], merge: Callable[[Sequence[U]], U]) -> U:
        """One pass: apply `function` to each part, and `merge` the results in any grouping."""

    def local(self) -> Sequence[T]:
        """All parts. Only for partitions whose `elsewhere` is None."""
        raise NotImplementedError(self.elsewhere)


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
