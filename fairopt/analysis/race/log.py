"""The CSV file that a race writes as it goes, and from which a later call resumes."""

from __future__ import annotations

import csv
import io
import json
import os
import typing
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from fairopt.analysis.race.results import Run, cells_of, column_names
from fairopt.data.atomic import replacing
from fairopt.errors import InputError
from fairopt.grid import Grid, inert
from fairopt.optim.search import Step

#: The type in each column of single values.
TYPES = {
    name: (typing.get_args(hint) or (hint,))[0]
    for name, hint in typing.get_type_hints(Run).items()
    if name not in ("swept", "history")
}


class Log:
    """The runs in a file. `planned` are runs to come, whose swept keys need columns."""

    def __init__(self, path: str | os.PathLike[str], planned: Sequence[Run]) -> None:
        self.path = Path(path)
        self.runs = self._read() if os.path.exists(path) else []
        self._headers = column_names([*self.runs, *planned])

    def rewrite(self, runs: Sequence[Run]) -> None:
        """Replace the file, whole or not at all."""
        with replacing(self.path) as file:
            file.write(self._lines(runs))

    def append(self, run: Run) -> None:
        """Add a line, so that the run survives whatever becomes of this process."""
        line = self._lines([run]).removeprefix(self._lines([]))
        try:
            with self.path.open("ab") as file:
                file.write(line)
        except OSError as error:
            raise InputError(f"Cannot write {self.path}: {error.strerror}.") from None

    def _lines(self, runs: Sequence[Run]) -> bytes:
        rows = [[*map(_as_cell, cells_of(run, self._headers))] for run in runs]
        return Grid(self._headers, rows).csv().encode(errors="backslashreplace")

    def _read(self) -> list[Run]:
        if not self.path.is_file():
            raise InputError(f"Cannot write {self.path}: the runs need an ordinary file.")
        try:
            text = self.path.read_bytes().decode("utf-8-sig")
            if not text.strip():
                return []
            headers, *lines = filter(None, csv.reader(io.StringIO(text, newline="")))
            if not TYPES.keys() <= set(headers):
                raise ValueError("it has other columns")
            runs = [_as_run(headers, line) for line in lines[:-1]]
            with suppress(ValueError):  # a crash can cut the last line short, so it is run again
                runs += [_as_run(headers, line) for line in lines[-1:]]
        except (OSError, ValueError, TypeError, csv.Error) as error:
            raise InputError(
                f"{self.path} exists, but holds no runs to resume ({error}). Name another file."
            ) from None
        return runs


def _as_cell(value: Any) -> Any:
    return json.dumps(value, default=str) if isinstance(value, tuple | list | dict) else value


def _as_run(headers: Sequence[str], line: Sequence[str]) -> Run:
    if len(line) != len(headers):
        raise ValueError(f"a line has {len(line)} cells, and the header {len(headers)}")
    cells = dict(zip(headers, map(_as_text, line), strict=True))
    history = tuple(Step(*step) for step in json.loads(cells.pop("history", "[]")))
    fields = {name: _typed(cells.pop(name), kind) for name, kind in TYPES.items()}
    swept = {key: _swept_value(text) for key, text in cells.items() if text}
    return Run(**fields, swept=swept, history=history)


def _typed(text: str, kind: type) -> Any:
    """pandas and spreadsheets, with which people delete runs, write 7 as 7.0 and True as TRUE."""
    if kind is bool:
        return text.lower() == "true"
    if not text:
        return None
    return int(text.removesuffix(".0")) if kind is int else kind(text)


def _as_text(cell: str) -> str:
    """Without the mark that keeps a spreadsheet from running it."""
    return cell[1:] if inert(cell[1:]) == cell else cell


def _swept_value(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text
