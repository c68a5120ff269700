"""Whether a target holds two classes, and which."""

from __future__ import annotations

import pyarrow as pa

from fairopt.data.types import Label
from fairopt.encoding.evidence import FEW_VALUES, Evidence
from fairopt.encoding.parsers import find_levels, level_of
from fairopt.errors import InputError, listing, unknown
from fairopt.tables.messages import Option, OptionError, advise
from fairopt.tables.numbers import read_numbers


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
