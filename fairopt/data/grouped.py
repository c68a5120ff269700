"""GroupedData: rows, their groups, and each group's statistics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from fairopt.data.block import Alignment, Block, as_numbers
from fairopt.data.frames import column_names, warn_if_reordered
from fairopt.data.labels import form_groups, warn_if_continuous
from fairopt.data.moments import Moments
from fairopt.data.sources.distributed import dask_blocks, is_dask
from fairopt.data.sources.partitions import InMemory, Partitions
from fairopt.data.sources.streaming import Batches, Streamed
from fairopt.data.summary import (
    DeferredSummary,
    Summary,
    is_worth_deferring,
    merge_summaries,
    summarise,
)
from fairopt.data.types import Array, Label
from fairopt.errors import InputError, listing, warn


class GroupedData:
    """Rows with a group label each.

    The constructor makes one pass over the rows. It keeps references to the arrays and does not
    copy them, so leave them unchanged while the object is in use.

    Parameters
    ----------
    X : (rows, features): an array, a data frame, a scipy.sparse matrix or a Dask collection
    y : (rows,) or (rows, targets), optional
    groups : one label a row, or several label columns (a data frame, a dict, a 2-D array or a
        list of columns). The combinations of the columns' values are the groups.
    sample_weight : (rows,), optional. Weight 2 acts as a repeated row, weight 0 as an absent one.
    overlapping : if true, each value of each label column is a group, labelled (column, value).
    feature_names : optional; a data frame's column names by default.

    Examples
    --------
    >>> data = GroupedData([[1.0], [2.0], [3.0]], [1.0, 2.0, 2.5], groups=["a", "b", "b"])
    >>> data.sizes
    {'a': 1.0, 'b': 2.0}
    """

    #: How a table's columns became the features, if the data were read from a table.
    encoding: Any = None
    #: The file, columns and rows that were read, if the data were read from a table.
    source: Any = None
    #: The labels that y = 0 and y = 1 stand for, if the target is a class.
    classes: tuple[Label, Label] | None = None

    def __init__(
        self,
        X: Any,
        y: Any = None,
        groups: Any = None,
        *,
        sample_weight: Any = None,
        overlapping: bool = False,
        feature_names: Sequence[str] | None = None,
    ) -> None:
        rows: Partitions[Block]
        if is_dask(X):
            rows = dask_blocks(X, y, groups, sample_weight)
        else:
            rows = InMemory([Block.of(X, y, groups, sample_weight)])
            warn_if_reordered(X, y=y, groups=groups, sample_weight=sample_weight)
        self._load(rows, _summary_of(rows), overlapping, feature_names)
        if groups is None:
            warn("No group labels were given, so all rows form one group: the ordinary fit.")
        check_labels(self)

    @classmethod
    def from_batches(
        cls, batches: Any, *, overlapping: bool = False, feature_names: Sequence[str] | None = None
    ) -> GroupedData:
        """Data too large for memory, one batch at a time. Groups may first appear in any batch.

        A batch is (X, groups), (X, y, groups), (X, y, groups, sample_weight) or a dict with those
        keys. Losses other than the squared one read the rows again, so for them `batches` must be
        a list or the like, or a function that returns the batches afresh.
        """
        data = assemble(Streamed(Batches(batches)), None, overlapping, feature_names)
        check_labels(data)
        return data

    @classmethod
    def from_blocks(
        cls, blocks: Sequence[Any], targets: Sequence[Any] | None = None
    ) -> GroupedData:
        """The paper's form: one matrix (and one target) for each group, labelled 0, 1, ..."""
        matrices = [as_numbers(block, f"block {i}") for i, block in enumerate(blocks)]
        if not matrices:
            raise InputError("There are no blocks.")
        for i, matrix in enumerate(matrices):
            if matrix.ndim != 2 or not matrix.shape[0] or matrix.shape[1] != matrices[0].shape[-1]:
                raise InputError(
                    f"Block {i} has shape {matrix.shape}. Each block needs at least one row, "
                    "and all need the same columns."
                )
        if len(names := {column_names(block) for block in blocks} - {None}) > 1:
            raise InputError(f"The blocks differ in their column names: {listing(names, 2)}.")
        heights = [matrix.shape[0] for matrix in matrices]
        y = None
        if targets is not None:
            parts = [np.atleast_1d(as_numbers(b, f"target {i}")) for i, b in enumerate(targets)]
            if [len(part) for part in parts] != heights or len({p.shape[1:] for p in parts}) > 1:
                raise InputError(
                    f"The targets' shapes ({listing(part.shape for part in parts)}) do not match "
                    f"the blocks' rows ({listing(heights)})."
                )
            y = np.concatenate(parts)
        labels = np.repeat(np.arange(len(heights)), heights)
        stack = sparse.vstack if any(map(sparse.issparse, matrices)) else np.vstack
        rows = InMemory([Block.of(stack(matrices), y, labels, None)])
        return assemble(rows, feature_names=column_names(blocks[0]))

    def _load(
        self,
        rows: Partitions[Block],
        summary: Summary | DeferredSummary,
        overlapping: bool,
        feature_names: Sequence[str] | None,
    ) -> None:
        if not summary.cells:
            weightless = ": every sample weight is zero" if summary.weightless else ""
            raise InputError(f"The data have no rows{weightless}.")
        self.rows = rows
        self.schema = summary.schema
        self.classes = self.schema.split_classes
        self.target_names = self.schema.target_names
        self.moments = Moments.of(summary)
        self.overlapping = bool(overlapping)
        self.labels, self.membership = form_groups(
            self.schema.label_names, self.moments.keys, overlapping
        )
        self.n_rows = int(self.moments.counts.sum())
        self.n_features = self.schema.n_features
        names = self.schema.feature_names if feature_names is None else feature_names
        self.feature_names = None if names is None else tuple(map(str, names))
        if names is not None and len(names) != self.n_features:
            raise InputError(f"There are {len(names)} feature names for {self.n_features} columns.")
        if summary.weightless:
            absent = sorted(str(key if len(key) > 1 else key[0]) for key in summary.weightless)
            warn(f"Left out, because all their rows have weight zero: {listing(absent)}.")

    @property
    def n_groups(self) -> int:
        return len(self.labels)

    @property
    def sizes(self) -> dict[Label, float]:
        """Each group's number of rows, or its total weight."""
        return by_label(self, self.membership @ self.moments.weights)

    def __repr__(self) -> str:
        return (
            f"GroupedData({self.n_rows} rows, {self.n_features} features, {self.n_groups} groups)"
        )


def assemble(
    rows: Partitions[Block],
    summary: Summary | None = None,
    overlapping: bool = False,
    feature_names: Sequence[str] | None = None,
) -> GroupedData:
    """Data from blocks that are already checked."""
    data = GroupedData.__new__(GroupedData)
    data._load(rows, summary or _summary_of(rows), overlapping, feature_names)
    return data


def _summary_of(rows: Partitions[Block]) -> Summary | DeferredSummary:
    """One pass over the rows. Only rows in memory are sure to be there for a second."""
    if rows.elsewhere is None and len(rows.local()) == 1 and is_worth_deferring(rows.local()[0]):
        return DeferredSummary(rows.local()[0])
    return rows.fold(summarise, merge_summaries)


def subset_of_rows(data: GroupedData, keep: Array) -> GroupedData:
    """The rows in a boolean mask, with the same names, encoding and classes.

    The arrays are shared, so each row keeps its position in the block. A group that has no row
    in the mask is left out.
    """
    block = local_block(data, "A subset of the rows")
    return _derived(data, InMemory([block.only(keep)]))


def split_by_class(data: GroupedData) -> GroupedData:
    """Make each pair of a group and a class a group. The class ends its label.

    The target must be 0 or 1, which `data.classes` may give names to. Data that are split
    already are returned as they are.

    Examples
    --------
    >>> split_by_class(GroupedData([[1], [2], [3]], [0, 1, 1], groups=["a", "a", "b"])).labels
    (('a', 0), ('a', 1), ('b', 1))
    """
    if data.schema.split_classes is not None:
        return data
    if data.schema.target_shape not in ((), (1,)):
        raise InputError("To split groups by class, the data need one target column.")
    first, second = (0, 1) if data.classes is None else data.classes
    rows = data.rows.map(partial(_split_block, (first, second)))
    split = _derived(data, rows)
    split.source = data.source
    return split


def _split_block(classes: tuple[Label, Label], block: Block) -> list[Block]:
    return [block.split_by_class(classes)]


def aligned_with(data: GroupedData, reference: GroupedData, what: str) -> GroupedData:
    """The same rows, with features, targets and label columns matched by name to other data.

    The groups are formed as in `reference`: overlapping or not, and split by class if it is.
    `what` names `data` in an error, such as "The test set".
    """
    both_classes = data.classes is not None and reference.classes is not None
    if both_classes and list(data.classes or ()) != list(reference.classes or ()):
        raise InputError(f"{what} has the classes {data.classes}, not {reference.classes}.")
    alignment = Alignment.of(
        replace(data.schema, feature_names=data.feature_names),
        replace(reference.schema, feature_names=reference.feature_names),
        what,
    )
    rows = data.rows.map(partial(_align_block, alignment))
    summary = data.moments.summary
    reordered = summary.aligned(alignment) if isinstance(summary, Summary) else None
    aligned = assemble(rows, reordered, reference.overlapping)
    aligned.encoding = data.encoding
    aligned.source = data.source
    aligned.classes = data.classes if reference.classes is None else reference.classes
    return aligned if reference.schema.split_classes is None else split_by_class(aligned)


def _align_block(alignment: Alignment, block: Block) -> list[Block]:
    return [alignment.block(block)]


def _derived(data: GroupedData, rows: Partitions[Block]) -> GroupedData:
    """Data of other rows or cells, whose columns mean what those of `data` mean."""
    derived = assemble(rows, None, data.overlapping, data.feature_names)
    derived.encoding = data.encoding
    if data.classes is not None:
        derived.classes = data.classes
    return derived


def check_labels(data: GroupedData) -> None:
    """Warn about label columns that look like measurements."""
    warn_if_continuous(data.schema.label_names, data.moments.keys, data.n_rows)


def local_block(data: GroupedData, purpose: str) -> Block:
    """All rows, for a purpose that needs them in this process."""
    if data.rows.elsewhere:
        raise InputError(f"{purpose} needs all rows in one place, but {data.rows.elsewhere}.")
    (block,) = data.rows.local()
    return block


def rows_of(data: GroupedData, block: Block, group: int) -> Array:
    """A group's rows, in their original order."""
    keys = data.moments.keys
    return np.sort(np.concatenate([block.cells[keys[cell]] for cell in cells_of(data, group)]))


def cells_of(data: GroupedData, group: int) -> Array:
    """The cells that make up a group."""
    ends = data.membership.indptr
    return np.asarray(data.membership.indices[ends[group] : ends[group + 1]])


def by_label(data: GroupedData, values: Array) -> dict[Label, float]:
    """Pair one number a group with the labels."""
    return dict(zip(data.labels, values.tolist(), strict=True))
