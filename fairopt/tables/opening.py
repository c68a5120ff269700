"""Opening a file, a folder of files or standard input.

A file's first bytes say what it is. In a folder, a subfolder named column=value adds that column.
"""

from __future__ import annotations

import atexit
import itertools
import os
import re
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from fairopt.errors import InputError, Option, OptionError, advise, listing, quietly, warn
from fairopt.tables.cells import Chunk, Dialect, Part, Table, folded
from fairopt.tables.decoding import (
    HEAD_BYTES,
    SUFFIXES,
    ZIP,
    is_hidden,
    is_unicode,
    opened,
    unread_members,
)
from fairopt.tables.delimited import open_delimited
from fairopt.tables.layout import count_wanted
from fairopt.tables.numbers import is_among
from fairopt.tables.typed import (
    ARROW_STREAM,
    open_feather,
    open_json,
    open_parquet,
    open_stata,
)
from fairopt.tables.workbook import open_workbook

WORKBOOKS = (ZIP, b"\xd0\xcf\x11\xe0")
TYPED_FORMATS = {
    rb"PAR1": open_parquet,
    rb"ARROW1|FEA1|" + ARROW_STREAM: open_feather,
    rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01": open_stata,  # from version 117, and before
}
ARFF_START = re.compile(rb"\s*(%[^\n]*\n\s*)*@relation\s", re.IGNORECASE)
#: What marks a folder whose files include deleted and outdated rows.
VERSIONED_TABLES = {
    "_delta_log": "Delta Lake",
    ".hoodie": "Hudi",
    "metadata/*.metadata.json": "Iceberg",
}
#: JSON allows no comments above it. They are passed over here so that the error can say so.
JSON_START = re.compile(rb'\s*((#|//|```)[^\n]*\n\s*)*(\[\s*)?\{\s*"')
#: The bytes of byte-order marks, and the zero bytes of UTF-16, which would hide that start.
NOT_TEXT = b"\x00\xef\xbb\xbf\xfe\xff"

ROW_OPTIONS = ("skip_rows", "header_row", "skip_footer")
MOST_ROWS = 10**12  # that such an option may count
NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"  # the value in a subfolder's name for a missing one

OpenFile = Callable[[Path, str, Sequence[str]], Table]  # path, name in messages, wanted columns


def open_table(
    name: str, wanted: Sequence[str], dialect: Dialect, trained: Dialect | None = None
) -> Table:
    """Open a file or a folder, or standard input if the name is "-".

    `wanted` are column names that the caller expects. They help to find the delimiter, the sheet
    and the header. `trained` is how a model's training file was laid out, and gives the defaults.
    """
    if dialect.decimal not in (None, ".", ","):
        raise OptionError(Option("decimal"), f" must be '.' or ','; got {dialect.decimal!r}.")
    for option in ROW_OPTIONS:
        if not 0 <= (getattr(dialect, option) or 0) <= MOST_ROWS:
            raise OptionError(Option(option), f" must not be negative, or above {MOST_ROWS:,}.")
    open_file = partial(_open_file, dialect=dialect, trained=trained or Dialect())
    if name == "-":
        return open_file(_spool(sys.stdin.buffer), "standard input", wanted)
    if not name:  # pathlib would take it for the working folder
        raise InputError("The name of the table's file is empty.")
    path = Path(os.path.expanduser(name))
    try:
        if path.is_dir():
            return _open_folder(path.resolve(), name, wanted, open_file)
        if not path.is_file():  # a pipe can be read only once
            with path.open("rb") as pipe:
                path = _spool(pipe)
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from None
    return open_file(path.resolve(), name, wanted)


def _spool(stream: IO[bytes]) -> Path:
    """Copy a stream to a file that lasts as long as the process."""
    with tempfile.NamedTemporaryFile(prefix="fairopt-", delete=False) as copy:
        atexit.register(Path(copy.name).unlink, missing_ok=True)
        shutil.copyfileobj(stream, copy)
    return Path(copy.name)


def _open_file(
    path: Path, source: str, wanted: Sequence[str], dialect: Dialect, trained: Dialect
) -> Table:
    with opened(path, source) as file:
        head = file.read(HEAD_BYTES)
    if others := unread_members(path, source):
        warn(f"{source}: not read, because they are not named as tables: {listing(others)}.")
    if head.startswith(WORKBOOKS):
        open_with = partial(open_workbook, path, source)
        return _open_as_trained(open_with, wanted, dialect, trained, source)
    if dialect.sheet is not None:
        raise OptionError(Option("sheet"), f" is for workbooks, and {source} is not one.")
    is_text = b"\0" not in head and (b"\n" in head or b"\r" in head)  # even if it starts with PAR1
    for magic, open_format in TYPED_FORMATS.items():
        if re.match(magic, head) and not is_text:
            _warn_about_row_options(dialect, source)
            return open_format(path, source)

    if trained.encoding is not None and not is_unicode(path, source):
        dialect = dialect.with_defaults(Dialect(encoding=trained.encoding))
    start = head.translate(None, NOT_TEXT)
    if match := JSON_START.match(start):
        _warn_about_row_options(dialect, source)
        return open_json(path, source, dialect.encoding, is_list=match[0].lstrip()[:1] == b"[")
    if ARFF_START.match(start) and not (dialect.skip_rows or trained.skip_rows):
        raise OptionError(
            f"{source} is an ARFF file. Convert it to CSV, as with scipy.io.arff.loadarff. Or skip "
            "its lines up to @data with ",
            Option("skip_rows"),
            ", and number its columns with ",
            Option("header_row", 0),
            ".",
        )
    trained = replace(trained, sheet=None, encoding=None)
    return _open_as_trained(partial(open_delimited, path, source), wanted, dialect, trained, source)


def _warn_about_row_options(dialect: Dialect, source: str) -> None:
    for option in ("skip_rows", "skip_footer"):
        if getattr(dialect, option):
            advise(Option(option), f" is for text and workbooks, so all of {source} is read.")


def _open_as_trained(
    open_with: Callable[[Sequence[str], Dialect], Table],
    wanted: Sequence[str],
    dialect: Dialect,
    trained: Dialect,
    source: str,
) -> Table:
    """Open a file with the training file's layout, unless detection finds more wanted columns."""

    def open_as(layout: Dialect) -> Table:
        return open_with(() if layout.header_row == 0 else wanted, layout)

    def count_found(layout: Dialect) -> int:
        try:
            with quietly():
                return count_wanted([open_as(layout).names], wanted)
        except InputError:
            return -1

    # Detection cannot show that a file has no header, so that much is always kept.
    detected = dialect.with_defaults(Dialect(header_row=0 if trained.header_row == 0 else None))
    layout = dialect.with_defaults(replace(trained, decimal=None, na_values=None))
    if layout != detected and count_found(detected) > count_found(layout):
        layout = detected
    # Rows that are skipped above a header cannot be data. These could be.
    for option in ("skip_rows", "skip_footer")[layout.header_row != 0 :]:
        if (count := getattr(layout, option)) and getattr(dialect, option) is None:
            advise(
                f"{source} is read with ",
                Option(option, count),
                ", as the training file was. To keep those rows, set ",
                Option(option, 0),
                ".",
            )
    return open_as(layout)


def without_na_values(table: Table, dialect: Dialect) -> Table:
    """The table with an empty cell in place of each of the dialect's `na_values`."""
    if not dialect.na_values:
        return table
    decimal = dialect.decimal or table.decimal or ","
    parts = [partial(_blank_out, part, dialect.na_values, decimal) for part in table.parts]
    return replace(table, parts=parts)


def _blank_out(part: Part, values: Sequence[str], decimal: str) -> Iterator[Chunk]:
    for chunk in part():
        columns, originals = dict(chunk.columns), {}
        for name, cells in chunk.columns.items():
            if (is_missing := is_among(cells, values, decimal)).any():
                columns[name] = cells.take(pa.array(np.arange(len(cells)), mask=is_missing))
                originals[name] = cells
        yield chunk._replace(columns=columns, originals=originals)


def _open_folder(folder: Path, source: str, wanted: Sequence[str], open_file: OpenFile) -> Table:
    """All tables below a folder. They must have the same columns, in any order and case."""
    paths = _table_files(folder, source)
    partitions = [_partition_values(path) for path in paths]
    tables = []
    for path, values in zip(paths, partitions, strict=True):
        stored = [name for name in wanted if folded(name) not in map(folded, values)]
        tables.append(open_file(folder / path, str(Path(source, path)), stored))

    # pandas stores an index in some files and not in others, so that is no difference.
    indexes = {folded(name) for table in tables for name in table.stored_index}
    names = list(dict.fromkeys([*tables[0].names, *partitions[0]]))
    spelled = {folded(name): name for name in names}
    parts: list[Part] = []
    for path, table, values in zip(paths, tables, partitions, strict=True):
        own = {folded(name): name for name in (*table.names, *values)}
        if odd := sorted((own.keys() ^ spelled.keys()) - indexes):
            raise InputError(
                f"{Path(source, path)} differs from earlier files in the columns {listing(odd)}."
            )
        spelled = {key: name for key, name in spelled.items() if key in own}
        renames = {own[key]: name for key, name in spelled.items() if own[key] != name}
        parts += [partial(_conform, part, values, renames) for part in table.parts]
    names = [name for name in names if folded(name) in spelled]
    categorical = {folded(name) for table in tables for name in table.categorical}
    return Table(
        names,
        parts,
        size=sum(table.size for table in tables),
        decimal="." if all(table.decimal for table in tables) else None,
        copies=tables[0].copies,
        stored_index=[name for name in names if folded(name) in indexes],
        categorical=[name for name in names if folded(name) in categorical],
    )


def _table_files(folder: Path, source: str) -> list[Path]:
    """The files that are named as tables, relative to the folder."""
    for partition in itertools.takewhile(lambda each: "=" in each.name, (folder, *folder.parents)):
        _refuse_versioned(partition.parent)
    files = [path.relative_to(folder) for path in _walk(folder, ())]
    tables = [path for path in files if path.suffix.lower() in SUFFIXES]
    if others := [str(path) for path in files if path.suffix.lower() not in SUFFIXES]:
        warn(f"{source}: not read, because they are not named as tables: {listing(others)}.")
    if not tables:
        raise InputError(f"The folder {source} holds no {', '.join(SUFFIXES)} file.")
    stems = Counter(map(_without_suffixes, tables))
    if alike := [str(path) for path in tables if stems[_without_suffixes(path)] > 1]:
        warn(f"{source}: all of {listing(alike)} are read. If they are copies, keep only one.")
    return tables


def _refuse_versioned(folder: Path) -> None:
    for pattern, kind in VERSIONED_TABLES.items():
        if any(folder.glob(pattern)):
            raise InputError(
                f"{folder} is a table in {kind}'s format, whose files also hold deleted and "
                "outdated rows. Read it with that library, and give fairopt the frame or a file."
            )


def _without_suffixes(path: Path) -> Path:
    while path.suffix.lower() in SUFFIXES:
        path = path.with_suffix("")
    return path


def _walk(folder: Path, parents: tuple[Path, ...]) -> Iterator[Path]:
    """The files below a folder, in order. Links are followed, but not round a loop."""
    parents = (*parents, folder.resolve())
    _refuse_versioned(folder)
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"Cannot read the folder {folder}: {error.strerror}.") from None
    for path in entries:
        if is_hidden((path.name,)):
            continue
        if not path.exists():
            raise InputError(f"Cannot read {path}: it is a link that leads to nothing.")
        if path.is_file():
            yield path
        elif any(parent.is_relative_to(path.resolve()) for parent in parents):
            warn(f"Skipped {path}, a link back to a folder that holds it.")
        elif path.is_dir():
            yield from _walk(path, parents)


def _partition_values(path: Path) -> dict[str, str]:
    pairs = (part.split("=", 1) for part in path.parent.parts if "=" in part)
    return {
        unquote(name): "" if value == NULL_PARTITION else unquote(value) for name, value in pairs
    }


def _conform(part: Part, values: dict[str, str], renames: dict[str, str]) -> Iterator[Chunk]:
    """A file's chunks with the folder's columns added, and named as in the first file."""
    for chunk in part():
        added = {name: pa.repeat(value, len(chunk.rows)) for name, value in values.items()}
        columns = added | chunk.columns
        yield chunk._replace(columns={renames.get(name, name): columns[name] for name in columns})
