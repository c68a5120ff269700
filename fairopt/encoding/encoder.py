"""How a table's columns become a matrix of features. It travels with the data and the model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from fairopt.data.arrays import to_dense
from fairopt.data.sources.partitions import InMemory, Partitions
from fairopt.data.types import Array, Label, Matrix
from fairopt.encoding.features import GAP, UNSEEN, Feature
from fairopt.encoding.parsers import Parser
from fairopt.encoding.passes.classes import check_positive
from fairopt.encoding.passes.types import infer_types
from fairopt.encoding.roles import Columns, Roles, assign_roles
from fairopt.errors import listing, warn
from fairopt.tables.cells import Chunk, Part, Table, find_column, stored_integers
from fairopt.tables.formats.frames import open_frame, with_numbered_columns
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
