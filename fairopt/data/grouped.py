"""GroupedData: rows, their groups, and each group's statistics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fairopt.data.block import Alignment, Block
from fairopt.data.frames import is_dask, row_index
from fairopt.data.labels import form_groups, label_of, warn_if_continuous
from fairopt.data.moments import Moments
from fairopt.data.sources import InMemory, Partitions
from fairopt.data.sources.distributed import dask_blocks
from fairopt.data.sources.local import Batches, Streamed, block_in_memory, stacked_block
from fairopt.data.summary import (
    DeferredSummary,
    Summary,
    is_worth_deferring,
    merge_summaries,
    summarise,
)
from fairopt.data.types import Array, Label
from fairopt.errors import InputError, Warned, keeps_warnings, listing, quietly, warn


class GroupedData(Warned):
    """Rows with a group label each.

    The constructor makes one pass over the rows. It keeps references to the arrays and does not
    copy them, so leave them unchanged while the object is in use. Rows are matched by position.

    Parameters
    ----------
    X : array-like of shape (rows, features)
        An array, a pandas, polars or pyarrow table, a scipy.sparse matrix or a Dask collection.
        It must hold numbers: `read` takes tables with text and gaps.
    y : array-like of shape (rows,) or (rows, targets), optional
        The target, for regression.
    groups : array-like, table, dict or list of columns
        One label a row, or several label columns. The combinations of the columns' values are
        the groups.
    sample_weight : array-like of shape (rows,), optional
        Weight 2 acts as a repeated row, and weight 0 as an absent one.
    overlapping : bool, default False
        If true, each value of each label column is a group, labelled (column, value).
    feature_names : sequence of str, optional
        By default a table's column names.

    Attributes
    ----------
    labels : tuple
        The groups' labels, sorted.
    sizes : dict
        Each group's number of rows, or its total weight.
    n_rows, n_features, n_groups : int
        The counts. Rows of weight zero are not counted.
    feature_names, target_names : tuple of str, or None
        The columns' names, if they have any.
    classes : tuple, or None
        The labels that y = 0 and y = 1 stand for, if the target is a class.
    overlapping : bool
        As given.

    Notes
    -----
    Solvers use four more attributes. `rows` holds the rows, in blocks, and `schema` describes
    their columns. `moments` has the statistics of each *cell*, the rows with one combination of
    labels. `membership` is the sparse 0/1 matrix of the cells (columns) in each group (rows).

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
    #: The pandas index that the rows came with, against which to check predictions for them.
    row_index: Any = None

    @keeps_warnings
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
            rows = InMemory([block_in_memory(X, y, groups, sample_weight)])
            self.row_index = row_index(X, y, groups)
        self._load(rows, _summary_of(rows), overlapping, feature_names)
        if groups is None:
            warn("No group labels were given, so all rows form one group: the ordinary fit.")
        check_labels(self)

    @classmethod
    @keeps_warnings
    def from_batches(
        cls, batches: Any, *, overlapping: bool = False, feature_names: Sequence[str] | None = None
    ) -> GroupedData:
        """Data too large for memory, one batch at a time. Groups may first appear in any batch.

        Parameters
        ----------
        batches : iterable, or a function that returns one
            A batch is (X, groups), (X, y, groups), (X, y, groups, sample_weight) or a dict with
            those keys. Losses other than the squared one read the rows again, so for them this
            must be a list or the like, or a function that returns the batches afresh. They
            must be the same rows each time, and only their count is checked.
        overlapping, feature_names
            As in the constructor.

        Returns
        -------
        GroupedData
            Its columns are in the order of the first batch. Later ones are matched by name.
        """
        data = assemble(Streamed(Batches(batches)), None, overlapping, feature_names)
        check_labels(data)
        return data

    @classmethod
    @keeps_warnings
    def from_blocks(
        cls, blocks: Sequence[Any], targets: Sequence[Any] | None = None
    ) -> GroupedData:
        """The paper's form: one matrix for each group.

        Parameters
        ----------
        blocks : sequence of array-like
            Each group's rows. Tables must have the same columns in the same order.
        targets : sequence of array-like, optional
            Each group's target.

        Returns
        -------
        GroupedData
            Its groups are labelled 0, 1, ...
        """
        block = stacked_block(blocks, targets)
        return assemble(InMemory([block]))

    def _load(
        self,
        rows: Partitions[Block],
        summary: Summary | DeferredSummary,
        overlapping: bool,
        feature_names: Sequence[str] | None,
    ) -> None:
        """Set the attributes, from the rows and their summary."""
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
            absent = sorted(str(label_of(key)) for key in summary.weightless)
            warn(f"Left out, because all their rows have weight zero: {listing(absent)}.")

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return len(self.labels)

    @property
    def sizes(self) -> dict[Label, float]:
        """Each group's number of rows, or its total weight."""
        return by_label(self, group_sizes(self))

    def __repr__(self) -> str:
        return (
            f"GroupedData({self.n_rows} rows, {self.n_features} features, {self.n_groups} groups)"
        )


def assemble(
    rows: Partitions[Block],
    summary: Summary | None = None,
    overlapping: bool = False,
    feature_names: Sequence[str] | None = None,
    one_hot: Sequence[slice] = (),
) -> GroupedData:
    """Data from blocks that are already checked.

    Without their `summary`, it takes a pass, for which `one_hot` is as in `summarise`.
    """
    data = GroupedData.__new__(GroupedData)
    data._load(rows, summary or _summary_of(rows, one_hot), overlapping, feature_names)
    return data


def _summary_of(
    rows: Partitions[Block], one_hot: Sequence[slice] = ()
) -> Summary | DeferredSummary:
    """One pass over the rows. Only rows in memory are sure to be there for a second."""
    if (
        rows.why_not_local is None
        and len(rows.local()) == 1
        and is_worth_deferring(rows.local()[0])
    ):
        return DeferredSummary(rows.local()[0])
    return rows.fold(partial(summarise, one_hot=one_hot), merge_summaries)


def split_by_class(data: GroupedData, names: tuple[Label, Label] = (0, 1)) -> GroupedData:
    """Make each pair of a group and a class a group. The class ends its label.

    The target must be 0 or 1. These are called as in `data.classes`, or else by `names`. Data
    that are split already are returned as they are.

    Examples
    --------
    >>> split_by_class(GroupedData([[1], [2], [3]], [0, 1, 1], groups=["a", "a", "b"])).labels
    (('a', 0), ('a', 1), ('b', 1))
    """
    if data.schema.split_classes is not None:
        return data
    if data.schema.target_shape not in ((), (1,)):
        raise InputError("To split groups by class, the data need one target column.")
    first, second = names if data.classes is None else data.classes
    rows = data.rows.map(partial(_split_block, (first, second)))
    split = with_rows(data, rows)
    split.source = data.source
    split.row_index = data.row_index
    return split


def _split_block(classes: tuple[Label, Label], block: Block) -> list[Block]:
    return [block.split_by_class(classes)]


def aligned_with(data: GroupedData, reference: GroupedData, what: str) -> GroupedData:
    """The same rows, with features, targets and label columns matched by name to other data.

    The groups are formed as in `reference`: overlapping or not, and split by class if it is.
    `what` names `data` in an error, such as "The test set".
    """
    if data.classes and reference.classes and tuple(data.classes) != tuple(reference.classes):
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
    return [block.aligned(alignment)]


def with_rows(data: GroupedData, rows: Partitions[Block]) -> GroupedData:
    """Data of other rows or cells, whose columns mean what those of `data` mean."""
    derived = assemble(rows, None, data.overlapping, data.feature_names)
    derived.encoding = data.encoding
    if data.classes is not None:
        derived.classes = data.classes
    return derived


def with_features(data: GroupedData, rows: Partitions[Block]) -> GroupedData:
    """Data of the same groups and classes, from blocks that hold other features."""
    with quietly():  # the data gave any warning already
        derived = assemble(rows, None, data.overlapping)
    derived.classes = data.classes
    return derived


def check_labels(data: GroupedData) -> None:
    """Warn about label columns that look like measurements."""
    warn_if_continuous(data.schema.label_names, data.moments.keys, data.n_rows)


def local_block(data: GroupedData, purpose: str) -> Block:
    """All rows, for a purpose that needs them in this process."""
    if data.rows.why_not_local:
        raise InputError(f"{purpose} needs all rows in one place, but {data.rows.why_not_local}.")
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


def group_sizes(data: GroupedData) -> Array:
    """Each group's total weight."""
    return data.membership @ data.moments.weights


def group_counts(data: GroupedData) -> Array:
    """Each group's number of rows."""
    return data.membership @ data.moments.counts


def by_label(data: GroupedData, values: Array) -> dict[Label, float]:
    """Pair one number a group with the labels."""
    return dict(zip(data.labels, values.tolist(), strict=True))
