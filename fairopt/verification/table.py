"""What a model records of its table: to read a raw one in the same way, and to check the record."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from fairopt.data.grouped import GroupedData
from fairopt.data.labels import label_text
from fairopt.data.types import Array, Label, Matrix
from fairopt.encoding.encoder import Encoding
from fairopt.encoding.reading import reload_data
from fairopt.encoding.roles import Roles
from fairopt.errors import InputError, Option, OptionError, listing, quietly
from fairopt.tables.cells import Dialect
from fairopt.tables.opening import open_table
from fairopt.verification.result import Check
from fairopt.verification.rows import OtherData, TrainingRows, dense
from fairopt.verification.tolerances import LOSS_TOL, ROUNDING

EVEN_SPLIT = 5e-13  # the share of the rows' weight by which two halves may differ


def records_its_table(solution: Any) -> bool:
    """Whether the solution knows its table's target, groups and other options for reading."""
    return solution.encoding is not None and solution.encoding.roles is not None


def training_rows(solution: Any, table: Any, with_old: bool, **stated: Any) -> GroupedData:
    """Read a file or a data frame. `stated` are options for reading, over the model's own.

    `with_old` says that for a repair, the old model's output is one of the columns.
    """
    encoding = solution.encoding or _numeric_encoding(solution)
    if not records_its_table(solution):
        _check_stated(solution, stated)
        stated["classify"] = hasattr(solution, "classes") or None
    old = (
        {"prediction": solution.prediction} if with_old and hasattr(solution, "prediction") else {}
    )
    try:
        return reload_data(table, encoding, **old | stated)
    except InputError as error:
        if old and "prediction" not in stated:
            training_rows(solution, table, False, **stated)  # which raises if more is wrong
            advice = " Give the old model's output, or name its column with "
            raise OptionError(*error.args, advice, Option("prediction"), ".") from None
        # The training table could be read in this way, so a table that cannot is another one.
        if stated or _asks_about_layout(error) or not _is_a_table(table, encoding.roles):
            raise
        raise OtherData(str(error).rstrip(".")) from None


def _numeric_encoding(solution: Any) -> Encoding:
    if solution.feature_names is None:
        raise InputError(
            "The model has no column names to match. Check it in Python, with fairopt.verify."
        )
    return Encoding.of_numbers(solution.feature_names, getattr(solution, "classes", None))


def _check_stated(solution: Any, stated: dict[str, Any]) -> None:
    for name in ["groups", "target"] if hasattr(solution, "coef") else ["groups"]:
        if name not in stated:
            raise OptionError(
                "The model does not record how its table was read. Give ", Option(name), " again."
            )


def _asks_about_layout(error: InputError) -> bool:
    """Whether these may be the training rows after all, in a file that needs an option."""
    layout = {field.name for field in fields(Dialect)}
    return any(isinstance(part, Option) and part.name in layout for part in error.args)


def _is_a_table(table: Any, roles: Roles | None) -> bool:
    if not isinstance(table, str | os.PathLike):
        return True
    try:
        with quietly():
            open_table(os.fspath(table), (), roles or Roles())
    except InputError:
        return False
    return True


def has_classes_reversed(solution: Any, data: GroupedData) -> bool:
    """Whether the data's y = 1 is the model's y = 0. Classes are matched by name."""
    recorded = getattr(solution.encoding, "classes", None)
    own = getattr(solution, "classes", recorded)
    if own is None:
        return False
    if recorded is not None and _spelt(own) != _spelt(recorded):
        raise OtherData(
            f"the model has the classes {listing(own)}, and its table {listing(recorded)}"
        )
    found = _spelt((0, 1) if data.classes is None else data.classes)
    if data.classes is not None and {*found} != {*_spelt(own)}:
        raise OtherData(f"the classes are {listing(data.classes)}, not {listing(own)}")
    return found == _spelt(own)[::-1]


def _spelt(classes: Sequence[Label]) -> list[str]:
    """Classes as text, in which 1, 1.0, True and "1" are the same."""
    return [label_text(int(each) if each in (0, 1) else each) for each in classes]


def check_encoding(
    encoding: Encoding, data: GroupedData, rows: TrainingRows, is_raw: bool
) -> Check:
    """The model turns a table's columns into features as these data do.

    A raw table was read by the model's own encoding, so the losses vouch for most of it. They do
    not vouch for what only new rows use: the levels' shares, and the medians. Those, and any
    standardising, are held against the rows. They may have come from more rows than were fitted, so
    a difference leaves them unchecked.
    """
    theirs = {feature.column: feature for feature in data.encoding.features}
    unconfirmed = []
    for feature, columns in zip(encoding.features, encoding.slices, strict=True):
        if is_raw:
            other = _refitted(feature, rows.X[:, columns], rows.weights, encoding.roles)
        elif (other := theirs.get(feature.column)) is None or not _reads_alike(feature, other):
            reason = f"the model and these data encode the column {feature.column!r} differently"
            return Check("encoding", False, reason)
        if not _has_same_statistics(feature, other):
            unconfirmed.append(feature.column)
    if not unconfirmed:
        return Check("encoding", True)
    reason = f"the stored shares, median or scale of {listing(unconfirmed)} are not these rows'"
    return Check("encoding", None, reason)


def _reads_alike(feature: Any, other: Any) -> bool:
    """Whether two features give the training rows the same numbers."""
    orders = {feature.date_order, other.date_order} - {None}
    return type(feature) is type(other) and len(orders) < 2 and _has_same_scale(feature, other)


def _has_same_scale(feature: Any, other: Any) -> bool:
    pairs = (feature.center, other.center), (feature.scale, other.scale)
    return all(_is_close(a, b, other) for a, b in pairs)


def _has_same_statistics(feature: Any, other: Any) -> bool:
    if feature.levels is None:
        has_same_median = feature.median is None or (
            other.median is not None and _is_close(feature.median, other.median, other)
        )
        return has_same_median and _has_same_scale(feature, other)
    if feature.shares is None or other.shares is None:
        return bool(feature.shares == other.shares)
    shares = dict(zip(other.levels, other.shares, strict=True))
    found = [shares.get(level, np.inf) for level in feature.levels]
    return bool(np.allclose(feature.shares, found, rtol=0, atol=LOSS_TOL))


def _is_close(a: float, b: float, feature: Any) -> bool:
    """Whether two numbers in a column's units differ by no more than rounding."""
    spread = 0.0 if (feature.center, feature.scale) == (0, 1) else feature.scale
    return abs(a - b) <= LOSS_TOL * spread + ROUNDING * (abs(feature.center) + abs(b))


def _refitted(feature: Any, encoded: Matrix, w: Array, roles: Roles | None) -> Any:
    """The feature with the statistics of these rows, from the columns that it made of them."""
    if feature.levels is not None:
        return replace(feature, shares=tuple(w @ encoded / w.sum()))
    encoded = dense(encoded)
    values = encoded[:, 0] * feature.scale + feature.center
    if feature.median is not None:
        present = encoded[:, 1] == 0 if feature.flagged else slice(None)
        feature = replace(feature, median=_median(values[present], w[present]))
    if roles is None or not roles.standardize:
        return replace(feature, center=0.0, scale=1.0)
    mean = np.average(encoded[:, 0], weights=w)
    spread = np.sqrt(np.average((encoded[:, 0] - mean) ** 2, weights=w))
    scale = feature.scale * spread if np.ptp(values) else 1.0
    return replace(feature, center=feature.center + feature.scale * mean, scale=scale)


def _median(values: Array, w: Array) -> float | None:
    """Midway between the two middle values, where the weight splits exactly between them."""
    if not len(values):
        return None
    halves = 0.5 + EVEN_SPLIT * np.array([-1, 1])
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(w[order]) / w.sum(), halves)]].mean())
