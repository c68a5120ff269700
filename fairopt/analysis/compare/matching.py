"""Checks that a user's solution and test set belong with a problem."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fairopt.columns.solution import ColumnSolution
from fairopt.data.frames import name_order
from fairopt.data.grouped import GroupedData, aligned_with
from fairopt.errors import InputError, listing, quietly, warn
from fairopt.grid import figure
from fairopt.lowrank.solution import CentredSolution, LowRankSolution
from fairopt.optim.problem import Problem
from fairopt.optim.solution import Solution
from fairopt.regression.additive import AdditiveSolution
from fairopt.regression.checks.matching import check_additive, check_encoding
from fairopt.regression.problem import FairRegression
from fairopt.regression.repaired import RepairedSolution
from fairopt.regression.solution import RegressionSolution
from fairopt.validation.bootstrap import Scale
from fairopt.validation.predictions import score

#: A solution's losses are its own if measuring it again moves none by more than this share of the
#: largest. Another order of rows, or another row source, moves them by far less.
SAME_LOSS = 1e-6
#: The means of the same rows, summed in another order, differ by less than this share.
SAME_MEAN = 1e-12


def additive_problem(data: Any, model: AdditiveSolution) -> FairRegression:
    """The linear problem on an additive model's rows, whose ordinary fit it is compared with."""
    if isinstance(model, RepairedSolution):
        raise InputError("A repaired model is compared with the old one: see its summary().")
    if data is None:
        raise InputError(
            "A model that was saved or pickled has no rows, nor has an estimator's. Pass its "
            "training data first: compare(fairopt.read(table, like=model), model)."
        )
    data = data.data if isinstance(data, Problem) else data
    if not isinstance(data, GroupedData):
        raise InputError(f"The model's data must be a GroupedData, not {type(data).__name__}.")
    check_additive(model, data)
    with quietly():
        return FairRegression(data, model.specification.loss or model.loss, model.objective)


def matched_solution(problem: Problem[Any], solution: Any) -> Solution:
    """The solution in the order of the problem's columns, if its losses are true of the problem."""
    if not isinstance(solution, Solution):
        hint = " Pass its solution_." if hasattr(solution, "solution_") else ""
        raise InputError(f"solution must be a Solution, not {type(solution).__name__}.{hint}")
    if _kind_of(solution) != problem.kind:
        raise InputError(
            f"The solution is of the kind {_kind_of(solution)!r}, and the problem {problem.kind!r}."
        )
    if tuple(solution.group_losses) != problem.data.labels:
        raise InputError(
            f"The solution is for other groups than the problem: {listing(solution.group_losses)}, "
            f"not {listing(problem.data.labels)}."
        )
    for name, theirs, ours in (
        ("objective", solution.objective, problem.objective),
        ("loss", getattr(solution, "loss", problem.loss.name), problem.loss.name),
    ):
        if theirs != ours:
            raise InputError(
                f"The solution is for another {name} than the problem: {theirs!r}, not {ours!r}."
            )
    solution = _in_order_of(problem.data, solution)
    if solution.info.get("own_bests") != "unfinished":  # its losses are then only upper limits
        _check_losses(problem, solution)
    return solution


def _kind_of(solution: Solution) -> str:
    if isinstance(solution, CentredSolution):
        return "lowrank" if isinstance(solution, LowRankSolution) else "columns"
    return "regression"


def _in_order_of(data: GroupedData, solution: Solution) -> Solution:
    """The same model, with its features and targets matched by name to the data's."""
    order = name_order(solution.feature_names, data.feature_names, "The solution's features")
    changes: dict[str, Any] = {}
    if not isinstance(order, slice):
        changes = _reordered_model(solution, order) | {"feature_names": data.feature_names}
    targets = solution.specification.targets or ()
    if isinstance(solution, RegressionSolution) and len(targets) > 1:
        order = name_order(targets, data.target_names, "The solution's targets")
        if not isinstance(order, slice):
            changes["coef"] = changes.get("coef", solution.coef)[:, order]
            changes["intercept"] = np.asarray(solution.intercept)[order]
            changes["definition"] = {**(solution.definition or {}), "targets": data.target_names}
    return replace(solution, **changes) if changes else solution


def _reordered_model(solution: Solution, order: list[int]) -> dict[str, Any]:
    """The fields that have an axis of features, with that axis in a new order."""
    if isinstance(solution, RegressionSolution):
        return {"coef": solution.coef[order]}
    assert isinstance(solution, CentredSolution)
    fields: dict[str, Any] = {"mean": solution.mean[order]}
    if solution.group_means is not None:
        fields["group_means"] = {label: m[order] for label, m in solution.group_means.items()}
    if isinstance(solution, LowRankSolution):
        return fields | {"components": solution.components[:, order]}
    assert isinstance(solution, ColumnSolution)
    fields["columns"] = [order.index(column) for column in solution.columns]
    fields["coefficients"] = {label: c[:, order] for label, c in solution.coefficients.items()}
    return fields


def _check_losses(problem: Problem[Any], solution: Solution) -> None:
    labels = problem.data.labels
    recorded = np.array([*solution.group_losses.values()])
    scale = Scale.of(problem, labels)
    if isinstance(solution, AdditiveSolution):
        every_group = np.ones(len(labels), bool)
        measured = scale.losses(score(problem, [solution], problem.data.rows, every_group).means[0])
    else:
        measured = np.array([*problem.evaluate(solution).values()])
    size = np.abs(measured + scale.offset).max()
    excess = np.abs(recorded - measured) - SAME_LOSS * size - problem.group_loss.noise
    if (excess > 0).any():
        group = excess.argmax()
        raise InputError(
            f"The solution is for other data or another problem: it records a loss of "
            f"{figure(recorded[group])} for group {labels[group]!r}, but has "
            f"{figure(measured[group])} here. To check it on new rows, pass them as test=. "
            "To measure it on these, use problem.evaluate(solution) or fairopt.audit."
        )


def matched_test_set(test: Any, train: GroupedData) -> GroupedData:
    """The test set, with its columns and labels matched by name to the training data's."""
    if not isinstance(test, GroupedData):
        raise InputError(f"test must be a GroupedData, not {type(test).__name__}.")
    check_encoding(train.encoding, test.encoding, "The test set", "the training data")
    test = aligned_with(test, train, "The test set")
    present = set(test.labels)
    if unseen := present - set(train.labels):
        raise InputError(f"The test set has groups that training lacks: {listing(unseen)}.")
    if absent := [label for label in train.labels if label not in present]:
        warn(f"The test set has no rows of group {listing(absent)}, so it says nothing of them.")
    return test


def has_same_rows(test: GroupedData, train: GroupedData) -> bool:
    """Whether a matched test set has the training data's group sizes and column means."""
    if test.sizes != train.sizes:
        return False
    theirs, ours = test.moments, train.moments
    shift = (theirs.origin - ours.origin) + (theirs.mean - ours.mean)
    size = np.abs(ours.origin) + np.abs(ours.means).max(axis=0)
    return bool((np.abs(shift) <= SAME_MEAN * size).all())
