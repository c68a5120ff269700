"""Dask collections as a row source. Rows stay on the workers; only results travel."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from fairopt.data.block import Block
from fairopt.data.labels import column_name, label_columns
from fairopt.data.sources.partitions import Partitions, T, U, flat_map
from fairopt.errors import InputError

FAN_IN = 8


def require_dask() -> Any:
    try:
        import dask
        import distributed  # noqa: F401
    except ImportError:
        raise InputError(
            'This needs Dask. Install fairopt with its extra: pip install ".[dask]" in the '
            "project's folder, or add 'fairopt[dask]' to your requirements."
        ) from None
    return dask


def is_dask(value: Any) -> bool:
    return hasattr(value, "__dask_graph__") and hasattr(value, "to_delayed")


class OnWorkers(Partitions[T]):
    """Each task holds a list of parts. A lost one is computed again from the task graph."""

    elsewhere = "the rows are on Dask workers"

    def __init__(self, tasks: Sequence[Any], persist: bool = True) -> None:
        self.tasks = require_dask().persist(*tasks) if persist else tasks

    def map(self, function: Callable[[T], list[U]]) -> Partitions[U]:
        each = require_dask().delayed(partial(_map_parts, function))
        return OnWorkers([each(task) for task in self.tasks])

    def fold(self, function: Callable[[T], U], merge: Callable[[Sequence[U]], U]) -> U:
        delayed = require_dask().delayed
        each, join = delayed(partial(_fold_parts, function, merge)), delayed(partial(_join, merge))
        level = [each(task) for task in self.tasks]
        while len(level) > 1:
            level = [join(*level[i : i + FAN_IN]) for i in range(0, len(level), FAN_IN)]
        if not level or (result := level[0].compute()) is None:
            raise InputError("The data have no rows.")
        return result


def _map_parts(function: Callable[[T], list[U]], parts: list[T]) -> list[U]:
    return list(flat_map(function, parts))


def _fold_parts(function: Callable[[T], U], merge: Callable[..., U], parts: list[T]) -> U | None:
    return _join(merge, *map(function, parts))


def _join(merge: Callable[..., U], *results: U | None) -> U | None:
    present = [result for result in results if result is not None]
    return merge(present) if present else None


def dask_blocks(X: Any, y: Any, groups: Any, sample_weight: Any) -> OnWorkers[Block]:
    """One block for each of X's partitions. The others may be cut anywhere, or be local."""
    dask = require_dask()
    parts, ends = _split(X)
    named = {"y": y, "sample_weight": sample_weight}
    others = {what: _align(value, what, ends) for what, value in named.items()}
    columns = _label_columns(groups, int(ends[-1]))
    labels = [_align(column, "groups", ends) for column in columns.values()]
    make = dask.delayed(partial(_make_block, tuple(columns)))
    return OnWorkers(
        [
            make(int(ends[i]), part, *(other[i] for other in (*others.values(), *labels)))
            for i, part in enumerate(parts)
            if ends[i + 1] > ends[i]
        ]
    )


def _make_block(
    names: tuple[Hashable, ...], first_row: int, X: Any, y: Any, weights: Any, *labels: Any
) -> list[Block]:
    groups = dict(zip(names, labels, strict=True)) or None
    return [Block.of(X, y, groups, weights, first_row)]


def _label_columns(groups: Any, n_rows: int) -> dict[Hashable, Any]:
    if groups is None or isinstance(groups, Mapping):
        return dict(groups or {})
    if isinstance(groups, list | tuple) and len(groups) < 100 and any(map(is_dask, groups)):
        return {column_name(column, i): column for i, column in enumerate(groups)}
    if not is_dask(groups):
        return label_columns(groups, n_rows)
    if groups.ndim == 1:
        return {column_name(groups, 0) if hasattr(groups, "divisions") else 0: groups}
    if hasattr(groups, "columns"):
        return {name: groups[name] for name in groups.columns}
    return dict(enumerate(groups.T))


def _split(collection: Any) -> tuple[list[Any], Any]:
    """The row partitions as tasks, and the row at which each starts, with the end at the last."""
    dask = require_dask()
    if hasattr(collection, "chunks") and collection.ndim == 2:
        collection = collection.rechunk({1: -1})
    parts = list(
        np.ravel(collection.to_delayed())
        if hasattr(collection, "chunks")
        else collection.to_delayed()
    )
    lengths = getattr(collection, "chunks", [[np.nan]])[0]
    if np.isnan(lengths).any():
        parts = list(dask.persist(*parts))
        lengths = dask.compute(*(part.shape[0] for part in parts))
    return parts, np.cumsum([0, *lengths])


def _align(value: Any, what: str, ends: Any) -> list[Any]:
    """Cut an argument at the same rows as X."""
    if value is None:
        return [None] * (len(ends) - 1)
    delayed = require_dask().delayed
    if not is_dask(value):
        value = np.array(value, object) if isinstance(value, list | tuple) else np.asarray(value)
    parts, own = _split(value) if is_dask(value) else ([], [len(value)])
    if own[-1] != ends[-1]:
        raise InputError(f"{what} has {own[-1]} rows, but X has {ends[-1]}.")
    spans = list(zip(ends[:-1].tolist(), ends[1:].tolist(), strict=True))
    if not parts:
        return [value[a:b] for a, b in spans]
    if np.array_equal(own, ends):
        return parts
    cuts = []
    for a, b in spans:
        first, last = np.searchsorted(own, a, "right") - 1, np.searchsorted(own, b)
        cuts.append(delayed(_cut)(int(a - own[first]), int(b - own[first]), *parts[first:last]))
    return cuts


def _cut(start: int, stop: int, *parts: Any) -> Any:
    return np.concatenate([np.asarray(part) for part in parts])[start:stop]
