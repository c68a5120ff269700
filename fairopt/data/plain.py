"""Values as strict JSON holds them, and back: numbers, arrays and group labels."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fairopt.data.labels import label_text
from fairopt.data.types import Array, Label
from fairopt.errors import warn


def plain(value: Any) -> Any:
    """A value for strict JSON, which has no NaN or infinity, and only text for keys."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {label_text(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def write_label(label: Label) -> Any:
    """A label in a form that `read_label` restores with its type."""
    if isinstance(label, tuple):
        return [*map(write_label, label)]
    if isinstance(label, datetime.date):
        return {"datetime" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    if isinstance(label, str | int) or (isinstance(label, float) and math.isfinite(label)):
        return label
    warn(f"Labels of type {type(label).__name__} are saved as text.")
    return str(label)


def read_label(label: Any) -> Label:
    """The label that `write_label` wrote."""
    if isinstance(label, dict):
        if "date" in label:
            return datetime.date.fromisoformat(label["date"])
        return datetime.datetime.fromisoformat(label["datetime"])
    return tuple(map(read_label, label)) if isinstance(label, list) else label


def read_array(value: Any) -> Array:
    """Nested lists as an array of finite floats. Anything else is a ValueError."""
    array = np.array(value)
    if array.dtype.kind not in "if" or not np.isfinite(array).all():
        raise ValueError("it must hold finite numbers")
    return array.astype(float)


def read_number(value: Any) -> float:
    """One finite number. Anything else is a ValueError."""
    array = read_array(value)
    if array.ndim:
        raise ValueError("it must be one number")
    return float(array)


def read_number_or_array(value: Any) -> float | Array:
    """An array from a list, and else one number."""
    return read_array(value) if isinstance(value, list) else read_number(value)
