"""The script that runs solvers for a race, in a process of its own.

Pickles come from the parent alone, on standard input. The first says where the parent's modules
are, fairopt among them, so this file imports nothing of fairopt. Each later one is a function to
call, and gets two replies: one when the call starts, and one with its result.
"""

from __future__ import annotations

import ctypes
import importlib.util
import os
import pickle
import re
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from importlib.machinery import ModuleSpec
from pathlib import Path
from typing import Any

KILOBYTES_IN_MB = 1024


class ParentsModules:
    """An import hook that loads each module from the file that the parent loaded it from.

    A pickle refers to a user's function or class by its module's name. Searching for that name
    again could find another file, or none once the working folder has changed.
    """

    def __init__(self, files: dict[str, str]) -> None:
        self.files = files

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        """The module's file, or None to leave the search to Python."""
        if name not in self.files:
            return None
        return importlib.util.spec_from_file_location(name, self.files[name])


def _reset_peak_memory() -> float | None:
    """Start a new peak, and return the megabytes now in use. Only Linux can do that."""
    if sys.platform != "linux":
        return None
    with suppress(AttributeError):  # or a run could reuse, uncounted, what the last one freed
        ctypes.CDLL(None).malloc_trim(0)
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError:
        return None
    return _peak_memory()


def _peak_memory() -> float:
    (kilobytes,) = re.findall(rb"VmHWM:\s*(\d+)", Path("/proc/self/status").read_bytes())
    return int(kilobytes) / KILOBYTES_IN_MB


def _call(request: bytes, announce_start: Callable[[], None]) -> dict[str, Any]:
    """The fields that the pickled function returns, and what the call cost."""
    try:
        try:
            function = pickle.loads(request)
            memory_before = _reset_peak_memory()
        finally:
            announce_start()
        cpu_before = time.process_time()
        fields: dict[str, Any] = function()
        fields["cpu_seconds"] = time.process_time() - cpu_before
    except Exception as error:
        return {"status": "failed", "message": str(error) or type(error).__name__}
    if memory_before is not None:
        peak = max(_peak_memory(), memory_before)
        fields |= {"peak_mb": peak, "extra_mb": peak - memory_before}
    return fields


def main() -> None:
    """Answer requests until the parent kills the process or leaves."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a backend prints must not mix with the replies
    sys.path[:], files = pickle.load(sys.stdin.buffer)
    sys.meta_path.insert(0, ParentsModules(files))

    def reply(message: Any) -> None:
        pickle.dump(message, replies)
        replies.flush()

    while True:
        reply(_call(pickle.load(sys.stdin.buffer), lambda: reply("started")))


if __name__ == "__main__":
    main()
