"""Numbers as spreadsheets write them, with a point or a comma for the decimal mark."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairopt.data.types import Array
from fairopt.tables.cells import as_text, is_number

MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "?", "-", ".")
GAPS = " \u00a0\u202f\u2009'’"  # these separate thousands under either mark
# Each rewrite turns one way of dressing a number into the plain one.
UNDRESS = (
    ("^true$", "1"),
    ("^false$", "0"),
    ('^="(.*)"$', r"\1"),
    ("[−–]", "-"),
    (f"[{GAPS}]*[$€£¥₹][{GAPS}]*", ""),
    (r"^\((.*)\)$", r"-\1"),
    (r"^([0-9].*)-$", r"-\1"),
    (r"^\+", ""),
    (f"[{GAPS}]*%$", "%"),
)


def grammar(decimal: str) -> str:
    other = "," if decimal == "." else "."
    grouped = f"[1-9][0-9]{{0,2}}([{other}{GAPS}][0-9]{{3}})+"
    indian = "|[1-9][0-9]?(,[0-9]{2})+,[0-9]{3}" if decimal == "." else ""
    return (
        f"^-?(([0-9]+|{grouped}{indian})([{decimal}][0-9]*)?|[{decimal}][0-9]+)(e[-+]?[0-9]+)?%?$"
    )


_EITHER = re.compile(f"{grammar('.')}|{grammar(',')}")


def looks_numeric(cell: Any) -> bool:
    """Whether one cell is a number under either mark."""
    if not isinstance(cell, str):
        return isinstance(cell, int | float)
    text = cell.strip().lower()
    for pattern, plain in UNDRESS:
        text = re.sub(pattern, plain, text)
    return bool(_EITHER.match(text))


class Numbers(NamedTuple):
    """`values` is NaN where a cell is missing, and where it is `bad`: there, but no number."""

    values: Array
    bad: Array


def read_numbers(cells: Any, decimal: str = ".") -> Numbers:
    values, bad = None, np.zeros(len(cells), bool)
    if is_number(cells):
        values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    elif decimal == ".":
        with suppress(pa.ArrowInvalid):
            values = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
    if values is None:
        coded = as_text(cells).dictionary_encode()
        values, bad = (each[coded.indices.to_numpy()] for each in _parse(coded.dictionary, decimal))
    endless = np.isinf(values)
    return Numbers(np.where(endless, np.nan, values) if endless.any() else values, bad | endless)


def _parse(cells: Any, decimal: str) -> tuple[Array, Array]:
    text = pc.utf8_lower(pc.utf8_trim_whitespace(pc.utf8_normalize(cells, "NFKC")))
    missing = pc.is_in(text, pa.array(MISSING)).to_numpy(zero_copy_only=False)
    if pc.any(pc.match_substring_regex(text, r"[^0-9.,e-]|-$")).as_py():
        for pattern, plain in UNDRESS:
            text = pc.replace_substring_regex(text, pattern, plain)
    valid = pc.match_substring_regex(text, grammar(decimal))
    percent = pc.ends_with(text, "%").to_numpy(zero_copy_only=False)
    text = pc.replace_substring_regex(text, f"[%{',' if decimal == '.' else '.'}{GAPS}]", "")
    text = pc.if_else(valid, pc.replace_substring(text, decimal, "."), "nan")
    values = text.cast(pa.float64()).to_numpy() / np.where(percent, 100, 1)
    return values, ~(missing | valid.to_numpy(zero_copy_only=False))
