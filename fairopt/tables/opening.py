"""Opening a file, a folder of files or standard input. A file's first bytes say what it is."""

from __future__ import annotations

import atexit
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import IO

from fairopt.errors import InputError, listing, warn
from fairopt.tables.cells import Dialect, Table
from fairopt.tables.decoding import HEAD_BYTES, SUFFIXES, ZIP, opened, unread_members
from fairopt.tables.folders import open_folder
from fairopt.tables.formats.delimited import open_delimited
from fairopt.tables.formats.typed import (
    ARROW_STREAM,
    open_feather,
    open_json,
    open_parquet,
    open_stata,
)
from fairopt.tables.formats.workbook import open_workbook
from fairopt.tables.messages import Option, OptionError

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
            return open_folder(path.resolve(), name, wanted, open_file)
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
