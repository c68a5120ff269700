"""Excel workbooks, old and new."""

from __future__ import annotations

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from fairopt.errors import InputError, listing, unknown
from fairopt.tables.cells import Dialect, Table, folded
from fairopt.tables.decoding import opened
from fairopt.tables.frames import from_objects
from fairopt.tables.layout import (
    HEADER_ROWS,
    SAMPLE_ROWS,
    cell_text,
    count_wanted,
    find_layout,
    to_chunk,
    without_footer,
)
from fairopt.tables.messages import Option, OptionError, advise

Corner = tuple[int, int]  # (row, column), from 0


def open_workbook(path: Path, source: str, wanted: Sequence[str], dialect: Dialect) -> Table:
    """Read one sheet into memory."""
    with opened(path, source) as file:
        content = io.BytesIO(file.read())
    with _reading(source):
        book = CalamineWorkbook.from_filelike(content)
    name = _choose_sheet(book, source, wanted, dialect.sheet)
    with _reading(source):
        sheet = book.get_sheet_by_name(name)
        rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
        merged = sheet.merged_cell_ranges or []
    _fill_down(rows, merged)
    layout = find_layout(rows[: SAMPLE_ROWS + (dialect.header_row or 0)], wanted, dialect, source)
    _fill_across(rows, merged, layout.first_row)
    columns = [
        from_objects([cell_text(cell) if isinstance(cell, bool) else cell for cell in column])
        for column in zip(*rows[layout.first_row :], strict=True)
    ]
    chunks = [to_chunk(columns, layout.first_row, layout, source)] if columns else []
    kept = list(without_footer(iter(chunks), dialect.skip_footer))
    # A number is text here when the spreadsheet could not read it, so its mark is in doubt.
    return Table([*layout.columns], [kept.__iter__], decimal=None, copies=layout.copies)


@contextmanager
def _reading(source: str) -> Iterator[None]:
    """Calamine raises errors of many types, and a panic in its Rust code is no `Exception`."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:
        raise InputError(f"Cannot read {source} as a workbook: {error}.") from None


def _choose_sheet(
    book: CalamineWorkbook, source: str, wanted: Sequence[str], stated: str | None
) -> str:
    """The sheet that is named, or numbered from 1, or else the only one with the wanted columns."""
    names = book.sheet_names
    if stated is not None:
        by_number = {str(number): name for number, name in enumerate(names, 1)}
        choices = by_number | {folded(name): name for name in names}
        if folded(stated) not in choices:
            raise unknown("sheet", stated, names)
        return choices[folded(stated)]
    if len(names) == 1:
        return names[0]
    merits = {}  # the wanted names that a sheet has, and whether a user can see it
    with _reading(source):
        for sheet in book.sheets_metadata:
            if sheet.typ != SheetTypeEnum.WorkSheet:
                continue
            if top := book.get_sheet_by_name(sheet.name).to_python(nrows=HEADER_ROWS):
                visible = sheet.visible == SheetVisibleEnum.Visible
                merits[sheet.name] = (count_wanted(top, wanted), visible)
    if not merits:
        raise InputError(f"{source} is empty.")
    best = [name for name, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1:
        raise OptionError(
            f"{source} has several sheets: {listing(best)}. Choose one with ", Option("sheet"), "."
        )
    if len(merits) > 1:
        kind = "sheet" if merits[best[0]][1] else "hidden sheet"
        advise(
            f"{source}: read the {kind} {best[0]!r} alone. To read another, set ",
            Option("sheet"),
            ".",
        )
    return best[0]


def _fill_down(rows: list[list[Any]], merged: Sequence[tuple[Corner, Corner]]) -> None:
    """Give a merged cell's value to each of its rows. The file has it in the first alone."""
    for (top, left), (bottom, _) in merged:
        for row in rows[top + 1 : bottom + 1]:
            row[left : left + 1] = rows[top][left : left + 1]


def _fill_across(
    rows: list[list[Any]], merged: Sequence[tuple[Corner, Corner]], first_row: int
) -> None:
    """Give it to each of its columns too, in the rows of data. Titles and notes stay one cell."""
    for (top, left), (bottom, right) in merged:
        for row in rows[max(top, first_row) : bottom + 1]:
            if sum(cell != "" for cell in row) > 1:
                for column in range(left + 1, min(right + 1, len(row))):
                    row[column] = row[left]
