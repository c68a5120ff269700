"""Opening a file, a folder of files or standard input.

A file's first bytes say what it is. In a folder, a subfolder named column=value adds that column.
"""

from __future__ import annotations

import atexit
import os
import re
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import IO
from urllib.parse import unquote

import pyarrow as pa

from fairopt.errors import InputError, listing, warn
from fairopt.tables.cells import Chunk, Dialect, Part, Table, folded
from fairopt.tables.decoding import HEAD_BYTES, SUFFIXES, ZIP, is_hidden, opened, unread_members
from fairopt.tables.delimited import open_delimited
from fairopt.tables.messages import Option, OptionError
from fairopt.tables.typed import (
    ARROW_STREAM,
    open_feather,
    open_json,
    open_parquet,
    open_stata,
)
from fairopt.tables.workbook import open_workbook

__all__ = ["SUFFIXES", "open_table"]

WORKBOOKS = (ZIP, b"\xd0\xcf\x11\xe0")
TYPED_FORMATS = {
    rb"PAR1": open_parquet,
    rb"ARROW1|FEA1|" + ARROW_STREAM: open_feather,
    rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01\x00": open_stata,  # from version 117, and before
}
#: JSON allows no comments above it. They are passed over here so that the error can say so.
JSON_START = re.compile(rb'\s*((#|//|```)[^\n]*\n\s*)*(\[\s*)?\{\s*"')
#: The bytes of byte-order marks, and the zero bytes of UTF-16, which would hide that start.
NOT_TEXT = b"\x00\xef\xbb\xbf\xfe\xff"

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"  # the value in a subfolder's name for a missing one

OpenFile = Callable[[Path, str, Sequence[str]], Table]  # path, name in messages, wanted columns


def open_table(name: str, wanted: Sequence[str], dialect: Dialect) -> Table:
    """Open a file or a folder, or standard input if the name is "-".

    `wanted` are column names that the caller expects. They help to find the delimiter, the sheet
    and the header.
    """
    if dialect.decimal not in (None, ".", ","):
        raise OptionError(Option("decimal"), f" must be '.' or ','; got {dialect.decimal!r}.")
    for option in ("header_row", "skip_footer"):
        if (getattr(dialect, option) or 0) < 0:
            raise OptionError(Option(option), " must not be negative.")
    if dialect.header_row == 0:
        wanted = ()
    open_file = partial(_open_file, dialect=dialect)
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


def _open_file(path: Path, source: str, wanted: Sequence[str], dialect: Dialect) -> Table:
    with opened(path, source) as file:
        head = file.read(HEAD_BYTES)
    if others := unread_members(path, source):
        warn(f"{source}: not read, because they are not named as tables: {listing(others)}.")
    if head.startswith(WORKBOOKS):
        return open_workbook(path, source, wanted, dialect)
    if dialect.sheet is not None:
        raise OptionError(Option("sheet"), f" is for workbooks, and {source} is not one.")
    for magic, open_format in TYPED_FORMATS.items():
        if re.match(magic, head):
            return open_format(path, source)
    if JSON_START.match(head.translate(None, NOT_TEXT)):
        return open_json(path, source, dialect.encoding)
    return open_delimited(path, source, wanted, dialect)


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
    return Table(
        names,
        parts,
        size=sum(table.size for table in tables),
        decimal="." if all(table.decimal for table in tables) else None,
        copies=tables[0].copies,
        stored_index=[name for name in names if folded(name) in indexes],
        categorical=tables[0].categorical,
    )


def _table_files(folder: Path, source: str) -> list[Path]:
    """The files that are named as tables, relative to the folder."""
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


def _without_suffixes(path: Path) -> Path:
    while path.suffix.lower() in SUFFIXES:
        path = path.with_suffix("")
    return path


def _walk(folder: Path, parents: tuple[Path, ...]) -> Iterator[Path]:
    """The files below a folder, in order. Links are followed, but not round a loop."""
    parents = (*parents, folder.resolve())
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
