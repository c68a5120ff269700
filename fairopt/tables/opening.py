"""Opening a file, a folder of files or standard input. A file's first bytes say what it is."""

from __future__ import annotations

import atexit
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import IO
from urllib.parse import unquote

import pyarrow as pa

from fairopt.errors import InputError, listing, warn
from fairopt.tables.cells import Chunk, Dialect, Table, folded
from fairopt.tables.decoding import opened
from fairopt.tables.formats.delimited import open_delimited
from fairopt.tables.formats.typed import open_parquet
from fairopt.tables.formats.workbook import open_workbook

SUFFIXES = (".csv", ".tsv", ".gz", ".parquet", ".pq", ".xlsx", ".xls")


def open_table(name: str, wanted: Sequence[str], dialect: Dialect) -> Table:
    """`wanted` are column names that the caller expects; they help to find the header."""
    if dialect.decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ','; got {dialect.decimal!r}.")
    if (dialect.skip_footer or 0) < 0:
        raise InputError("--skip-footer must not be negative.")
    if name == "-":
        return _open_file(_spool(sys.stdin.buffer), "standard input", wanted, dialect)
    path = Path(name).resolve()
    if path.is_dir():
        return _open_folder(path, name, wanted, dialect)
    if not path.is_file():  # a pipe can be read only once
        with opened(Path(name), name) as file:
            path = _spool(file)
    return _open_file(path, name, wanted, dialect)


def _spool(stream: IO[bytes]) -> Path:
    with tempfile.NamedTemporaryFile(prefix="fairopt-", delete=False) as copy:
        atexit.register(Path(copy.name).unlink, missing_ok=True)
        shutil.copyfileobj(stream, copy)
    return Path(copy.name)


def _open_file(path: Path, source: str, wanted: Sequence[str], dialect: Dialect) -> Table:
    with opened(path, source) as file:
        magic = file.read(4)
    if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return open_workbook(path, source, wanted, dialect)
    if dialect.sheet is not None:
        raise InputError(f"--sheet is for workbooks, and {source} is not one.")
    if magic == b"PAR1":
        return open_parquet(path, source)
    return open_delimited(path, source, wanted, dialect)


def _open_folder(folder: Path, source: str, wanted: Sequence[str], dialect: Dialect) -> Table:
    """All tables below a folder. A subfolder named column=value adds that column."""
    files = [path.relative_to(folder) for path in sorted(folder.rglob("*")) if path.is_file()]
    files = [
        path for path in files if not any(part.startswith((".", "_", "~$")) for part in path.parts)
    ]
    if others := [str(path) for path in files if path.suffix.lower() not in SUFFIXES]:
        warn(f"{source}: not read, because they are not named as tables: {listing(others)}.")
    names: dict[str, str] = {}
    tables, parts = [], list[Callable[[], Iterator[Chunk]]]()
    for path in (path for path in files if path.suffix.lower() in SUFFIXES):
        pairs = (part.partition("=") for part in path.parent.parts)
        fixed = {unquote(name): unquote(value) for name, equals, value in pairs if equals}
        stored = [name for name in wanted if folded(name) not in map(folded, fixed)]
        tables.append(_open_file(folder / path, str(Path(source, path)), stored, dialect))
        own = {folded(name): name for name in (*tables[-1].names, *fixed)}
        names = names or own
        if odd := sorted(own.keys() ^ names.keys()):
            raise InputError(
                f"{Path(source, path)} differs from earlier files in the columns {listing(odd)}."
            )
        renames = {own[key]: name for key, name in names.items() if own[key] != name}
        parts += [partial(_conform, part, fixed, renames) for part in tables[-1].parts]
    if not tables:
        raise InputError(f"The folder {source} holds no {', '.join(SUFFIXES)} file.")
    decimal = "." if all(table.decimal for table in tables) else None
    every = list(dict.fromkeys([*tables[0].names, *names.values()]))
    return Table(every, parts, sum(table.size for table in tables), decimal)


def _conform(
    part: Callable[[], Iterator[Chunk]], fixed: dict[str, str], renames: dict[str, str]
) -> Iterator[Chunk]:
    for chunk in part():
        added = {
            name: pa.repeat("" if value == "__HIVE_DEFAULT_PARTITION__" else value, len(chunk.rows))
            for name, value in fixed.items()
        }
        columns = {
            renames.get(name, name): cells for name, cells in (added | chunk.columns).items()
        }
        yield chunk._replace(columns=columns)
