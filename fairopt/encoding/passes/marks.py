"""Which of the two ways to read a number or a date is meant: "1.234", or "01/02/2024"."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from fairopt.encoding.passes.evidence import Evidence
from fairopt.errors import InputError
from fairopt.tables.dates import DateOrder, parse_date, settled_order
from fairopt.tables.messages import Message, Option, OptionError


def decimal_marks(
    numeric: Mapping[str, Evidence],
    stated: str | None,
    usual: str | None,
    optional: Collection[str],
) -> dict[str, str]:
    """Each numeric column's mark. A column that reads both ways follows the other columns.

    `usual` is what a point means in this format with no other clue. A cell that is no number is
    an error, with advice for the `optional` columns, which need not be numbers.
    """
    clues = {evidence.likelier_mark for evidence in numeric.values()} - {None}
    marks = {}
    for name, evidence in numeric.items():
        mark = stated or evidence.likelier_mark
        if mark is None and (cell := evidence.ambiguous):
            if len(clues) == 1:
                (mark,) = clues
            elif not clues and "," not in cell.text:
                mark = usual
            if mark is None and not evidence.n_words:
                raise OptionError(
                    f"{cell}, which could have decimals or thousands. Say which mark is the "
                    "decimal one: ",
                    Option("decimal", "."),
                    " or ",
                    Option("decimal", ","),
                )
        marks[name] = mark or "."
        _check_numbers(name, evidence, marks[name], name in optional)
    return marks


def _check_numbers(name: str, evidence: Evidence, mark: str, optional: bool) -> None:
    cell = evidence.misfits[mark].first
    if cell is None:
        return
    if cell.text == name:
        raise InputError(f"{cell}: the header is repeated. Keep the files apart in a folder.")
    like_others = " like the column's others" if evidence.n_words < evidence.present else ""
    advice: Message = (" If the column holds categories, set ", Option("categorical", name), ".")
    raise OptionError(
        f"{cell}, which is not a finite number{like_others}.", *(advice if optional else ())
    )


def date_order(evidence: Evidence, trained: DateOrder = None) -> DateOrder:
    """The order of day and month: the one that the cells allow, or else the one of training."""
    return settled_order(evidence.date_orders) or trained


def has_clear_dates(evidence: Evidence, order: DateOrder) -> bool:
    """Whether each cell is a date, and only one date under this order."""
    return evidence.is_dates and order in evidence.date_orders


def check_timestamps(name: str, evidence: Evidence, order: DateOrder) -> None:
    """Refuse a column that must become a number of days, and cannot."""
    if not evidence.present or has_clear_dates(evidence, order):
        return
    words = sorted(evidence.words or ())
    example = next((f", such as {word!r}" for word in words if not parse_date(word, order)), "")
    if evidence.is_dates:
        raise InputError(
            f"The column {name!r} has dates in which the day or the month could come first"
            f"{example}. Write them as 2024-01-31."
        )
    others = f"other cells{example}" if example else "numbers. Write them as 2024-01-31"
    raise InputError(f"The column {name!r} must hold dates, but has {others}.")
