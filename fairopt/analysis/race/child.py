"""The script that runs solvers for a race, in a process of its own.

Pickles come from the parent alone, on standard input. The first says where the parent's modules
are, fairopt among them, so this file imports nothing of fairopt. Each later one is a request, and
gets two replies: one when the solver starts, and one with the result.
"""

from __future__ import annotations

import importlib.util
import os
import pickle
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from typing import Any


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


def _solve(problem: bytes, settings: dict[str, Any], start: Callable[[], None]) -> dict[str, Any]:
    try:
        try:
            loaded = pickle.loads(problem)
        finally:
            start()
        solution = loaded.solve(**settings)
    except Exception as error:
        return {"status": "failed", "message": str(error) or type(error).__name__}
    numbers = {name: getattr(solution, name) for name in ("seconds", "value", "lower_bound", "gap")}
    return numbers | {"status": str(solution.status)}


def main() -> None:
    """Answer requests until the parent kills the process or leaves."""
    replies = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # what a backend prints must not mix with the replies
    sys.path[:], files = pickle.load(sys.stdin.buffer)
    sys.meta_path.insert(0, ParentsModules(files))
    for module in ("cvxpy", "pyscipopt"):  # so that no solver's time includes an import
        importlib.import_module(module)
    while True:
        problem, settings = pickle.load(sys.stdin.buffer)
        result = _solve(problem, settings, lambda: pickle.dump("started", replies))
        pickle.dump(result, replies)


if __name__ == "__main__":
    main()
