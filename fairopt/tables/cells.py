"""What every reader produces: chunks of named columns that remember where each row came from."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from fairopt.data.types import Array
from fairopt.errors import InputError, listing, unknown


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """What a user can say about a file. Whatever is None is detected."""

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    skip_footer: int | None = None


class Chunk(NamedTuple):
    """Arrow arrays of text or numbers. `rows` are numbered as a spreadsheet would."""

    columns: dict[str, Any]
    rows: Array
    source: str

    def place(self, name: str, index: int) -> str:
        return f"{self.source}, row {self.rows[index]}, column {name!r}"

    def quote(self, name: str, index: int) -> str:
        return f"{self.place(name, index)} has {str(self.columns[name][index].as_py())[:60]!r}"

    def only(self, keep: Array) -> Chunk:
        if keep.all():
            return self
        mask = pa.array(keep)
        columns = {name: cells.filter(mask) for name, cells in self.columns.items()}
        return Chunk(columns, self.rows[keep], self.source)


class Table(NamedTuple):
    """Each part reads some of the chunks, afresh at every call and in any process."""

    names: list[str]
    parts: list[Callable[[], Iterator[Chunk]]]
    size: int  # about the bytes that the cells take
    decimal: str | None = "."  # what "1.234" means with no other clue; None if it is open

    def chunks(self) -> Iterator[Chunk]:
        for part in self.parts:
            yield from part()


def tidy(text: str) -> str:
    """Text without the differences that no one can see in its spaces or its accents."""
    text = unicodedata.normalize("NFC", text).replace("\u00a0", " ")
    return text.strip().strip("\ufeff\u200b").strip()


def folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", tidy(text)).casefold().split())


def find_column(wanted: str, names: Sequence[str]) -> str:
    """The column of this name, or else the one that differs only in case and spaces."""
    if wanted in names:
        return wanted
    near = [name for name in names if folded(name) == folded(wanted)]
    if len(near) > 1:
        raise InputError(f"The column {wanted!r} could be {listing(near)}. Type it exactly.")
    if not near:
        raise unknown("column", wanted, names)
    return near[0]


def as_text(cells: Any) -> Any:
    """Cells as text, with nothing where they are null or NaN."""
    if pa.types.is_floating(cells.type):
        cells = pc.if_else(pc.is_nan(cells), None, cells)
    return pc.fill_null(cells.cast(pa.string()), "")


def is_number(cells: Any) -> bool:
    return bool(pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type))


def blank(cells: Any) -> Array:
    if is_number(cells):
        return pc.is_null(cells, nan_is_null=True).to_numpy(zero_copy_only=False)
    return pc.equal(pc.utf8_trim_whitespace(as_text(cells)), "").to_numpy(zero_copy_only=False)
