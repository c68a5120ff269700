"""Excel workbooks, old and new."""

from __future__ import annotations

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook

from fairopt.errors import InputError, listing, unknown, warn
from fairopt.tables.cells import Dialect, Table, folded
from fairopt.tables.decoding import opened
from fairopt.tables.layout import (
    SAMPLE,
    cell_text,
    find_layout,
    matches,
    to_chunk,
    without_footer,
)


def open_workbook(path: Path, source: str, wanted: Sequence[str], dialect: Dialect) -> Table:
    try:
        with opened(path, source) as file:
            book = CalamineWorkbook.from_filelike(io.BytesIO(file.read()))
        sheet = book.get_sheet_by_name(_pick(book, source, wanted, dialect.sheet))
        rows = sheet.to_python(skip_empty_area=False)
    except CalamineError as error:
        raise InputError(
            f"Cannot read {source} as a workbook: {error}. Unpack any zip first."
        ) from None
    layout = find_layout(rows[: SAMPLE + max(dialect.header_row or 0, 0)], wanted, dialect, source)
    columns = [_array(cells) for cells in zip(*rows[layout.first :], strict=True)]
    chunks = [to_chunk(columns, layout.first, layout, source)] if columns else []
    kept = list(without_footer(iter(chunks), dialect.skip_footer))
    return Table([*layout.columns], [kept.__iter__], 0)


def _pick(book: CalamineWorkbook, source: str, wanted: Sequence[str], stated: str | None) -> str:
    """The sheet that is named, or numbered from 1, or else the only one with the wanted columns."""
    names = book.sheet_names
    if stated is not None:
        by_fold = {str(i + 1): name for i, name in enumerate(names)} | {folded(n): n for n in names}
        if folded(stated) not in by_fold:
            raise unknown("sheet", stated, names)
        return by_fold[folded(stated)]
    if len(names) == 1:
        return names[0]
    tops = {name: book.get_sheet_by_name(name).to_python(nrows=30) for name in names}
    hits = {name: max(matches(row, wanted) for row in top) for name, top in tops.items() if top}
    best = [name for name, count in hits.items() if count == max(hits.values())] or names[:1]
    if len(best) > 1:
        raise InputError(f"{source} has several sheets: {listing(best)}. Choose one with --sheet.")
    if len(hits) > 1:
        warn(f"{source}: read the sheet {best[0]!r} alone. To read another, set --sheet.")
    return best[0]


def _array(cells: Sequence[Any]) -> Any:
    if all(type(cell) in (int, float) or cell == "" for cell in cells):
        return pa.array([None if cell == "" else float(cell) for cell in cells], pa.float64())
    return pa.array([cell_text(cell) for cell in cells], pa.string())
