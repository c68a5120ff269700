"""What the head of any report says: of dropped rows, of the check on new rows, and of warnings."""

from __future__ import annotations

import datetime
import math
from collections.abc import Sequence
from importlib import import_module

from fairopt.analysis.head import Head
from fairopt.data.types import Label
from fairopt.encoding.source import NO_LABEL
from fairopt.errors import all_warnings
from fairopt.grid import Grid, Heading, Note, Part, Title, figure, group_names, percent
from fairopt.report.rates import share_text
from fairopt.validation.bootstrap import Change
from fairopt.validation.rates import FEWEST_ROWS, LEVEL

#: Dropping this share of a group's rows may leave a sample that no longer stands for the group.
MUCH_DROPPED = 0.2

WHAT_INTERVALS_COVER = (
    "The intervals take the rows to be independent and the fitted models to be fixed, so they "
    "leave out the variation that comes from refitting."
)
NOT_CHECKED = "New rows were not checked, so every figure is for the training rows."


def stamped(parts: Sequence[Part], *sources: object) -> list[Part]:
    """A report with the warnings of its sources in its opening, and the date at its end.

    Parts without a title are only a piece of a report, and stay as they are.
    """
    if not parts or not isinstance(parts[0], Title):
        return [*parts]
    place = 1  # after the title, or after the last of the notes that come before any table
    for position, part in enumerate(parts, 1):
        if isinstance(part, Heading | Grid):
            break
        if isinstance(part, Note):
            place = position
    warnings = [Note(f"Warning: {message}") for message in all_warnings(*sources)]
    version = import_module("fairopt").__version__  # the package stands above every layer
    stamp = f"Written by fairopt {version} on {datetime.date.today().isoformat()}."
    return [*parts[:place], *warnings, *parts[place:], stamp]


def dropping_notes(head: Head) -> list[str]:
    """A caution if dropping rows has thinned a group."""
    shares = {label: counts.share_dropped for label, counts in head.by_group.items()}
    thinned = [label for label, share in shares.items() if share >= MUCH_DROPPED]
    thinned = [label for label in thinned if not _is_unlabelled(label)]
    if not thinned:
        return []
    thinned.sort(key=lambda label: -shares[label])
    others = f", and at least {MUCH_DROPPED:.0%} of {group_names(thinned[1:])}"
    return [
        f"Dropping rows with missing values removed {percent(shares[thinned[0]])} of group "
        f"{group_names(thinned[:1])}{others if thinned[1:] else ''}. The figures describe "
        "only the rows that are left. --missing impute keeps rows that lack only features."
    ]


def _is_unlabelled(label: Label) -> bool:
    """Rows that lack a label are always dropped, and belong to no group."""
    return NO_LABEL in (label if isinstance(label, tuple) else (label,))


def missing_values(head: Head) -> list[Grid | str]:
    """The shares of each group's rows that were dropped or imputed, if any were."""
    if not head.by_group:
        return []
    counts = head.by_group.values()
    columns: dict[str, list[object]] = {"rows read": [each.read for each in counts]}
    if any(each.dropped for each in counts):
        columns["dropped"] = [percent(each.share_dropped) for each in counts]
    if any(each.imputed for each in counts):
        columns["imputed"] = [percent(each.share_imputed) for each in counts]
    return ["Rows with missing values:", Grid.by_group([*head.by_group], columns)]


def skipped_line(reason: str) -> str:
    """The sentence that stands in place of the verdict."""
    return f"The check on new rows was skipped, because {reason}."


def gain_text(change: Change) -> str:
    """The gain with its interval, as the end of a sentence that gave both losses."""
    if change.rises_from_zero:
        return ""
    if change.gain > 1:  # a regret can fall below zero, and then a share of it means nothing
        return f", a fall of {figure(change.before - change.after)}"
    interval = f"{LEVEL:.0%} interval {percent(change.low)} to {percent(change.high)}"
    if math.isnan(change.low):
        interval = f"no interval, as a worst group has fewer than {FEWEST_ROWS} tested rows"
    return f", a gain of {percent(change.gain)} ({interval})"


def gain_cell(change: Change) -> str | None:
    """The gain with its interval for a table, or nothing where `gain_text` gives no share."""
    if change.rises_from_zero or change.gain > 1:
        return None
    return share_text(change.gain, change.low, change.high)


def dependence_notes(users_folds: bool) -> list[str]:
    """A caution for the user's own folds, which suggest that the rows are not independent."""
    if not users_folds:
        return []
    return [
        "The interval takes the rows to be independent. If they are clustered or ordered in time, "
        "it may be too narrow."
    ]


def unchecked_notes(unchecked: Sequence[Label]) -> list[str]:
    """A sentence on the groups that a check leaves out, if there are any."""
    if not unchecked:
        return []
    return [
        f"Unchecked: {group_names(unchecked)}. Such a group is too small for the folds, or has no "
        "row among the tested ones, so the figures for new rows say nothing of it."
    ]
