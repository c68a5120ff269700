"""Excel workbooks, old and new."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from fairopt.errors import InputError, Option, OptionError, advise, listing, unknown
from fairopt.tables.cells import Dialect, Table, folded
from fairopt.tables.decoding import BLOCK_BYTES, ZIP, opened, read_whole
from fairopt.tables.frames import from_objects
from fairopt.tables.layout import (
    HEADER_ROWS,
    SAMPLE_ROWS,
    cell_text,
    check_extent,
    count_wanted,
    find_layout,
    to_chunk,
    without_footer,
)

Corner = tuple[int, int]  # (row, column), from 0

SHEET_LIST, SHEET_LINKS = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
#: The column and the row of a cell in a sheet's XML, unless it has a style and nothing more.
FILLED_CELL = re.compile(rb"""[<:]c\s[^<>]*?\br=["']([A-Za-z]+)(\d+)["'][^<>]*(?<!/)>(?!</)""")


def open_workbook(path: Path, source: str, wanted: Sequence[str], dialect: Dialect) -> Table:
    """Read one sheet into memory."""
    with opened(path, source) as file:
        content = read_whole(file, source)
    with _reading(source):
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    load = partial(_load_sheet, book, content, source)
    sheet = load(_choose_sheet(book, load, source, wanted, dialect.sheet))
    with _reading(source):
        rows: list[list[Any]] = sheet.to_python(skip_empty_area=False)
        merged = sheet.merged_cell_ranges or []
    _fill_down(rows, merged)
    top = rows[dialect.skip_rows or 0 :][: SAMPLE_ROWS + (dialect.header_row or 0)]
    layout = find_layout(top, wanted, dialect, source)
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
    except (KeyboardInterrupt, SystemExit, MemoryError, InputError):
        raise
    except BaseException as error:
        raise InputError(f"Cannot read {source} as a workbook: {error}.") from None


def _load_sheet(book: CalamineWorkbook, content: bytes, source: str, name: str) -> CalamineSheet:
    """Calamine makes every cell up to the farthest, so a sheet's extent is checked first."""
    with _reading(source):
        if member := _sheet_member(content, name):
            advice = "Delete the stray cells that are far from the table."
            check_extent(*_extent(content, member), f"{source}, sheet {name!r}", advice)
        return book.get_sheet_by_name(name)


def _sheet_member(content: bytes, name: str) -> str | None:
    """The file inside an xlsx workbook that holds a sheet. An xls sheet cannot be large."""
    if not content.startswith(ZIP):
        return None
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = {member.lower(): member for member in archive.namelist()}
    if not members.keys() >= {SHEET_LIST, SHEET_LINKS}:
        return None

    def elements(member: str) -> list[dict[str, str]]:
        """Each element's attributes, without their namespaces."""
        return [
            {key.rpartition("}")[2]: value for key, value in element.items()}
            for element in ElementTree.fromstring(archive.read(members[member])).iter()
        ]

    ids = {each.get("name"): each["id"] for each in elements(SHEET_LIST) if "sheetId" in each}
    targets = {each.get("Id"): each.get("Target", "") for each in elements(SHEET_LINKS)}
    target = targets[ids[name]].lower().removeprefix("/").removeprefix("xl/")
    return members.get(f"xl/{target}")


def _extent(content: bytes, member: str) -> tuple[int, int, int]:
    """The last row and the last column in which a sheet has a value, and the number of values."""
    n_rows = n_filled = 0
    columns: set[bytes] = set()
    with zipfile.ZipFile(io.BytesIO(content)).open(member) as file:
        rest = b""
        while block := file.read(BLOCK_BYTES):
            whole, _, rest = (rest[-BLOCK_BYTES:] + block).rpartition(b"</")
            if cells := FILLED_CELL.findall(whole):
                letters, numbers = zip(*cells, strict=True)
                columns.update(letters)
                n_rows = max(n_rows, *map(int, set(numbers)))
                n_filled += len(cells)
    return n_rows, max(map(_column_number, columns), default=0), n_filled


def _column_number(letters: bytes) -> int:
    """A is 1, and AA is 27."""
    number = 0
    for letter in letters.upper():
        number = 26 * number + letter - ord("A") + 1
    return number


def _choose_sheet(
    book: CalamineWorkbook,
    load: Callable[[str], CalamineSheet],
    source: str,
    wanted: Sequence[str],
    stated: str | None,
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
            if top := load(sheet.name).to_python(nrows=HEADER_ROWS):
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
