"""What each of a table's columns is for: as the user states it, and as found in the table."""

from __future__ import annotations

import numbers
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from fairopt.data.types import Array, Label
from fairopt.encoding.parsers import Grouping, Parser, find_levels
from fairopt.errors import InputError, Message, Option, OptionError, listing
from fairopt.tables.cells import Chunk, Dialect, Table, check_repeats, find_column, spellings

MISSING_CHOICES = ("error", "drop", "impute")
#: What pandas, Dask and R call a row index that they saved, or read back, without a name.
INDEX_NAME = re.compile(
    r"Unnamed: 0(\.\d+)*|__index_level_\d+__|__null_dask_index__|\.\.\.1|row\.?names"
)


@dataclass(frozen=True, kw_only=True)
class Roles(Dialect):
    """The options of `fairopt.read`, which describes each."""

    groups: Sequence[str] = ()
    target: str | None = None
    weight: str | None = None
    prediction: str | None = None
    features: Sequence[str] = ()
    drop: Sequence[str] = ()
    categorical: Sequence[str] = ()
    missing: str = "error"
    na_is_label: bool = False
    classify: bool | None = False
    positive: str | None = None
    standardize: bool = False
    overlapping: bool = False

    @property
    def named(self) -> list[str]:
        """Texts that may be the names of columns in use. They help to find a file's header."""
        binned = [text.rpartition(":")[0] for text in self.groups]
        listed = [part for text in (*self.groups, *self.features) for part in text.split(",")]
        single = [self.target, self.weight, self.prediction]
        texts = [*self.groups, *binned, *self.features, *listed, *single]
        return list(dict.fromkeys(filter(None, texts)))


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options from Python, a problem file or a saved model, in the types that `Roles` holds."""
    return {
        name: OPTION_READERS[name](name, value)
        for name, value in options.items()
        if value is not None
    }


def _one(what: str, types: Any, convert: Callable[[Any], Any], option: str, value: Any) -> Any:
    """A value that has one of the types. Python takes True for a number, but a user does not."""
    is_flag = isinstance(value, bool | np.bool_)
    if not isinstance(value, types) or (is_flag and not issubclass(np.bool_, types)):
        shown = repr(value) if np.isscalar(value) else type(value).__name__
        raise OptionError(Option(option), f" takes {what}; got {shown}.")
    return convert(value)


def _several(read: Callable[[str, Any], str], option: str, value: Any) -> tuple[str, ...]:
    is_list = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    texts = tuple(read(option, each) for each in (value if is_list else [value]))
    if hasattr(value, "shape") and len(set(texts)) < len(texts):
        raise OptionError(Option(option), " takes the names of columns, not a column's values.")
    return texts


_name = partial(_one, "a name", str | numbers.Integral, str)  # a number names a sheet or a column
_cell = partial(_one, "text or a number", str | numbers.Real | np.bool_, str)
_flag = partial(_one, "True or False (in a file, true or false)", bool | np.bool_, bool)
_count = partial(_one, "a whole number", numbers.Integral, int)

#: For each option, the function of its name and value that checks and converts the value.
OPTION_READERS: dict[str, Callable[[str, Any], Any]] = {
    **dict.fromkeys(("groups", "features", "drop", "categorical"), partial(_several, _name)),
    **dict.fromkeys(("target", "weight", "prediction", "sheet"), _name),
    **dict.fromkeys(
        ("missing", "encoding", "delimiter", "decimal"), partial(_one, "text", str, str)
    ),
    **dict.fromkeys(("na_is_label", "classify", "standardize", "overlapping"), _flag),
    **dict.fromkeys(("skip_rows", "header_row", "skip_footer"), _count),
    "positive": _cell,
    "na_values": partial(_several, _cell),
}


@dataclass(frozen=True, kw_only=True)
class Columns:
    """The roles by a table's own names. `infer_types` adds the last three attributes.

    `copies` are repeats of a column in use, and must equal it. `left_out` gives the reason for
    each column that would have been a feature, and is not. `decimal` is the mark that the numbers
    show, if they agree on one.
    """

    features: list[str]
    groupings: Sequence[Grouping] = ()
    target: str | None = None
    weight: str | None = None
    prediction: str | None = None
    dropped: Sequence[str] = ()
    categorical: Sequence[str] = ()
    copies: Mapping[str, str] = field(default_factory=dict)
    left_out: Mapping[str, str] = field(default_factory=dict)
    parsers: Mapping[str, Parser] = field(default_factory=dict)
    classes: tuple[Label, Label] | None = None
    decimal: str | None = None

    @property
    def never_imputed(self) -> list[str]:
        """The columns with a role other than that of a feature."""
        labels = [grouping.column for grouping in self.groupings]
        names = [*labels, self.target, self.weight, self.prediction]
        return list(dict.fromkeys(filter(None, names)))

    @property
    def used(self) -> list[str]:
        """All columns with a role."""
        return list(dict.fromkeys([*self.features, *self.never_imputed]))

    def missing_mask(
        self, chunk: Chunk, names: Sequence[str], advice: Message | None = None
    ) -> Array:
        """The rows that miss one of these columns. Given `advice`, they are an error."""
        lacking = np.zeros(len(chunk.rows), bool)
        for name in names:
            missing = self.parsers[name].missing_mask(chunk.columns[name])
            if advice is not None and missing.any():
                cell = chunk.first(name, missing)
                word = f" ({cell.text!r})" if cell.text.strip() else ""
                raise OptionError(f"{cell.place} has a missing value{word}. ", *advice)
            lacking |= missing
        return lacking

    def numbers(self, chunk: Chunk, name: str) -> Array:
        """A numeric column, with NaN where a cell is missing."""
        return self.parsers[name].numbers(chunk.columns[name])

    def labels(self, chunk: Chunk) -> dict[str, tuple[list[str], Array]]:
        """Each group column's labels, with "" if missing, and each row's position among them."""
        labels = {}
        for grouping in self.groupings:
            parser, cells = self.parsers[grouping.column], chunk.columns[grouping.column]
            labels[grouping.column] = (
                grouping.bins(parser.as_written(cells)) if grouping.edges else parser.levels(cells)
            )
        return labels

    def weights(self, chunk: Chunk, keep: Array) -> Array:
        """The weights of the rows in a mask, which are ones if no column holds them."""
        if self.weight is None:
            return np.ones(int(keep.sum()))
        weights = self.numbers(chunk, self.weight)
        if (negative := keep & (weights < 0)).any():
            raise InputError(f"{chunk.first(self.weight, negative)}, a negative weight.")
        return weights[keep]

    def targets(self, chunk: Chunk, keep: Array) -> Array | None:
        """The target in the rows of a mask. The two classes become 0 and 1."""
        if self.target is None:
            return None
        if self.classes is None:
            return self.numbers(chunk, self.target)[keep]
        return self._class_codes(chunk, self.target, keep, self.classes).astype(float)

    def predictions(self, chunk: Chunk, keep: Array) -> Array | None:
        """The predictions in the rows of a mask: numbers, or else the names of classes."""
        if self.prediction is None:
            return None
        if self.classes is None or self.parsers[self.prediction].is_numeric:
            return self.numbers(chunk, self.prediction)[keep]
        codes = self._class_codes(chunk, self.prediction, keep, self.classes)
        return np.array(self.classes, object)[codes]

    def _class_codes(self, chunk: Chunk, name: str, keep: Array, classes: Sequence[Label]) -> Array:
        parser = self.parsers[name]
        if parser.is_numeric:
            values = parser.as_written(chunk.columns[name])
            codes = np.select([values == each for each in classes], [0, 1], -1)
        else:
            written, indices = spellings(chunk.columns[name])
            codes = find_levels(written, [*map(str, classes)], parser.date_order)[indices]
        if (other := keep & (codes < 0)).any():
            raise InputError(f"{chunk.first(name, other)}, but the classes are {listing(classes)}.")
        return codes[keep]


def assign_roles(roles: Roles, table: Table, features: Sequence[str] | None = None) -> Columns:
    """Find the stated columns.

    `features` are those of a model. Without them or any in `roles`, every column with no other
    role is a feature.
    """
    names = table.names
    groupings = [
        Grouping.parse(part, names)
        for text in roles.groups
        for part in ([text] if ":" in text else split_columns([text], names))
    ]
    check_repeats([grouping.column for grouping in groupings], "The list of groups")
    target, weight, prediction = (
        None if text is None else find_column(text, names)
        for text in (roles.target, roles.weight, roles.prediction)
    )
    columns = Columns(
        features=split_columns(roles.features if features is None else features, names),
        groupings=groupings,
        target=target,
        weight=weight,
        prediction=prediction,
        dropped=split_columns(roles.drop, names),
        categorical=split_columns(roles.categorical, names),
    )
    named = {*columns.used, *columns.dropped, *columns.categorical}
    if features is None and not columns.features:
        columns = _with_default_features(columns, table, named)
    features = [name for name in columns.features if name not in columns.dropped]
    if target is not None and target in (*features, weight):
        raise InputError(f"The target {target!r} cannot also be a feature or the weight.")
    columns = replace(columns, features=features)
    copies = {
        copy: first
        for copy, first in table.copies.items()
        if copy not in named and first in columns.used
    }
    return replace(columns, copies=copies)


def _with_default_features(columns: Columns, table: Table, named: set[str]) -> Columns:
    """Indexes and repeats of a column are features only if the user names them."""
    indexes = [*table.stored_index, *filter(INDEX_NAME.fullmatch, table.names)]
    reasons = dict.fromkeys(indexes, "it is a stored row index")
    for copy, first in table.copies.items():
        if first not in columns.dropped:
            reasons[copy] = f"it repeats the column {first!r}"
    unwanted = {*indexes, *table.frame_index, *table.copies} - named
    unwanted.update(columns.never_imputed)
    return replace(
        columns,
        features=[name for name in table.names if name not in unwanted],
        left_out={name: reason for name, reason in reasons.items() if name not in named},
    )


def split_columns(texts: Sequence[str], names: Sequence[str]) -> list[str]:
    """Each text is one column's name, or else several with commas between."""
    exact = set(names)
    found = []
    for text in texts:
        try:
            found.append(text if text in exact else find_column(text, names))
        except InputError:
            found += [find_column(part, names) for part in text.split(",")]
    return list(dict.fromkeys(found))


def check_roles(roles: Roles) -> None:
    """Refuse options that cannot make grouped data of any table."""
    if not roles.groups:
        raise OptionError("Name at least one column in ", Option("groups"), ".")
    if roles.missing not in MISSING_CHOICES:
        raise OptionError(
            Option("missing"), f" must be one of {listing(MISSING_CHOICES)}; got {roles.missing!r}."
        )
    if (roles.classify or roles.positive is not None) and roles.target is None:
        raise OptionError("To classify, name the column of classes in ", Option("target"), ".")
    if roles.positive is not None and roles.classify is False:
        raise OptionError(
            Option("positive"), " names one of two classes. Use ", Option("classify", True), "."
        )
