"""How a table's columns become a matrix of features. It travels with the data and the model.

A saved model holds it as plain JSON values, under two keys.
The key "encoding" holds what version 1 of the format knows: each column's levels, center and scale.
The key "table" holds the rest, which a reader of version 1 passes over.
"""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from fairopt.data.arrays import side_by_side, to_dense
from fairopt.data.frames import row_as_frame
from fairopt.data.plain import read_number
from fairopt.data.sources import InMemory, Partitions
from fairopt.data.threads import parallel_map
from fairopt.data.types import Array, Label, Matrix
from fairopt.encoding import statistics
from fairopt.encoding.feature_kinds import (
    Feature,
    Number,
    Training,
    filled,
    fit_feature,
    load_feature,
)
from fairopt.encoding.inference import check_positive, infer_types
from fairopt.encoding.parsers import Parser
from fairopt.encoding.roles import MISSING_CHOICES, Columns, Roles, assign_roles, checked_options
from fairopt.encoding.source import MAX_LEVELS, Contents, rows_to_keep
from fairopt.errors import Message, Option, OptionError, listing, warn
from fairopt.tables.cells import (
    Chunk,
    Part,
    Table,
    check_repeats,
    find_column,
    select,
    stored_integers,
)
from fairopt.tables.frames import open_frame, with_numbered_columns
from fairopt.tables.opening import open_table, without_na_values

UNSEEN_CHOICES = ("error", "average")
#: The matrix is sparse if it has more columns than this, and than this many times the table has.
SPARSE_FROM, SPARSE_RATIO = 200, 10
DENSE_UP_TO = 2**24  # entries of a data frame's features that are returned as a plain array
#: A dense matrix is filled this many numbers at a time, which stay in cache, or else by these rows.
TILE_SIZE, LEAST_TILE_ROWS = 2**16, 256
MISSING_ADVICE: Message = ("Fill it in, or fit the model with ", Option("missing", "impute"), ".")

#: The features of some rows, as matrices that belong side by side.
SideBySide: TypeAlias = list[Matrix]
#: The rows that got the average of the levels, by column and cell. A missing cell is "".
Averaged: TypeAlias = Counter[tuple[str, str]]

VERSION_1_FIELDS = ("column", "levels", "center", "scale")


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
        Words such as "NA" that were missing values among levels.
    suffix : str or None
        The end of the file's name, such as ".csv". The dialect in `roles` is that of such files.
    """

    features: tuple[Feature, ...]
    roles: Roles | None = None
    classes: tuple[Label, Label] | None = None
    missing_words: frozenset[str] = frozenset()
    suffix: str | None = None

    @classmethod
    def of_numbers(cls, names: Iterable[str], classes: Any = None) -> Encoding:
        """For a model that was fitted on numbers, each feature is the column of its name."""
        return cls(tuple(map(Number, names)), classes=classes)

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
    def slices(self) -> list[slice]:
        """Where each of the `features` is among the matrix's columns."""
        return side_by_side(feature.width for feature in self.features)

    @property
    def one_hot(self) -> list[slice]:
        """The `slices` whose columns sum to one in every row."""
        pairs = zip(self.features, self.slices, strict=True)
        return [span for feature, span in pairs if feature.levels is not None]

    @property
    def is_sparse(self) -> bool:
        """Whether the matrix is mostly zeros."""
        return self.width > max(SPARSE_FROM, SPARSE_RATIO * len(self.features))

    @property
    def imputes(self) -> bool:
        """Whether a feature may be missing."""
        return self.roles is not None and self.roles.missing == "impute"

    def pieces(self, chunk: Chunk, columns: Columns, keep: Array, unseen: str) -> SideBySide:
        """The features of the rows in a mask. They are complete, unless the model imputes."""
        pieces: SideBySide = [np.empty((np.count_nonzero(keep), 0))]  # so that there is always one
        for feature in self.features:
            pieces.append(feature.transform(chunk, columns.parsers[feature.column], keep, unseen))
        return pieces

    def matrix(self, runs: Sequence[SideBySide]) -> Matrix:
        """One matrix of the `pieces` of several runs of rows."""
        if self.is_sparse:
            rows = [sparse.hstack([*map(sparse.csr_array, each)], format="csr") for each in runs]
            return sparse.vstack(rows, format="csr")
        ends = np.cumsum([len(pieces[0]) for pieces in runs])
        matrix = np.zeros((ends[-1], self.width))
        parts = np.split(matrix, ends[:-1])

        def fill(run: int) -> None:
            _fill(parts[run], runs[run][1:], self.slices)

        parallel_map(fill, range(len(runs)))
        return matrix

    def averaged(self, chunk: Chunk, columns: Columns, keep: Array) -> Averaged:
        """The cells, in the rows of a mask, to which `pieces` gives the average of the levels."""
        found: Averaged = Counter()
        for feature in self.features:
            name = feature.column
            counts = feature.averaged(select(chunk.columns[name], keep), columns.parsers[name])
            found.update({(name, level): count for level, count in counts.items()})
        return found

    def _renamed(self, table: Table) -> Table:
        found = {name: find_column(name, table.names) for name in self.columns}
        # Version 0.1.0 read a period or a duration as the integer that stores it.
        as_stored = [
            feature.column
            for feature in self.features
            if self.roles is None and all(map(_is_integer, feature.levels or ()))
        ]
        return replace(
            table,
            names=list(dict.fromkeys([*table.names, *found])),
            parts=[partial(_renamed_part, part, found, as_stored) for part in table.parts],
            copies={
                copy: next((name for name in found if found[name] == first), first)
                for copy, first in table.copies.items()
            },
        )

    def find_columns(
        self, table: Table, chunks: Partitions[Chunk], roles: Roles, hold: bool = False
    ) -> tuple[Columns, Partitions[Chunk]]:
        """How a table from `open` writes the model's columns, and the others that `roles` names.

        `hold` and the chunks that are returned are those of `infer_types`.
        """
        ignored = [copy for copy in table.copies if self.roles and copy in self.roles.drop]
        roles = replace(roles, drop=ignored, categorical=())
        columns = replace(assign_roles(roles, table, self.columns), classes=self.classes)
        if roles.positive is not None:
            check_positive(self.classes, roles.positive)
        text = Parser("text", missing_words=self.missing_words)
        trained = {each.column: text for each in columns.groupings if not each.edges}
        for feature in self.features:
            trained[feature.column] = feature.parser()._replace(missing_words=self.missing_words)
        usual = self.roles.decimal if self.roles else None
        columns, chunks = infer_types(columns, roles, table, chunks, trained, usual, hold)

        # What was a level in training is one here too, even if it is "NA".
        parsers = dict(columns.parsers)
        for feature in self.features:
            parser = parsers[feature.column]
            words = parser.missing_words.difference(feature.levels or ())
            parsers[feature.column] = parser._replace(missing_words=words)
        return replace(columns, parsers=parsers), chunks

    def open(self, source: Any, stated: Roles, name: str, only_features: bool = False) -> Table:
        """A new file or data frame, with the model's columns under their exact names.

        The training table's layout gives the defaults for what is not `stated`. `name` is a data
        frame's in messages.
        """
        trained = self.roles or Roles()
        if isinstance(source, str | os.PathLike):
            table = open_table(os.fspath(source), [*stated.named, *self.columns], stated, trained)
        else:
            frame = with_numbered_columns(source) if trained.header_row == 0 else source
            table = open_frame(frame, name, only=self.columns if only_features else None)
        return without_na_values(self._renamed(table), stated.with_defaults(trained))

    def from_frame(self, frame: Any, /, unseen: str | None = None) -> Matrix:
        """The features of a pandas, polars or pyarrow table, or of one row as a dict or Series."""
        unseen = check_unseen(unseen)
        table = self.open(row_as_frame(frame), Roles(), "X", only_features=True)
        chunks = list(table.chunks())
        if not table.copies and all(map(self._is_as_trained, chunks)):
            parsers = {feature.column: feature.parser() for feature in self.features}
            columns = Columns(features=self.columns, parsers=parsers)
        else:
            columns, parsed = self.find_columns(table, InMemory(chunks), Roles(), hold=True)
            chunks = list(parsed.local())
        runs = []
        averaged: Averaged = Counter()
        for chunk in chunks:
            keep = ~columns.missing_mask(
                chunk, [] if self.imputes else self.columns, MISSING_ADVICE
            )
            runs.append(self.pieces(chunk, columns, keep, unseen))
            if self.imputes or unseen == "average":
                averaged += self.averaged(chunk, columns, keep)
        report_averaged(averaged)
        matrix = self.matrix(runs)
        return to_dense(matrix) if matrix.shape[0] * self.width <= DENSE_UP_TO else matrix

    def _is_as_trained(self, chunk: Chunk) -> bool:
        """Whether there is nothing to infer about how the rows are written."""
        return all(each.recognises(chunk.columns[each.column]) for each in self.features)


def _fill(out: Array, pieces: SideBySide, slices: Sequence[slice]) -> None:
    """Write pieces side by side into an array of zeros, a tile of rows at a time."""
    n_rows, width = out.shape
    flat = out.reshape(-1)
    positions = {}  # in `flat`, of each sparse piece's entries
    for piece, columns in zip(pieces, slices, strict=True):
        if sparse.issparse(piece):
            row_starts = np.arange(columns.start, columns.start + flat.size, width)
            if piece.nnz > n_rows:  # each row has one entry at least
                row_starts = row_starts.repeat(np.diff(piece.indptr))
            positions[columns.start] = row_starts + piece.indices
    step = max(TILE_SIZE // max(width, 1), LEAST_TILE_ROWS)
    for start in range(0, n_rows, step):
        stop = min(start + step, n_rows)
        for piece, columns in zip(pieces, slices, strict=True):
            if columns.start in positions:
                entries = slice(piece.indptr[start], piece.indptr[stop])
                flat[positions[columns.start][entries]] = piece.data[entries]
            else:
                out[start:stop, columns] = piece[start:stop]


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


def _renamed_part(
    part: Part, found: Mapping[str, str], as_stored: Iterable[str]
) -> Iterator[Chunk]:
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
    numeric = [name for name in columns.features if columns.parsers[name].is_numeric]
    numbers = partial(_numbers, columns, roles.missing, numeric)
    medians: dict[str, float] = {}
    scales: dict[str, tuple[float, float]] = {}
    if numeric and roles.missing == "impute":
        medians = statistics.medians(partial(numbers, {}), chunks)
        _check_medians(numeric, medians)
    if numeric and roles.standardize:
        scales = statistics.scales(partial(numbers, medians), chunks)
    features = []
    for name in columns.features:
        written, has_missing = contents.written.get(name, {}), contents.n_missing[name] > 0
        found = Training(
            columns.parsers[name], written, has_missing, medians.get(name), *scales.get(name, ())
        )
        features.append(fit_feature(name, found))
    _check_width(features)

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
    columns: Columns, missing: str, names: Sequence[str], medians: Mapping[str, float], chunk: Chunk
) -> tuple[Array, dict[str, Array]]:
    """The kept rows' weights and numeric features, with any medians filled in."""
    keep = rows_to_keep(columns, missing, chunk)
    values = {name: filled(columns.numbers(chunk, name)[keep], medians.get(name)) for name in names}
    return columns.weights(chunk, keep), values


def _check_medians(names: Sequence[str], medians: Mapping[str, float]) -> None:
    for name in names:
        if name not in medians:
            raise OptionError(
                f"The column {name!r} has no value to impute from. Leave it out with ",
                Option("drop", name),
                ".",
            )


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
        decimal=roles.decimal or ("," if columns.decimal == "," else None),
    )


def format_version(encoding: Encoding | None) -> int:
    """The first version of saved models whose readers read every cell as this encoding does."""
    if encoding is None:
        return 1
    roles = encoding.roles or Roles()
    # A reader of version 2 does not know these options, or applies them to no new file.
    skips = roles.skip_rows is not None or roles.skip_footer or roles.header_row == 0
    if skips or roles.na_values is not None or roles.decimal == ",":
        return 3
    has_times = any(
        each.timestamp or each.time_span or each.date_order for each in encoding.features
    )
    return 2 if encoding.imputes or has_times else 1


def to_json(encoding: Encoding | None) -> dict[str, Any]:
    """The keys that a saved model has for its encoding."""
    if encoding is None:
        return {"encoding": None}
    features = [feature.to_json() for feature in encoding.features]
    document: dict[str, Any] = {
        "encoding": [{key: item[key] for key in VERSION_1_FIELDS} for item in features]
    }
    if encoding.roles is not None:
        document["table"] = {
            "options": _changed(_plain(asdict(encoding.roles)), _plain(asdict(Roles()))),
            "suffix": encoding.suffix,
            "classes": None if encoding.classes is None else list(encoding.classes),
            "missing_words": sorted(encoding.missing_words),
            "columns": {item["column"]: _details(item) for item in features if _details(item)},
        }
    return document


def _plain(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: list(value) if isinstance(value, tuple) else value for key, value in fields.items()
    }


def _changed(fields: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value != defaults[key]}


def _details(item: Mapping[str, Any]) -> dict[str, Any]:
    """What version 1 lacks of a feature, where it is set. A median may be zero."""
    later = {key: value for key, value in item.items() if key not in VERSION_1_FIELDS}
    return {key: value for key, value in later.items() if value is not None and value is not False}


def from_json(document: Mapping[str, Any]) -> Encoding | None:
    """The encoding in a saved model. Damage raises KeyError, TypeError or ValueError."""
    if document["encoding"] is None:
        return None
    table = document.get("table")
    details = {} if table is None else dict(table["columns"])
    features = tuple(
        load_feature({**item, **details.get(item["column"], {})}) for item in document["encoding"]
    )
    if table is None:
        return Encoding(features)
    encoding = Encoding(
        features,
        _roles(dict(table["options"])),
        _classes(table["classes"]),
        frozenset(map(str, table["missing_words"])),
        None if table["suffix"] is None else str(table["suffix"]),
    )
    for feature in features:
        if feature.levels is None and encoding.imputes == (feature.median is None):
            raise ValueError("a number has a median if and only if the model imputes")
    return encoding


def _roles(options: dict[str, Any]) -> Roles:
    roles = Roles(**checked_options(options))
    if _plain(asdict(roles)) != _plain(asdict(Roles())) | options:
        raise TypeError("an option has the wrong type")
    if roles.missing not in MISSING_CHOICES:
        raise ValueError(f"{roles.missing!r} is no choice for missing values")
    return roles


def _classes(classes: Any) -> tuple[Any, Any] | None:
    if classes is None:
        return None
    first, second = (each if isinstance(each, str | int) else read_number(each) for each in classes)
    return first, second
