"""The columns of a data set, and matching those of two data sets by name."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from fairopt.data.frames import name_order
from fairopt.data.types import Array, Key, Label
from fairopt.errors import InputError, warn


@dataclass(frozen=True)
class Schema:
    """What all blocks of one data set have in common."""

    n_features: int
    #: None without y, () for a vector, (m,) for m columns.
    target_shape: tuple[int, ...] | None
    feature_names: tuple[str, ...] | None
    #: Each label column's name, or its position if it has none.
    label_names: tuple[Hashable, ...]
    sparse: bool
    target_names: tuple[str, ...] | None = None
    #: Whether group labels were given. None in a pickle that does not record it.
    labelled: bool | None = None
    #: The two classes, if the groups are split by class. Each key then ends with one of them.
    split_classes: tuple[Label, Label] | None = None


@dataclass(frozen=True, eq=False)
class Alignment:
    """How to put one data set's features, targets and label columns in the order of another's."""

    #: The schema after reordering.
    schema: Schema
    features: list[int] | slice
    targets: list[int] | slice
    labels: list[int] | slice

    @classmethod
    def of(cls, given: Schema, wanted: Schema, what: str) -> Alignment:
        """Match by name, or refuse. `what` names the given data in an error."""
        if {given.labelled, wanted.labelled} == {True, False}:
            raise InputError(f"{what}: give group labels for all of the data, or for none of it.")
        features = name_order(given.feature_names, wanted.feature_names, f"{what}'s column names")
        for quantity, found, expected in (
            ("number of columns", given.n_features, wanted.n_features),
            ("shape of a row of y", given.target_shape, wanted.target_shape),
            ("number of label columns", len(given.label_names), len(wanted.label_names)),
        ):
            if found != expected:
                raise InputError(f"{what} differs in the {quantity}: {found}, not {expected}.")
        return cls(
            replace(wanted, sparse=given.sparse, split_classes=given.split_classes),
            features,
            _target_order(given.target_names, wanted.target_names, what),
            _label_order(given.label_names, wanted.label_names, what),
        )

    @property
    def columns(self) -> Array:
        """The order of the columns of [X, Y]."""
        d, shape = self.schema.n_features, self.schema.target_shape
        n_targets = 0 if shape is None else math.prod(shape)
        return np.append(np.arange(d)[self.features], d + np.arange(n_targets)[self.targets])

    def key(self, key: Key) -> Key:
        """A cell's key with its labels reordered. A class stays last."""
        if isinstance(self.labels, slice):
            return key
        return (*(key[position] for position in self.labels), *key[len(self.labels) :])


def _target_order(
    given: tuple[str, ...] | None, wanted: tuple[str, ...] | None, what: str
) -> list[int] | slice:
    """A single target cannot be out of order, so another name for it draws only a warning."""
    if given and wanted and len(wanted) == 1 and given != wanted:
        warn(f"{what}'s target is named {given[0]!r}, and is taken for {wanted[0]!r}.")
        return slice(None)
    return name_order(given, wanted, f"{what}'s target columns")


def _label_order(
    given: tuple[Hashable, ...], wanted: tuple[Hashable, ...], what: str
) -> list[int] | slice:
    """Label columns without names go by position."""
    positions = tuple(range(len(wanted)))
    if positions in (given, wanted) and set(given) != set(wanted):  # one side has no names
        return slice(None)
    return name_order(given, wanted, f"{what}'s label columns")
