"""An encoding as plain JSON values, for a saved model.

The key "encoding" holds what version 1 of the format knows: each column's levels, center and scale.
The key "table" holds the rest, which a reader of version 1 passes over.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from fairopt.encoding.encoder import Encoding
from fairopt.encoding.feature_kinds import finite, load_feature
from fairopt.encoding.roles import MISSING_CHOICES, Roles, checked_options

VERSION_1_FIELDS = ("column", "levels", "center", "scale")


def format_version(encoding: Encoding | None) -> int:
    """The first version of saved models whose readers read every cell as this encoding does."""
    if encoding is None:
        return 1
    roles = encoding.roles or Roles()
    # A reader of version 2 does not know these options, or applies them to no new file.
    skips = roles.skip_rows is not None or roles.skip_footer or roles.header_row == 0
    if skips or roles.na_values is not None or roles.decimal == ",":
        return 3
    has_times = any(
        each.timestamp or each.time_span or each.date_order for each in encoding.features
    )
    return 2 if encoding.imputes or has_times else 1


def to_json(encoding: Encoding | None) -> dict[str, Any]:
    """The keys that a saved model has for its encoding."""
    if encoding is None:
        return {"encoding": None}
    features = [feature.to_json() for feature in encoding.features]
    document: dict[str, Any] = {
        "encoding": [{key: item[key] for key in VERSION_1_FIELDS} for item in features]
    }
    if encoding.roles is not None:
        document["table"] = {
            "options": _changed(_plain(asdict(encoding.roles)), _plain(asdict(Roles()))),
            "suffix": encoding.suffix,
            "classes": None if encoding.classes is None else list(encoding.classes),
            "missing_words": sorted(encoding.missing_words),
            "columns": {item["column"]: _details(item) for item in features if _details(item)},
        }
    return document


def _plain(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: list(value) if isinstance(value, tuple) else value for key, value in fields.items()
    }


def _changed(fields: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value != defaults[key]}


def _details(item: Mapping[str, Any]) -> dict[str, Any]:
    """What version 1 lacks of a feature, where it is set. A median may be zero."""
    later = {key: value for key, value in item.items() if key not in VERSION_1_FIELDS}
    return {key: value for key, value in later.items() if value is not None and value is not False}


def from_json(document: Mapping[str, Any]) -> Encoding | None:
    """The encoding in a saved model. Damage raises KeyError, TypeError or ValueError."""
    if document["encoding"] is None:
        return None
    table = document.get("table")
    details = {} if table is None else dict(table["columns"])
    features = tuple(
        load_feature({**item, **details.get(item["column"], {})}) for item in document["encoding"]
    )
    if table is None:
        return Encoding(features)
    encoding = Encoding(
        features,
        _roles(dict(table["options"])),
        _classes(table["classes"]),
        frozenset(map(str, table["missing_words"])),
        None if table["suffix"] is None else str(table["suffix"]),
    )
    for feature in features:
        if feature.levels is None and encoding.imputes == (feature.median is None):
            raise ValueError("a number has a median if and only if the model imputes")
    return encoding


def _roles(options: dict[str, Any]) -> Roles:
    roles = Roles(**checked_options(options))
    if _plain(asdict(roles)) != _plain(asdict(Roles())) | options:
        raise TypeError("an option has the wrong type")
    if roles.missing not in MISSING_CHOICES:
        raise ValueError(f"{roles.missing!r} is no choice for missing values")
    return roles


def _classes(classes: Any) -> tuple[Any, Any] | None:
    if classes is None:
        return None
    first, second = (each if isinstance(each, str | int) else finite(each) for each in classes)
    return first, second
