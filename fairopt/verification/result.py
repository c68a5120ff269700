"""What `verify` returns: one check for each claim of a certificate, and what that is about.

A file can state any problem, and truly certify it. So a reviewer is shown each stored choice that
the rows cannot confirm.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fairopt.data.grouped import GroupedData
from fairopt.errors import listing
from fairopt.grid import Grid, Note, Printed
from fairopt.model.losses.logistic import DEFAULT_THRESHOLD

MOST_LISTED = 12  # numbers of one setting, or names of columns
#: The stored options for reading that can leave rows out, or turn a cell into another number.
READING_OPTIONS = ("sheet", "decimal", "skip_rows", "header_row", "skip_footer", "na_values")


class Check(NamedTuple):
    """One claim. `passed` is None if it could not be checked, and `reason` then says why."""

    name: str
    passed: bool | None
    reason: str = ""
    claimed: float | None = None
    found: float | None = None
    tolerance: float | None = None

    @classmethod
    def equal(cls, name: str, claimed: float, found: float, tolerance: float, source: str) -> Check:
        """A claimed number against the one that `source`, such as "the data give", implies."""
        passed = bool(math.isfinite(found) and abs(claimed - found) <= tolerance)
        reason = "" if passed else f"it is given as {claimed:.12g}, but {source} {found:.12g}"
        return cls(name, passed, reason, float(claimed), float(found), float(tolerance))

    @classmethod
    def unless(cls, name: str, faults: Mapping[str, object]) -> Check:
        """A claim that holds unless a fault is there. Each fault is keyed by its reason."""
        reason = next((reason for reason, is_there in faults.items() if is_there), "")
        return cls(name, not reason, reason)


class CannotCheck(Exception):
    """A number cannot be recomputed by these means. The message says why."""


RESULTS = {True: "confirmed", False: "DIFFERS", None: "not checked"}
MOST_REASONS = 8  # other data change every group's loss, and there may be thousands of groups


@dataclass(frozen=True, repr=False)
class Verification(Printed):
    """The outcome of `verify`. It prints as a table, and is true only if the certificate holds.

    Attributes
    ----------
    holds : bool or None
        True if every claim was confirmed, False if one is wrong, and None if none is wrong but
        some could not be checked.
    verdict : str
        The same in a sentence.
    value_checked, bound_checked : bool
        Whether the value, and the lower bound, were confirmed.
    differences : list of str
        What is wrong, one sentence a claim.
    checks : tuple
        Each claim's `name`, `passed`, `reason`, and the numbers `claimed`, `found` and `tolerance`.
    problem : str
        The problem that the certificate is about, as the solution states it.
    scope : str
        The rows that it is about, and what it takes as given.
    """

    problem: str
    checks: tuple[Check, ...]
    scope: str = ""

    @property
    def holds(self) -> bool | None:
        """True, False, or None where something is left unchecked."""
        if self.differences:
            return False
        return True if all(check.passed for check in self.checks) else None

    @property
    def value_checked(self) -> bool:
        """Whether the value is the model's on these data."""
        return self._confirmed("value") and self._losses_checked and not self.differences

    @property
    def bound_checked(self) -> bool:
        """Whether the lower bound was proven again."""
        return self._confirmed("lower bound") and not self.differences

    @property
    def differences(self) -> list[str]:
        """A sentence for each claim that is wrong."""
        return self._sentences(False)

    @property
    def verdict(self) -> str:
        """The outcome in a sentence."""
        if self.holds is not None:
            return "The certificate holds." if self.holds else "The certificate does not hold."
        if self.value_checked and self.bound_checked:
            return "Verified in part: value and bound checked, some stored fields not."
        if self.value_checked:
            return "Verified in part: value checked, bound not."
        if self._losses_checked:
            return "Verified in part: losses checked, value and bound not."
        return "Not verified: neither the value nor the bound could be checked."

    def __bool__(self) -> bool:
        return self.holds is True

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain values, as `fairopt verify --json` prints them."""
        names = ("holds", "verdict", "value_checked", "bound_checked", "differences", "problem")
        checks = [check._asdict() for check in self.checks]
        return {name: getattr(self, name) for name in (*names, "scope")} | {"checks": checks}

    def parts(self) -> list[Grid | str]:
        """The verdict, the reasons for it, and the table of claims."""
        reasons = self.differences or self._sentences(None)
        if len(reasons) > MOST_REASONS:
            state = "differ" if self.differences else "are not checked"
            reasons[MOST_REASONS:] = [f"{len(reasons) - MOST_REASONS} more claims {state}."]
        headers = ["claim", "result", "claimed", "recomputed", "tolerance"]
        table = Grid(headers, [*map(_row, self.checks)], names=2)
        about = f"The problem: {self.problem}. {self.scope}".rstrip()
        return [Note(self.verdict), *reasons, about, table]

    @property
    def _losses_checked(self) -> bool:
        of_groups = (check.passed for check in self.checks if check.name.startswith("loss of"))
        return self._confirmed("overall loss") and all(of_groups)

    def _confirmed(self, name: str) -> bool:
        return any(check.name == name and check.passed for check in self.checks)

    def _sentences(self, passed: bool | None) -> list[str]:
        chosen = (check for check in self.checks if check.passed is passed)
        return [f"The {check.name}: {check.reason}." for check in chosen]


def _row(check: Check) -> list[str | None]:
    numbers = (check.claimed, ".10g"), (check.found, ".10g"), (check.tolerance, ".0e")
    cells = [None if number is None else format(number, style) for number, style in numbers]
    return [check.name, RESULTS[check.passed], *cells]


def describe_problem(solution: Any) -> str:
    """The problem in a line, so that a reviewer can see that it is the one that was meant."""
    settings = solution.specification.differences()
    if hasattr(solution, "basis"):
        kind = "a repair" if hasattr(solution, "prediction") else "an additive model"
        columns = f"{solution.basis.width:,} column{'s' * (solution.basis.width != 1)}"
        model, size = f"{kind}, linear in {columns} of its basis, {solution.loss} loss", None
    elif hasattr(solution, "coef"):
        model, size = f"{solution.loss} loss", None
    elif hasattr(solution, "columns"):
        model, size = f"{len(solution.columns)} columns", len(solution.columns)
    else:
        model, size = f"rank {solution.rank}", solution.rank
    if settings.get("k") == size:
        settings.pop("k", None)
    if "mixture" in settings:  # its weights stand in place of a blend
        settings.pop("blend", None)
    if getattr(solution, "threshold", DEFAULT_THRESHOLD) != DEFAULT_THRESHOLD:
        settings["threshold"] = solution.threshold
    shown = (name for name in settings if name not in ("loss", "objective", "targets"))
    words = [_setting(name, settings[name]) for name in shown]
    return ", ".join([model, f"objective {solution.objective}", *words])


def _setting(name: str, value: Any) -> str:
    if name == "constraints":
        return "with constraints"
    if name == "bounds":
        lows, highs = value
        return f"with bounds from {_numbers(lows, -np.inf)} to {_numbers(highs, np.inf)}"
    if name == "mixture":
        shares = f"{_numbers(value[:-1])} on the groups, {value[-1]:.4g} on all rows"
        return f"a weighted mean of the groups' losses in place of the worst ({shares})"
    return f"{name}={_numbers(value) if isinstance(value, list) else value}"


def _numbers(values: list[float | None], absent: float = np.nan) -> str:
    numbers = [absent if value is None else value for value in values]
    if min(numbers) == max(numbers):
        return f"{numbers[0]:.4g}"
    if len(numbers) > MOST_LISTED:
        return f"[{len(numbers):,} values, {min(numbers):.4g} to {max(numbers):.4g}]"
    return f"[{', '.join(format(number, '.4g') for number in numbers)}]"


def describe_scope(solution: Any, data: GroupedData) -> str:
    """The rows that the certificate is about, and what it leaves out."""
    stated = solution.specification
    given = {
        "the basis, the centres and bands of its effects": hasattr(solution, "basis"),
        "the old model's output": hasattr(solution, "prediction"),
        "the penalties": stated.is_penalised,
        "the fixed weights of the groups": stated.mixture is not None,
        "`group_weights`, as the proof has its own": getattr(solution, "proof", None) is not None,
        "the encoding of raw columns": solution.encoding is not None and data.encoding is None,
        "the names of the classes": (
            data.classes is None and {*getattr(solution, "classes", (0, 1))} != {0, 1}
        ),
    }
    facts = "; ".join(_facts_of_table(solution, data))
    rows = f"these {data.n_rows:,} rows" + (f" ({facts})" if facts else "")
    new_rows = (
        "any gain on new rows" if hasattr(solution, "basis") or stated.mixture else "new rows"
    )
    sentences = [f"It covers {rows}, and says nothing of {new_rows}."]
    if taken := [words for words, applies in given.items() if applies]:
        sentences.append(f"Taken as given: {', '.join(taken)}.")
    return " ".join(sentences)


def _facts_of_table(solution: Any, data: GroupedData) -> list[str]:
    if (source := data.source) is None:
        return []
    columns = {
        "target": [source.target] if source.target else [],
        "groups": source.groups,
        "weight": [source.weight] if source.weight else [],
        "features": data.encoding.columns,
    }
    facts = [f"{role} {listing(names, MOST_LISTED)}" for role, names in columns.items() if names]
    roles = getattr(solution.encoding, "roles", None)
    options = {name: getattr(roles, name, None) for name in READING_OPTIONS}
    facts += [f"{name}={value!r}" for name, value in options.items() if value is not None]
    if source.rows.imputed:
        facts.append(f"{source.rows.imputed:,} with a value imputed")
    if source.rows.dropped:
        facts.append(f"{source.rows.dropped:,} more rows dropped")
    return facts
