"""What one pass over the rows yields: each cell's size, mean and factor, in a form that merges.

A *cell* is the set of rows that have one combination of labels. Its *scatter* is the matrix of
the weighted, centred sums of squares and products of the columns [X, Y]. A *factor* is a matrix
R with ``R.T @ R`` equal to the scatter: squared errors can be read from it without squaring the
condition number.

`summarise` makes the pass over a block, and `merge_summaries` joins the results of several. A
`DeferredSummary` puts the factors off until a solver asks for them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from fairopt.arguments import MAX_STATISTICS, check_factor_size, check_size
from fairopt.data.arrays import to_dense
from fairopt.data.block import Alignment, Block, Schema
from fairopt.data.factor import compress, factor_gram
from fairopt.data.labels import check_group_count
from fairopt.data.threads import MANY_TASKS, WIDE, blas_for, parallel_map, serial_blas
from fairopt.data.types import Array, Key, Matrix
from fairopt.errors import InputError

#: Numbers gathered at a time, so that they stay in the processor's cache.
PIECE_SIZE = 2**16
#: The same for all cells together, where X is stored by column. Each column is then a run of its
#: own in memory, which must be long for the processor to fetch it ahead.
BY_COLUMN_SIZE = 2**20
#: NumPy copies columns that are shorter than its buffer, which doubles the time of a subtraction.
#: With this buffer it works in place.
SMALL_BUFFER = 16
#: Rows whose median is a cell's shift. Any typical value will do, so a few suffice.
SHIFT_SAMPLE = 15

#: Numbers in one thread's task, so that one large cell still uses every core.
TASK_SIZE = 2**23
#: Small cells of about one height share a task of about this many numbers. Reading all and then
#: factoring all keeps each stage's code in the cache.
BATCH_SIZE = 2**21
#: Threads pay from this many numbers in all, and from this many in the average cell.
THREADED_SIZE = 2**21
THREADED_CELL_SIZE = 2**14
#: Cells with at least this share of the rows lie close together in memory, and are read together.
INTERLEAVED_SHARE = 1 / 64
#: The least rows per column in a piece, so that adding up the pieces' Gram matrices costs little.
DENSE_ROWS_PER_COLUMN = 4
SPARSE_ROWS_PER_COLUMN = 16

#: One thread's work: some rows of each of some cells.
Task: TypeAlias = dict[Key, Array]

#: Without factors, the least rows in a piece, so that adding up the column sums costs little.
LEAST_DENSE_ROWS = 16
LEAST_SPARSE_ROWS = 4096
#: For each cell and column: a shift, a distance to the mean, the mean and a sum of squares.
NUMBERS_PER_MEAN = 4


@dataclass(frozen=True, eq=False)
class CellMean:
    """The size of a cell, and its mean `shift + delta` over the columns [X, Y].

    `shift` consists of values from the data, so subtracting it is exact where it matters: in a
    constant column, and in one with a large offset.
    """

    count: int
    weight: float
    #: The least weight of a row.
    lightest: float
    shift: Array
    delta: Array


@dataclass(frozen=True, eq=False)
class Cell(CellMean):
    """A cell with its factor. A column that is constant in the cell is exactly zero there."""

    factor: Array


@dataclass(frozen=True, eq=False)
class Summary:
    """The cells of some rows. `weightless` are labels seen on rows of weight zero alone."""

    schema: Schema
    cells: dict[Key, Cell]
    weightless: frozenset[Key] = frozenset()

    def aligned(self, alignment: Alignment) -> Summary:
        """The cells with their columns and labels reordered."""
        order = alignment.columns
        cells = {
            alignment.key(key): replace(
                cell, shift=cell.shift[order], delta=cell.delta[order], factor=cell.factor[:, order]
            )
            for key, cell in self.cells.items()
        }
        return Summary(alignment.schema, cells)


def merge_summaries(summaries: Sequence[Summary]) -> Summary:
    """The summary of all the rows behind several summaries."""
    schema = summaries[0].schema
    for other in summaries[1:]:
        _check_same(schema, other.schema)
    with blas_for(schema.n_features):
        cells = merge_by_key(part for summary in summaries for part in summary.cells.items())
    check_group_count(len(cells))
    check_factor_size(sum(cell.factor.size for cell in cells.values()))
    weightless = frozenset().union(*(summary.weightless for summary in summaries))
    return Summary(schema, cells, weightless - cells.keys())


def _check_same(first: Schema, other: Schema) -> None:
    """Refuse to merge statistics whose columns mean different things."""
    for what, ours, theirs in (
        ("number of columns", first.n_features, other.n_features),
        ("column names", first.feature_names, other.feature_names),
        ("shape of a row of y", first.target_shape, other.target_shape),
        ("label columns", first.label_names, other.label_names),
        ("being sparse", first.sparse, other.sparse),
    ):
        if ours != theirs:
            raise InputError(f"The batches differ in their {what}: {ours} and {theirs}.")


def merge_by_key(parts: Iterable[tuple[Key, Cell]]) -> dict[Key, Cell]:
    """One cell for each key, from parts that hold separate rows."""
    by_key: dict[Key, list[Cell]] = {}
    for key, cell in parts:
        by_key.setdefault(key, []).append(cell)
    return {key: _merge_cells(cells) for key, cells in by_key.items()}


def _merge_cells(cells: Sequence[Cell]) -> Cell:
    """The scatter of a union is the parts' scatters plus the scatter of their means."""
    if len(cells) == 1:
        return cells[0]
    weights = np.array([cell.weight for cell in cells])
    shift = cells[int(weights.argmax())].shift
    means = np.array([(cell.shift - shift) + cell.delta for cell in cells])
    delta = weights @ means / weights.sum()
    between = np.sqrt(weights)[:, None] * (means - delta)
    return Cell(
        count=sum(cell.count for cell in cells),
        weight=float(weights.sum()),
        lightest=min(cell.lightest for cell in cells),
        shift=shift,
        delta=delta,
        factor=compress(np.vstack([*(cell.factor for cell in cells), between])),
    )


class CellRows:
    """Some rows of a block as the matrix ``sqrt(weights) * [X - shift, Y - shift, 1]``.

    The last column makes the sums of the others part of any product with this matrix.
    """

    def __init__(self, block: Block, rows: Array) -> None:
        self.block = block
        self.rows = rows
        stride = max(1, len(rows) // SHIFT_SAMPLE)
        sample = np.sort(block.dense(rows[::stride][:SHIFT_SAMPLE]), axis=0)
        self.shift = sample[len(sample) // 2].copy()

    def mean(self, sums: Array) -> CellMean:
        """The cell's size and mean, given the weighted sums of its shifted columns."""
        weights = self.block.weights_of(self.rows)
        total = float(weights.sum())
        return CellMean(len(self.rows), total, float(weights.min()), self.shift, sums / total)

    def pieces(self, count: int) -> Iterator[Matrix]:
        """The matrix in `count` pieces of equal height. Each is sparse if the block is."""
        gather = self._sparse_piece if self.block.schema.sparse else self._dense_piece
        return map(gather, np.array_split(self.rows, count) if count > 1 else [self.rows])

    def _dense_piece(self, rows: Array) -> Array:
        if _is_stored_by_column(self.block):
            return _pieces_by_column([self], [rows])[0]
        d = self.block.X.shape[1]
        piece = np.empty((len(rows), self.block.width + 1))
        np.subtract(self.block.features(rows), self.shift[:d], out=piece[:, :d])
        piece[:, d:-1] = self.block.Y[rows] - self.shift[d:]
        piece[:, -1] = 1.0
        if self.block.weights is not None:
            piece *= np.sqrt(self.block.weights[rows])[:, None]
        return piece

    def _sparse_piece(self, rows: Array) -> Matrix:
        X, Y = self.block.take(rows, self.shift)
        rest = sparse.csr_array(np.column_stack([Y, np.ones(len(rows))]))
        piece = sparse.hstack([X, rest], format="csr")
        if self.block.weights is not None:
            roots = np.sqrt(self.block.weights[rows])
            piece.data *= np.repeat(roots, np.diff(piece.indptr))
        return piece


def piece_count(block: Block, n_rows: float, least_height: int = 1) -> int:
    """The number of pieces in which to read so many rows."""
    height = max(PIECE_SIZE // block.row_size, least_height)
    return max(1, math.ceil(n_rows / height))


def pieces_in_turn(cells: Sequence[CellRows], least_height: int) -> Iterator[tuple[int, Matrix]]:
    """All pieces of some cells of one block, each with its cell's position in `cells`.

    The cells take turns, a piece each. Where their rows are mixed, the pieces of one turn come
    from one stretch of memory, which is thus fetched once and not once for each cell.
    """
    block = cells[0].block
    n_rows = sum(len(cell.rows) for cell in cells)
    turns = piece_count(block, n_rows / len(cells), least_height)
    if _is_stored_by_column(block):
        turns = min(turns, math.ceil(n_rows * block.width / BY_COLUMN_SIZE))
        for parts in zip(*(np.array_split(cell.rows, turns) for cell in cells), strict=True):
            yield from enumerate(_pieces_by_column(cells, parts))
    else:
        readers = [cell.pieces(turns) for cell in cells]
        for _ in range(turns):
            yield from enumerate(map(next, readers))


def _is_stored_by_column(block: Block) -> bool:
    """Whether X is laid out as in a data frame of floats."""
    return not block.schema.sparse and block.X.flags.f_contiguous and block.X.dtype == np.float64


def _pieces_by_column(cells: Sequence[CellRows], parts: Sequence[Array]) -> list[Array]:
    """A piece for each cell, of its rows in `parts`. Keeping X's order spares a transposition."""
    block = cells[0].block
    d = block.X.shape[1]
    rows = np.concatenate(parts)
    gathered = np.empty((len(rows), block.width + 1), order="F")
    block.X.T.take(rows, axis=1, out=gathered[:, :d].T, mode="wrap")  # "raise" would buffer `out`
    gathered[:, d:-1] = block.Y[rows]
    gathered[:, -1] = 1.0
    pieces = np.split(gathered, np.cumsum([len(part) for part in parts[:-1]], dtype=int))
    with np.errstate():  # which restores the buffer's size, and keeps it from other threads
        np.setbufsize(SMALL_BUFFER)
        for cell, piece in zip(cells, pieces, strict=True):
            piece[:, :-1] -= cell.shift
    if block.weights is not None:
        gathered *= np.sqrt(block.weights[rows])[:, None]
    return pieces


def factor_size(block: Block) -> int:
    """The most numbers that the factors of a block's cells can hold."""
    return block.width * sum(min(len(rows), block.width) for rows in block.cells.values())


def summarise(block: Block, one_hot: Sequence[slice] = ()) -> Summary:
    """Reduce a block to its cells.

    `one_hot` are ranges of columns that sum to one in every row. To know of them saves two passes.
    """
    check_factor_size(factor_size(block))
    tasks = _tasks(block)
    run = partial(_run_task, block, one_hot)
    size = block.X.shape[0] * block.width
    is_large = size > max(THREADED_SIZE, len(block.cells) * THREADED_CELL_SIZE)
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
    batches: dict[tuple[bool, int], Task] = {}
    size = 0
    for key, rows in sorted(cells.items(), key=lambda cell: len(cell[1])):
        if key not in large:
            size += len(rows) * block.width
            batches.setdefault((len(rows) > block.width, size // BATCH_SIZE), {})[key] = rows
    return tasks + [task for batch in batches.values() for task in _divide(batch, block.width)]


def _divide(task: Task, width: int) -> list[Task]:
    """Cut a task into equal ones of about TASK_SIZE numbers."""
    count = math.ceil(sum(map(len, task.values())) * width / TASK_SIZE)
    if count <= 1:
        return [task]
    count += count % 2  # an odd task would leave one of two threads idle at the end
    parts = {key: np.array_split(rows, count) for key, rows in task.items()}
    return [{key: parts[key][index] for key in task} for index in range(count)]


def _run_task(block: Block, one_hot: Sequence[slice], task: Task) -> dict[Key, Cell]:
    """The cells of a task's rows."""
    cells = {key: CellRows(block, rows) for key, rows in task.items()}
    # NaN, infinity and overflow show in the results, which are checked.
    with np.errstate(invalid="ignore", over="ignore"):
        if all(len(rows) <= block.width for rows in task.values()):
            return {key: _short_cell(cell) for key, cell in cells.items()}
        grams = _gram_matrices(block, list(cells.values()))
        return {
            key: _tall_cell(cells[key], gram, one_hot)
            for key, gram in zip(cells, grams, strict=True)
        }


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


def _tall_cell(cell: CellRows, gram: Array, one_hot: Sequence[slice]) -> Cell:
    """Centre the Gram matrix of the shifted rows, and factor it."""
    mean = cell.mean(gram[-1, :-1])
    scatter = gram[:-1, :-1] - mean.weight * (mean.delta[:, None] * mean.delta)
    squares = gram.diagonal()[:-1].copy()
    # Centred, a one-hot range sums to zero. So its largest column is factored as if it were zero,
    # and is then minus the sum of the others.
    implied = [span.start + squares[span].argmax() for span in one_hot]
    squares[implied] = 0.0
    factor = factor_gram(scatter, squares, _CentredRows(cell, mean.delta))
    for span, column in zip(one_hot, implied, strict=True):
        factor[:, column] = -factor[:, span].sum(axis=1)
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


def is_worth_deferring(block: Block) -> bool:
    """Whether the factors cost far more than the second pass that deferring them may take."""
    return block.width >= WIDE or factor_size(block) > MAX_STATISTICS


class DeferredSummary:
    """A block's cells, with their means at once and their factors only on demand.

    The factors of d columns cost d operations for each number in the data, and are dense even if
    the rows are sparse. Solvers for wide problems work on the rows instead.

    Attributes
    ----------
    schema, weightless
        As in a Summary.
    cells : dict of CellMean
        Each cell's size and mean.
    squares : dict of ndarray
        Each cell's centred sum of squares in each column: the diagonal of its scatter.
    """

    def __init__(self, block: Block) -> None:
        size = NUMBERS_PER_MEAN * len(block.cells) * block.width
        advice = "Use fewer columns or fewer groups."
        check_size("numbers in the groups' column means", size, MAX_STATISTICS, advice)
        self.block = block
        self.schema = block.schema
        self.cells: dict[Key, CellMean] = {}
        self.squares: dict[Key, Array] = {}
        # NaN, infinity and overflow show in the results, which are checked.
        with serial_blas(), np.errstate(invalid="ignore", over="ignore"):
            for key, rows in block.cells.items():
                if len(rows):
                    self.cells[key], self.squares[key] = _mean_and_squares(CellRows(block, rows))
        self.weightless = frozenset(block.cells.keys() - self.cells.keys())

    @cached_property
    def complete(self) -> Summary:
        """The summary with its factors. If they are too large, the refusal comes at once."""
        return summarise(self.block)

    @property
    def is_complete(self) -> bool:
        """Whether the factors have been formed."""
        return "complete" in vars(self)


def _mean_and_squares(cell: CellRows) -> tuple[CellMean, Array]:
    """A cell's mean, and each column's sum of squares about it."""
    block = cell.block
    least_rows = LEAST_SPARSE_ROWS if block.schema.sparse else LEAST_DENSE_ROWS
    sums = np.zeros(block.width + 1)
    squares = np.zeros(block.width + 1)
    for piece in cell.pieces(piece_count(block, len(cell.rows), least_rows)):
        if sparse.issparse(piece):
            sums += piece[:, [-1]].toarray()[:, 0] @ piece
            squares += piece.power(2).sum(axis=0)
        else:
            sums += piece[:, -1] @ piece
            squares += np.einsum("ij,ij->j", piece, piece)
    if not np.isfinite(squares).all():
        raise block.non_finite_error()
    mean = cell.mean(sums[:-1])
    return mean, np.maximum(squares[:-1] - mean.weight * mean.delta**2, 0.0)
