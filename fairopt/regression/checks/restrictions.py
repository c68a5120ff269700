"""Reading the arguments that hold a value for each feature: `ridge` and `bounds`."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fairopt.arguments import number
from fairopt.data.frames import by_feature
from fairopt.data.grouped import GroupedData
from fairopt.data.types import Array
from fairopt.errors import InputError, warn


class Limits(NamedTuple):
    """The limits of the flat coefficients, infinite where there is none."""

    low: Array
    high: Array

    @property
    def is_feasible(self) -> bool:
        return bool(((self.low <= self.high) & (self.low < np.inf) & (self.high > -np.inf)).all())

    @property
    def fixes_some(self) -> bool:
        return bool((self.low == self.high).any())


def parse_ridge(ridge: Any, data: GroupedData) -> float | Array:
    """One number if every feature has the same ridge, and else one for each."""
    if (not isinstance(ridge, Mapping) and not np.iterable(ridge)) or isinstance(ridge, str):
        return number("ridge", ridge)
    fill = None
    if isinstance(ridge, Mapping):
        ridge, fill = _columns_as_features(ridge, data), 0.0
    given = list(by_feature(ridge, data.feature_names, "ridge", fill=fill))
    if len(given) != data.n_features:
        raise InputError(
            f"ridge must be one number, or one for each of the {data.n_features} features; "
            f"got {len(given)}."
        )
    pairs = zip(data.feature_names or range(len(given)), given, strict=True)
    values = np.array([number(f"The ridge of feature {name!r}", each) for name, each in pairs])
    if len(np.unique(values)) <= 1:
        return float(values.max(initial=0.0))
    values.flags.writeable = False
    return values


def _columns_as_features(given: Mapping[Any, Any], data: GroupedData) -> dict[Any, Any]:
    """Let a table's column stand for those of its features that are not named themselves."""
    features = () if data.encoding is None else data.encoding.features
    columns = {each.column: each.names for each in features}
    implied = {name: given[key] for key in given if key in columns for name in columns[key]}
    return implied | {key: value for key, value in given.items() if key not in columns}


def parse_bounds(bounds: Any, shape: tuple[int, ...], names: Sequence[str] | None) -> Limits:
    """The box for coefficients of this shape. See `FairRegression` for the forms."""
    try:
        box = _read(bounds, shape, names)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            "bounds must be (low, high), each None, a number or one number for each of the "
            f"{shape[0]} features, or else one (low, high) for each feature; got {bounds!r}."
        ) from None
    if not box.is_feasible:
        raise InputError("bounds leave no room: each low must be a number at most its high.")
    return box


def _read(bounds: Any, shape: tuple[int, ...], names: Sequence[str] | None) -> Limits:
    if bounds is None:
        return _from_sides((None, None), shape, names)
    if isinstance(bounds, numbers.Real):
        return _from_sides((-number("bounds", bounds), bounds), shape, names)
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds
        return _from_sides((bounds.lb, bounds.ub), shape, names)
    if isinstance(bounds, Mapping):
        return _from_pairs(by_feature(bounds, names, "bounds", fill=(None, None)), shape)
    if len(bounds) != shape[0] or not all(map(_is_pair, bounds)):
        return _from_sides(bounds, shape, names)
    if len(bounds) != 2:
        return _from_pairs(bounds, shape)
    return _either_reading(bounds, _from_sides(bounds, shape, names), _from_pairs(bounds, shape))


def _either_reading(bounds: Any, as_sides: Limits, as_pairs: Limits) -> Limits:
    """With two features, (lows, highs) looks like one (low, high) for each feature.

    A tuple of two lists or arrays is our own form. A list of tuples is scipy's. A reading that
    fixes a coefficient is seldom meant. Where that leaves a doubt, the user is told.
    """
    holds_tuples = all(isinstance(item, tuple) for item in bounds)
    own_form = isinstance(bounds, tuple) and not holds_tuples
    if own_form or not as_pairs.is_feasible or np.array_equal(as_sides, as_pairs):
        return as_sides
    if not as_sides.is_feasible:
        return as_pairs
    if as_pairs.fixes_some and not as_sides.fixes_some:
        return as_sides
    in_pairs = holds_tuples and (isinstance(bounds, list) or as_sides.fixes_some)
    if not (in_pairs and as_sides.fixes_some and not as_pairs.fixes_some):
        reading = "one (low, high) for each feature" if in_pairs else "(lows, highs)"
        warn(
            f"With two features, bounds={bounds!r} can be read in two ways. It is taken as "
            f"{reading}. To be clear, write ([low, low], [high, high])."
        )
    return as_pairs if in_pairs else as_sides


def _is_pair(item: Any) -> bool:
    """Whether an item is two numbers or Nones, with no names."""
    plain = isinstance(item, tuple | list | np.ndarray)
    return plain and np.shape(np.array(item, dtype=object)) == (2,)


def _from_pairs(pairs: Any, shape: tuple[int, ...]) -> Limits:
    lows, highs = zip(*pairs, strict=True)
    return _from_sides((lows, highs), shape, None)


def _from_sides(sides: Any, shape: tuple[int, ...], names: Sequence[str] | None) -> Limits:
    low, high = sides
    return Limits(_side(low, -np.inf, shape, names), _side(high, np.inf, shape, names))


def _side(side: Any, absent: float, shape: tuple[int, ...], names: Sequence[str] | None) -> Array:
    fill = absent if isinstance(side, Mapping) else None
    given = np.array(by_feature(side, names, "bounds", fill=fill), dtype=object)
    values = np.where(np.equal(given, np.array(None)), absent, given).astype(float)
    # A vector runs along the features, which are the first axis.
    return np.broadcast_to(values.T, shape[::-1]).T.ravel()
