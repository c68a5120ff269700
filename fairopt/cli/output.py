"""Where a command's results go: its two streams, the files that it names, and its exit code."""

from __future__ import annotations

import json
import os
import stat
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

from fairopt.errors import InputError

# What the process returns to the shell.
DONE = 0
SOLVER_FAILED = 1
BAD_INPUT = 2
LIMIT_REACHED = 3
NOT_VERIFIED = 4
INTERRUPTED = 130  # 128 + SIGINT, as shells report it


def show(text: str, files: Sequence[str | None] = ()) -> None:
    """Print a result.

    If one of the command's output `files` is standard output, the file has that stream to itself,
    and the text goes to standard error.
    """
    taken = any(map(is_standard_output, filter(None, files)))
    _write_line(text, sys.stderr if taken else sys.stdout)


def show_json(document: Any, files: Sequence[str | None] = ()) -> None:
    """Print a result as strict JSON."""
    from fairopt.data.plain import plain

    show(json.dumps(plain(document), indent=2, allow_nan=False), files)


def complain(kind: str, message: object) -> None:
    """Print an error or a warning."""
    from fairopt.grid import printable

    _write_line(f"{kind}: {printable(str(message))}", sys.stderr)


def _write_line(text: str, stream: TextIO) -> None:
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:  # a reader such as `head` has what it wanted; files are still written
        discard(stream)
    except OSError as error:
        discard(stream)
        if stream is not sys.stderr:
            raise InputError(f"Cannot write to standard output: {error.strerror}.") from None


def discard(stream: TextIO) -> None:
    """Send the rest of a stream nowhere."""
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def is_standard_output(name: str) -> bool:
    """Whether a name, such as /dev/stdout, leads to the pipe or file of standard output."""
    try:
        found = os.stat(name)
        return os.path.samestat(found, os.fstat(1)) and not stat.S_ISCHR(found.st_mode)
    except OSError:
        return False


def check_model_and_report(inputs: Sequence[str], *outputs: str | None) -> None:
    """As `check_outputs`, and refuse a name that is a table's or a problem file's."""
    from fairopt.tables.decoding import SUFFIXES

    for name in filter(None, outputs):
        if Path(name).suffix.lower() in {*SUFFIXES, ".toml"} - {".json"}:
            raise InputError(f"Cannot write {name}: a model is .json, and a report is .html.")
    check_outputs(inputs, *outputs)


def check_outputs(inputs: Sequence[str], *outputs: str | None) -> None:
    """Before any work: each output has a folder to go in, and would overwrite no file in use."""
    in_use = {Path(os.path.realpath(name)) for name in inputs}
    for name in filter(None, outputs):
        path = Path(os.path.realpath(name))
        try:
            if path.is_char_device():  # /dev/null or a terminal can take several outputs
                continue
            misplaced = path.is_dir() or not path.parent.is_dir()
            in_input_folder = path.exists() and not in_use.isdisjoint(path.parents)
        except OSError as error:
            raise InputError(f"Cannot write {name}: {error.strerror}.") from None
        if misplaced:
            raise InputError(f"Cannot write {name}: it must be a file in a folder that exists.")
        if path in in_use or in_input_folder:
            raise InputError(
                f"Cannot write {name}: this command uses that file for something else."
            )
        in_use.add(path)
