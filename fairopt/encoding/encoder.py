"""How a table's columns become a matrix of features. It travels with the data and the model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from fairopt.data.arrays import to_dense
from fairopt.data.labels import reading_order
from fairopt.data.sources.partitions import InMemory, Partitions
from fairopt.data.types import Array, Label, Matrix
from fairopt.encoding import statistics
from fairopt.encoding.classes import check_positive
from fairopt.encoding.features import GAP, MISSING_LEVEL, UNSEEN, Feature
from fairopt.encoding.inference import infer_types
from fairopt.encoding.parsers import Parser
from fairopt.encoding.roles import Columns, Roles, assign_roles
from fairopt.encoding.source import MAX_LEVELS, Contents, rows_to_keep
from fairopt.errors import listing, warn
from fairopt.tables.cells import Chunk, Part, Table, check_repeats, find_column, stored_integers
from fairopt.tables.frames import open_frame, with_numbered_columns
from fairopt.tables.messages import Message, Option, OptionError

UNSEEN_CHOICES = ("error", "average")
#: The matrix is sparse if it has more columns than this, and than this many times the table has.
SPARSE_FROM, SPARSE_RATIO = 200, 10
DENSE_UP_TO = 2**24  # entries of a data frame's features that are returned as a plain array
GAP_ADVICE: Message = ("Fill it in, or fit the model with ", Option("missing", "impute"), ".")

#: The rows that got the average of the levels, by column and cell. A gap's cell is "".
Averaged: TypeAlias = Counter[tuple[str, str]]


@dataclass(frozen=True)
class Encoding:
    """The features of a model, and how the table that it was fitted on was read.

    Attributes
    ----------
    features : tuple of Feature
        One for each column.
    roles : Roles or None
        The options, with each column by its exact name. A model from version 0.1.0 has none.
    classes : pair or None
        What a target of 0 and of 1 stand for.
    missing_words : frozenset of str
        Words such as "NA" that were gaps among levels.
    suffix : str or None
        The end of the file's name, such as ".csv". The dialect in `roles` is that of such files.
    """

    features: tuple[Feature, ...]
    roles: Roles | None = None
    classes: tuple[Label, Label] | None = None
    missing_words: frozenset[str] = frozenset()
    suffix: str | None = None

    @property
    def names(self) -> list[str]:
        """The names of the matrix's columns."""
        return [name for feature in self.features for name in feature.names]

    @property
    def columns(self) -> list[str]:
        """The names of the table's columns that the features are made of."""
        return [feature.column for feature in self.features]

    @property
    def width(self) -> int:
        """The number of the matrix's columns."""
        return sum(feature.width for feature in self.features)

    @property
    def is_sparse(self) -> bool:
        """Whether the matrix is mostly zeros."""
        return self.width > max(SPARSE_FROM, SPARSE_RATIO * len(self.features))

    @property
    def imputes(self) -> bool:
        """Whether a feature may have gaps."""
        return self.roles is not None and self.roles.missing == "impute"

    def matrix(self, chunk: Chunk, columns: Columns, keep: Array, unseen: str = "error") -> Matrix:
        """The features of the rows in a mask. Those rows have no gaps, unless the model imputes."""
        blocks: list[Matrix] = [np.empty((int(keep.sum()), 0))]
        for feature in self.features:
            name = feature.column
            if feature.levels is None:
                blocks.append(feature.from_numbers(columns.numbers(chunk, name)[keep]))
                continue
            codes = feature.codes(chunk.columns[name], columns.parsers[name])
            if unseen == "error" and (new := keep & (codes == UNSEEN)).any():
                raise OptionError(
                    f"{chunk.first(name, new)}, a category that the model has not seen. It knows "
                    f"{listing(feature.levels, 10)}. To give it their average effect, set ",
                    Option("unseen", "average"),
                    ".",
                )
            blocks.append(feature.from_codes(codes[keep]))
        if self.is_sparse:
            return sparse.hstack([*map(sparse.csr_array, blocks)], format="csr")
        return np.ascontiguousarray(np.vstack([to_dense(block).T for block in blocks]).T)

    def averaged(self, chunk: Chunk, columns: Columns, keep: Array) -> Averaged:
        """The cells, in the rows of a mask, to which `matrix` gives the average of the levels."""
        found: Averaged = Counter()
        for feature in self.features:
            if feature.levels is not None:
                cells, parser = chunk.columns[feature.column], columns.parsers[feature.column]
                no_level = keep & np.isin(feature.codes(cells, parser), (UNSEEN, GAP))
                levels, positions = parser.levels(cells.filter(no_level))
                for level, count in zip(levels, np.bincount(positions).tolist(), strict=True):
                    found[feature.column, level] = count
        return found

    def prepare(self, table: Table, others: Iterable[str] = ()) -> Table:
        """A new table in which the model's columns, and the `others`, have their exact names."""
        found = {name: find_column(name, table.names) for name in (*self.columns, *others)}
        # Version 0.1.0 read a period or a duration as the integer that stores it.
        as_stored = [
            feature.column
            for feature in self.features
            if self.roles is None and all(map(_is_integer, feature.levels or ()))
        ]
        return replace(
            table,
            names=list(dict.fromkeys([*table.names, *found])),
            parts=[partial(_renamed, part, found, as_stored) for part in table.parts],
            copies={
                copy: next((name for name in found if found[name] == first), first)
                for copy, first in table.copies.items()
            },
        )

    def find_columns(self, table: Table, chunks: Partitions[Chunk], roles: Roles) -> Columns:
        """How a prepared table writes the model's columns, and the others that `roles` names."""
        ignored = [copy for copy in table.copies if self.roles and copy in self.roles.drop]
        roles = replace(roles, drop=ignored, categorical=())
        columns = replace(assign_roles(roles, table, self.columns), classes=self.classes)
        if roles.positive is not None:
            check_positive(self.classes, roles.positive)
        text = Parser("text", missing_words=self.missing_words)
        trained = {each.column: text for each in columns.groupings if not each.edges}
        for feature in self.features:
            number = Parser("timestamp" if feature.timestamp else "number")
            parser = number if feature.levels is None else text
            trained[feature.column] = parser._replace(date_order=feature.date_order)
        columns = infer_types(columns, roles, table, chunks, trained)

        # What was a level in training is one here too, even if it is "NA".
        parsers = dict(columns.parsers)
        for feature in self.features:
            parser = parsers[feature.column]
            words = parser.missing_words.difference(feature.levels or ())
            parsers[feature.column] = parser._replace(missing_words=words)
        return replace(columns, parsers=parsers)

    def open_frame(self, frame: Any, source: str, only: Iterable[str] | None = None) -> Table:
        """A data frame as a table, with its columns named as in training."""
        if self.roles is not None and self.roles.header_row == 0:
            frame = with_numbered_columns(frame)
        return open_frame(frame, source, only=None if only is None else [*only])

    def from_frame(self, frame: Any, /, unseen: str | None = None) -> Matrix:
        """The features of a pandas, polars or pyarrow table that has the model's columns."""
        unseen = check_unseen(unseen)
        table = self.prepare(self.open_frame(frame, "X", only=self.columns))
        chunks = list(table.chunks())
        columns = self.find_columns(table, InMemory(chunks), Roles())
        blocks = []
        averaged: Averaged = Counter()
        for chunk in chunks:
            keep = ~columns.gaps(chunk, [] if self.imputes else self.columns, GAP_ADVICE)
            blocks.append(self.matrix(chunk, columns, keep, unseen))
            if self.imputes or unseen == "average":
                averaged += self.averaged(chunk, columns, keep)
        report_averaged(averaged)
        matrix = sparse.vstack(blocks, format="csr") if self.is_sparse else np.vstack(blocks)
        return to_dense(matrix) if matrix.shape[0] * self.width <= DENSE_UP_TO else matrix


def check_unseen(unseen: str | None) -> str:
    """The choice for categories that a model has not seen. None is the default."""
    if unseen is not None and unseen not in UNSEEN_CHOICES:
        raise OptionError(
            Option("unseen"), f" must be one of {listing(UNSEEN_CHOICES)}; got {unseen!r}."
        )
    return unseen or "error"


def report_averaged(averaged: Averaged) -> None:
    """Say which cells had no level, and what was done with them."""
    for name in dict.fromkeys(name for name, _ in averaged):
        counts = {
            cell or "(missing)": n for (column, cell), n in averaged.items() if column == name
        }
        warn(
            f"The model has not seen {listing(counts)} in the column {name!r}. Such rows get the "
            f"average effect of the categories in training: {sum(counts.values())} in all."
        )


def _is_integer(level: str) -> bool:
    return level.lstrip("-").isdigit()


def _renamed(part: Part, found: Mapping[str, str], as_stored: Iterable[str]) -> Iterator[Chunk]:
    for chunk in part():
        columns = chunk.columns | {name: chunk.columns[own] for name, own in found.items()}
        for name in as_stored:
            if (integers := stored_integers(columns[name])) is not None:
                columns[name] = integers
        yield chunk._replace(columns=columns)


def fit_encoding(
    columns: Columns, roles: Roles, contents: Contents, chunks: Partitions[Chunk]
) -> Encoding:
    """The levels are those of the kept rows, and so are any medians and scales."""
    features = [_feature(name, columns, roles, contents) for name in columns.features]
    _check_width(features)
    has_numbers = any(feature.levels is None for feature in features)
    if has_numbers and roles.missing == "impute":
        medians = statistics.medians(partial(_numbers, columns, roles.missing, features), chunks)
        features = [_with_median(feature, medians) for feature in features]
    if has_numbers and roles.standardize:
        scales = statistics.scales(partial(_numbers, columns, roles.missing, features), chunks)
        features = [_with_scale(feature, scales) for feature in features]

    labels = [name for name in columns.used if name != columns.target]
    parsers = [columns.parsers[name] for name in labels if not columns.parsers[name].is_numeric]
    encoding = Encoding(
        tuple(features),
        _exact_roles(roles, columns),
        columns.classes,
        frozenset[str]().union(*(parser.missing_words for parser in parsers)),
    )
    check_repeats(encoding.names, "The one-hot encoding")
    return encoding


def _feature(name: str, columns: Columns, roles: Roles, contents: Contents) -> Feature:
    parser = columns.parsers[name]
    feature = Feature(name, date_order=parser.date_order, time_span=parser.time_span)
    if parser.is_numeric:
        flagged = roles.missing == "impute" and contents.gaps[name] > 0
        return feature._replace(timestamp=parser.kind == "timestamp", flagged=flagged)
    weights: Counter[str] = Counter()
    for cell, weight in contents.written[name].items():
        weights.update({parser.level(cell) or MISSING_LEVEL: weight})
    found = sorted(weights.keys() - {MISSING_LEVEL})
    levels = [found[position] for position in reading_order(found)]
    if MISSING_LEVEL in weights:
        levels.append(MISSING_LEVEL)
    total = weights.total() or 1.0
    shares = tuple(weights[level] / total for level in levels)
    return feature._replace(levels=tuple(levels), shares=shares)


def _check_width(features: Sequence[Feature]) -> None:
    n_levels = sum(len(feature.levels or ()) for feature in features)
    if n_levels > MAX_LEVELS:
        widest = max(features, key=lambda feature: feature.width)
        raise OptionError(
            f"Too many one-hot columns: {n_levels:,}, and the limit is {MAX_LEVELS:,}. The column "
            f"{widest.column!r} has {widest.width:,} values; leave it out with ",
            Option("drop", widest.column),
            ".",
        )


def _numbers(
    columns: Columns, missing: str, features: Sequence[Feature], chunk: Chunk
) -> tuple[Array, dict[str, Array]]:
    """The kept rows' weights and numeric features, with any medians filled in."""
    keep = rows_to_keep(columns, missing, chunk)
    values = {
        feature.column: feature.filled(columns.numbers(chunk, feature.column)[keep])
        for feature in features
        if feature.levels is None
    }
    return columns.weights(chunk, keep), values


def _with_median(feature: Feature, medians: dict[str, float]) -> Feature:
    if feature.levels is not None:
        return feature
    if feature.column not in medians:
        raise OptionError(
            f"The column {feature.column!r} has no value to impute from. Leave it out with ",
            Option("drop", feature.column),
            ".",
        )
    return feature._replace(median=medians[feature.column])


def _with_scale(feature: Feature, scales: dict[str, tuple[float, float]]) -> Feature:
    """Indicators stay 0 and 1."""
    center, scale = scales.get(feature.column, (0.0, 1.0))
    return feature._replace(center=center, scale=scale)


def _exact_roles(roles: Roles, columns: Columns) -> Roles:
    """The options by the table's own names. The features are listed in the encoding itself."""
    return replace(
        roles,
        groups=tuple(map(str, columns.groupings)),
        target=columns.target,
        weight=columns.weight,
        prediction=None,
        positive=None,  # the order of the encoding's classes says it
        features=(),
        drop=tuple(columns.dropped),
        categorical=tuple(columns.categorical),
        classify=columns.classes is not None,
    )
