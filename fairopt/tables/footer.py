"""Rows that are not data: notes below a table, and totals."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from fairopt.tables.cells import Chunk, as_text, folded, tidy
from fairopt.tables.messages import Message, Option, OptionError

NOTE = re.compile(r"^[#*`]|[^\W\d].*[ :]")  # words, unlike a lone ID or label
NOTE_START = 200  # characters that tell a note
LONGEST_FOOTER = 20  # rows that are held back, because they may turn out to be notes

TOTALS = re.compile(r"(grand |sub-?)?totals?")
#: These are ordinary categories too, so each counts only where it is likely to head a total.
TOTALS_IN_LAST_ROW = ("sum", "summe", "gesamt", "average", "mean")
TOTALS_FURTHER_UP = ("all",)


def names_a_total(text: str, *, last_row: bool = False) -> bool:
    """Whether a cell says that its row sums up other rows."""
    word = folded(text).rstrip(":")
    doubtful = TOTALS_IN_LAST_ROW if last_row else TOTALS_FURTHER_UP
    return word in doubtful or bool(TOTALS.fullmatch(word))


def without_footer(chunks: Iterator[Chunk], skip: int | None) -> Iterator[Chunk]:
    """Leave out the last `skip` rows. By default, leave out notes and refuse a row of totals."""
    held: list[Chunk] = []
    for chunk in chunks:
        if len(chunk.rows):
            held.append(chunk)
        while sum(len(later.rows) for later in held[1:]) >= (skip or LONGEST_FOOTER):
            yield held.pop(0)
    if not held:
        return
    if skip is None:
        skip = _count_notes(held[-1])
        last = held[-1]
        if skip:
            note: Message = (f"{last.source}: skipped the notes from row {last.rows[-skip]} on.",)
            held[-1] = last._replace(notes=(*last.notes, note))
    remaining = sum(len(chunk.rows) for chunk in held) - skip
    for chunk in held:
        if remaining > 0:
            yield chunk.only(np.arange(len(chunk.rows)) < remaining)
        remaining -= len(chunk.rows)


def _count_notes(chunk: Chunk) -> int:
    """The rows at the end that hold one cell of words. The row above them must be no total."""
    for count, index in enumerate(range(len(chunk.rows) - 1, 0, -1)):
        row = {name: tidy(chunk.cell(name, index).text) for name in chunk.columns}
        filled = [text for text in row.values() if text]
        if len(row) > 2 and len(filled) == 1 and NOTE.search(filled[0][:NOTE_START]):
            continue
        for name, text in row.items():
            earlier = chunk.columns[name][:index]
            if names_a_total(text, last_row=True) and text not in as_text(earlier).to_pylist():
                raise OptionError(
                    f"{chunk.cell(name, index)}, which looks like a row of totals. "
                    "Leave it out with ",
                    Option("skip_footer", count + 1),
                    ", or keep it with ",
                    Option("skip_footer", 0),
                    ".",
                )
        return count
    return 0
