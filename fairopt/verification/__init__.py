"""Checking a certificate without fairopt's solvers, preconditioner or group statistics.

To review the check, read `claims` and `bound` for the argument, then `regression` or
`reconstruction` for the numbers in it. `fitting` solves ordinary weighted fits.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

from fairopt.data.frames import column_names
from fairopt.data.grouped import GroupedData
from fairopt.errors import InputError
from fairopt.optim.problem import Problem
from fairopt.optim.search import DEFAULT_TOL
from fairopt.optim.solution import Solution
from fairopt.verification import claims
from fairopt.verification.claims import check_bound, check_weights
from fairopt.verification.reconstruction import Reconstruction
from fairopt.verification.regression import Regression
from fairopt.verification.result import CannotCheck, Check, Verification as Verification
from fairopt.verification.rows import OtherData
from fairopt.verification.table import records_its_table, training_rows

#: The verdict names each setting that differs from these, and says which long ones there are.
USUAL_SETTINGS = {
    "blend": 1,
    "ridge": 0,
    "lasso": 0,
    "cap": None,
    "intercept": True,
    "by_class": False,
    "center": "pooled",
    "overlapping": False,
    "tol": DEFAULT_TOL,
}
LONG_SETTINGS = ("bounds", "constraints", "include", "exclude")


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
    checks: list[Check] = []
    try:
        rows = data if isinstance(data, GroupedData) else training_rows(solution, data)
        for check in _checks(solution, rows, loss):
            checks.append(check)
    except OtherData as difference:
        checks.append(Check("data", False, str(difference)))
    except CannotCheck as obstacle:
        reached_bound = any(check.name == "overall loss" for check in checks)
        checks.append(Check("lower bound" if reached_bound else "losses", None, str(obstacle)))
    return Verification(_describe(solution), tuple(checks))


def verify_table(solution: Solution, table: Any, **stated: Any) -> Verification:
    """`verify` on a raw table. `stated` are options for reading it, over the model's own."""
    try:
        data = training_rows(solution, table, **stated)
    except OtherData as difference:
        return other_data(solution, difference)
    return verify(solution, data)


def other_data(solution: Solution, cause: OtherData) -> Verification:
    """The verdict on a table that cannot even be read as the solution's training table was."""
    return Verification(_describe(solution), (Check("data", False, str(cause)),))


def _is_raw(data: Any) -> bool:
    return isinstance(data, str | os.PathLike) or column_names(data) is not None


def _checks(solution: Any, data: GroupedData, loss: Any) -> Iterator[Check]:
    """Each claim in turn. The bound is the costly one, and is left out once another is wrong."""
    is_linear = hasattr(solution, "coef")
    evidence = Regression(solution, data, loss) if is_linear else Reconstruction(solution, data)
    stated = [*evidence.check_model(), claims.check_value(solution, evidence.penalty)]
    if solution.group_weights is not None and solution.definition is not None:
        stated.append(check_weights(solution))
    yield from stated

    raw = evidence.raw_losses()
    objective = claims.Objective.of(solution.objective, evidence.sizes, evidence.own_best)
    losses = objective.losses(raw)
    measured = claims.check_status(solution, losses.errors.max())
    if (cap := (solution.definition or {}).get("cap")) is not None:
        measured.append(claims.check_cap(cap, objective, losses))
    measured += claims.check_losses(solution, losses)
    yield from measured

    if all(check.passed is not False for check in stated + measured):
        yield check_bound(solution, evidence, objective, losses)


def _describe(solution: Any) -> str:
    """The problem in a line, so that a reviewer can see that it is the one that was meant."""
    if hasattr(solution, "coef"):
        model = f"{solution.loss} loss"
    elif hasattr(solution, "columns"):
        model = f"{len(solution.columns)} columns"
    else:
        model = f"rank {solution.rank}"
    stated = USUAL_SETTINGS | (solution.definition or {})
    if is_mixture := "mixture" in stated:  # its weights stand in place of a blend
        stated["blend"] = USUAL_SETTINGS["blend"]
    unusual = [
        f"{name}={stated[name]}" for name, usual in USUAL_SETTINGS.items() if stated[name] != usual
    ]
    present = [f"with {name}" for name in LONG_SETTINGS if stated.get(name)]
    if is_mixture:
        present.append("a weighted mean of the groups' losses in place of the worst")
    return ", ".join([model, f"objective {solution.objective}", *unusual, *present])
