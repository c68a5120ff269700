"""What every reader produces: chunks of named columns that remember where each row came from.

A column of cells is an Arrow array of one of four kinds:

- numbers;
- text, which may spell numbers or dates;
- *coded* text: a dictionary of its different cells, so that each is looked at only once;
- *pairs* of `text` and `number`, where one alone would lose something. A workbook's column can
  hold stored numbers beside text, and a decimal has more digits than a float. `number` is null
  where the cell is only text.
"""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from decimal import Decimal
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairopt.data.types import Array
from fairopt.errors import InputError, Message, listing, unknown

Cells: TypeAlias = Any  # an Arrow array, as described above

QUOTED_LENGTH = 60  # characters of a cell that a message shows
#: Floats in this range may be codes, so they are written in digits. Arrow would use an exponent.
CODE_RANGE = (1e10, 1e21)


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """What a user can say about a file. Whatever is None is detected."""

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    header_row: int | None = None  # counted from 1, after `skip_rows`; 0 says that there is none
    skip_footer: int | None = None
    na_values: Sequence[str] | None = None

    def with_defaults(self, other: Dialect) -> Self:
        """The other dialect's options, where this one has none."""
        unset = [each.name for each in fields(Dialect) if getattr(self, each.name) is None]
        return replace(self, **{name: getattr(other, name) for name in unset})


class Excerpt(NamedTuple):
    """One cell, as an example in a message."""

    place: str
    text: str

    def __str__(self) -> str:
        return f"{self.place} has {self.text[:QUOTED_LENGTH]!r}"


class Chunk(NamedTuple):
    """Some of a table's rows.

    `rows` numbers them as a spreadsheet would, or from 0 in a data frame. `notes` are warnings
    from reading them. Notes travel with the rows because those may be read many times, and on
    another machine, while the user should hear each note once. `originals` holds the words
    for missing values, such as `na_values`, that have been removed from some columns.
    """

    columns: dict[str, Cells]
    rows: Array
    source: str
    notes: tuple[Message, ...] = ()
    originals: Mapping[str, Cells] = {}

    def as_written(self, name: str) -> Cells:
        """A column with any `na_values` still in it."""
        return self.originals.get(name, self.columns[name])

    def cell(self, name: str, index: int) -> Excerpt:
        """The cell at a position in a column."""
        text = as_text(self.as_written(name)[index : index + 1])[0].as_py()
        return Excerpt(f"{self.source}, row {self.rows[index]}, column {name!r}", text)

    def first(self, name: str, among: Array) -> Excerpt:
        """The first cell of a column at which a mask is true."""
        return self.cell(name, int(among.argmax()))

    def only(self, keep: Array) -> Chunk:
        """The rows at which a mask is true."""
        if keep.all():
            return self
        positions = np.flatnonzero(keep)
        columns = {name: cells.take(positions) for name, cells in self.columns.items()}
        return self._replace(columns=columns, rows=self.rows[keep], originals={})


Part: TypeAlias = Callable[[], Iterator[Chunk]]


@dataclass(frozen=True)
class Table:
    """An opened table.

    Attributes
    ----------
    names : the columns' names, all different.
    parts : each reads some of the chunks, afresh at every call and in any process.
    size : about the bytes that the cells take, or 0 if they are in memory already.
    decimal : the mark to assume in text such as "1.234" with no other clue, or None to ask.
    copies : for each column that was renamed because its name came twice, the first one's name.
    stored_index : the columns in which a program stored its row index.
    frame_index : the named levels of a pandas index, which can be asked for like columns.
    categorical : the columns whose type says that they hold categories.
    """

    names: list[str]
    parts: Sequence[Part]
    size: int = 0
    decimal: str | None = "."
    copies: Mapping[str, str] = field(default_factory=dict)
    stored_index: Sequence[str] = ()
    frame_index: Sequence[str] = ()
    categorical: Sequence[str] = ()

    def chunks(self) -> Iterator[Chunk]:
        """One pass over all rows."""
        for part in self.parts:
            yield from part()


def encodable(text: str) -> str:
    """Text with each half of a surrogate pair, which Python allows and UTF-8 lacks, escaped."""
    return text.encode("utf-8", "backslashreplace").decode()


def tidy(text: str) -> str:
    """Text without the differences that no one can see in its spaces or its accents."""
    if text.isascii():
        return text.strip()
    text = unicodedata.normalize("NFC", encodable(text)).replace("\u00a0", " ")
    return text.strip().strip("\ufeff\u200b").strip()


def folded(text: str) -> str:
    """Text for comparing, whatever its case and spaces."""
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


def check_repeats(names: Sequence[str], what: str) -> None:
    """Refuse a list that has a column's name twice."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{what} repeats the column name {listing(repeated)}. Rename one.")


def distinct_names(names: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Rename the repeats of a name "a" to "a.1", "a.2", as pandas does. Also give `copies`."""
    taken = set(names)
    seen: set[str] = set()
    renamed, copies = [], {}
    for name in names:
        new, number = name, 0
        while name in seen and new in taken:
            number += 1
            new = f"{name}.{number}"
        if new != name:
            copies[new] = name
        seen.add(name)
        taken.add(new)
        renamed.append(new)
    return renamed, copies


def is_number(cells: Cells) -> bool:
    """Whether the cells are stored as numbers."""
    return bool(pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type))


def is_paired(cells: Cells) -> bool:
    """Whether the cells are pairs of text and number."""
    return bool(pa.types.is_struct(cells.type))


def is_text(cells: Cells) -> bool:
    """Whether the cells are text, plain or coded."""
    return not is_number(cells) and not is_paired(cells)


def is_coded(cells: Cells) -> bool:
    """Whether the cells are coded text. Such a column has "" for a null."""
    return bool(pa.types.is_dictionary(cells.type))


def coded(cells: Cells) -> Cells:
    """Any cells as coded text."""
    return cells if is_coded(cells) else as_text(cells).dictionary_encode()


def select(cells: Cells, keep: Array) -> Cells:
    """The cells in a mask. Unlike Arrow's filter, this leaves no unused entry in a dictionary."""
    if keep.all():
        return cells
    if not is_coded(cells):
        return cells.filter(keep)
    used = cells.indices.filter(keep).dictionary_encode()
    return pa.DictionaryArray.from_arrays(used.indices, cells.dictionary.take(used.dictionary))


def paired(text: Cells, number: Cells, stored: Cells | None = None) -> Cells:
    """Pairs of text and number. `stored` is the integer in which a file keeps a period."""
    parts = {"text": text, "number": number} | ({} if stored is None else {"stored": stored})
    return pa.StructArray.from_arrays([*parts.values()], [*parts])


def stored_integers(cells: Cells) -> Cells | None:
    """The integers in which the file keeps these cells, if they are periods or durations."""
    if is_paired(cells) and cells.type.get_field_index("stored") >= 0:
        return pc.struct_field(cells, "stored")
    return None


def as_text(cells: Cells) -> Cells:
    """Cells as text, which is empty where they are null or NaN."""
    if is_paired(cells):
        cells = pc.struct_field(cells, "text")
    elif pa.types.is_floating(cells.type):
        cells = _float_text(cells)
    if cells.type != pa.string():
        cells = cells.cast(pa.string())
    return pc.fill_null(cells, "") if cells.null_count else cells


def _float_text(cells: Cells) -> Cells:
    text = pc.if_else(pc.is_nan(cells), None, cells).cast(pa.string())
    sizes = np.abs(to_numpy(cells))
    is_code = (sizes >= CODE_RANGE[0]) & (sizes < CODE_RANGE[1])
    if not is_code.any():
        return text
    digits = [format(Decimal(each), "f") for each in text.filter(is_code).to_pylist()]
    return pc.replace_with_mask(text, pa.array(is_code), pa.array(digits, pa.string()))


def to_numpy(cells: Cells) -> Array:
    """An Arrow array in NumPy, with NaN for a null number."""
    return cells.to_numpy(zero_copy_only=False)


def blank(cells: Cells) -> Array:
    """Which cells are null, NaN or nothing but spaces."""
    if is_number(cells):
        return to_numpy(pc.is_null(cells, nan_is_null=True))
    return to_numpy(pc.equal(pc.utf8_trim_whitespace(as_text(cells)), ""))


def spellings(cells: Cells) -> tuple[list[str], Array]:
    """The different cells as they are written, and each row's index among them."""
    cells = coded(cells)
    return cells.dictionary.to_pylist(), cells.indices.to_numpy()
