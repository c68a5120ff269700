"""Writing a file whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from fairopt.errors import InputError

#: Symbolic links that are followed before a chain of them is taken for a loop, as in Linux.
MAX_LINKS = 40


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once the block ends without an error.

    A pipe, a device or an open stream such as /dev/stdout cannot be replaced, and is written to
    directly. A file keeps its permissions. Windows refuses to replace a read-only one.

    Raises
    ------
    InputError
        If the file cannot be written. An existing file is then unchanged.
    BrokenPipeError
        If the reader of a pipe has left, which is no fault in the input.
    """
    try:
        with _open(Path(path)) as file:
            yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def _open(path: Path) -> AbstractContextManager[BinaryIO]:
    """Open a path in the way that suits what it names."""
    descriptor = _descriptor(path)
    if descriptor is not None:
        # Opening it afresh would erase what a redirected stream has written so far.
        sys.stdout.flush()
        return open(descriptor, "wb", closefd=False)
    if path.exists() and not path.is_file():
        return path.open("wb")
    return _draft_for(Path(os.path.realpath(path)))


def _descriptor(path: Path) -> int | None:
    """The open file descriptor that a path such as /dev/stdout or /dev/fd/3 stands for."""
    descriptors = os.path.realpath("/dev/fd")
    for _ in range(MAX_LINKS):
        if path.name.isdecimal() and os.path.realpath(path.parent) == descriptors:
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


@contextmanager
def _draft_for(target: Path) -> Iterator[BinaryIO]:
    """Write beside the target, and rename."""
    # The target's name may be as long as a name can be, so the draft's does not include it.
    draft = target.with_name(f".fairopt-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except BaseException:
        with suppress(OSError):
            draft.chmod(stat.S_IRUSR | stat.S_IWUSR)  # Windows deletes no read-only file
        with suppress(OSError):
            draft.unlink()
        raise
