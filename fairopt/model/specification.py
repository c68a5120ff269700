"""A problem without its data: what a solution records, and files, refits, reports and verify read.

Its serial form is a solution's `definition`: a dict of plain numbers, text and lists, which has the
keys that its kind of problem uses. Every other setting is at its default.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from fairopt.arguments import flag, integer, number
from fairopt.data.types import Array
from fairopt.errors import InputError

DEFAULT_TOL = 1e-6

#: Given a setting's name and its value, refuses a value that the setting cannot have.
Check = Callable[[str, Any], object]

_any_number = partial(number, low=-math.inf)


def _text(name: str, value: Any) -> None:
    if not isinstance(value, str):
        raise InputError(f"{name} must be text; got {value!r}.")


def _list_of(check: Check) -> Check:
    def check_each(name: str, values: Any) -> None:
        if not isinstance(values, list | tuple):
            raise InputError(f"{name} must be a list; got {values!r}.")
        for value in values:
            check(name, value)

    return check_each


def _ridge(name: str, value: Any) -> None:
    (_list_of(number) if isinstance(value, list) else number)(name, value)


def _limit(name: str, value: Any) -> None:
    if value is not None:
        _any_number(name, value)


def _center(name: str, value: Any) -> None:
    if value not in ("pooled", "group", False):
        raise InputError(f"{name} must be 'pooled', 'group' or False; got {value!r}.")


CHECKS: dict[str, Check] = {
    **dict.fromkeys(("objective", "loss"), _text),
    **dict.fromkeys(("overlapping", "intercept", "constraints", "by_class"), flag),
    **dict.fromkeys(("tol", "lasso"), number),
    **dict.fromkeys(("include", "exclude"), _list_of(partial(integer, low=0))),
    "blend": partial(number, high=1),
    "mixture": _list_of(_any_number),
    "ridge": _ridge,
    "bounds": _list_of(_list_of(_limit)),
    "cap": _any_number,
    "targets": _list_of(_text),
    "k": integer,
    "center": _center,
}


@dataclass(frozen=True, kw_only=True)
class Specification:
    """The settings of a problem. Most are the problem's arguments of the same names.

    Attributes
    ----------
    overlapping : whether a row can be in several groups.
    tol : the gap that counted as optimal.
    mixture : fixed weights on each group's loss and then on the overall loss, as `tune` chooses.
        `blend` is then what they leave for the worst group.
    loss : the loss's name. It is None for low rank and columns.
    ridge : one number, or one for each feature.
    bounds : the lows and the highs of the flat coefficients, with None for an open side.
    constraints : whether there were any. They are code, and so are not recorded.
    targets : the names of the target's columns.
    include, exclude : positions of columns.
    """

    objective: str = "mean"
    overlapping: bool = False
    tol: float = DEFAULT_TOL
    blend: float = 1.0
    mixture: list[float] | None = None
    # Regression
    loss: str | None = None
    intercept: bool = True
    ridge: float | list[float] = 0.0
    lasso: float = 0.0
    bounds: list[list[float | None]] | None = None
    constraints: bool = False
    cap: float | None = None
    by_class: bool = False
    targets: list[str] | None = None
    # Low rank and columns
    k: int | None = None
    center: str | bool = "pooled"
    include: list[int] = field(default_factory=list)
    exclude: list[int] = field(default_factory=list)

    @classmethod
    def read(cls, definition: Mapping[str, Any]) -> Specification:
        """From the serial form. A wrong value is an `InputError`. An unknown key is left aside."""
        stated = {name: definition[name] for name in CHECKS if name in definition}
        defaults = cls()
        for name, value in stated.items():
            if value is not getattr(defaults, name):
                CHECKS[name](name, value)
        return cls(**stated)

    @property
    def is_min_max(self) -> bool:
        """Whether the worst group's loss alone is minimised, with any penalty."""
        return self.worst_share == 1 and self.mixture is None

    @property
    def is_penalised(self) -> bool:
        """Whether there is a ridge or a lasso."""
        return bool(np.any(self.ridge) or self.lasso)

    @property
    def is_constrained(self) -> bool:
        """Whether there are bounds or constraints on the coefficients."""
        return self.bounds is not None or self.constraints

    @property
    def worst_share(self) -> float:
        """The weight of the worst group's loss in the value. A cap leaves it none."""
        return self.blend if self.cap is None else 0.0

    def fixed_shares(self, n_groups: int) -> Array:
        """The weights of each group's loss in the value, and then that of the overall loss."""
        return np.array(self.mixture or [0.0] * n_groups + [1 - self.worst_share], float)

    def differences(self, other: Specification | None = None) -> dict[str, Any]:
        """The settings in which this differs from another, or else from the defaults."""
        theirs = vars(other or Specification())
        return {name: value for name, value in vars(self).items() if value != theirs[name]}
