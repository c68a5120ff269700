"""The second pass over a table: the rows to keep, and the levels and gaps in those rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fairopt.data.labels import encode_cells
from fairopt.data.sizes import MAX_GROUPS
from fairopt.data.sources.partitions import Partitions
from fairopt.data.types import Array, Key
from fairopt.encoding.categories import warn_about_spellings
from fairopt.encoding.passes.evidence import FEW_VALUES
from fairopt.encoding.roles import Columns
from fairopt.errors import listing, warn
from fairopt.tables.cells import Chunk, spellings
from fairopt.tables.footer import names_a_total
from fairopt.tables.messages import Message, Option, OptionError, advise
from fairopt.tables.numbers import looks_numeric

MAX_LEVELS = MAX_GROUPS  # of one column, and of all features together

FILL_OR_DROP: Message = ("Fill it in, or leave out such rows with ", Option("missing", "drop"))
LABEL_ADVICE: Message = (*FILL_OR_DROP, ".")
FEATURE_ADVICE: Message = (
    *FILL_OR_DROP,
    ", the column with ",
    Option("drop"),
    ", or set ",
    Option("missing", "impute"),
    ".",
)


class Contents(NamedTuple):
    """What a table's rows hold. Counts are by the group columns' labels, with "" for a gap."""

    written: dict[str, dict[str, float]]  # in the kept rows, each spelling's total weight
    gaps: Counter[str]  # by column: in all rows, or under "impute" in the kept ones
    read: Counter[Key]
    dropped: Counter[Key]
    imputed: Counter[Key]


def rows_to_keep(columns: Columns, missing: str, chunk: Chunk) -> Array:
    """The rows with no gap, other than those that will be imputed. Nothing is checked."""
    if missing == "error":
        return np.ones(len(chunk.rows), bool)
    required = columns.never_imputed if missing == "impute" else columns.used
    return ~columns.gaps(chunk, required)


def collect_levels(columns: Columns, missing: str, chunks: Partitions[Chunk]) -> Contents:
    """Go through all rows. Under `missing="error"`, the first gap is an error."""
    return chunks.fold(partial(_collect, columns, missing), _merge)


def _collect(columns: Columns, missing: str, chunk: Chunk) -> Contents:
    required = columns.never_imputed
    features = [name for name in columns.features if name not in required]
    strict = missing == "error"
    gaps = {
        name: columns.gaps(chunk, [name], FEATURE_ADVICE if strict else None) for name in features
    }
    in_features = _any(gaps.values(), chunk)
    dropped = columns.gaps(chunk, required, LABEL_ADVICE if strict else None)
    if missing == "impute":
        gaps = {name: mask & ~dropped for name, mask in gaps.items()}
    else:
        dropped |= in_features
    keep = ~dropped

    weights = columns.weights(chunk, keep)
    written = {}
    for name, parser in columns.parsers.items():
        if not parser.is_numeric:
            cells, indices = spellings(chunk.columns[name].filter(keep))
            totals = np.bincount(indices, weights, len(cells))
            written[name] = dict(zip(cells, totals.tolist(), strict=True))

    keys, codes = _label_combinations(columns, chunk)

    def count(rows: Array) -> Counter[Key]:
        totals = np.bincount(rows, minlength=len(keys)).tolist()
        return Counter(dict(zip(keys, totals, strict=True)))

    return Contents(
        written,
        Counter({name: int(mask.sum()) for name, mask in gaps.items()}),
        read=count(codes),
        dropped=count(codes[dropped]),
        imputed=count(codes[in_features & keep]),
    )


def _any(masks: Iterable[Array], chunk: Chunk) -> Array:
    union = np.zeros(len(chunk.rows), bool)
    for mask in masks:
        union |= mask
    return union


def _label_combinations(columns: Columns, chunk: Chunk) -> tuple[list[Key], Array]:
    labels = columns.labels(chunk)
    combinations, codes = encode_cells({name: codes for name, (_, codes) in labels.items()})
    positions = np.array(combinations, int).reshape(-1, len(labels)).T
    named = [
        np.array(names, object)[column]
        for (names, _), column in zip(labels.values(), positions, strict=True)
    ]
    return list(zip(*named, strict=True)), codes


def _merge(parts: Sequence[Contents]) -> Contents:
    def total(counts: Iterable[Mapping[Any, float]]) -> Counter[Any]:
        merged: Counter[Any] = Counter()
        for each in counts:
            merged.update(each)  # unlike +, this keeps a level whose weight is zero
        return merged

    written = {name: total(part.written[name] for part in parts) for name in parts[0].written}
    for name, cells in written.items():
        if len(cells) > MAX_LEVELS:
            raise OptionError(
                f"Too many different values in the column {name!r}: more than {MAX_LEVELS:,}. "
                "Leave it out with ",
                Option("drop", name),
                ", or bin it, as in ",
                Option("groups", f"{name}:40,60"),
                ".",
            )
    return Contents(
        {name: dict(cells) for name, cells in written.items()},
        total(part.gaps for part in parts),
        total(part.read for part in parts),
        total(part.dropped for part in parts),
        total(part.imputed for part in parts),
    )


def warn_about_levels(columns: Columns, contents: Contents) -> None:
    """Warn about near-duplicates, rows of totals, and a measurement that is used as labels."""
    for name, cells in contents.written.items():
        warn_about_spellings(name, cells)
        if totals := sorted(filter(names_a_total, cells)):
            warn(f"Rows with {listing(totals)} in {name!r} look like totals, but are used as data.")
    for position, (name, edges) in enumerate(columns.groupings):
        labels = {key[position] for key in contents.read} - {""}
        if not edges and len(labels) > FEW_VALUES and all(map(looks_numeric, labels)):
            advise(
                f"The group column {name!r} looks continuous: each of its numbers makes a group. "
                "Consider binning it, as in ",
                Option("groups", f"{name}:40,60"),
                ".",
            )
