"""A user's arguments as one block in this process."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from fairopt.data.arrays import as_numbers
from fairopt.data.block import Block
from fairopt.data.frames import column_names, warn_if_reordered
from fairopt.data.sources.lazy import computed_together
from fairopt.data.types import Array
from fairopt.errors import InputError, listing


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
