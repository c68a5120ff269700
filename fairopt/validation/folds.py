"""From `cv` (a number, a scikit-learn splitter, or pairs of rows) to folds over a data set.

A fold holds no rows. It says, of any block, which rows it tests and which it withholds from
training. So the same folds serve rows in memory, streams and Dask, and can be sent to a worker.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from numbers import Number
from operator import itemgetter
from typing import Any

import numpy as np

from fairopt.arguments import integer
from fairopt.data.block import Block
from fairopt.data.grouped import (
    GroupedData,
    group_counts,
    local_block,
    with_rows,
)
from fairopt.data.sources import Partitions
from fairopt.data.types import Array, Key
from fairopt.errors import InputError, quietly

#: A group needs a row for each fold, but this many always do, so that leave-one-out works.
ENOUGH_ROWS = 5
#: One row to train on and one to test.
FEWEST_ROWS = 2
#: With few rows the luck of one shuffle sways a choice, and a second shuffle is cheap.
FEW_ROWS = 20_000
REPEATS_FOR_FEW_ROWS = 2

#: From a block to the positions of some of its rows, in increasing order.
Selector = Callable[[Block], Array]


@dataclass(frozen=True, eq=False)
class Fold:
    """One split of the rows. Its parts share the arrays of the data, so rows keep their positions.

    Attributes
    ----------
    test : selects the rows to test on. Each group among them also has training rows.
    withheld : selects the rows not to train on: those of `test`, and any that the split leaves
        unused. If there are none of those, it is `test` itself.
    """

    test: Selector
    withheld: Selector

    @classmethod
    def of(cls, test: Array, withheld: Array) -> Fold:
        """A fold of rows in memory, from their sorted positions."""
        tested = partial(_listed, test)
        return cls(tested, tested if len(test) == len(withheld) else partial(_listed, withheld))

    def test_rows(self, data: GroupedData) -> Partitions[Block]:
        """The rows to test on."""
        return data.rows.map(partial(_select, self.test, True))

    def withheld_rows(self, data: GroupedData) -> Partitions[Block]:
        """The rows not to train on."""
        return data.rows.map(partial(_select, self.withheld, True))

    def training_data(self, data: GroupedData) -> GroupedData:
        """The rows to train on. With the user's folds, some groups may be missing."""
        rows = data.rows.map(partial(_select, self.withheld, False))
        with quietly():
            return with_rows(data, rows)


@dataclass(frozen=True, eq=False)
class Folds:
    """The folds of one data set. There are none if no group can be tested.

    A row may be tested once, never (the start of a time series) or several times (repeats).

    Attributes
    ----------
    folds : the splits.
    source : how they were made, in words, such as "5-fold cross-validation".
    checked : a mask of the groups that some fold tests.
    n_splits : the number that `cv` was, or None if the user chose the rows.
    """

    folds: tuple[Fold, ...]
    source: str
    checked: Array
    n_splits: int | None

    def __iter__(self) -> Iterator[Fold]:
        return iter(self.folds)

    def __len__(self) -> int:
        return len(self.folds)

    @contextmanager
    def fitting(self, fold: Fold) -> Iterator[None]:
        """Name the fold in an error, and hold back the warnings that the whole data gave."""
        try:
            with quietly():
                yield
        except InputError as error:
            number = self.folds.index(fold) + 1
            raise InputError(f"In fold {number} of {len(self)}: {error}") from error

    def within(self, outer: Fold) -> int | Folds:
        """The `cv` for a choice made on `outer.training_data(data)`, in a nested check.

        The user's folds are kept, so they still respect time or clusters. `make_folds` cuts them
        down to the rows of the data that it is given, which here lack the outer test rows.
        """
        if self.n_splits is not None:
            return self.n_splits
        others = tuple(fold for fold in self.folds if fold is not outer)
        return Folds(others, self.source, self.checked, None)


def repeats_for(data: GroupedData) -> int:
    """How often to shuffle the rows for folds that make a choice."""
    return REPEATS_FOR_FEW_ROWS if data.n_rows <= FEW_ROWS else 1


def make_folds(data: GroupedData, cv: Any, seed: int | None = 0, repeats: int = 1) -> Folds:
    """Split the rows of `data`, wherever they are kept.

    A group that is too small for the folds is never tested. When `cv` is a number, its rows are in
    every training set. The user's training sets are never enlarged, because an added row might
    come from the future or from a tested person. So a fold of theirs whose training set lacks a
    group does not test that group.

    Parameters
    ----------
    data : GroupedData
    cv : int, scikit-learn splitter, iterable of (train, test), or Folds
        A number shares out each cell's rows at random among that many folds. Pairs hold row
        positions or boolean masks. Rows that are not in memory take only a number.
    seed : int or None
        For the shuffle. A splitter has its own `random_state`.
    repeats : int
        How often the rows are shuffled. The user's folds are taken once.
    """
    if isinstance(cv, Number):
        n_splits = integer("cv", cv, 2, data.n_rows, ", the number of rows")
        return _random_folds(data, n_splits, seed, repeats)
    if data.rows.why_not_local:
        raise InputError(
            "A splitter or a list of folds needs the rows in memory, but "
            f"{data.rows.why_not_local}. Give cv a number of folds."
        )
    block = local_block(data, "Cross-validation")
    if isinstance(cv, Folds):
        folds, source = list(cv), cv.source
    else:
        folds = [_fold_of(pair, i, len(block.Y)) for i, pair in enumerate(_pairs(cv, block), 1)]
        if not folds:
            raise InputError("cv has no (train, test) pairs. Was it an iterator that is used up?")
        maker = f"of {type(cv).__name__}" if hasattr(cv, "split") else "given"
        source = f"the {len(folds)} folds {maker}" if len(folds) > 1 else f"the one fold {maker}"
    kept, checked = _cleaned(data, block, folds, _cells_to_test(data, len(folds)))
    return Folds(kept, source, checked, None)


def _random_folds(data: GroupedData, n_splits: int, seed: int | None, repeats: int) -> Folds:
    """Shuffle each cell and give its rows to the folds in turn, so each fold gets its share."""
    source = f"{n_splits}-fold cross-validation"
    if repeats > 1:
        source = f"{repeats} repeats of {source}"
    testable = _cells_to_test(data, n_splits)
    keys = [data.moments.keys[cell] for cell in np.flatnonzero(testable)]
    checked = data.membership @ testable > 0
    if not keys:
        return Folds((), source, checked, n_splits)

    if data.rows.why_not_local:
        selectors = [
            partial(_share_of_block, frozenset(keys), int(shuffle), n_splits, fold)
            for shuffle in np.random.SeedSequence(seed).generate_state(repeats)
            for fold in range(n_splits)
        ]
        return Folds(tuple(Fold(each, each) for each in selectors), source, checked, n_splits)

    block = local_block(data, "Cross-validation")
    rng = np.random.default_rng(seed)
    folds = []
    for _ in range(repeats):
        shuffled = np.concatenate([rng.permutation(block.cells[key]) for key in keys])
        tests = [np.sort(shuffled[first::n_splits]) for first in range(n_splits)]
        folds += [Fold.of(test, test) for test in tests]
    kept, checked = _cleaned(data, block, folds, testable)
    return Folds(kept, source, checked, n_splits)


def _share_of_block(
    keys: frozenset[Key], seed: int, n_splits: int, fold: int, block: Block
) -> Array:
    """One fold's rows, which each block works out for itself, in the same way at every pass."""
    cells = [rows for key, rows in block.cells.items() if key in keys and len(rows)]
    cells.sort(key=itemgetter(0))
    if not cells:
        return np.zeros(0, int)
    rng = block.rng(seed, cells[0][:1])
    shuffled = np.concatenate([rng.permutation(rows) for rows in cells])
    first = (fold + rng.integers(n_splits)) % n_splits
    return np.sort(shuffled[first::n_splits])


def _listed(rows: Array, block: Block) -> Array:
    return rows


def _select(selector: Selector, wanted: bool, block: Block) -> list[Block]:
    """The block with only the selected rows, or with only the others."""
    mask = np.full(len(block.Y), not wanted)
    mask[selector(block)] = wanted
    return [block.only(mask)]


def _cells_to_test(data: GroupedData, n_splits: int) -> Array:
    """A mask of the cells that belong to no group too small for the folds."""
    group_rows = group_counts(data)
    too_small = group_rows < np.clip(n_splits, FEWEST_ROWS, ENOUGH_ROWS)
    if too_small.all():  # a rough check is then better than none
        too_small = group_rows < FEWEST_ROWS
    return data.membership.T @ too_small == 0


def _cleaned(
    data: GroupedData, block: Block, folds: list[Fold], testable: Array
) -> tuple[tuple[Fold, ...], Array]:
    """Keep only the test rows whose groups are all large enough, and all seen in training.

    Returns the folds that have any left, and a mask of the groups that they test.
    """
    cell_of = np.full(len(block.Y), -1)  # a row of weight zero is in no cell
    rows, cells = block.sorted_rows(data.moments.index)
    cell_of[rows] = cells

    def rows_by_cell(rows: Array) -> Array:
        return np.bincount(cell_of[rows] + 1, minlength=len(testable) + 1)[1:]

    kept = []
    tested = np.zeros(len(testable))
    for fold in folds:
        test, withheld = fold.test(block), fold.withheld(block)
        training_rows = data.membership @ (data.moments.counts - rows_by_cell(withheld))
        allowed = testable & (data.membership.T @ (training_rows == 0) == 0)
        cells = cell_of[test]
        test = test[(cells >= 0) & allowed[cells]]
        if len(test):
            kept.append(Fold.of(test, withheld))
            tested += rows_by_cell(test)
    return tuple(kept), data.membership @ tested > 0


def _pairs(cv: Any, block: Block) -> Iterable[Any]:
    """The (train, test) pairs of a splitter or an iterable."""
    if isinstance(cv, type):
        raise InputError(f"cv is the class {cv.__name__}. Pass an instance: {cv.__name__}().")
    if isinstance(cv, str | bytes) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise InputError(
            "cv must be a number of folds, a scikit-learn splitter, or a list of (train, test) "
            f"pairs; got {cv!r}."
        )
    if not hasattr(cv, "split"):
        return cv
    target_shape = block.schema.target_shape
    y = None if target_shape is None else block.Y.reshape(-1, *target_shape)
    try:
        return list(cv.split(block.X, y))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{type(cv).__name__} cannot split the rows from X and y alone: {error} "
            "If it needs more, such as each row's person or stratum, pass its pairs: "
            "cv=list(splitter.split(X, y, groups)). A number as cv is stratified by group already."
        ) from error


def _fold_of(pair: Any, number: int, n_rows: int) -> Fold:
    """Check one of the user's pairs."""
    try:
        train, test = pair
    except (TypeError, ValueError):
        raise InputError(f"Fold {number} of cv is not a (train, test) pair.") from None
    in_train = _mask_of(train, f"The training set of fold {number}", n_rows)
    in_test = _mask_of(test, f"The test set of fold {number}", n_rows)
    shared = np.flatnonzero(in_train & in_test)
    if len(shared):
        raise InputError(
            f"Fold {number} of cv tests on rows that it trains on, first row {shared[0]}."
        )
    return Fold.of(np.flatnonzero(in_test), np.flatnonzero(~in_train))


def _mask_of(rows: Any, what: str, n_rows: int) -> Array:
    """One side of a pair as a mask, from row positions or a mask."""
    rows = np.asarray(rows)
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "biu"):
        raise InputError(
            f"{what} must be a list of row positions or a boolean mask. "
            "cv is a list of pairs, even for one split: [(train, test)]."
        )
    if rows.dtype.kind == "b":
        if len(rows) != n_rows:
            raise InputError(f"{what} is a mask of {len(rows)} rows, but there are {n_rows}.")
        rows = np.flatnonzero(rows)
    if not rows.size:
        raise InputError(f"{what} is empty.")
    outside = rows[(rows < 0) | (rows >= n_rows)]
    if len(outside):
        raise InputError(
            f"{what} names row {outside[0]}, but the positions run from 0 to {n_rows - 1}."
        )
    times_named = np.bincount(rows.astype(np.intp), minlength=n_rows)
    if times_named.max() > 1:
        raise InputError(
            f"{what} names row {times_named.argmax()} more than once. "
            "To count a row twice, use sample_weight; a mask must be boolean."
        )
    return times_named > 0
