"""Watching the passes over streamed and Dask rows, which can take minutes each."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeAlias

#: Gets the number of parts that a pass has finished, and their total if that is known.
Watcher: TypeAlias = Callable[[int, int | None], object]

_WATCHER: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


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
