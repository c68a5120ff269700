"""Numbers as spreadsheets write them, with a point or a comma for the decimal mark."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairopt.data.types import Array
from fairopt.tables.cells import (
    Cells,
    as_text,
    coded,
    is_coded,
    is_number,
    is_paired,
    spellings,
    tidy,
    to_numpy,
)

#: What programs and people write for a missing number, in lower case. None ends in a digit.
MISSING_WORDS = ("", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>", "?", "-", ".")
#: These are real answers too, so among text they are missing only if a measurement uses them.
DOUBTFUL_WORDS = ("none", "-")
SPACERS = " \u00a0\u202f\u2009'’"  # these separate thousands under either mark
LONGEST_NUMBER = 400  # characters; the largest float has 309 digits
PROBE = 32  # cells tried before a whole column, because Arrow is slow to fail on many
SAMPLE_CELLS = 1000  # looked at to see whether a column has missing values
#: A number has a digit, and no letter but an exponent's. This spares other text the rewrites.
MAY_BE_NUMBER = "^(true|false|[^a-df-z]*[0-9][^a-df-z]*)$"
#: Each rewrite turns one way of dressing a number into the plain one.
REWRITES = (
    ("^true$", "1"),
    ("^false$", "0"),
    ('^="(.*)"$', r"\1"),
    ("[−–]", "-"),
    (f"[{SPACERS}]*[$€£¥₹][{SPACERS}]*", ""),
    (r"^\((.*)\)$", r"-\1"),
    (r"^([0-9].*)-$", r"-\1"),
    (r"^\+", ""),
    (f"[{SPACERS}]*%$", "%"),
)


def _grammar(decimal: str) -> str:
    """The regular expression for a number with this decimal mark, after the rewrites."""
    thousands = "," if decimal == "." else "."
    wholes = ["[0-9]+", f"[1-9][0-9]{{0,2}}([{thousands}{SPACERS}][0-9]{{3}})+"]
    if decimal == ".":
        wholes.append("[1-9][0-9]?(,[0-9]{2})+,[0-9]{3}")  # India's 12,34,567
    digits = f"({'|'.join(wholes)})([{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return f"^-?({digits})(e[-+]?[0-9]+)?%?$"


_EITHER = re.compile(f"{_grammar('.')}|{_grammar(',')}")


def looks_numeric(cell: object) -> bool:
    """Whether one cell is a number under either mark."""
    if not isinstance(cell, str):
        return isinstance(cell, int | float)
    text = cell.strip().lower()
    if len(text) > LONGEST_NUMBER:
        return False
    for pattern, plain in REWRITES:
        text = re.sub(pattern, plain, text)
    return bool(_EITHER.match(text))


class Numbers(NamedTuple):
    """`values` is NaN where a cell is missing, and where it is `bad`: there, but no number."""

    values: Array
    bad: Array

    @property
    def missing(self) -> Array:
        """Which cells are empty or hold a word for a missing value."""
        return np.isnan(self.values) & ~self.bad

    def at(self, indices: Array) -> Numbers:
        """The cells at some positions."""
        return Numbers(self.values.take(indices), self.bad.take(indices))


def read_numbers(cells: Cells, decimal: str = ".") -> Numbers:
    """Cells as finite numbers. The mark applies to text alone, never to a stored number."""
    if is_paired(cells):
        return _read_pairs(cells, decimal)
    if is_coded(cells):
        return read_numbers(cells.dictionary, decimal).at(cells.indices.to_numpy())
    if is_number(cells):
        values = to_numpy(cells).astype(float, copy=False)
        numbers = Numbers(values, np.zeros(len(cells), bool))
    else:
        numbers = (_read_plain(cells) if decimal == "." else None) or _read_dressed(cells, decimal)
    infinite = np.isinf(numbers.values)
    if not infinite.any():
        return numbers
    return Numbers(np.where(infinite, np.nan, numbers.values), numbers.bad | infinite)


def missing_numbers(cells: Cells) -> Array:
    """The same as `read_numbers(cells).missing`, without the cost of reading the numbers."""
    if is_coded(cells):
        return missing_numbers(cells.dictionary).take(cells.indices.to_numpy())
    if is_number(cells):
        return np.isnan(to_numpy(cells))
    if is_paired(cells):
        return read_numbers(cells).missing
    missing = to_numpy(cells.is_null())
    odd = ~(_ends_in_digit(cells) | missing)
    if odd.any():
        missing[odd] = _read_dressed(cells.filter(odd), ".").missing
    return missing


def read_as_written(cells: Cells, decimal: str = ".") -> Array:
    """The numbers, to compare with one that a user typed.

    The float32 nearest to 3.3 is 3.2999999523. It is read here by its shortest spelling, 3.3.
    """
    if pa.types.is_float32(cells.type):
        cells = cells.cast(pa.string()).cast(pa.float64())
    return read_numbers(cells, decimal).values


def is_among(cells: Cells, values: Sequence[str], decimal: str) -> Array:
    """Which cells are one of the values: as text, or as a number in any spelling.

    `decimal` is the mark in cells that are a number under both.
    """
    texts = {*map(tidy, values)}
    numbers = read_numbers(pa.array(texts, pa.string())).values
    found = np.zeros(len(cells), bool)
    if not np.isnan(numbers).all():
        read = read_as_written(cells, decimal)
        if (unread := np.isnan(read)).any():
            read = np.where(unread, read_as_written(cells, "," if decimal == "." else "."), read)
        found = np.isin(read, numbers)
    if np.isnan(numbers).any():
        written, indices = spellings(cells)
        found |= np.array([tidy(cell) in texts for cell in written], bool)[indices]
    return found


def _read_pairs(cells: Cells, decimal: str) -> Numbers:
    number = pc.struct_field(cells, "number")
    stored = read_numbers(number)
    written = read_numbers(pc.if_else(number.is_null(), as_text(cells), None), decimal)
    values = np.where(np.isnan(stored.values), written.values, stored.values)
    return Numbers(values, stored.bad | written.bad)


def _offsets(text: Cells) -> Array:
    """Where each cell starts in an Arrow string array's bytes, and where the last one ends."""
    return np.frombuffer(text.buffers()[1], np.int32, len(text) + 1, 4 * text.offset)


def _ends_in_digit(text: Cells) -> Array:
    data = text.buffers()[2]
    if not len(text) or data is None or not data.size:
        return np.zeros(len(text), bool)
    offsets = _offsets(text)
    last = np.frombuffer(data, np.uint8)[offsets[1:] - 1]
    return (last >= ord("0")) & (last <= ord("9")) & (offsets[1:] > offsets[:-1])


def _cast(text: Cells) -> Array | None:
    """The numbers as Arrow reads them, or None if it cannot read every cell."""
    try:
        text[:PROBE].cast(pa.float64())
        return to_numpy(text.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None


def _read_plain(text: Cells) -> Numbers | None:
    """The quick way: Arrow reads the cells that end in a digit. None if it cannot."""
    if _ends_in_digit(text[:SAMPLE_CELLS]).all():  # so probably all do, and none need be masked
        values = _cast(text)
        if values is not None and np.isfinite(values).all():
            return Numbers(values, np.zeros(len(text), bool))
    present = to_numpy(text.is_valid())
    plain = _ends_in_digit(text) & present
    if not plain.any():
        return None
    # The same bytes, with the other cells marked as null.
    validity = pa.py_buffer(np.packbits(plain, bitorder="little"))
    buffers = [validity, pa.py_buffer(_offsets(text)), text.buffers()[2]]
    values = _cast(pa.Array.from_buffers(pa.string(), len(text), buffers))
    if values is None:
        return None
    bad = np.zeros(len(text), bool)
    odd = present & ~plain
    if odd.any():
        values = values.copy()  # Arrow's own memory is read-only
        values[odd], bad[odd] = _read_dressed(text.filter(odd), ".")
    return Numbers(values, bad)


def _read_dressed(cells: Cells, decimal: str) -> Numbers:
    """The general way, with regular expressions on each different cell."""
    cells = coded(cells)
    text = pc.utf8_lower(pc.utf8_trim_whitespace(pc.utf8_normalize(cells.dictionary, "NFKC")))
    missing = to_numpy(pc.is_in(text, pa.array(MISSING_WORDS)))
    values = np.full(len(text), np.nan)
    possible = ~missing & to_numpy(pc.match_substring_regex(text, MAY_BE_NUMBER))
    if possible.any():
        values[possible] = _parse(text.filter(possible), decimal)
    return Numbers(values, np.isnan(values) & ~missing).at(cells.indices.to_numpy())


def _parse(text: Cells, decimal: str) -> Array:
    """Trimmed, lower-case text as numbers, with NaN for what is none."""
    if pc.any(pc.match_substring_regex(text, r"[^0-9.,e-]|-$")).as_py():
        for pattern, plain in REWRITES:
            text = pc.replace_substring_regex(text, pattern, plain)
    valid = pc.match_substring_regex(text, _grammar(decimal))
    text = pc.if_else(valid, text, "nan")
    percent = to_numpy(pc.ends_with(text, "%"))
    thousands = "," if decimal == "." else "."
    text = pc.replace_substring_regex(text, f"[%{thousands}{SPACERS}]", "")
    text = pc.replace_substring(text, decimal, ".")
    return to_numpy(text.cast(pa.float64())) / np.where(percent, 100, 1)
