"""A second pass over a table: its categories, its missing values, and what to warn about."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from fairopt.data.labels import label_text, reading_order
from fairopt.data.sizes import MAX_GROUPS, check_size
from fairopt.data.types import Key
from fairopt.encoding.categories import level_of, spellings, warn_about_spellings
from fairopt.encoding.features import Encoding, Feature, gaps
from fairopt.encoding.roles import Plan
from fairopt.encoding.survey import Tally, is_text
from fairopt.errors import InputError, listing, warn
from fairopt.tables.cells import Chunk, check_repeats

SUMS = re.compile(r"(grand |sub-?)?totals?|all", re.IGNORECASE)
MAX_ONE_HOT = 5000
DROP_ADVICE = (
    " Fill it in (unmerge any merged cells), or leave out the column with --drop or such rows "
    "with --missing drop."
)


class Census(NamedTuple):
    """How each text column is written in the rows that are kept, and each group's lost rows."""

    written: dict[str, set[str]]
    dropped: Counter[Key]


def take_census(plan: Plan, tallies: dict[str, Tally], drop: bool, chunk: Chunk) -> Census:
    lacking = gaps(
        chunk,
        [n for n in plan.used if tallies[n].missing],
        plan.marks,
        None if drop else DROP_ADVICE,
    )
    labels = plan.labels(chunk.only(lacking)).values()
    kept, texts = chunk.only(~lacking), [name for name in plan.used if name not in plan.marks]
    written = {name: set(spellings(kept.columns[name])[0]) for name in texts}
    return Census(written, Counter(zip(*labels, strict=True)))


def merge_censuses(censuses: Sequence[Census]) -> Census:
    written = {
        name: set().union(*(c.written[name] for c in censuses)) for name in censuses[0].written
    }
    for name, cells in written.items():
        advice = "Leave it out with --drop, or bin it, as in --group age:40,60."
        check_size(f"different values in the column {name!r}", len(cells), MAX_GROUPS, advice)
    return Census(written, sum((census.dropped for census in censuses), Counter()))


def report_dropped(census: Census, tallies: dict[str, Tally], n_rows: int) -> None:
    if not (lost := census.dropped.total()):
        return
    counts = [
        f"{label_text(tuple(part or '(no label)' for part in key))}: {count}"
        for key, count in sorted(census.dropped.items())
    ]
    warn(f"Dropped {lost} of {n_rows} rows for missing values. By group: {'; '.join(counts)}.")
    if lost == n_rows:
        empty = [name for name, tally in tallies.items() if tally.missing == n_rows]
        advice = f" Leave out {listing(empty)} with --drop." if empty else ""
        raise InputError(f"Every row misses a value.{advice}")


def encoding_of(plan: Plan, census: Census) -> Encoding:
    features = []
    for name in plan.features:
        levels = sorted({*map(level_of, census.written.get(name, ()))})
        features.append(Feature(name, tuple(levels[i] for i in reading_order(levels)) or None))
    counts = {feature.column: len(feature.levels or ()) for feature in features}
    widest = max(counts, key=counts.__getitem__)
    advice = f"The column {widest!r} has {counts[widest]:,} values; leave it out with --drop."
    check_size("one-hot columns", sum(counts.values()), MAX_ONE_HOT, advice)
    encoding = Encoding(tuple(features))
    check_repeats(encoding.names, "The one-hot encoding")
    return encoding


def warn_about_columns(plan: Plan, census: Census, tallies: dict[str, Tally]) -> None:
    for name, cells in census.written.items():
        warn_about_spellings(name, cells)
        if sums := [cell for cell in sorted(cells) if SUMS.fullmatch(cell.strip())]:
            warn(f"Rows with {listing(sums)} in {name!r} look like totals, but are used as data.")
    for name in plan.features:
        tally, levels = tallies[name], len(census.written.get(name, ()))
        if levels > max(9, tally.rows / 2) or (tally.id_like and not levels):
            warn(
                f"The feature {name!r} looks like an ID: its values hardly repeat. Leave it out "
                "with --drop, unless it is a date or has units, and can be made a plain number."
            )
    for name, edges in plan.groupings:
        if not edges and not is_text(tallies[name]) and len(census.written.get(name, ())) > 20:
            warn(
                f"The group column {name!r} looks continuous: each of its numbers makes a group. "
                f"Consider binning it, as in --group {name}:40,60."
            )
