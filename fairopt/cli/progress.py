"""What goes to standard error while a command works: a progress bar, and backends' noise."""

from __future__ import annotations

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from fairopt.analysis.race import Run
from fairopt.data.sources import watching_passes
from fairopt.grid import printable
from fairopt.optim.search import Step, relative_gap


class Bar:
    """One line on the terminal, with a callback for each kind of work."""

    def __init__(self, progress: Progress, text: str) -> None:
        self._progress = progress
        self._task = progress.add_task(text, total=None)
        self._text = text
        self._counts_rows = False

    def say(self, text: str, done: float = 0, total: float | None = None) -> None:
        """Set the line's text, and how much of the work is done."""
        self._text = printable(text)
        self._progress.update(self._task, description=self._text, completed=done, total=total)

    def passing(self, parts: int, total: int | None) -> None:
        """Follow a pass over streamed or Dask rows, unless its rows are counted already."""
        if not self._counts_rows:
            text = f"{self._text} (part {parts:,}{'' if total is None else f' of {total:,}'})"
            self._progress.update(self._task, description=text, completed=parts, total=total)

    def reading(self, rows: int, total: int | None) -> None:
        """Count the rows of a table."""
        self._counts_rows = True
        self.say(f"reading: {rows:,} rows", rows, total)

    def predicting(self, tables: Iterator[Any]) -> Iterator[Any]:
        """Pass tables on, and count their rows."""
        rows = 0
        for table in tables:
            rows += len(table)
            self.say(f"predicting: {rows:,} rows")
            yield table

    def solving(self, tol: float, step: Step) -> None:
        """Count the digits that are proven, out of those that the tolerance asks for."""
        gap = relative_gap(step.value, step.lower_bound)
        digits = max(0.0, -math.log10(max(gap, tol)))
        self.say(f"solving: gap {gap:.1e}", digits, -math.log10(tol))

    def racing(self, counter: Iterator[int], total: int, run: Run) -> None:
        """Count and name the run that has just ended."""
        done = next(counter)
        self.say(f"{done} of {total}: {run.problem}, {run.method}", done, total)


@contextmanager
def working(text: str) -> Iterator[Bar]:
    """Show a bar, on a terminal only, and keep standard output clear until the work is done."""
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    progress = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    bar = Bar(progress, text)
    shown = progress if sys.stderr.isatty() else nullcontext()
    with shown, watching_passes(bar.passing), _backends_to_stderr():
        yield bar


@contextmanager
def _backends_to_stderr() -> Iterator[None]:
    """SCS and SCIP announce Ctrl-C on standard output, which is for results alone."""
    sys.stdout.flush()
    results = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)  # the C library has a buffer of its own
        os.dup2(results, 1)
        os.close(results)
