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
from fairopt.errors import InputError, Option, OptionError
from fairopt.optim.problem import Problem
from fairopt.optim.solution import Solution
from fairopt.verification import claims
from fairopt.verification.reconstruction import ReconstructionEvidence
from fairopt.verification.regression import AdditiveEvidence, RegressionEvidence
from fairopt.verification.result import (
    CannotCheck,
    Check,
    Verification as Verification,
    describe_problem,
    describe_scope,
)
from fairopt.verification.rows import OtherData
from fairopt.verification.table import check_encoding, records_its_table, training_rows


def verify(solution: Any, data: Any, predictions: Any = None, *, loss: Any = None) -> Verification:
    """Check a solution's certificate on its training data, by independent means.

    The losses and the value are recomputed from the model. The lower bound is recomputed from the
    group weights w, as the optimum of an ordinary weighted fit::

        min over models of  sum(w[g] * loss[g]) + penalty  <=  optimum

    A model from `tune`, `fit` or `repair` is checked as the problem that it finally solved, with
    its basis, penalties and weights taken as given. Its gain on new rows is not checked.

    Parameters
    ----------
    solution : Solution
        Fresh or loaded. A fitted estimator stands for its ``solution_``.
    data : GroupedData, data frame or path
        The training rows, in any order. Features and groups are matched by name. If the solution's
        data came from `read`, a raw table is read as they were.
    predictions : array-like of shape (rows,), or a fitted object, optional
        For a model from `repair`, the old model's output. By default, the table's column of it.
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
        return _verify_rows(solution, data, predictions, loss, is_raw=False)
    return verify_table(solution, data, predictions, loss)


def verify_table(
    solution: Solution, table: Any, predictions: Any = None, loss: Any = None, **stated: Any
) -> Verification:
    """`verify` on a raw table. `stated` are options for reading it, over the model's own."""
    if "prediction" in stated and not hasattr(solution, "prediction"):
        raise OptionError(Option("prediction"), " is for a model from repair.")
    try:
        data = training_rows(solution, table, predictions is None, **stated)
    except OtherData as difference:
        return Verification(describe_problem(solution), (Check("data", False, str(difference)),))
    return _verify_rows(solution, data, predictions, loss, is_raw=True)


def _is_raw(data: Any) -> bool:
    return isinstance(data, str | os.PathLike) or column_names(data) is not None


def _verify_rows(
    solution: Any, data: GroupedData, predictions: Any, loss: Any, is_raw: bool
) -> Verification:
    if predictions is not None and not hasattr(solution, "prediction"):
        raise InputError("predictions= is for a model from repair. To judge them, use audit.")
    checks: list[Check] = []
    try:
        # A false model can overflow. No comparison with the result passes.
        with np.errstate(all="ignore"):
            for check in _checks(solution, data, predictions, loss, is_raw):
                checks.append(check)
    except OtherData as difference:
        checks.append(Check("data", False, str(difference)))
    except (CannotCheck, np.linalg.LinAlgError) as obstacle:
        reached_bound = any(check.name == "overall loss" for check in checks)
        checks.append(Check("lower bound" if reached_bound else "losses", None, str(obstacle)))
    return Verification(describe_problem(solution), tuple(checks), describe_scope(solution, data))


def _checks(
    model: Any, data: GroupedData, predictions: Any, loss: Any, is_raw: bool
) -> Iterator[Check]:
    """Each claim in turn. The bound is the costly one, and is left out once another is wrong."""
    solution = model.linear() if hasattr(model, "basis") else model
    if solution.definition is not None:
        yield (settings := claims.check_specification(solution, data.overlapping))
        if settings.passed is False:  # then there is no one problem to hold the rest against
            return
    evidence = _evidence(model, data, predictions, loss)
    stated = [claims.check_value(solution, evidence.penalty)]
    if solution.group_weights is not None and solution.definition is not None:
        stated.append(claims.check_weights(solution))
    if None not in (solution.definition, model.encoding, data.encoding):
        rows = evidence.features if isinstance(evidence, AdditiveEvidence) else evidence.rows
        stated.append(check_encoding(model.encoding, data, rows, is_raw))
    yield from stated
    yield from (of_model := evidence.check_model())
    if not all(check.passed for check in of_model if check.name == "model"):
        return

    objective = claims.Objective.of(solution.objective, evidence)
    losses = objective.losses(evidence)
    measured = claims.check_status(solution, losses)
    if solution.specification.cap is not None:
        measured.append(claims.check_cap(solution, objective, losses))
    if isinstance(evidence, AdditiveEvidence):
        measured += evidence.check_losses_on_its_scale()
    measured += claims.check_losses(solution, evidence, objective, losses)
    yield from measured

    if all(check.passed is not False for check in stated + of_model + measured):
        yield claims.check_bound(solution, evidence, objective, losses)


def _evidence(model: Any, data: GroupedData, predictions: Any, loss: Any) -> claims.ModelEvidence:
    if hasattr(model, "basis"):
        return AdditiveEvidence(model, data, predictions)
    if hasattr(model, "coef"):
        return RegressionEvidence(model, data, loss)
    return ReconstructionEvidence(model, data)
