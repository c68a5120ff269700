"""Making an encoding of what a training table holds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from fairopt.data.labels import reading_order
from fairopt.data.sources.partitions import Partitions
from fairopt.data.types import Array
from fairopt.encoding.encoder import Encoding
from fairopt.encoding.features import MISSING_LEVEL, Feature
from fairopt.encoding.passes import statistics
from fairopt.encoding.passes.levels import MAX_LEVELS, Contents, rows_to_keep
from fairopt.encoding.roles import Columns, Roles
from fairopt.tables.cells import Chunk, check_repeats
from fairopt.tables.messages import Option, OptionError


def fit_encoding(
    columns: Columns, roles: Roles, contents: Contents, chunks: Partitions[Chunk]
) -> Encoding:
    """The levels are those of the kept rows, and so are any medians and scales."""
    features = [_feature(name, columns, roles, contents) for name in columns.features]
    _check_width(features)
    has_numbers = any(feature.levels is None for feature in features)
    if has_numbers and roles.missing == "impute":
        medians = statistics.medians(partial(_numbers, columns, roles.missing, features), chunks)
        features = [_with_median(feature, medians) for feature in features]
    if has_numbers and roles.standardize:
        scales = statistics.scales(partial(_numbers, columns, roles.missing, features), chunks)
        features = [_with_scale(feature, scales) for feature in features]

    labels = [name for name in columns.used if name != columns.target]
    parsers = [columns.parsers[name] for name in labels if not columns.parsers[name].is_numeric]
    encoding = Encoding(
        tuple(features),
        _exact_roles(roles, columns),
        columns.classes,
        frozenset[str]().union(*(parser.missing_words for parser in parsers)),
    )
    check_repeats(encoding.names, "The one-hot encoding")
    return encoding


def _feature(name: str, columns: Columns, roles: Roles, contents: Contents) -> Feature:
    parser = columns.parsers[name]
    feature = Feature(name, date_order=parser.date_order, time_span=parser.time_span)
    if parser.is_numeric:
        flagged = roles.missing == "impute" and contents.gaps[name] > 0
        return feature._replace(timestamp=parser.kind == "timestamp", flagged=flagged)
    weights: Counter[str] = Counter()
    for cell, weight in contents.written[name].items():
        weights.update({parser.level(cell) or MISSING_LEVEL: weight})
    found = sorted(weights.keys() - {MISSING_LEVEL})
    levels = [found[position] for position in reading_order(found)]
    if MISSING_LEVEL in weights:
        levels.append(MISSING_LEVEL)
    total = weights.total() or 1.0
    shares = tuple(weights[level] / total for level in levels)
    return feature._replace(levels=tuple(levels), shares=shares)


def _check_width(features: Sequence[Feature]) -> None:
    n_levels = sum(len(feature.levels or ()) for feature in features)
    if n_levels > MAX_LEVELS:
        widest = max(features, key=lambda feature: feature.width)
        raise OptionError(
            f"Too many one-hot columns: {n_levels:,}, and the limit is {MAX_LEVELS:,}. The column "
            f"{widest.column!r} has {widest.width:,} values; leave it out with ",
            Option("drop", widest.column),
            ".",
        )


def _numbers(
    columns: Columns, missing: str, features: Sequence[Feature], chunk: Chunk
) -> tuple[Array, dict[str, Array]]:
    """The kept rows' weights and numeric features, with any medians filled in."""
    keep = rows_to_keep(columns, missing, chunk)
    values = {
        feature.column: feature.filled(columns.numbers(chunk, feature.column)[keep])
        for feature in features
        if feature.levels is None
    }
    return columns.weights(chunk, keep), values


def _with_median(feature: Feature, medians: dict[str, float]) -> Feature:
    if feature.levels is not None:
        return feature
    if feature.column not in medians:
        raise OptionError(
            f"The column {feature.column!r} has no value to impute from. Leave it out with ",
            Option("drop", feature.column),
            ".",
        )
    return feature._replace(median=medians[feature.column])


def _with_scale(feature: Feature, scales: dict[str, tuple[float, float]]) -> Feature:
    """Indicators stay 0 and 1."""
    center, scale = scales.get(feature.column, (0.0, 1.0))
    return feature._replace(center=center, scale=scale)


def _exact_roles(roles: Roles, columns: Columns) -> Roles:
    """The options by the table's own names. The features are listed in the encoding itself."""
    return replace(
        roles,
        groups=tuple(map(str, columns.groupings)),
        target=columns.target,
        weight=columns.weight,
        prediction=None,
        positive=None,  # the order of the encoding's classes says it
        features=(),
        drop=tuple(columns.dropped),
        categorical=tuple(columns.categorical),
        classify=columns.classes is not None,
    )
