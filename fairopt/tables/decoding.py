"""From bytes to text: compression and character encodings."""

from __future__ import annotations

import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from fairopt.errors import InputError, warn

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def opened(path: Path, source: str) -> Iterator[IO[bytes]]:
    """The file's bytes, unpacked if they are gzip. Faults in reading become InputError."""
    try:
        with path.open("rb") as file:
            packed = file.peek(2)[:2] == b"\x1f\x8b"
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if packed else file
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"Cannot read {source}: {getattr(error, 'strerror', None) or error}."
        ) from None
    except UnicodeError as error:
        raise InputError(
            f"{source} is not in the expected encoding ({error}). Set --encoding."
        ) from None


def detect_encoding(path: Path, source: str, stated: str | None = None) -> str:
    if stated is not None:
        try:
            "a".encode(stated)
        except LookupError:
            raise InputError(f"Unknown --encoding {stated!r}. Try utf-8 or cp1252.") from None
        return stated
    with opened(path, source) as file:
        head = file.read(2**16)
        for mark, name in MARKS:
            if head.startswith(mark):
                return name
        if b"\0" in head.rstrip(b"\0"):
            even, odd = head[::2].count(0), head[1::2].count(0)
            if max(even, odd) < len(head) / 5 or min(even, odd) > len(head) / 20:
                raise InputError(f"{source} holds NUL bytes, so it is not a text table.")
            return "utf-16-be" if even > odd else "utf-16-le"
        decoder, block = codecs.getincrementaldecoder("utf-8")(), head
        try:
            while block:
                decoder.decode(block)
                block = file.read(2**22)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            return _code_page(error.object, source)
    return "utf-8"


def _code_page(data: bytes, source: str) -> str:
    """Western text has its accented letters alone or in pairs, and none of cp1252's gaps."""
    if re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|\xc3[\x80-\xbf]", data):
        raise InputError(
            f"{source} is neither UTF-8 nor Windows-1252 throughout. Name its code page with "
            "--encoding, such as cp1251, shift_jis or mac_roman."
        )
    warn(
        f"{source} is not UTF-8, so it is read as Windows-1252. "
        "If accents look wrong, set --encoding."
    )
    return "cp1252"


def read_text(path: Path) -> str:
    """A small text file, in whatever encoding an editor gave it."""
    try:
        encoding = detect_encoding(path, str(path))
        with opened(path, str(path)) as file:
            return file.read().decode(encoding).lstrip("\ufeff")
    except InputError as error:
        if "--encoding" in str(error):
            raise InputError(f"{path} is in an unknown encoding. Save it as UTF-8.") from None
        raise
