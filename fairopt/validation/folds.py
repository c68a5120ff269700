"""From `cv` (a number, a scikit-learn splitter, or pairs of rows) to folds over a data set."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np

from fairopt.arguments import integer
from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData, assemble, local_block
from fairopt.data.sources.partitions import InMemory
from fairopt.data.types import Array, Label
from fairopt.errors import InputError, quietly

#: A group needs a row for each fold, but this many always do, so that leave-one-out works.
ENOUGH_ROWS = 5
#: One row to train on and one to test.
FEWEST_ROWS = 2


@dataclass(frozen=True, eq=False)
class Fold:
    """One split of the rows, which are numbered by their position in X.

    Attributes
    ----------
    test : the sorted rows to test on. Each group among them also has training rows.
    withheld : the sorted rows not to train on: `test`, and any that the split leaves unused.
    n_rows : the height of X.
    """

    test: Array
    withheld: Array
    n_rows: int

    @property
    def train(self) -> Array:
        """A mask of the rows to train on. It may include rows of weight zero."""
        mask = np.ones(self.n_rows, bool)
        mask[self.withheld] = False
        return mask


@dataclass(frozen=True, eq=False)
class Folds:
    """The folds of one data set. There are none if no group can be tested.

    A row may be tested once, never (the start of a time series) or several times (repeats).

    Attributes
    ----------
    folds : the splits, none of which has an empty side.
    source : how they were made, in words, such as "5-fold cross-validation".
    unchecked : the groups that no fold tests.
    n_splits : the number that `cv` was, or None if the user chose the rows.
    """

    folds: tuple[Fold, ...]
    source: str
    unchecked: tuple[Label, ...]
    n_splits: int | None

    def __iter__(self) -> Iterator[Fold]:
        return iter(self.folds)

    def __len__(self) -> int:
        return len(self.folds)

    def within(self, outer: Fold) -> int | Folds:
        """The `cv` for a choice made on `training_data(data, outer)`, in a nested check.

        The user's folds are kept, so they still respect time or clusters. `make_folds` cuts them
        down to the rows of the data that it is given, which here lack the outer test rows.
        """
        if self.n_splits is not None:
            return self.n_splits
        others = tuple(fold for fold in self.folds if fold is not outer)
        return Folds(others, self.source, self.unchecked, None)


def make_folds(
    data: GroupedData, cv: Any, seed: int | np.random.Generator | None = 0, repeats: int = 1
) -> Folds:
    """Split the rows of `data`, which must be in memory.

    A group that is too small for the folds is never tested. When `cv` is a number, its rows are in
    every training set. The user's training sets are never enlarged, because an added row might
    come from the future or from a tested person. So a fold of theirs whose training set lacks a
    group does not test that group.

    Parameters
    ----------
    data : GroupedData
    cv : int, scikit-learn splitter, iterable of (train, test), or Folds
        A number deals each cell's rows at random into that many folds. Pairs hold row positions
        or boolean masks.
    seed : int, numpy.random.Generator or None
        For the dealing. A splitter has its own `random_state`.
    repeats : int
        How often the rows are dealt. The user's folds are taken once.
    """
    block = local_block(data, "Cross-validation")
    cell_of = cell_of_rows(data, block)
    if isinstance(cv, Number):
        n_splits = integer("cv", cv, 2, data.n_rows, ", the number of rows")
        testable = cells_to_test(data, n_splits)
        rng = np.random.default_rng(seed)
        folds = [
            fold for _ in range(repeats) for fold in _dealt(data, block, n_splits, testable, rng)
        ]
        return _cleaned(data, cell_of, folds, testable, dealt_source(n_splits, repeats), n_splits)
    if isinstance(cv, Folds):
        folds, source = list(cv), cv.source
    else:
        folds = [_fold_of(pair, i, len(cell_of)) for i, pair in enumerate(_pairs(cv, block), 1)]
        if not folds:
            raise InputError("cv has no (train, test) pairs. Was it an iterator that is used up?")
        maker = f"of {type(cv).__name__}" if hasattr(cv, "split") else "given"
        source = f"the {len(folds)} folds {maker}" if len(folds) > 1 else f"the one fold {maker}"
    return _cleaned(data, cell_of, folds, cells_to_test(data, len(folds)), source, None)


def training_data(data: GroupedData, fold: Fold) -> GroupedData:
    """A fold's training rows. They share the arrays of `data`, so rows keep their positions.

    With the user's folds, some groups may be missing.
    """
    rows = InMemory([local_block(data, "Cross-validation").only(fold.train)])
    with quietly():
        training = assemble(rows, None, data.overlapping, data.feature_names)
    training.encoding = data.encoding
    return training


def dealt_source(n_splits: int, repeats: int) -> str:
    """Folds dealt at random, in words."""
    source = f"{n_splits}-fold cross-validation"
    return source if repeats == 1 else f"{repeats} repeats of {source}"


def cell_of_rows(data: GroupedData, block: Block) -> Array:
    """Each row's position in `data.moments.keys`, and -1 for a row in no cell."""
    cell_of = np.full(len(block.Y), -1)
    rows, cells = block.sorted_rows(data.moments.index)
    cell_of[rows] = cells
    return cell_of


def cells_to_test(data: GroupedData, n_splits: int) -> Array:
    """A mask of the cells that belong to no group too small for the folds."""
    group_rows = data.membership @ data.moments.counts
    too_small = group_rows < np.clip(n_splits, FEWEST_ROWS, ENOUGH_ROWS)
    if too_small.all():  # a rough check is then better than none
        too_small = group_rows < FEWEST_ROWS
    return data.membership.T @ too_small == 0


def _dealt(
    data: GroupedData, block: Block, n_splits: int, testable: Array, rng: np.random.Generator
) -> Iterator[Fold]:
    """Shuffle each cell and deal the rows in turn, so that every fold gets its share of each."""
    keys = [key for key, wanted in zip(data.moments.keys, testable, strict=True) if wanted]
    if not keys:
        return
    deck = np.concatenate([rng.permutation(block.cells[key]) for key in keys])
    for first in range(n_splits):
        test = np.sort(deck[first::n_splits])
        yield Fold(test, test, len(block.Y))


def _cleaned(
    data: GroupedData,
    cell_of: Array,
    folds: list[Fold],
    testable: Array,
    source: str,
    n_splits: int | None,
) -> Folds:
    """Keep only the test rows whose groups are all large enough, and all seen in training."""

    def rows_by_cell(rows: Array) -> Array:
        return np.bincount(cell_of[rows] + 1, minlength=len(testable) + 1)[1:]

    kept = []
    tested = np.zeros(len(testable))
    for fold in folds:
        training_rows = data.membership @ (data.moments.counts - rows_by_cell(fold.withheld))
        allowed = testable & (data.membership.T @ (training_rows == 0) == 0)
        cells = cell_of[fold.test]
        test = fold.test[(cells >= 0) & allowed[cells]]
        if len(test):
            kept.append(Fold(test, fold.withheld, fold.n_rows))
            tested += rows_by_cell(test)
    unchecked = tuple(data.labels[group] for group in np.flatnonzero(data.membership @ tested == 0))
    return Folds(tuple(kept), source, unchecked, n_splits)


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
    return Fold(np.flatnonzero(in_test), np.flatnonzero(~in_train), n_rows)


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
