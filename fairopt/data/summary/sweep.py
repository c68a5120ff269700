"""The pass over a block that finds each cell's mean and factor."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import TypeAlias

import numpy as np

from fairopt.data.arrays import to_dense
from fairopt.data.block import Block
from fairopt.data.factor import factor_gram
from fairopt.data.sizes import check_factor_size
from fairopt.data.summary.cells import Cell, Summary, merge_by_key
from fairopt.data.summary.rows import CellRows, pieces_in_turn
from fairopt.data.threads import WIDE, blas_for, parallel_map
from fairopt.data.types import Array, Key, Matrix

#: Numbers in one thread's task, so that one large cell still uses every core.
TASK_SIZE = 2**23
#: Threads pay from this many numbers in all, and from this many in the average task.
THREADED_SIZE = 2**21
THREADED_TASK_SIZE = 2**14
#: From this many wide tasks on, a thread for each beats BLAS's own threads.
MANY_TASKS = 4
#: Cells with at least this share of the rows lie close together in memory, and are read together.
INTERLEAVED_SHARE = 1 / 64
#: The least rows per column in a piece, so that adding up the pieces' Gram matrices costs little.
DENSE_ROWS_PER_COLUMN = 4
SPARSE_ROWS_PER_COLUMN = 16

#: One thread's work: some rows of each of some cells.
Task: TypeAlias = dict[Key, Array]


def factor_size(block: Block) -> int:
    """The most numbers that the factors of a block's cells can hold."""
    return block.width * sum(min(len(rows), block.width) for rows in block.cells.values())


def summarise(block: Block) -> Summary:
    """Reduce a block to its cells."""
    check_factor_size(factor_size(block))
    tasks = _tasks(block)
    run = partial(_run_task, block)
    size = block.X.shape[0] * block.width
    is_large = size > max(THREADED_SIZE, len(tasks) * THREADED_TASK_SIZE)
    blas_threads_do_better = block.width >= WIDE and len(tasks) < MANY_TASKS
    threaded = is_large and not blas_threads_do_better
    with blas_for(block.width):
        results = parallel_map(run, tasks) if threaded else map(run, tasks)
        cells = merge_by_key(part for result in results for part in result.items())
    return Summary(block.schema, cells, frozenset(block.cells.keys() - cells.keys()))


def _tasks(block: Block) -> list[Task]:
    """Divide the cells' rows into tasks."""
    cells = {key: rows for key, rows in block.cells.items() if len(rows)}
    if block.width >= WIDE:  # merging wide factors would cost more than the threads gain
        return [{key: rows} for key, rows in cells.items()]
    least = max(INTERLEAVED_SHARE * block.X.shape[0], block.width)
    large = {key: rows for key, rows in cells.items() if len(rows) > least}
    tasks = _divide(large, block.width) if large else []
    for key, rows in cells.items():
        if key not in large:
            tasks += _divide({key: rows}, block.width)
    return tasks


def _divide(task: Task, width: int) -> list[Task]:
    """Cut a task into equal ones of about TASK_SIZE numbers."""
    count = math.ceil(sum(map(len, task.values())) * width / TASK_SIZE)
    if count <= 1:
        return [task]
    count += count % 2  # an odd task would leave one of two threads idle at the end
    parts = {key: np.array_split(rows, count) for key, rows in task.items()}
    return [{key: parts[key][index] for key in task} for index in range(count)]


def _run_task(block: Block, task: Task) -> dict[Key, Cell]:
    """The cells of a task's rows."""
    cells = {key: CellRows(block, rows) for key, rows in task.items()}
    # NaN, infinity and overflow show in the results, which are checked.
    with np.errstate(invalid="ignore", over="ignore"):
        if all(len(rows) <= block.width for rows in task.values()):
            return {key: _short_cell(cell) for key, cell in cells.items()}
        grams = _gram_matrices(block, list(cells.values()))
        return {key: _tall_cell(cells[key], gram) for key, gram in zip(cells, grams, strict=True)}


def _least_height(block: Block) -> int:
    """The least rows in a piece whose Gram matrix is to be formed."""
    per_column = SPARSE_ROWS_PER_COLUMN if block.schema.sparse else DENSE_ROWS_PER_COLUMN
    return per_column * block.width


def _gram_matrices(block: Block, cells: list[CellRows]) -> Array:
    """Each cell's Gram matrix."""
    grams = np.zeros((len(cells), block.width + 1, block.width + 1))
    for position, piece in pieces_in_turn(cells, _least_height(block)):
        grams[position] += to_dense(piece.T @ piece)
    if not np.isfinite(grams).all():
        raise block.non_finite_error()
    return grams


def _short_cell(cell: CellRows) -> Cell:
    """With no more rows than columns, the centred rows are their own smallest factor."""
    weights = cell.block.weights_of(cell.rows)
    factor = cell.block.dense(cell.rows)
    factor -= cell.shift
    mean = cell.mean(weights @ factor)
    factor -= mean.delta
    factor *= np.sqrt(weights)[:, None]
    if not np.isfinite(np.vdot(factor, factor)):
        raise cell.block.non_finite_error()
    return Cell(**vars(mean), factor=factor)


def _tall_cell(cell: CellRows, gram: Array) -> Cell:
    """Centre the Gram matrix of the shifted rows, and factor it."""
    mean = cell.mean(gram[-1, :-1])
    scatter = gram[:-1, :-1] - mean.weight * np.outer(mean.delta, mean.delta)
    squares = np.diag(gram)[:-1]
    factor = factor_gram(scatter, squares, _CentredRows(cell, mean.delta))
    return Cell(**vars(mean), factor=factor)


class _CentredRows:
    """Products with a cell's centred rows C, which are not formed because they would be dense.

    For a piece [A, w] of the shifted rows, C is ``A - outer(w, delta)``.
    """

    def __init__(self, cell: CellRows, delta: Array) -> None:
        self.cell = cell
        self.delta = delta

    def times(self, right: Array) -> Iterator[Array]:
        """The pieces of ``C @ right``."""
        return (product for _, product in self._products(right))

    def gram_times(self, right: Array) -> Array:
        """``C.T @ (C @ right)``."""
        total = np.zeros_like(right)
        for piece, product in self._products(right):
            uncentred = piece.T @ product
            total += uncentred[:-1] - np.outer(self.delta, uncentred[-1])
        return total

    def _products(self, right: Array) -> Iterator[tuple[Matrix, Array]]:
        """Each piece of the shifted rows, with its piece of ``C @ right``."""
        centring = np.vstack([right, -self.delta @ right])
        for _, piece in pieces_in_turn([self.cell], _least_height(self.cell.block)):
            yield piece, piece @ centring
