"""`read`: from a table and its columns' roles to GroupedData, in memory, streamed or on Dask."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from fairopt.data.block import Block
from fairopt.data.frames import shallow_copy
from fairopt.data.grouped import GroupedData, assemble
from fairopt.data.sources import InMemory, Partitions, T
from fairopt.data.sources.distributed import OnWorkers, require_dask
from fairopt.data.sources.local import Streamed
from fairopt.data.types import Array
from fairopt.encoding.encoder import (
    Averaged,
    Encoding,
    SideBySide,
    check_unseen,
    fit_encoding,
    report_averaged,
)
from fairopt.encoding.inference import infer_types
from fairopt.encoding.roles import Columns, Roles, assign_roles, check_roles, checked_options
from fairopt.encoding.source import (
    collect_levels,
    describe_source,
    report_dropped,
    rows_to_keep,
    warn_about_levels,
)
from fairopt.errors import InputError, Option, OptionError, keeps_warnings
from fairopt.tables.cells import Chunk, Dialect, Part, Table
from fairopt.tables.frames import open_frame
from fairopt.tables.opening import open_table, without_na_values

Name: TypeAlias = str | int
Names: TypeAlias = Name | Iterable[Name] | None

FRAME = "The table"  # a data frame's name in messages
STREAM_FROM = 2**26  # bytes of cells from which a table is read again for each pass
PARSE_ONCE_UP_TO = 2**31  # bytes of cells up to which the first pass tries to keep them
KEEP_UP_TO = 250_000_000  # numbers that are held in memory for a method that reads rows again

#: Gets the rows read in the present pass, and their total once it is known.
Progress: TypeAlias = Callable[[int, int | None], object]


@keeps_warnings
def read(
    source: Any,
    target: Name | None = None,
    groups: Names = None,
    *,
    features: Names = None,
    drop: Names = None,
    categorical: Names = None,
    weight: Name | None = None,
    prediction: Name | None = None,
    missing: str | None = None,
    na_values: str | float | Iterable[str | float] | None = None,
    na_is_label: bool | None = None,
    classify: bool | None = None,
    positive: str | float | None = None,
    standardize: bool = False,
    overlapping: bool | None = None,
    like: Any = None,
    unseen: str = "error",
    sheet: Name | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int | None = None,
    header_row: int | None = None,
    skip_footer: int | None = None,
) -> GroupedData:
    """Turn a table with text, dates and missing values into grouped data.

    Text and categorical columns become one indicator for each category. The encoding travels with
    the data and with each solution, so `predict` and `transform` take raw data frames, also after
    `save` and `load`.

    Parameters
    ----------
    source : pandas, polars or pyarrow table, or path
        A path names a file or a folder of files. The manual's page on tables lists the formats.
    target : str, optional
        The column to predict.
    groups : str or list of str
        The columns of group labels. "age:40,60" cuts a number into three bins. Labels are text.
    features : str or list of str, optional
        The only columns to use as features. By default they are all those with no other role,
        except for row indexes and text that hardly repeats.
    drop : str or list of str, optional
        Columns to leave out.
    categorical : str or list of str, optional
        Columns that hold categories, even if they look like numbers or timestamps.
    weight : str, optional
        A column of row weights.
    prediction : str, optional
        A column of some model's predictions. It is no feature, and its values in the rows that
        are kept are in ``data.source.predictions``, ready for `audit`. They are numbers, or the
        names of the target's classes. A table with predictions need have no features.
    missing : {"error", "drop", "impute"}, default "error"
        "drop" leaves out each incomplete row. "impute" fills a number with its median and adds a
        column that marks those rows, and makes missing text a category. It still drops a row that
        lacks its target, label or weight. ``data.source`` counts both by group.
    na_values : str, number or list of them, optional
        More cells that mean a missing value, in any column, such as "refused" or -999. Text must
        match exactly, and a number matches in any spelling.
    na_is_label : bool, default False
        Read a word such as "NA" as a category, even if it is missing among the table's numbers.
    classify : bool, optional
        Whether the target's two values are classes. They then become 0 and 1, in sorted order,
        and ``data.classes`` names them. By default two words are classes, and numbers are not.
    positive : str, number or bool, optional
        The class that becomes 1, and whose probability a model gives. ``data.classes`` is then
        (negative, positive). It implies `classify`.
    standardize : bool, default False
        Give the numeric features mean 0 and variance 1.
    overlapping : bool, default False
        Make each value of each group column a group, in place of their combinations.
    like : GroupedData or Solution, optional
        Encode the table as the training table of this was: with the same features, categories,
        medians and scales. Its target, groups, layout and other options become the defaults.
    unseen : {"error", "average"}, default "error"
        With `like`, or when one of our models is audited on this frame, what a category means that
        training did not have. "average" gives it the categories' mean effect in training.
    sheet : str or int, optional
        A workbook's sheet, by name or by number from 1.
    encoding, delimiter, decimal : str, optional
        A file's code page, separator and decimal mark, where detection fails.
    skip_rows : int, optional
        The number of first rows to leave out, such as titles.
    header_row : int, optional
        The row of column names, from 1 after `skip_rows`. With 0 there is none, and the columns
        are 1, 2, ...
    skip_footer : int, optional
        The number of last rows to leave out.

    Returns
    -------
    GroupedData
        With `encoding`, `source` and `classes` set. A file too large for memory is streamed.

    Raises
    ------
    InputError
        If a cell cannot be read, or could be read in two ways. The message names it.

    Examples
    --------
    >>> import fairopt as fo, pandas as pd
    >>> frame = pd.DataFrame({
    ...     "pay": [30, 42, 38, 55, 47, 61], "sex": list("fmfmfm"),
    ...     "years": [1, 4, None, 9, 6, 12], "job": ["desk", "field"] * 2 + ["field", "desk"],
    ... })
    >>> data = fo.read(frame, target="pay", groups=["sex"], missing="impute")
    >>> data.feature_names
    ('years', 'years=(missing)', 'job=desk', 'job=field')
    >>> data.source.by_group["f"]
    RowCounts(read=3, dropped=0, imputed=1)
    """
    stated = {
        "groups": groups,
        "features": features,
        "drop": drop,
        "categorical": categorical,
        "target": target,
        "weight": weight,
        "prediction": prediction,
        "missing": missing,
        "na_values": na_values,
        "na_is_label": na_is_label,
        "classify": classify,
        "positive": positive,
        "standardize": None if standardize is False else standardize,
        "overlapping": overlapping,
        "sheet": sheet,
        "encoding": encoding,
        "delimiter": delimiter,
        "decimal": decimal,
        "skip_rows": skip_rows,
        "header_row": header_row,
        "skip_footer": skip_footer,
    }
    options = checked_options(stated)
    trained = None if like is None else _encoding_of(like, options)
    defaults = without_dialect(trained.roles) if trained and trained.roles else Roles(classify=None)
    roles = replace(defaults, **options)
    return load_data(source, roles, keep_rows=True, encoding=trained, unseen=unseen)


def _encoding_of(like: Any, options: Iterable[str]) -> Encoding:
    encoding = getattr(like, "encoding", None)
    if not isinstance(encoding, Encoding):
        raise InputError(
            "like= takes data that were read from a table, or a solution for such data."
        )
    for option in ("features", "drop", "categorical", "classify", "standardize"):
        if option in options:
            raise InputError(f"{option}= cannot be set with like=, which settles it.")
    return encoding


@keeps_warnings
def load_data(
    source: Any,
    roles: Roles,
    *,
    keep_rows: bool = False,
    on_dask: bool = False,
    progress: Progress | None = None,
    encoding: Encoding | None = None,
    unseen: str = "error",
) -> GroupedData:
    """Read a path or a data frame, with a model's `encoding` or else with one made for it.

    A large file is streamed, unless its features are sparse or `keep_rows` asks for memory, and
    the rows fit there.
    """
    check_roles(roles)
    check_unseen(unseen)
    file = os.fspath(source) if isinstance(source, str | os.PathLike) else None
    table = _open(source, file, roles, encoding)
    unparsed = _partitions(table, file or FRAME, on_dask, progress)
    in_memory = not unparsed.why_not_local
    hold = in_memory or (keep_rows and not on_dask and table.size <= PARSE_ONCE_UP_TO)
    if encoding is None:
        columns, chunks = infer_types(assign_roles(roles, table), roles, table, unparsed, hold=hold)
    else:
        columns, chunks = encoding.find_columns(table, unparsed, roles, hold)
    contents = collect_levels(columns, roles.missing, chunks)
    record = describe_source(file, columns, roles, contents)
    report_dropped(record, contents)
    if encoding is None:
        encoding = fit_encoding(columns, roles, contents, chunks)
        encoding = replace(encoding, suffix=file and Path(file).suffix.lower())
        warn_about_levels(columns, contents)
    elif encoding.imputes or unseen == "average":
        count = partial(_count_averaged, columns, roles.missing, encoding)
        report_averaged(chunks.fold(count, lambda parts: sum(parts, Counter())))

    encode = partial(_encode, columns, roles.missing, encoding, unseen)
    stored = record.rows.read * (len(encoding.features) if encoding.is_sparse else encoding.width)
    wants_rows = (keep_rows or encoding.is_sparse) and stored <= KEEP_UP_TO
    if columns.prediction is not None or in_memory or (wants_rows and not on_dask):
        parts: list[_EncodedRows] = chunks.fold(encode, _chain)
        rows = _EncodedRows.joined(parts)
        blocks: Partitions[Block] = InMemory(rows.blocks(encoding))
        record = replace(record, kept_rows=np.flatnonzero(rows.kept), predictions=rows.predictions)
        if file is None:
            record = replace(record, frame=shallow_copy(source), unseen=unseen)
    else:
        blocks = unparsed.map(encode).map(partial(_EncodedRows.blocks, encoding=encoding))
    data = assemble(blocks, None, roles.overlapping, encoding.names, encoding.one_hot)
    data.encoding, data.source, data.classes = encoding, record, columns.classes
    return data


def reload_data(source: Any, encoding: Encoding, **stated: Any) -> GroupedData:
    """Read a model's training table again, as it was read then but for the `stated` roles."""
    # Version 0.1.0 kept no roles, and read "NA" as a label.
    roles = encoding.roles or Roles(na_is_label=True)
    if not isinstance(source, str | os.PathLike) or Path(source).suffix.lower() != encoding.suffix:
        roles = without_dialect(roles)
    roles = replace(roles, **stated)
    if not roles.groups:
        raise OptionError(
            "The model does not record how its table was read. Name the columns again, with ",
            Option("groups"),
            " and any ",
            Option("target"),
            ".",
        )
    return load_data(source, roles, keep_rows=True, encoding=encoding)


def without_dialect(roles: Roles) -> Roles:
    """The roles of the columns alone. `Encoding.open` adds the layout, where a table fits it."""
    return replace(roles, **dict.fromkeys(field.name for field in fields(Dialect)))  # type: ignore[arg-type]


def _open(source: Any, file: str | None, roles: Roles, encoding: Encoding | None) -> Table:
    if file is None:
        for name in (field.name for field in fields(Dialect)):
            if name not in ("decimal", "na_values") and getattr(roles, name) is not None:
                raise OptionError(Option(name), " is for files, not for data frames.")
    if encoding is None:
        table = open_frame(source, FRAME) if file is None else open_table(file, roles.named, roles)
        return without_na_values(table, roles)
    if roles.missing == "impute" and not encoding.imputes:
        raise OptionError("The model was not fitted with ", Option("missing", "impute"), ".")
    return encoding.open(source, roles, FRAME)


def _partitions(
    table: Table, name: str, on_dask: bool, progress: Progress | None
) -> Partitions[Chunk]:
    if on_dask:
        read = require_dask().delayed(_all_chunks)
        return OnWorkers([read(part) for part in table.parts], persist=False)
    chunks = counted_passes(table, name, progress)
    return Streamed(chunks) if table.size >= STREAM_FROM else InMemory(list(chunks()))


def counted_passes(table: Table, name: str, progress: Progress | None = None) -> Part:
    """`table.chunks`, with a check that each pass brings the same number of rows, and some."""
    total: int | None = None

    def chunks() -> Iterator[Chunk]:
        nonlocal total
        seen = 0
        for chunk in table.chunks():
            seen += len(chunk.rows)
            if progress is not None:
                progress(seen, total)
            yield chunk
        if not seen:
            raise InputError(f"{name} has no rows.")
        if total not in (None, seen):
            raise InputError(f"{name} changed while it was read.")
        total = seen

    return chunks


def _all_chunks(part: Part) -> list[Chunk]:
    return list(part())


def _count_averaged(columns: Columns, missing: str, encoding: Encoding, chunk: Chunk) -> Averaged:
    return encoding.averaged(chunk, columns, rows_to_keep(columns, missing, chunk))


class _EncodedRows(NamedTuple):
    """Encoded rows. `kept` is their mask among the rows that were read."""

    features: list[SideBySide]
    labels: dict[str, Any]  # Arrow dictionaries
    y: Array | None
    weights: Array | None
    predictions: Array | None
    kept: Array

    @classmethod
    def joined(cls, parts: Sequence[_EncodedRows]) -> _EncodedRows:
        features, labels, *vectors = zip(*parts, strict=True)
        y, weights, predictions, kept = (
            None if pieces[0] is None else np.concatenate(pieces) for pieces in vectors
        )
        return cls(
            _chain(features),
            {name: pa.chunked_array([each[name] for each in labels]) for name in labels[0]},
            y,
            weights,
            predictions,
            np.asarray(kept),
        )

    def blocks(self, encoding: Encoding) -> list[Block]:
        if not self.kept.any():
            return []
        return [Block.of(encoding.matrix(self.features), self.y, self.labels, self.weights)]


def _encode(
    columns: Columns, missing: str, encoding: Encoding, unseen: str, chunk: Chunk
) -> list[_EncodedRows]:
    keep = rows_to_keep(columns, missing, chunk)
    labels = {
        name: pa.DictionaryArray.from_arrays(positions[keep], pa.array(names, pa.string()))
        for name, (names, positions) in columns.labels(chunk).items()
    }
    rows = _EncodedRows(
        [encoding.pieces(chunk, columns, keep, unseen)],
        labels,
        columns.targets(chunk, keep),
        None if columns.weight is None else columns.weights(chunk, keep),
        columns.predictions(chunk, keep),
        keep,
    )
    return [rows]


def _chain(lists: Sequence[list[T]]) -> list[T]:
    return [item for items in lists for item in items]
