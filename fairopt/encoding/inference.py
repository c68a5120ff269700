"""From the evidence to each column's type: a number, a timestamp, a date or text.

That includes which of the two ways to read "1.234" or "01/02/2024" is meant.
For the target, it includes whether it holds two classes, and which.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial

import pyarrow as pa

from fairopt.data.sources import Partitions
from fairopt.data.types import Label
from fairopt.encoding.evidence import (
    FEW_VALUES,
    FEWEST_IDS,
    Evidence,
    first_pass,
    gather_unused,
    merge_evidence,
)
from fairopt.encoding.parsers import Kind, Parser, find_levels, level_of
from fairopt.encoding.roles import Columns, Roles
from fairopt.errors import InputError, Message, Option, OptionError, advise, listing, unknown
from fairopt.tables.cells import QUOTED_LENGTH, Chunk, Table
from fairopt.tables.dates import DateOrder, parse_date, settled_order
from fairopt.tables.numbers import DOUBTFUL_WORDS, read_numbers

ID_NAME = re.compile(r"(?i:(^|[^a-z])(id|index|key|uuid)$)|[a-z]I[Dd]$")
MOST_DATE_LEVELS = 100  # more different dates than this are a time axis, however they repeat
#: Codes such as ticket numbers mix words with whole numbers. Fewer words than this are typos.
WORDS_AMONG_CODES = 0.1


def infer_types(
    columns: Columns,
    roles: Roles,
    table: Table,
    chunks: Partitions[Chunk],
    trained: Mapping[str, Parser] | None = None,
    trained_mark: str | None = None,
    hold: bool = False,
) -> tuple[Columns, Partitions[Chunk]]:
    """Add a parser for each column in use, and leave out the features that can be of no use.

    `trained` holds the parsers of a model. Its columns keep their kinds, and only their spelling
    is inferred. `trained_mark` is its table's decimal mark, for numbers that show none.
    The chunks that are returned are for the later passes, as `first_pass` describes.
    """
    measured = _measured(columns, table, trained)
    found, chunks = first_pass(columns, chunks, measured, hold)
    evidence = found.columns
    for note in found.notes:
        advise(*note)
    if not any(each.rows for each in evidence.values()) and columns.groupings:
        raise InputError("The table has no rows.")
    if trained is None:
        columns = _without_useless(columns, roles, evidence)
        if columns.target is not None:
            target = evidence[columns.target]
            classify = roles.positive is not None or roles.classify
            classes = find_classes(columns.target, found.target_values, target, classify)
            if classes is not None and roles.positive is not None:
                classes = with_positive(classes, roles.positive)
            columns = replace(columns, classes=classes)

    known = trained or {}
    parsers = {}
    for name in columns.used:
        before = known.get(name, Parser("text"))
        order = _date_order(evidence[name], before.date_order)
        kind = before.kind if name in known else _kind(name, columns, table, evidence[name])
        if kind == "timestamp":
            _check_timestamps(name, evidence[name], order)
        elif kind == "text" and _has_clear_dates(evidence[name], order):
            kind = "date"
        parsers[name] = Parser(kind, ".", order, before.missing_words, evidence[name].time_span)

    numeric = {name: evidence[name] for name in parsers if parsers[name].kind == "number"}
    optional = set(columns.features) - _always_numeric(columns) - known.keys()
    clues = {each.likelier_mark for each in numeric.values()} - {None} or {trained_mark} - {None}
    for name, found_in_column in numeric.items():
        mark = roles.decimal or _decimal_mark(found_in_column, clues, table.decimal)
        _check_numbers(name, found_in_column, mark, name in optional)
        parsers[name] = parsers[name]._replace(decimal=mark)

    columns = replace(columns, parsers=parsers, decimal=clues.pop() if len(clues) == 1 else None)
    columns = _with_missing_words(columns, roles, evidence, chunks)
    if trained is None:
        _report(columns, evidence)
    return columns, chunks


def _measured(columns: Columns, table: Table, trained: Mapping[str, Parser] | None) -> set[str]:
    """The columns that are numbers if their cells are, and whose numbers no message quotes."""
    if trained is None:
        names = set(columns.features).difference(columns.categorical, table.categorical)
    else:
        names = {name for name in columns.features if trained[name].kind == "number"}
    names.difference_update(columns.never_imputed)
    others = [grouping.column for grouping in columns.groupings]
    if columns.classes is None and columns.target not in (None, *others):
        names.add(str(columns.target))
    return names


def _always_numeric(columns: Columns) -> set[str | None]:
    binned = [grouping.column for grouping in columns.groupings if grouping.edges]
    has_text_classes = columns.classes is not None and isinstance(columns.classes[0], str)
    return {
        *binned,
        columns.weight,
        columns.prediction,
        None if has_text_classes else columns.target,
    }


def _kind(name: str, columns: Columns, table: Table, evidence: Evidence) -> Kind:
    if name == columns.prediction and names_classes(evidence, columns.classes):
        return "text"
    if name in _always_numeric(columns):
        return "number"
    if name not in columns.features or name in (*columns.categorical, *table.categorical):
        return "text"
    if evidence.is_dates and _hardly_repeats(evidence, MOST_DATE_LEVELS):
        return "timestamp"
    return "text" if evidence.is_text else "number"


def _hardly_repeats(evidence: Evidence, most_levels: float = float("inf")) -> bool:
    """Whether the typical word is on fewer than two rows, which a level would simply memorise."""
    different = evidence.n_different_words
    return different > most_levels or (different >= FEWEST_IDS and 2 * different > evidence.n_words)


def _without_useless(columns: Columns, roles: Roles, evidence: Mapping[str, Evidence]) -> Columns:
    """Leave out names and IDs, unless the user names them, and what has no value to impute."""
    reasons = {}
    for name in columns.features:
        found = evidence[name]
        named = bool(roles.features) or name in columns.categorical
        is_codes = found.whole and found.n_words > WORDS_AMONG_CODES * found.present
        if named or found.is_dates:
            continue
        if (found.is_text or is_codes) and _hardly_repeats(found):
            reasons[name] = "its text hardly repeats, like names or IDs"
        elif roles.missing == "impute" and not found.present:
            reasons[name] = "it has no values"
    features = [name for name in columns.features if name not in reasons]
    if not features and columns.prediction is None:  # predictions can be judged without any
        why = "; ".join(f"{name!r} is not one, as {reason}" for name, reason in reasons.items())
        raise InputError(f"No column is left to be a feature{why and ': '}{why}.")
    return replace(columns, features=features, left_out={**columns.left_out, **reasons})


def _with_missing_words(
    columns: Columns, roles: Roles, evidence: Mapping[str, Evidence], chunks: Partitions[Chunk]
) -> Columns:
    """A word such as "NA" is missing among levels if it is so among the table's numbers."""
    parsers = dict(columns.parsers)
    in_numbers: set[str] = set()
    in_levels: set[str] = set()
    for name, parser in parsers.items():
        (in_numbers if parser.is_numeric else in_levels).update(evidence[name].missing_words)
    in_numbers |= _words_among_numbers(evidence.values())
    if roles.na_is_label:
        in_numbers = set()
    elif in_levels - in_numbers:
        unused = chunks.fold(partial(gather_unused, columns), merge_evidence)
        in_numbers |= _words_among_numbers(unused.columns.values())

    for name, parser in parsers.items():
        words = parser.missing_words | in_numbers
        if parser.is_numeric:
            words = evidence[name].missing_words
        elif name == columns.prediction:
            words = evidence[name].missing_words.difference(columns.classes or ())
        elif name == columns.target:
            words = evidence[name].missing_words.difference(columns.classes or ())
            if doubtful := in_numbers.intersection(columns.classes or ()):
                raise OptionError(
                    f"The target {name!r} has one class beside {listing(doubtful)}, which is a "
                    "missing value among the table's numbers. If it is the other class, set ",
                    Option("na_is_label", True),
                    ".",
                )
        parsers[name] = parser._replace(missing_words=words)
    return replace(columns, parsers=parsers)


def _words_among_numbers(columns: Iterable[Evidence]) -> set[str]:
    return {
        word
        for evidence in columns
        if evidence.is_dates or (evidence.present and not evidence.n_words)
        for word in evidence.missing_words
        if word.lower() not in DOUBTFUL_WORDS
    }


def _report(columns: Columns, evidence: Mapping[str, Evidence]) -> None:
    """Tell the user of each decision that they may want to overrule."""
    for name, reason in columns.left_out.items():
        advise(
            f"Left out the column {name!r}, as {reason}. To use it, name it in ",
            Option("features"),
            ".",
        )
    for name, parser in columns.parsers.items():
        words = sorted(parser.missing_words & evidence[name].missing_words)
        if words and parser.kind == "text" and name not in (columns.target, columns.prediction):
            advise(
                f"In the column {name!r}, {listing(words)} is read as a missing value, as it is "
                "among the table's numbers. If it is a category, set ",
                Option("na_is_label", True),
                ".",
            )
        if parser.kind == "timestamp":
            advise(
                f"The column {name!r} has many dates, so it is one number: the days since 1970. "
                "For a level a date, set ",
                Option("categorical", name),
                ".",
            )
        is_optional = name in columns.features and name not in _always_numeric(columns)
        if (padded := evidence[name].padded) and parser.kind == "number" and is_optional:
            advise(
                f"The feature {name!r} is read as a number, but {padded!r} has a leading zero, "
                "like a code. For a level a code, set ",
                Option("categorical", name),
                ".",
            )
        is_id = evidence[name].counter or (evidence[name].unique and ID_NAME.search(name))
        if is_id and parser.kind == "number" and name in columns.features:
            advise(
                f"The feature {name!r} looks like an ID: its numbers never repeat. "
                "Leave it out with ",
                Option("drop", name),
                ".",
            )


def _decimal_mark(evidence: Evidence, clues: Collection[str | None], usual: str | None) -> str:
    """A numeric column's mark. One that reads both ways follows the `clues` of the other columns.

    `usual` is what a point means in this format with no clue.
    """
    mark = evidence.likelier_mark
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
    return mark or "."


def _check_numbers(name: str, evidence: Evidence, mark: str, optional: bool) -> None:
    """Refuse a cell that is no number. An `optional` column need not hold numbers."""
    cell = evidence.misfits[mark].first
    if cell is None:
        return
    if cell.text == name:
        raise InputError(f"{cell}: the header is repeated. Keep the files apart in a folder.")
    like_others = " like the column's others" if evidence.n_words < evidence.present else ""
    advice: Message = ()
    if optional:
        advice += (" If the column holds categories, set ", Option("categorical", name), ".")
    if evidence.n_words < evidence.present and len(cell.text) <= QUOTED_LENGTH:
        advice += (" If the cell means a missing value, set ", Option("na_values", cell.text), ".")
    raise OptionError(f"{cell}, which is not a finite number{like_others}.", *advice)


def _date_order(evidence: Evidence, trained: DateOrder = None) -> DateOrder:
    """The order of day and month: the one that the cells allow, or else the one of training."""
    return settled_order(evidence.date_orders) or trained


def _has_clear_dates(evidence: Evidence, order: DateOrder) -> bool:
    """Whether each cell is a date, and only one date under this order."""
    return evidence.is_dates and order in evidence.date_orders


def _check_timestamps(name: str, evidence: Evidence, order: DateOrder) -> None:
    """Refuse a column that must become a number of days, and cannot."""
    if not evidence.present or _has_clear_dates(evidence, order):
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


def find_classes(
    name: str, values: frozenset[str] | None, evidence: Evidence, classify: bool | None
) -> tuple[Label, Label] | None:
    """The classes in sorted order, or None for a target that is to be read as a number.

    `values` are the column's different cells, or None if there are many. If `classify` is None,
    two words are classes and numbers are not.
    """
    found = [] if values is None else _different_values(values, evidence)
    if classify:
        if found in ([0], [1]):
            return 0, 1
        if len(found) != 2:
            held = f"more than {FEW_VALUES} values" if values is None else listing(found) or "none"
            raise InputError(f"The target {name!r} must hold two classes, but it has {held}.")
        return found[0], found[1]
    if len(found) != 2:
        if found and evidence.n_words == evidence.present:
            raise InputError(
                f"The target {name!r} must hold numbers or two classes, "
                f"but it has {listing(found)}."
            )
        return None
    if not evidence.n_words:
        if classify is False and found == [0, 1]:
            advise(
                f"The target {name!r} is a yes or a no. To fit probabilities, use ",
                Option("classify", True),
                ".",
            )
        return None
    if classify is False:
        raise OptionError(
            f"The target {name!r} holds the classes {listing(found)}, not numbers. Use ",
            Option("classify", True),
            ", which fits the logistic loss.",
        )
    return found[0], found[1]


def with_positive(classes: tuple[Label, Label], positive: str) -> tuple[Label, Label]:
    """The classes as (negative, positive). A number may be named in any spelling."""
    if isinstance(classes[0], str):
        (position,) = find_levels([positive], [*map(str, classes)], None)
    else:
        (number,) = read_numbers(pa.array([positive])).values
        position = classes.index(number) if number in classes else -1
    if position < 0:
        raise unknown("positive class", positive, map(str, classes))
    return classes[1 - position], classes[position]


def check_positive(classes: tuple[Label, Label] | None, positive: str) -> None:
    """Refuse a positive class other than the one that a model was trained with."""
    if classes is None:
        raise OptionError(Option("positive"), " does not apply: training had no classes.")
    if with_positive(classes, positive) != tuple(classes):
        raise OptionError(
            Option("positive", positive), f" contradicts training, where it was {classes[1]!r}."
        )


def names_classes(evidence: Evidence, classes: tuple[Label, Label] | None) -> bool:
    """Whether a column of predictions holds the names of classes, and not numbers."""
    if classes is None or not isinstance(classes[0], str):
        return False
    return evidence.is_text or any(level_of(word) in classes for word in evidence.words or ())


def _different_values(values: frozenset[str], evidence: Evidence) -> list[Label]:
    if not evidence.n_words:
        read = read_numbers(pa.array(values, pa.string()), evidence.likelier_mark or ".")
        numbers = sorted(set(read.values[~read.missing].tolist()))
        return [int(number) if number.is_integer() else number for number in numbers]
    levels = {*map(level_of, values)} - {""}
    if len(levels) > 2:  # "none" is a class beside "some", but missing beside "yes" and "no"
        levels -= evidence.missing_words
    return [*sorted(levels, key=lambda level: (level.casefold(), level))]
