"""The default check on new rows, and when it is left out.

Five folds cost at least five fits, so the question is whether those are quick. The answer comes
from the problem's size, so that one command prints the same report each time. The clock only
catches the slow solves that size does not foretell.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from fairopt.columns.problem import FairColumnSelection
from fairopt.data.grouped import local_block
from fairopt.errors import InputError, SolverError
from fairopt.optim.problem import Problem
from fairopt.optim.solution import Solution, Status
from fairopt.regression.additive import AdditiveSolution
from fairopt.validation.folds import Folds, make_folds

T = TypeVar("T")

DEFAULT_FOLDS = 5
#: The work that one fold may take, in multiplications inside a matrix product. One core does this
#: many in under a second.
MAX_WORK = 5e9
#: A fit that took longer is not repeated unasked, whatever its size.
MAX_SECONDS = 3.0
#: The report on an additive model rests on its check, which may cost so many times more.
ADDITIVE_PATIENCE = 10
#: Work on one row that does not depend on its width: gathering, sorting, and the loss itself.
WORK_PER_ROW = 1000
#: Passes over the rows in one fold's fits, if the loss is not the squared one.
PASSES = 40
#: How many times more a fold costs if it tunes, by solving each trial fit or by a shortcut. The
#: squared loss tunes from one pass, though.
TUNING, QUICK_TUNING = 30, 2
#: Gram matrices of an additive model's columns in one fold's fits.
GRAMS = 4
#: Factorisations of one group's statistics in one fold's fits.
FACTORISATIONS = 10


def wants_check(cv: Any) -> bool:
    """Whether `cv` asks for cross-validation. None and 0 do not."""
    return not (cv is None or (isinstance(cv, int | np.integer) and cv == 0))


def cross_validate(
    problem: Problem[Any],
    solution: Solution,
    cv: Any,
    seed: int | None,
    check: Callable[[Folds], T],
) -> tuple[T | None, str | None]:
    """Run a check on the folds that `cv` stands for: its result, or why it was skipped.

    Only ``cv="auto"`` gives way to a high cost or to a fold that fails. Folds that the user asked
    for are always tried, and a failure is an error.
    """
    if not wants_check(cv):
        return None, None
    automatic = isinstance(cv, str) and cv == "auto"
    if automatic and (reason := reason_to_skip(problem, solution)):
        return None, reason
    local_block(problem.data, "Cross-validation")  # the intervals need every row's predictions
    folds = make_folds(problem.data, DEFAULT_FOLDS if automatic else cv, seed)
    if not folds:
        return None, "no group has rows both to train on and to test"
    try:
        return check(folds), None
    except (InputError, SolverError) as error:
        if not automatic:
            raise
        return None, f"a fit failed. {error}".rstrip(".")


def reason_to_skip(problem: Problem[Any], solution: Solution) -> str | None:
    """Why the default check should be left out, as a clause, or None if it should run."""
    if problem.data.rows.why_not_local:
        return problem.data.rows.why_not_local
    if problem.data.n_rows < DEFAULT_FOLDS:
        return f"there are fewer than {DEFAULT_FOLDS} rows"
    if solution.status is Status.LIMIT:
        return "the solver was stopped at its limit"
    patience = ADDITIVE_PATIENCE if isinstance(solution, AdditiveSolution) else 1
    if _work(problem, solution) > patience * MAX_WORK or solution.seconds > patience * MAX_SECONDS:
        return f"it would take many times as long as the fit. --cv {DEFAULT_FOLDS} runs it anyway"
    return None


def _work(problem: Problem[Any], solution: Solution) -> float:
    """A rough count of the multiplications in one fold's fits."""
    data = problem.data
    n_rows, width = data.n_rows, data.n_features
    work = n_rows * (WORK_PER_ROW + width**2)
    if not problem.loss.is_quadratic:
        work *= PASSES * _tuning_factor(problem, solution)
    if isinstance(solution, AdditiveSolution):
        work += GRAMS * n_rows * solution.basis.width**2
    rank = min(width, n_rows // data.n_groups + 1)
    work += FACTORISATIONS * data.n_groups * rank**2 * width
    if isinstance(problem, FairColumnSelection) and solution.solver == "exact":
        work += WORK_PER_ROW * data.n_groups * min(math.comb(width, problem.k), int(MAX_WORK))
    return float(work)


def _tuning_factor(problem: Problem[Any], solution: Solution) -> int:
    if "tuning" not in solution.info or isinstance(solution, AdditiveSolution):
        return 1
    stated = problem.specification
    is_smooth = problem.loss.summand is not None and not problem.loss.is_piecewise_linear
    return QUICK_TUNING if is_smooth and not (stated.lasso or stated.is_constrained) else TUNING
