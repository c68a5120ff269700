"""Training and test rows for each fold, wherever the rows are kept."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Number
from operator import itemgetter
from typing import Any

import numpy as np

from fairopt.arguments import integer
from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData
from fairopt.data.sources.partitions import Partitions
from fairopt.data.types import Array, Key
from fairopt.errors import InputError
from fairopt.validation.folds import Fold, cells_to_test, dealt_source, make_folds

#: With few rows the luck of one dealing sways the choice, and a second dealing is cheap.
FEW_ROWS = 20_000
REPEATS_FOR_FEW_ROWS = 2

#: From a block to a mask of its rows.
Selector = Callable[[Block], Array]


@dataclass(frozen=True, eq=False)
class Split:
    """One fold of a row source. The parts share the source's arrays."""

    rows: Partitions[Block]
    is_tested: Selector
    #: The rows not to train on, or None if they are just the tested ones.
    is_withheld: Selector | None = None

    def test(self) -> Partitions[Block]:
        """The rows to test on."""
        return self.rows.map(partial(_select, self.is_tested, True))

    def withheld(self) -> Partitions[Block]:
        """The rows not to train on."""
        return self.rows.map(partial(_select, self.is_withheld or self.is_tested, True))

    def training(self) -> Partitions[Block]:
        """The rows to train on."""
        return self.rows.map(partial(_select, self.is_withheld or self.is_tested, False))


@dataclass(frozen=True, eq=False)
class Splits:
    """All folds.

    Attributes
    ----------
    folds : the splits.
    checked : a mask of the groups that they test.
    source : how they were made, in words.
    n_splits : the number that `cv` was, or None if the user chose the rows.
    """

    folds: list[Split]
    checked: Array
    source: str
    n_splits: int | None


def make_splits(data: GroupedData, cv: Any, seed: int | None) -> Splits:
    """Split the rows as `cv` says. Rows that are not in memory need a number."""
    repeats = REPEATS_FOR_FEW_ROWS if data.n_rows <= FEW_ROWS else 1
    if data.rows.elsewhere is not None:
        return _dealt_by_block(data, cv, seed, repeats)
    folds = make_folds(data, cv, seed, repeats)
    unchecked = set(folds.unchecked)
    checked = np.array([label not in unchecked for label in data.labels])
    return Splits([_split_of(data, fold) for fold in folds], checked, folds.source, folds.n_splits)


def _split_of(data: GroupedData, fold: Fold) -> Split:
    is_tested = partial(_is_among, fold.test)
    if len(fold.test) == len(fold.withheld):
        return Split(data.rows, is_tested)
    return Split(data.rows, is_tested, partial(_is_among, fold.withheld))


def _dealt_by_block(data: GroupedData, cv: Any, seed: int | None, repeats: int) -> Splits:
    """Folds that each block works out for itself, in the same way at every pass."""
    if not isinstance(cv, Number):
        raise InputError(
            f"A splitter or a list of folds needs the rows in memory, but {data.rows.elsewhere}. "
            "Give cv a number of folds."
        )
    n_splits = integer("cv", cv, 2, data.n_rows, ", the number of rows")
    testable = cells_to_test(data, n_splits)
    keys = frozenset(data.moments.keys[cell] for cell in np.flatnonzero(testable))
    folds = [
        Split(data.rows, partial(_is_dealt, keys, int(dealing), n_splits, fold))
        for dealing in np.random.SeedSequence(seed).generate_state(repeats)
        for fold in range(n_splits)
    ]
    checked = data.membership @ testable > 0
    return Splits(folds if keys else [], checked, dealt_source(n_splits, repeats), n_splits)


def _is_dealt(keys: frozenset[Key], seed: int, n_splits: int, fold: int, block: Block) -> Array:
    """Shuffle each of a block's cells, deal the rows in turn, and mark those that one fold gets."""
    cells = [rows for key, rows in block.cells.items() if key in keys and len(rows)]
    cells.sort(key=itemgetter(0))
    if not cells:
        return np.zeros(len(block.Y), bool)
    # A Dask block does not know its place, so one of its rows tells it from the other blocks.
    fingerprint = zlib.crc32(block.dense(cells[0][:1]).tobytes())
    rng = np.random.default_rng([seed, block.first_row, fingerprint])
    deck = np.concatenate([rng.permutation(rows) for rows in cells])
    first = (fold + rng.integers(n_splits)) % n_splits
    return _is_among(deck[first::n_splits], block)


def _is_among(rows: Array, block: Block) -> Array:
    mask = np.zeros(len(block.Y), bool)
    mask[rows] = True
    return mask


def _select(selector: Selector, wanted: bool, block: Block) -> list[Block]:
    return [block.only(selector(block) == wanted)]
