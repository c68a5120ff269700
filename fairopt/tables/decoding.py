"""From bytes to text: compression and character encodings."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa

from fairopt.errors import InputError, Option, OptionError, advise, listing, quietly

ZIP = b"PK\x03\x04"
#: The first bytes of each compressed format, and the function that opens it.
COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
#: A workbook is a zip file too, and has one of these members.
WORKBOOK_MEMBERS = {"[Content_Types].xml", "xl/workbook.xml", "xl/workbook.bin", "content.xml"}
#: The names of files that hold tables, where a folder or an archive holds other files as well.
SUFFIXES = (
    *(".csv", ".tsv", ".parquet", ".pq", ".feather", ".arrow", ".dta", ".jsonl", ".ndjson"),
    *(".xlsx", ".xls", ".gz", ".bz2", ".xz", ".zip"),
)
FORMATS = (
    "The other formats that can be read are Excel, Parquet, Feather and Stata, and one layer of "
    "gzip, bzip2, xz or zip."
)
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
HEAD_BYTES = 2**16  # looked at to recognise a format or UTF-16
BLOCK_BYTES = 2**22  # checked for UTF-8 at a time
LONGEST_LINE = 10_000_000  # characters
MAX_WHOLE_BYTES = 2 * 10**9  # of a file that must be read whole, once it is unpacked
#: Not Windows-1252: a run of accented letters, a byte that it lacks, or a letter in UTF-8.
NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|\xc3[\x80-\xbf]")


class DecodingError(OptionError):
    """A file's bytes are not text in the encoding that was stated or tried."""


def is_hidden(parts: tuple[str, ...]) -> bool:
    """Whether a path is one of those that programs leave beside the data, such as _SUCCESS."""
    return any(part.startswith((".", "_", "~$")) for part in parts)


@contextmanager
def opened(path: Path, source: str) -> Iterator[IO[bytes]]:
    """The file's bytes, unpacked if they are compressed. Faults in reading become InputError."""
    try:
        with ExitStack() as stack:
            file = stack.enter_context(path.open("rb"))
            yield stack.enter_context(_unpacked(file, source))
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {source}: {reason}.") from None
    except UnicodeError as error:
        raise DecodingError(
            f"{source} is not in the expected encoding ({error}). Set ", Option("encoding"), "."
        ) from None


def _unpacked(file: io.BufferedReader, source: str) -> IO[bytes]:
    head = file.peek(HEAD_BYTES)
    for magic, unpack in COMPRESSIONS.items():
        if re.match(magic, head):
            return unpack(file)
    if not head.startswith(ZIP) or not file.seekable():
        return file
    try:
        archive = zipfile.ZipFile(file)
        if WORKBOOK_MEMBERS.isdisjoint(archive.namelist()):
            return archive.open(_table_member(archive, source))
    except (zipfile.BadZipFile, RuntimeError) as error:  # the latter if it needs a password
        raise InputError(f"Cannot read {source} as a workbook or a zip file: {error}.") from None
    file.seek(0)
    return file


def _members(archive: zipfile.ZipFile) -> list[str]:
    files = [name for name in archive.namelist() if not name.endswith("/")]
    return [name for name in files if not is_hidden(PurePosixPath(name).parts)] or files


def _table_member(archive: zipfile.ZipFile, source: str) -> str:
    """The archive's only file, or else the only one that is named as a table."""
    members = _members(archive)
    for suffixes in (SUFFIXES, (".data", ".dat"), (".txt", ".json"), ("",)):
        tables = [name for name in members if name.lower().endswith(suffixes)]
        if len(tables) == 1:
            return tables[0]
        if tables:
            break
    raise InputError(
        f"{source} must hold one table, but it holds {listing(tables) or 'no file'}. "
        "Unpack it, and name a file or a folder."
    )


def unread_members(path: Path, source: str) -> list[str]:
    """The files that a zip archive holds beside its table."""
    with opened(path, source) as file:
        if not isinstance(file, zipfile.ZipExtFile):
            return []
        with zipfile.ZipFile(path) as archive:
            return [name for name in _members(archive) if name != file.name]


def is_packed(file: IO[bytes]) -> bool:
    """Whether `opened` is unpacking this file."""
    return not isinstance(file, io.BufferedReader)


def detect_encoding(path: Path, source: str, stated: str | None = None) -> str:
    """The file's character encoding. Without a byte-order mark, all of it is checked as UTF-8."""
    if stated is not None:
        try:
            "a".encode(stated)
        except LookupError:
            raise OptionError(
                "Unknown ", Option("encoding", stated), ". Try utf-8 or cp1252."
            ) from None
        return stated
    with opened(path, source) as file:
        block = file.read(HEAD_BYTES)
        for mark, name in BYTE_ORDER_MARKS:
            if block.startswith(mark):
                return name
        if b"\0" in block.rstrip(b"\0"):
            return _unmarked_utf16(block, source)
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                if len(block) == BLOCK_BYTES and b"\n" not in block and b"\r" not in block:
                    return "utf-8"  # a line that may never end is for the reader to refuse
                block = file.read(BLOCK_BYTES)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            return _code_page(error.object, source)
    return "utf-8"


def _unmarked_utf16(head: bytes, source: str) -> str:
    """In UTF-16 a digit or a Latin letter has one zero byte, always on the same side."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    many_on_one_side = max(even, odd) >= len(head) / 5
    few_on_the_other = min(even, odd) <= len(head) / 20
    if not (many_on_one_side and few_on_the_other):
        raise InputError(f"{source} holds NUL bytes, so it is not a text table. {FORMATS}")
    return "utf-16-be" if even > odd else "utf-16-le"


def _code_page(data: bytes, source: str) -> str:
    if NOT_WESTERN.search(data):
        raise DecodingError(
            f"{source} is neither UTF-8 nor Windows-1252 throughout. Name its code page with ",
            Option("encoding"),
            ", such as cp1251, shift_jis or mac_roman.",
        )
    advise(
        f"{source} is not UTF-8, so it is read as Windows-1252. If accents look wrong, set ",
        Option("encoding"),
        ".",
    )
    return "cp1252"


def is_unicode(path: Path, source: str) -> bool:
    """Whether the file's own bytes show its encoding, as they cannot show a code page."""
    try:
        with quietly():
            return detect_encoding(path, source).startswith("utf")
    except InputError:
        return False


def read_whole(file: IO[bytes], source: str) -> bytes:
    """The rest of an opened file, for a format that cannot be read in pieces."""
    content = io.BytesIO()
    while block := file.read(BLOCK_BYTES):
        if content.tell() + len(block) > MAX_WHOLE_BYTES:
            raise InputError(
                f"{source} must be read whole, and has more than the limit of "
                f"{MAX_WHOLE_BYTES:,} bytes. Save the table as CSV or as plain Parquet."
            )
        content.write(block)
    return content.getvalue()


def bounded_line(text: IO[str], source: str, start: int = 0) -> str:
    """The rest of a line of which `start` characters have been read. Empty at the file's end."""
    line = text.readline(max(LONGEST_LINE - start, 0) + 1)
    if start + len(line.removesuffix("\n")) > LONGEST_LINE:
        raise InputError(f"{source} has a line above the limit of {LONGEST_LINE:,} characters.")
    return line


def bounded_lines(text: IO[str], source: str) -> Iterator[str]:
    """The lines from here on."""
    while line := bounded_line(text, source):
        yield line


def read_text(path: Path) -> str:
    """A small text file, in whatever encoding an editor gave it."""
    try:
        encoding = detect_encoding(path, str(path))
        with opened(path, str(path)) as file:
            return read_whole(file, str(path)).decode(encoding).lstrip("\ufeff")
    except DecodingError:
        raise InputError(f"{path} is in an unknown encoding. Save it as UTF-8.") from None


def arrow_copy(data: bytes) -> pa.Buffer:
    """A copy in Arrow's own memory.

    Arrow's threads can let go of their input after a read has returned. To free Python's memory
    they need the interpreter, and if that is exiting by then, the process aborts.
    """
    buffer = pa.allocate_buffer(len(data))
    pa.FixedSizeBufferWriter(buffer).write(data)
    return buffer
