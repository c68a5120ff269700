"""Labels as a reader sees them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from fairopt.data.types import Label

LEADING_NUMBER = re.compile(r"(?P<below><?)(?P<number>-?\d+(?:\.\d+)?)")
DIGITS = re.compile(r"([0-9]{1,18})")


def reading_order(labels: Sequence[Label]) -> list[int]:
    """Positions in the order a reader expects: 2 before 10, and "<40" before "40 to <60"."""
    parts = [label if isinstance(label, tuple) else (label,) for label in labels]
    keys = [[_sort_key(str(part)) for part in each] for each in parts]
    return sorted(range(len(labels)), key=keys.__getitem__)


def _sort_key(text: str) -> tuple[Any, ...]:
    """Numbers and ranges come first, by value. In other text, runs of digits count as numbers."""
    if match := LEADING_NUMBER.match(text):
        return 0, float(match["number"]), not match["below"], text
    pieces = DIGITS.split(text)
    return 1, [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


def label_text(label: Label) -> str:
    """A label for display. Parts that hold the separator are quoted, so that labels stay apart."""
    if not isinstance(label, tuple):
        return str(label)
    parts = [str(part) for part in label]
    return ", ".join(repr(part) if "," in part else part for part in parts)
