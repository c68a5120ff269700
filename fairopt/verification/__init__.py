"""Checking a certificate without fairopt's solvers, preconditioner or group statistics.

To review the check, read `claims` for the argument, then `regression` or
`reconstruction` for the numbers in it. `minimum` solves ordinary weighted fits.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from fairopt.data.frames import column_names
from fairopt.data.grouped import GroupedData
from fairopt.errors import InputError
from fairopt.model.losses.logistic import DEFAULT_THRESHOLD
from fairopt.optim.problem import Problem
from fairopt.optim.solution import Solution
from fairopt.verification import claims
from fairopt.verification.reconstruction import ReconstructionEvidence
from fairopt.verification.regression import RegressionEvidence
from fairopt.verification.result import CannotCheck, Check, Verification as Verification
from fairopt.verification.rows import OtherData
from fairopt.verification.table import check_encoding, records_its_table, training_rows

MOST_LISTED = 12  # numbers of one setting, in the line that states the problem


def verify(solution: Any, data: Any, *, loss: Any = None) -> Verification:
    """Check a solution's certificate on its training data, by independent means.

    The losses and the value are recomputed from the model. The lower bound is recomputed from the
    group weights w, as the optimum of an ordinary weighted fit::

        min over models of  sum(w[g] * loss[g]) + penalty  <=  optimum

    Parameters
    ----------
    solution : Solution
        Fresh or loaded. A fitted estimator stands for its ``solution_``.
    data : GroupedData, data frame or path
        The training rows, in any order. Features and groups are matched by name. If the solution's
        data came from `read`, a raw table is read as they were.
    loss : Loss or Norm, optional
        The user's own loss, for a solution that was loaded. A file cannot hold one.

    Returns
    -------
    Verification
        Its `holds` is True, False, or None if a claim cannot be checked by these means. It prints
        what was checked, and what differs.

    Examples
    --------
    >>> import fairopt as fo
    >>> data = fo.datasets.load_diabetes()
    >>> fo.verify(fo.FairRegression(data, ridge=0.1).solve(), data).verdict
    'The certificate holds.'
    """
    solution = getattr(solution, "solution_", solution)
    if not isinstance(solution, Solution):
        raise InputError(f"verify takes a solution and then data; got {type(solution).__name__}.")
    if not (isinstance(data, GroupedData) or (records_its_table(solution) and _is_raw(data))):
        hint = " Pass its data." if isinstance(data, Problem) else " Make one with fairopt.read."
        raise InputError(f"data must be a GroupedData, not {type(data).__name__}.{hint}")
    if isinstance(data, GroupedData):
        return _verify_rows(solution, data, loss, is_raw=False)
    return verify_table(solution, data, loss)


def verify_table(solution: Solution, table: Any, loss: Any = None, **stated: Any) -> Verification:
    """`verify` on a raw table. `stated` are options for reading it, over the model's own."""
    try:
        data = training_rows(solution, table, **stated)
    except OtherData as difference:
        return Verification(_describe(solution), (Check("data", False, str(difference)),))
    return _verify_rows(solution, data, loss, is_raw=True)


def _is_raw(data: Any) -> bool:
    return isinstance(data, str | os.PathLike) or column_names(data) is not None


def _verify_rows(solution: Any, data: GroupedData, loss: Any, is_raw: bool) -> Verification:
    checks: list[Check] = []
    try:
        # A false model can overflow. No comparison with the result passes.
        with np.errstate(all="ignore"):
            for check in _checks(solution, data, loss, is_raw):
                checks.append(check)
    except OtherData as difference:
        checks.append(Check("data", False, str(difference)))
    except (CannotCheck, np.linalg.LinAlgError) as obstacle:
        reached_bound = any(check.name == "overall loss" for check in checks)
        checks.append(Check("lower bound" if reached_bound else "losses", None, str(obstacle)))
    return Verification(_describe(solution), tuple(checks), _scope(solution, data))


def _checks(solution: Any, data: GroupedData, loss: Any, is_raw: bool) -> Iterator[Check]:
    """Each claim in turn. The bound is the costly one, and is left out once another is wrong."""
    if solution.definition is not None:
        yield (settings := claims.check_specification(solution, data.overlapping))
        if settings.passed is False:  # then there is no one problem to hold the rest against
            return
    is_linear = hasattr(solution, "coef")
    evidence: claims.ModelEvidence
    evidence = (
        RegressionEvidence(solution, data, loss)
        if is_linear
        else ReconstructionEvidence(solution, data)
    )
    stated = [claims.check_value(solution, evidence.penalty)]
    if solution.group_weights is not None and solution.definition is not None:
        stated.append(claims.check_weights(solution))
    if None not in (solution.definition, solution.encoding, data.encoding):
        stated.append(check_encoding(solution.encoding, data, evidence.rows, is_raw))
    yield from stated
    yield from (of_model := evidence.check_model())
    if not all(check.passed for check in of_model if check.name == "model"):
        return

    objective = claims.Objective.of(solution.objective, evidence)
    losses = objective.losses(evidence)
    measured = claims.check_status(solution, losses)
    if solution.specification.cap is not None:
        measured.append(claims.check_cap(solution, objective, losses))
    measured += claims.check_losses(solution, evidence, objective, losses)
    yield from measured

    if all(check.passed is not False for check in stated + of_model + measured):
        yield claims.check_bound(solution, evidence, objective, losses)


def _describe(solution: Any) -> str:
    """The problem in a line, so that a reviewer can see that it is the one that was meant."""
    settings = solution.specification.differences()
    if hasattr(solution, "coef"):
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


def _scope(solution: Any, data: GroupedData) -> str:
    """The rows that the certificate is about, and what it leaves out."""
    rows = f"these {data.n_rows:,} rows"
    if (source := data.source) is not None:
        roles = {
            "target": source.target,
            "groups": ", ".join(source.groups),
            "weight": source.weight,
        }
        facts = [f"{role} {name}" for role, name in roles.items() if name]
        facts += [f"{source.rows.dropped:,} more rows dropped"] * bool(source.rows.dropped)
        rows += f" ({'; '.join(facts)})"
    stated = solution.specification
    given = {
        "the penalties": stated.is_penalised,
        "the fixed weights of the groups": stated.mixture is not None,
        "the encoding of raw columns": solution.encoding is not None and data.encoding is None,
        "the names of the classes": (
            data.classes is None and {*getattr(solution, "classes", (0, 1))} != {0, 1}
        ),
    }
    scope = f"It covers {rows}, and says nothing of new rows."
    if taken := [words for words, applies in given.items() if applies]:
        scope += f" Taken as given: {', '.join(taken)}."
    return scope
