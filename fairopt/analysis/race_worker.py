"""The process in which `race` runs solvers. It reads requests from its parent alone."""

from __future__ import annotations

import importlib
import os
import pickle
import sys
from typing import Any


def _solve(problem: Any, settings: dict[str, Any]) -> dict[str, Any]:
    try:
        solution = problem.solve(**settings)
    except Exception as error:
        return {"status": "failed", "message": str(error) or type(error).__name__}
    numbers = {name: getattr(solution, name) for name in ("seconds", "value", "lower_bound", "gap")}
    return numbers | {"status": str(solution.status)}


def main() -> None:
    replies = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # what a backend prints must not mix with the replies
    for module in ("cvxpy", "pyscipopt"):  # so that no solver's time includes an import
        importlib.import_module(module)
    while True:
        problem, settings = pickle.load(sys.stdin.buffer)
        pickle.dump("started", replies)
        pickle.dump(_solve(problem, settings), replies)


if __name__ == "__main__":
    main()
