"""What goes to standard error while a command works: a progress bar, and backends' noise."""

from __future__ import annotations

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from fairopt.core.grid import printable
from fairopt.core.search import Step, relative_gap


class Bar:
    def __init__(self, progress: Progress, text: str) -> None:
        self.progress, self.task = progress, progress.add_task(text, total=None)

    def say(self, text: str, done: float = 0, total: float | None = None) -> None:
        self.progress.update(self.task, description=printable(text), completed=done, total=total)

    def reading(self, rows: int, total: int | None) -> None:
        self.say(f"reading: {rows:,} rows", rows, total)

    def solving(self, tol: float, step: Step) -> None:
        """The bar counts the digits that are proven."""
        gap = relative_gap(step.value, step.lower_bound)
        self.say(f"solving: gap {gap:.1e}", max(0.0, -math.log(max(gap, tol))), -math.log(tol))


@contextmanager
def bar(text: str) -> Iterator[Bar]:
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    progress = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    with progress if sys.stderr.isatty() else nullcontext():
        yield Bar(progress, text)


@contextmanager
def backends_to_stderr() -> Iterator[None]:
    """SCS and SCIP announce Ctrl-C on standard output, which is for results alone."""
    sys.stdout.flush()
    results = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)
        os.dup2(results, 1)
        os.close(results)
