"""One pass over a block: each cell's size, mean and centred factor, in a form that merges."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fairopt.data.block import Alignment, Block, Schema, to_dense
from fairopt.data.factor import compress, factor_gram
from fairopt.data.labels import check_group_count
from fairopt.data.sizes import MAX_STATISTICS, check_size
from fairopt.data.threads import WIDE, blas_for, parallel_map
from fairopt.data.types import Array, Key, Matrix
from fairopt.errors import InputError

CHUNK = 2**16  # numbers gathered at a time, to stay in cache
TASK = 2**23  # numbers in one thread's task, so that one large cell still uses every core


@dataclass(frozen=True, eq=False)
class Cell:
    """Rows of [X, Y] with mean `shift + delta` and scatter `factor.T @ factor` about it.

    `shift` consists of values from the data, so subtracting it is exact where it matters: in a
    constant column, and in one with a large offset.
    """

    count: int
    weight: float
    lightest: float  # the least weight of a row
    shift: Array
    delta: Array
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


def summarise(block: Block) -> Summary:
    """Reduce a block to its cells."""
    width = max(1, block.width)
    _check_statistics(sum(min(len(rows), width) for rows in block.cells.values()) * width)
    step = max(TASK // width, 1) if width < WIDE else max(block.X.shape[0], 1)
    tasks = [
        (key, rows[start : start + step])
        for key, rows in block.cells.items()
        for start in range(0, len(rows), step)
    ]

    def run(task: tuple[Key, Array]) -> tuple[Key, Cell]:
        with np.errstate(invalid="ignore", over="ignore"):
            return task[0], _summarise_cell(block, task[1])

    with blas_for(width):
        large = block.X.shape[0] * width > max(TASK // 4, len(tasks) * 2**14)
        threaded = large and (width < WIDE or len(tasks) >= 4)
        cells = _merge_parts(
            parallel_map(run, tasks) if threaded else [run(task) for task in tasks]
        )
    return Summary(block.schema, cells, frozenset(block.cells.keys() - cells.keys()))


def merge_summaries(summaries: Sequence[Summary]) -> Summary:
    """The summary of all the rows behind several summaries."""
    schema = summaries[0].schema
    for other in summaries[1:]:
        _check_same(schema, other.schema)
    with blas_for(schema.n_features):
        cells = _merge_parts([part for summary in summaries for part in summary.cells.items()])
    check_group_count(len(cells))
    _check_statistics(sum(cell.factor.size for cell in cells.values()))
    weightless = frozenset().union(*(summary.weightless for summary in summaries))
    return Summary(schema, cells, weightless - cells.keys())


def _check_statistics(size: int) -> None:
    check_size(
        "numbers in the groups' statistics (columns times the lesser of rows and columns, "
        "for each group)",
        size,
        MAX_STATISTICS,
        "Use fewer columns or fewer groups.",
    )


def _check_same(first: Schema, other: Schema) -> None:
    for what, ours, theirs in (
        ("number of columns", first.n_features, other.n_features),
        ("column names", first.feature_names, other.feature_names),
        ("shape of a row of y", first.target_shape, other.target_shape),
        ("label columns", first.label_names, other.label_names),
        ("being sparse", first.sparse, other.sparse),
    ):
        if ours != theirs:
            raise InputError(f"The batches differ in their {what}: {ours} and {theirs}.")


def _merge_parts(parts: Sequence[tuple[Key, Cell]]) -> dict[Key, Cell]:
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
    factor = compress(np.vstack([*(cell.factor for cell in cells), between]))
    count, lightest = sum(cell.count for cell in cells), min(cell.lightest for cell in cells)
    return Cell(count, float(weights.sum()), lightest, shift, delta, factor)


def _summarise_cell(block: Block, rows: Array) -> Cell:
    weights = block.weights_of(rows)
    total, lightest = float(weights.sum()), float(weights.min())
    sample = np.sort(block.dense(rows[:: max(1, len(rows) // 15)][:15]), axis=0)
    shift = sample[len(sample) // 2].copy()
    roots = weights if block.weights is None else np.sqrt(weights)

    if len(rows) <= block.width:  # the rows are their own smallest factor
        shifted = block.dense(rows) - shift
        delta = weights @ shifted / total
        factor = roots[:, None] * (shifted - delta)
        if not np.isfinite(np.vdot(factor, factor)):
            raise block.non_finite_error()
        return Cell(len(rows), total, lightest, shift, delta, factor)

    d = block.X.shape[1]
    step = max(CHUNK // block.row_size, (16 if block.schema.sparse else 4) * block.width)

    def chunks() -> Iterator[tuple[Matrix, Array]]:
        """Weighted rows as X and [Y, 1]; the ones yield the sums."""
        for start in range(0, len(rows), step):
            X, Y = block.take(rows[start : start + step], shift)
            root = roots[start : start + step, None]
            if block.weights is not None:
                X, Y = X * root, Y * root
            yield X, np.hstack([Y, root])

    full = np.zeros((block.width + 1, block.width + 1))
    for X, rest in chunks():
        full[:d, :d] += to_dense(X.T @ X)
        full[d:, :d] += rest.T @ X
        full[d:, d:] += rest.T @ rest
    full[:d, d:] = full[d:, :d].T
    if not np.isfinite(full).all():
        raise block.non_finite_error()
    delta = full[-1, :-1] / total

    def products(right: Array, back: bool) -> Iterator[tuple[Array, Array | None]]:
        lower = np.vstack([right[d:], -delta @ right])
        for X, rest in chunks():
            image = X @ right[:d] + rest @ lower
            if back:
                both = np.vstack([X.T @ image, rest.T @ image])
                yield image, both[:-1] - np.outer(delta, both[-1])
            else:
                yield image, None

    gram = full[:-1, :-1] - total * np.outer(delta, delta)
    factor = factor_gram(gram, np.diag(full)[:-1], products)
    return Cell(len(rows), total, lightest, shift, delta, factor)
