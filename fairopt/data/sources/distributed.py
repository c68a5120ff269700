"""Parts on Dask workers as a row source. Rows stay on the workers; only results travel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from fairopt.data.sources.partitions import Partitions, T, U, flat_map
from fairopt.data.sources.progress import Watcher, current_watcher
from fairopt.errors import InputError

#: Results that one task merges.
FAN_IN = 8


def require_dask() -> Any:
    """The module `dask`, or an error that says how to install it."""
    try:
        import dask
        import distributed  # noqa: F401
    except ImportError:
        raise InputError(
            'This needs Dask. Install fairopt with its extra: pip install ".[dask]" in the '
            "project's folder, or add 'fairopt[dask]' to your requirements."
        ) from None
    return dask


class OnWorkers(Partitions[T]):
    """Each task holds a list of parts. A lost one is computed again from the task graph."""

    elsewhere = "the rows are on Dask workers"

    def __init__(self, tasks: Sequence[Any], persist: bool = True) -> None:
        self.tasks = require_dask().persist(*tasks) if persist else tasks

    def map(self, function: Callable[[T], list[U]]) -> Partitions[U]:
        """Compute the new parts once, and keep them on the workers."""
        each = require_dask().delayed(partial(_map_parts, function))
        return OnWorkers([each(task) for task in self.tasks])

    def fold(self, function: Callable[[T], U], merge: Callable[[Sequence[U]], U]) -> U:
        """Merge the results in a tree on the workers, so that only the last one comes back."""
        delayed = require_dask().delayed
        each = delayed(partial(_fold_parts, function, merge))
        join = delayed(partial(_join, merge))
        leaves = [each(task) for task in self.tasks]
        level = leaves
        while len(level) > 1:
            level = [join(*level[i : i + FAN_IN]) for i in range(0, len(level), FAN_IN)]
        result = _compute(level[0], leaves) if level else None
        if result is None:
            raise InputError("The data have no rows.")
        return result


def _compute(root: Any, leaves: list[Any]) -> Any:
    """The value of a tree of tasks. A watcher is told as each leaf is done."""
    from distributed import get_client

    watcher = current_watcher()
    if watcher is None:
        return root.compute()
    try:
        client = get_client()
    except ValueError:
        return _watch_local_scheduler(root, leaves, watcher)
    return _watch_cluster(client, root, leaves, watcher)


def _watch_cluster(client: Any, root: Any, leaves: list[Any], watcher: Watcher) -> Any:
    """Compute on a cluster. A leaf's future is dropped once done, which frees its result."""
    from distributed import as_completed

    final, *futures = client.compute([root, *leaves])
    finished = as_completed(futures)
    del futures
    for done, future in enumerate(finished, 1):
        if future.status == "error":
            return future.result()
        watcher(done, len(leaves))
    return final.result()


def _watch_local_scheduler(root: Any, leaves: list[Any], watcher: Watcher) -> Any:
    """Compute in this process, where the scheduler offers a call after each task."""
    from dask.callbacks import Callback

    waiting = {leaf.key for leaf in leaves}

    def after_task(key: Any, *_: Any) -> None:
        if key in waiting:
            waiting.remove(key)
            watcher(len(leaves) - len(waiting), len(leaves))

    with Callback(posttask=after_task):
        return root.compute()


def _map_parts(function: Callable[[T], list[U]], parts: list[T]) -> list[U]:
    return list(flat_map(function, parts))


def _fold_parts(function: Callable[[T], U], merge: Callable[..., U], parts: list[T]) -> U | None:
    return _join(merge, *map(function, parts))


def _join(merge: Callable[..., U], *results: U | None) -> U | None:
    """Merge results, where None stands for a task without parts."""
    present = [result for result in results if result is not None]
    return merge(present) if present else None
