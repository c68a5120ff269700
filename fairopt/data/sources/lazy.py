"""Keeping the rows of several Dask collections in line with one another.

Dask plans each collection on its own. Given ``frame[["x"]]`` and ``frame["y"]``, it runs any
shuffle behind `frame` once for each, and a shuffle leaves the rows in a different order each time.
So such a step is run once here, and the collections are rebuilt on its result.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import filterfalse
from typing import Any

from fairopt.data.frames import columns_in, is_dask, offers
from fairopt.errors import InputError, warn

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


def is_dask_frame(value: Any) -> bool:
    """Whether a value is a Dask frame or series."""
    return is_dask(value) and not offers(value, "chunks")


def computed_together(*arguments: Any) -> list[Any]:
    """The arguments, with each Dask collection in them brought into this process."""
    return _replace_collections(kept_in_line(*arguments), _compute)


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


def _compute(collections: list[Any]) -> list[Any]:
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
