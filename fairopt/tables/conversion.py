"""From the many types of Arrow and Python to the three kinds of cells."""

from __future__ import annotations

import json
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairopt.tables.cells import Cells, as_text, is_number, paired

PERIOD = "pandas.period"  # the name of the Arrow extension type
TICKS_A_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
EXACT_UP_TO = 2**53  # float64 holds every whole number below this


def from_arrow(array: Any, field: Any = None) -> Cells:
    """Any Arrow array as cells. Its `field` in a schema may say that its integers are periods."""
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if pa.types.is_dictionary(array.type):
        return from_arrow(array.dictionary).take(array.indices)
    if frequency := _period_frequency(array, field):
        return _periods(getattr(array, "storage", array), frequency)
    if pa.types.is_decimal(array.type):
        return _decimals(array)
    if pa.types.is_duration(array.type):
        ticks = array.cast(pa.int64())
        seconds = pc.divide(ticks.cast(pa.float64(), safe=False), TICKS_A_SECOND[array.type.unit])
        return paired(as_text(seconds), seconds, stored=ticks)
    if pa.types.is_float16(array.type):
        return array.cast(pa.float64())
    if is_number(array):
        return array
    try:
        return array.cast(pa.string())
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        texts = [None if item is None else str(item) for item in array.to_pylist()]
        return pa.array(texts, pa.string())


def _period_frequency(array: Any, field: Any) -> str | None:
    """Arrow knows the type only once pandas has registered it; until then it is in the field."""
    if getattr(array.type, "extension_name", None) == PERIOD:
        return json.loads(array.type.__arrow_ext_serialize__())["freq"]
    metadata = getattr(field, "metadata", None) or {}
    if metadata.get(b"ARROW:extension:name") == PERIOD.encode():
        return json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    return None


def _periods(ordinals: Any, frequency: str) -> Cells:
    """Periods as pandas writes them in a CSV file, such as 2020-01."""
    import pandas as pd

    coded = ordinals.dictionary_encode()
    names = [str(pd.Period(ordinal=each, freq=frequency)) for each in coded.dictionary.to_pylist()]
    text = pa.array(names, pa.string()).take(coded.indices)
    return paired(text, pa.nulls(len(text), pa.float64()), stored=ordinals)


def _decimals(array: Any) -> Cells:
    """Every digit is kept in the text. The number is read from it, which rounds correctly."""
    text = array.cast(pa.string())
    if pc.any(pc.match_substring(text, "E")).as_py():
        digits = [None if item is None else format(item, "f") for item in array.to_pylist()]
        text = pa.array(digits, pa.string())
    return paired(text, text.cast(pa.float64()))


def from_objects(items: Sequence[Any]) -> Cells:
    """Python values of any mix of types as cells. None and "" are empty."""
    stored = [item if _is_real(item) else None for item in items]
    number = pa.array([None if item is None else _float(item) for item in stored], pa.float64())
    is_empty = [item is None or (isinstance(item, str) and not item) for item in items]
    has_text = number.null_count > sum(is_empty)
    if not has_text and not any(map(_is_long_integer, stored)):
        return number
    text = [
        None if empty else str(item) if real is None or _is_long_integer(real) else digits
        for item, real, empty, digits in zip(
            items, stored, is_empty, as_text(number).to_pylist(), strict=True
        )
    ]
    cells = pa.array(text, pa.string())
    return cells if number.null_count == len(items) else paired(cells, number)


def _is_real(item: Any) -> bool:
    if isinstance(item, str | bool | np.timedelta64):
        return False
    return isinstance(item, float | numbers.Real)


def _is_long_integer(item: Any) -> bool:
    return isinstance(item, int | np.integer) and abs(int(item)) >= EXACT_UP_TO


def _float(item: Any) -> float:
    try:
        return float(item)
    except OverflowError:
        return math.inf
