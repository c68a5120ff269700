"""Dask arrays and frames as blocks on the workers. Rows stay there; only results travel.

With d features, one target and g cells, a partition's statistics take at most
8 g (d + 1) (d + 3) bytes. A cutting-plane step sends it 8 (d + 1) bytes and gets 8 g (d + 3) back,
and a Newton step also gets g matrices of side d + 1. Results are merged in a tree on the workers.

X decides where the work is done. If it is a Dask collection, the other arguments may be partitioned
in any way, or be in memory. If X is in memory, they are brought there too.

The rows of several collections must stay in line with one another.
Dask plans each collection on its own. Given ``frame[["x"]]`` and ``frame["y"]``, it runs any
shuffle behind `frame` once for each, and a shuffle leaves the rows in a different order each time.
So such a step is run once here, and the collections are rebuilt on its result.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from itertools import filterfalse, pairwise
from typing import Any, NamedTuple

import numpy as np

from fairopt.data.block import Block
from fairopt.data.frames import columns_in, is_dask, offers, warn_of_other_order
from fairopt.data.labels import split_labels
from fairopt.data.sources import Partitions, T, U, Watcher, current_watcher, flat_map
from fairopt.data.types import Array
from fairopt.errors import InputError, warn

#: Results that one task merges.
FAN_IN = 8

#: Sums of hashes wrap around, as NumPy's unsigned 64-bit integers do.
HASH_MODULUS = 2**64

#: The classes of steps in a frame's plan whose rows can differ from run to run, or in order.
#: A user's function may draw at random, as in the usual ``map_partitions(shuffle)``, or load the
#: rows of a database query, which come in any order.
UNSTABLE_STEP = re.compile(
    "Shuffle|Merge|Join|Sort|SetIndex|Sample|MapPartitions|FromDelayed|FromMap$"
)
#: Dask's optimiser fails when it takes single columns from this step, so it is run beforehand too.
FRAGILE_STEP = "Categorize"
#: The names of tasks that deliver rows in the order in which they happen to arrive.
UNSTABLE_TASK = re.compile("diskshuffle|p2pshuffle|hashjoinp2p")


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

    why_not_local = "the rows are on Dask workers"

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


class _Fingerprint(NamedTuple):
    """The height of a partition, and hashes of its pandas index if it has one."""

    height: int
    #: The sum of the labels' hashes, which ignores their order.
    labels_hash: int = 0
    #: The sum of each hash times its position.
    order_hash: int = 0


class _Partitioned(NamedTuple):
    """An argument's row partitions: tasks, or the argument itself if it is in this process."""

    parts: list[Any]
    #: The row at which each part starts, and last the number of rows.
    bounds: Array
    #: As in a fingerprint, for the whole index. Both are 0 without one.
    labels_hash: int
    order_hash: int


def dask_blocks(X: Any, y: Any, groups: Any, sample_weight: Any) -> OnWorkers[Block]:
    """One block for each of X's partitions. The others may be cut anywhere, or be local."""
    delayed = require_dask().delayed
    if is_dask(groups):  # its columns, too, must be kept in line with one another
        groups = split_labels(groups, n_rows=0)
    X, y, groups, sample_weight = kept_in_line(X, y, groups, sample_weight)
    features = _partition(X)
    bounds = features.bounds
    labels = {} if groups is None else split_labels(groups, int(bounds[-1]))
    others = [("y", y), ("sample_weight", sample_weight)]
    others += [("groups", column) for column in labels.values()]
    cuts = [_cut_like(features, value, what) for what, value in others]
    make_block = delayed(partial(_make_block, tuple(labels)))
    tasks = [
        make_block(int(bounds[index]), part, *(cut[index] for cut in cuts))
        for index, part in enumerate(features.parts)
        if bounds[index + 1] > bounds[index]
    ]
    return OnWorkers(tasks)


def _make_block(
    names: tuple[Hashable, ...], first_row: int, X: Any, y: Any, weights: Any, *labels: Any
) -> list[Block]:
    """The task that turns one partition of each argument into a block."""
    groups = dict(zip(names, labels, strict=True)) or None
    return [Block.of(X, y, groups, weights, first_row)]


def _partition(value: Any) -> _Partitioned:
    """Find an argument's partitions and their heights."""
    if not is_dask(value):
        return _joined([value], [_fingerprint(value)])
    if is_dask_frame(value):
        parts = list(value.to_delayed())
    else:
        whole_rows = value.rechunk({1: -1}) if value.ndim == 2 else value
        parts = list(np.ravel(whole_rows.to_delayed()))
        if not np.isnan(value.chunks[0]).any():
            return _joined(parts, [_Fingerprint(height) for height in value.chunks[0]])
    dask = require_dask()
    parts = list(dask.persist(*parts))
    return _joined(parts, dask.compute(*map(dask.delayed(_fingerprint), parts)))


def _fingerprint(part: Any) -> _Fingerprint:
    """Measure one partition."""
    height = part.shape[0] if hasattr(part, "shape") else len(part)
    if not offers(part, "iloc"):
        return _Fingerprint(height)
    from pandas.util import hash_pandas_object

    hashes = hash_pandas_object(part.index).to_numpy()
    positions = np.arange(height, dtype=np.uint64)
    return _Fingerprint(height, int(hashes.sum()), int(hashes @ positions))


def _joined(parts: list[Any], fingerprints: Any) -> _Partitioned:
    """Add up the fingerprints, so that the hashes do not depend on where the cuts are."""
    bounds = np.cumsum([0, *(fingerprint.height for fingerprint in fingerprints)])
    labels_hash = sum(fingerprint.labels_hash for fingerprint in fingerprints)
    order_hash = sum(
        fingerprint.order_hash + start * fingerprint.labels_hash
        for fingerprint, start in zip(fingerprints, bounds.tolist(), strict=False)
    )
    return _Partitioned(parts, bounds, labels_hash % HASH_MODULUS, order_hash % HASH_MODULUS)


def _cut_like(features: _Partitioned, value: Any, what: str) -> list[Any]:
    """Cut an argument at the same rows as X."""
    if value is None:
        return [None] * len(features.parts)
    if isinstance(value, list | tuple):
        value = np.fromiter(value, object) if what == "groups" else np.array(value, object)
    own = _partition(value)
    if own.bounds[-1] != features.bounds[-1]:
        raise InputError(f"{what} has {own.bounds[-1]} rows, but X has {features.bounds[-1]}.")
    if own.labels_hash == features.labels_hash and own.order_hash != features.order_hash:
        warn_of_other_order(what, "X")
    spans = list(pairwise(features.bounds.tolist()))
    if not is_dask(value):
        return [_cut(start, stop, value) for start, stop in spans]
    if np.array_equal(own.bounds, features.bounds):
        return own.parts
    return [_cut_tasks(own, start, stop) for start, stop in spans]


def _cut_tasks(own: _Partitioned, start: int, stop: int) -> Any:
    """A task for some rows, from the partitions that hold them."""
    first = np.searchsorted(own.bounds, start, "right") - 1
    last = np.searchsorted(own.bounds, stop)
    offset = int(own.bounds[first])
    return require_dask().delayed(_cut)(start - offset, stop - offset, *own.parts[first:last])


def _cut(start: int, stop: int, *parts: Any) -> Any:
    """Some rows of consecutive parts, with their names, types and masks."""
    if offers(parts[0], "iloc"):
        from pandas import concat

        return (parts[0] if len(parts) == 1 else concat(parts)).iloc[start:stop]
    if len(parts) == 1:
        return parts[0][start:stop]
    join = np.ma.concatenate if any(map(np.ma.isMaskedArray, parts)) else np.concatenate
    return join(parts)[start:stop]


def is_dask_frame(value: Any) -> bool:
    """Whether a value is a Dask frame or series."""
    return is_dask(value) and not offers(value, "chunks")


def computed_together(*arguments: Any) -> list[Any]:
    """The arguments, with each Dask collection in them brought into this process."""
    return _replace_collections(kept_in_line(*arguments), _compute_by_kind)


def kept_in_line(*arguments: Any) -> list[Any]:
    """The arguments, with their Dask collections rebuilt to agree on the order of rows."""
    columns = [each for argument in arguments for each in columns_in(argument)]
    any_local = any(each is not None and not is_dask(each) for each in columns)
    return _replace_collections(arguments, partial(_in_line, any_local=any_local))


def _replace_collections(
    arguments: Sequence[Any], replace: Callable[[list[Any]], Sequence[Any]]
) -> list[Any]:
    """Replace all collections at once, also those in a dict or list of label columns."""
    found = [each for argument in arguments for each in columns_in(argument) if is_dask(each)]
    if not found:
        return list(arguments)
    replacements = dict(zip(map(id, found), replace(found), strict=True))

    def rebuilt(argument: Any) -> Any:
        if not any(map(is_dask, columns_in(argument))):
            return argument
        columns = [replacements.get(id(each), each) for each in columns_in(argument)]
        if isinstance(argument, Mapping):
            return dict(zip(argument, columns, strict=True))
        return columns if isinstance(argument, list | tuple) else columns[0]

    return [rebuilt(argument) for argument in arguments]


def _compute_by_kind(collections: list[Any]) -> list[Any]:
    """Compute frames and arrays in one call each, as Dask asks."""
    import dask

    frames = iter(dask.compute(*filter(is_dask_frame, collections)))
    arrays = iter(dask.compute(*filterfalse(is_dask_frame, collections)))
    return [next(frames if is_dask_frame(each) else arrays) for each in collections]


def _in_line(collections: list[Any], any_local: bool) -> list[Any]:
    """Run each unstable step that the collections share, and build on the result.

    `any_local` says whether they stand beside rows that are in this process already.
    """
    collections = list(collections)
    # For each collection, the shuffles that its rows have been through.
    shuffles = [frozenset[str]()] * len(collections)
    while (step := _next_step_to_run(collections)) is not None:
        from dask.dataframe.dask_expr import new_collection

        shared = new_collection(step)
        result = shared.persist().expr
        for index, each in enumerate(collections):
            if is_dask_frame(each) and step._name in _plan(each):
                collections[index] = new_collection(each.expr.substitute(step, result))
                shuffles[index] |= _unstable_tasks(shared)
    if len(collections) > 1 or any_local:
        _check_shuffles(collections, shuffles, any_local)
    return collections


def _check_shuffles(collections: list[Any], done: list[frozenset[str]], any_local: bool) -> None:
    """Rows are sure to be in line only if all go through the same shuffles, or through none.

    `done` holds each collection's shuffles that have been run already.
    """
    histories = {past | _unstable_tasks(each) for each, past in zip(collections, done, strict=True)}
    shuffled = histories - {frozenset()}
    any_unshuffled = any_local or frozenset() in histories
    if len(shuffled) > 1:
        _report_separate_shuffles(collections)
    elif shuffled and any_unshuffled:
        warn(
            "Some of these rows come from a Dask shuffle, merge or set_index, whose order can "
            "change from run to run, and others do not. Rows are matched by position. Unless "
            "all are sorted by the same unique key, take all columns from one frame."
        )


def _next_step_to_run(collections: list[Any]) -> Any:
    """The earliest step in the frames' plans that is fragile, or both shared and unstable."""
    plans = [_plan(each) for each in collections if is_dask_frame(each)]
    users = Counter(name for plan in plans for name in plan)
    steps = {name: step for plan in plans for name, step in plan.items()}
    for name, step in steps.items():
        if type(step).__name__ == FRAGILE_STEP or (users[name] > 1 and _is_unstable(step)):
            return step
    return None


def _plan(frame: Any) -> dict[str, Any]:
    """The steps that make a frame, by name, each after those that it needs."""
    steps: dict[str, Any] = {}

    def add(step: Any) -> None:
        for needed in step.dependencies():
            if needed._name not in steps:
                add(needed)
        steps[step._name] = step

    add(frame.expr)
    return steps


def _is_unstable(expression: Any) -> bool:
    """Whether an unstable step is in a plan. Grouping and aligning show theirs when lowered."""
    steps = expression.lower_completely().walk()
    return any(UNSTABLE_STEP.search(type(step).__name__) for step in steps)


def _report_separate_shuffles(collections: list[Any]) -> None:
    """Frames may be sorted by a key. An array keeps neither that nor the plan of its frame."""
    if not all(map(is_dask_frame, collections)):
        raise InputError(
            "These Dask arrays come from a shuffle, merge or set_index that would run once for "
            "each of them, so their rows would not stay together. Pass the frame's columns "
            "themselves, or call persist() on the frame before taking arrays from it."
        )
    warn(
        "These Dask frames were shuffled, merged or indexed separately, and rows are matched by "
        "position. Unless each is sorted by the same unique key, join them in one frame first."
    )


def _unstable_tasks(collection: Any) -> frozenset[str]:
    """The names of the shuffles in a collection's task graph."""
    planned = collection.optimize() if is_dask_frame(collection) else collection
    names = {key[0] if isinstance(key, tuple) else key for key in planned.__dask_graph__()}
    return frozenset(name for name in names if UNSTABLE_TASK.match(str(name)))
