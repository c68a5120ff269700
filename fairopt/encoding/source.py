"""The second pass over a table: its levels and missing values, and which rows are kept."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fairopt.arguments import MAX_GROUPS
from fairopt.data.labels import encode_cells, form_groups, label_text, sort_keys
from fairopt.data.sources import Partitions
from fairopt.data.types import Array, Key, Label
from fairopt.encoding.evidence import FEW_VALUES
from fairopt.encoding.parsers import warn_about_spellings
from fairopt.encoding.roles import Columns, Roles
from fairopt.errors import InputError, Message, Option, OptionError, advise, listing, warn
from fairopt.tables.cells import Chunk, select, spellings
from fairopt.tables.layout import names_a_total
from fairopt.tables.numbers import looks_numeric

MAX_LEVELS = MAX_GROUPS  # of one column, and of all features together

FILL_OR_DROP: Message = ("Fill it in, or leave out such rows with ", Option("missing", "drop"))
LABEL_ADVICE: Message = (*FILL_OR_DROP, ".")
FEATURE_ADVICE: Message = (
    *FILL_OR_DROP,
    ", the column with ",
    Option("drop"),
    ", or set ",
    Option("missing", "impute"),
    ".",
)

NO_LABEL = "(no label)"
MOST_LISTED = 20  # groups in a warning


class Contents(NamedTuple):
    """What a table's rows hold. Counts are by the group columns' labels, with "" if missing."""

    written: dict[str, dict[str, float]]  # in the kept rows, each spelling's total weight
    n_missing: Counter[str]  # by column: in all rows, or under "impute" in the kept ones
    read: Counter[Key]
    dropped: Counter[Key]
    imputed: Counter[Key]


def rows_to_keep(columns: Columns, missing: str, chunk: Chunk) -> Array:
    """The rows that miss nothing but what will be imputed. Nothing is checked."""
    if missing == "error":
        return np.ones(len(chunk.rows), bool)
    required = columns.never_imputed if missing == "impute" else columns.used
    return ~columns.missing_mask(chunk, required)


def collect_levels(columns: Columns, missing: str, chunks: Partitions[Chunk]) -> Contents:
    """Go through all rows. Under `missing="error"`, the first missing value is an error."""
    return chunks.fold(partial(_collect, columns, missing), _merge)


def _collect(columns: Columns, missing: str, chunk: Chunk) -> Contents:
    required = columns.never_imputed
    features = [name for name in columns.features if name not in required]
    strict = missing == "error"
    lacking = {
        name: columns.missing_mask(chunk, [name], FEATURE_ADVICE if strict else None)
        for name in features
    }
    in_features = _any(lacking.values(), chunk)
    dropped = columns.missing_mask(chunk, required, LABEL_ADVICE if strict else None)
    if missing == "impute":
        lacking = {name: mask & ~dropped for name, mask in lacking.items()}
    else:
        dropped |= in_features
    keep = ~dropped

    weights = columns.weights(chunk, keep)
    written = {}
    for name, parser in columns.parsers.items():
        if not parser.is_numeric:
            cells, indices = spellings(select(chunk.columns[name], keep))
            totals = np.bincount(indices, weights, len(cells))
            written[name] = dict(zip(cells, totals.tolist(), strict=True))

    keys, codes = _label_combinations(columns, chunk)

    def count(rows: Array) -> Counter[Key]:
        totals = np.bincount(rows, minlength=len(keys)).tolist()
        return Counter(dict(zip(keys, totals, strict=True)))

    return Contents(
        written,
        Counter({name: int(mask.sum()) for name, mask in lacking.items()}),
        read=count(codes),
        dropped=count(codes[dropped]),
        imputed=count(codes[in_features & keep]),
    )


def _any(masks: Iterable[Array], chunk: Chunk) -> Array:
    union = np.zeros(len(chunk.rows), bool)
    for mask in masks:
        union |= mask
    return union


def _label_combinations(columns: Columns, chunk: Chunk) -> tuple[list[Key], Array]:
    labels = columns.labels(chunk)
    combinations, codes = encode_cells({name: codes for name, (_, codes) in labels.items()})
    positions = np.array(combinations, int).reshape(-1, len(labels)).T
    named = [
        np.array(names, object)[column]
        for (names, _), column in zip(labels.values(), positions, strict=True)
    ]
    return list(zip(*named, strict=True)), codes


def _merge(parts: Sequence[Contents]) -> Contents:
    def total(counts: Iterable[Mapping[Any, float]]) -> Counter[Any]:
        merged: Counter[Any] = Counter()
        for each in counts:
            merged.update(each)  # unlike +, this keeps a level whose weight is zero
        return merged

    written = {name: total(part.written[name] for part in parts) for name in parts[0].written}
    for name, cells in written.items():
        if len(cells) > MAX_LEVELS:
            raise OptionError(
                f"Too many different values in the column {name!r}: more than {MAX_LEVELS:,}. "
                "Leave it out with ",
                Option("drop", name),
                ", or bin it, as in ",
                Option("groups", f"{name}:40,60"),
                ".",
            )
    return Contents(
        {name: dict(cells) for name, cells in written.items()},
        total(part.n_missing for part in parts),
        total(part.read for part in parts),
        total(part.dropped for part in parts),
        total(part.imputed for part in parts),
    )


def warn_about_levels(columns: Columns, contents: Contents) -> None:
    """Warn about near-duplicates, rows of totals, and a measurement that is used as labels."""
    for name, cells in contents.written.items():
        warn_about_spellings(name, cells)
        if totals := sorted(filter(names_a_total, cells)):
            warn(f"Rows with {listing(totals)} in {name!r} look like totals, but are used as data.")
    for position, (name, edges) in enumerate(columns.groupings):
        labels = {key[position] for key in contents.read} - {""}
        if not edges and len(labels) > FEW_VALUES and all(map(looks_numeric, labels)):
            advise(
                f"The group column {name!r} looks continuous: each of its numbers makes a group. "
                "Consider binning it, as in ",
                Option("groups", f"{name}:40,60"),
                ".",
            )


class RowCounts(NamedTuple):
    """A group's rows: all that were read, those dropped, and those kept with a value imputed."""

    read: int
    dropped: int
    imputed: int

    @property
    def share_dropped(self) -> float:
        """The dropped rows, as a fraction of those read."""
        return self.dropped / self.read

    @property
    def share_imputed(self) -> float:
        """The rows with an imputed value, as a fraction of those read."""
        return self.imputed / self.read


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """How a table became data. `fairopt.read` leaves it in `data.source`.

    Attributes
    ----------
    file : str or None
        The file or folder as it was named; None for a data frame.
    target, weight, prediction : str or None
        The columns with those roles.
    groups : tuple of str
        The group columns, with any bins, as in "age:40,60".
    missing : {"error", "drop", "impute"}
        What was to be done with missing values.
    rows : RowCounts
        The numbers of rows `read`, `dropped` and `imputed`.
    by_group : dict of label to RowCounts
        The same for each group. It includes groups that lost every row, and has "(no label)" in
        place of a missing label.
    left_out : dict of str to str
        The columns that were left out unasked, each with the reason.
    kept_rows : array of int, or None
        The positions of the data's rows among those read, from 0. None unless the data are in
        memory.
    predictions : array or None
        The column that was named as `prediction`, in the data's rows.
    frame : data frame or None
        The frame that was read, whose raw columns `audit` gives to a fitted model. It shares the
        original's cells, and is left out of pickles.
    unseen : {"error", "average"}
        What one of our models does there with a category that its training did not have.
    """

    file: str | None
    target: str | None
    weight: str | None
    groups: tuple[str, ...]
    missing: str
    rows: RowCounts
    by_group: dict[Label, RowCounts] = field(repr=False)
    left_out: dict[str, str]
    prediction: str | None = None
    kept_rows: Array | None = field(default=None, repr=False)
    predictions: Array | None = field(default=None, repr=False)
    frame: Any = field(default=None, repr=False)
    unseen: str = field(default="error", repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """The frame may hold columns that were left out on purpose, such as names."""
        return self.__dict__ | {"frame": None}


def describe_source(file: str | None, columns: Columns, roles: Roles, contents: Contents) -> Source:
    """The record of a table, with its rows counted by the groups that the data will have."""
    keys = sort_keys(list(contents.read))
    tallies = (contents.read, contents.dropped, contents.imputed)
    counts = np.array([[tally[key] for tally in tallies] for key in keys])
    labels, membership = form_groups(
        [grouping.column for grouping in columns.groupings],
        [tuple(part or NO_LABEL for part in key) for key in keys],
        roles.overlapping,
    )
    by_group = (RowCounts(*row) for row in (membership @ counts).astype(int).tolist())
    return Source(
        file=file,
        target=columns.target,
        weight=columns.weight,
        prediction=columns.prediction,
        groups=tuple(map(str, columns.groupings)),
        missing=roles.missing,
        rows=RowCounts(*counts.sum(axis=0).tolist()),
        by_group=dict(zip(labels, by_group, strict=True)),
        left_out=dict(columns.left_out),
    )


def report_dropped(source: Source, contents: Contents) -> None:
    """Warn about dropped rows, with the group that lost most. No row left is an error."""
    read, dropped, _ = source.rows
    if not dropped:
        return
    if dropped == read:
        empty = [name for name, count in contents.n_missing.items() if count == read]
        if not empty:
            raise InputError("Every row misses a value.")
        raise OptionError(
            f"Every row misses a value. Leave out {listing(empty)} with ", Option("drop"), "."
        )
    hit = {label_text(label): rows for label, rows in source.by_group.items() if rows.dropped}
    counts = [f"{label}: {rows.dropped}" for label, rows in hit.items()]
    if len(counts) > MOST_LISTED:
        counts[MOST_LISTED:] = [f"and {len(counts) - MOST_LISTED} more groups"]
    message = f"Dropped {dropped} of {read} rows for missing values. By group: {'; '.join(counts)}."
    shares = {label: rows.share_dropped for label, rows in hit.items() if NO_LABEL not in label}
    if shares:
        most = max(shares, key=shares.__getitem__)
        message += f" The group {most} loses the largest share of its rows, {shares[most]:.1%}."
    warn(message)
