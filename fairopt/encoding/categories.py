"""Text columns: their levels, group labels and bins."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fairopt.data.types import Array
from fairopt.errors import InputError, listing, warn
from fairopt.tables.cells import as_text, find_column, folded, tidy


def level_of(cell: str) -> str:
    """A cell as a category. One program writes 1.0 where another writes 1."""
    return re.sub(r"^(-?[0-9]+)[.,]00?$", r"\1", tidy(cell))


def spellings(cells: Any) -> tuple[list[str], Array]:
    """The different cells as they are written, and each row's index among them."""
    coded = as_text(cells).dictionary_encode()
    return coded.dictionary.to_pylist(), coded.indices.to_numpy()


def warn_about_spellings(name: str, written: Iterable[str]) -> None:
    alike: dict[str, list[str]] = {}
    for cell in sorted(written):
        alike.setdefault(folded(level_of(cell)).replace(" ", ""), []).append(cell)
    for cells in [cells for key, cells in alike.items() if key and len(cells) > 1][:5]:
        merged = len({*map(level_of, cells)}) == 1
        outcome = (
            f"They are all read as {level_of(cells[0])!r}" if merged else "They are kept apart"
        )
        warn(f"In the column {name!r}, {listing(cells)} differ only in case or spaces. {outcome}.")


class Grouping(NamedTuple):
    """A label column. With `edges` it is a number, cut into bins that include their lower edge."""

    column: str
    edges: tuple[float, ...] = ()

    @classmethod
    def parse(cls, text: str, names: Sequence[str]) -> Grouping:
        column, colon, cuts = text.rpartition(":")
        if not colon or folded(text) in map(folded, names):
            return cls(find_column(text, names))
        try:
            edges = tuple(map(float, cuts.split(",")))
        except ValueError:
            edges = (math.nan,)
        if not all(a < b for a, b in itertools.pairwise((-math.inf, *edges, math.inf))):
            raise InputError(f"The bins in {text!r} must be rising numbers, as in 'age:40,60'.")
        return cls(find_column(column, names), edges)

    def bin(self, values: Array) -> Array:
        edges = [f"{edge:.12g}" for edge in self.edges]
        between = [f"{low} to <{high}" for low, high in itertools.pairwise(edges)]
        names = np.array([f"<{edges[0]}", *between, f"{edges[-1]}+"], object)
        return np.where(np.isnan(values), "", names[np.searchsorted(self.edges, values, "right")])
