"""The parent's side of the process that runs solvers: start it, ask it, and kill it."""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from fairopt.analysis.race import child
from fairopt.errors import SolverError

START_SECONDS = 120  # for the process to import the solvers, or to take in a problem


class Worker:
    """A process that calls functions on request. After it is killed, the next starts another.

    Each new process first calls `warm_up`, whose time counts for no run.
    """

    def __init__(self, warm_up: Callable[[], dict[str, Any]]) -> None:
        self._warm_up = warm_up
        self._process: subprocess.Popen[bytes] | None = None
        # A pipe cannot be read with a timeout on every platform, but a thread can be awaited.
        self._reader = ThreadPoolExecutor(1)

    def call(self, request: bytes, seconds: float) -> dict[str, Any]:
        """The fields that a pickled function returns. After `seconds`, raise TimeoutError."""
        try:
            if self._process is None:
                self._start()
                self._ask(pickle.dumps(self._warm_up), START_SECONDS)
            return self._ask(request, seconds)
        except TimeoutError:
            self._kill()
            raise
        except (EOFError, OSError):
            self._kill()
            raise SolverError("The solver's process died.") from None

    def close(self) -> None:
        """End the process and the thread that listens to it."""
        self._kill()
        self._reader.shutdown()

    def _start(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", child.__file__],  # -P: no folder goes ahead of the library
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self._send((_search_path(), _module_files()))

    def _ask(self, request: bytes, seconds: float) -> dict[str, Any]:
        self._send(request)
        self._receive(START_SECONDS)
        return self._receive(seconds)

    def _send(self, message: Any) -> None:
        assert self._process is not None and self._process.stdin is not None
        pickle.dump(message, self._process.stdin)
        self._process.stdin.flush()

    def _receive(self, seconds: float) -> Any:
        assert self._process is not None and self._process.stdout is not None
        reply = self._reader.submit(pickle.load, self._process.stdout)
        return reply.result(min(seconds, threading.TIMEOUT_MAX))

    def _kill(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.communicate()
            self._process = None


def _search_path() -> list[str]:
    """This process's path, with the working folder last, where it can shadow no library."""
    folders = [os.path.abspath(folder) for folder in sys.path]
    return sorted(folders, key=lambda folder: folder == os.getcwd())


def _module_files() -> dict[str, str]:
    """The source file of each top-level module that this process has imported."""
    files = {}
    for name, module in sys.modules.copy().items():
        spec = module.__spec__ if type(module) is ModuleType and "." not in name else None
        if isinstance(spec, ModuleSpec) and spec.name == name and spec.origin:
            is_source = spec.origin.endswith(".py") and os.path.isfile(spec.origin)
            if is_source:
                files[name] = os.path.abspath(spec.origin)
    return files
