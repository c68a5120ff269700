"""What a certificate is about, in words.

A file can state any problem, and truly certify it. So a reviewer is shown each stored choice that
the rows cannot confirm.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fairopt.data.grouped import GroupedData
from fairopt.errors import listing
from fairopt.model.losses.logistic import DEFAULT_THRESHOLD

MOST_LISTED = 12  # numbers of one setting, or names of columns
#: The stored options for reading that can leave rows out, or turn a cell into another number.
READING_OPTIONS = ("sheet", "decimal", "skip_rows", "header_row", "skip_footer", "na_values")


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
