"""Repeating in each fold the method that gave a solution. Any other would check something else."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from fairopt.analysis.compare.baselines import fit_baselines
from fairopt.analysis.tune import tune
from fairopt.errors import InputError, listing
from fairopt.optim.pooled import pooled_fit
from fairopt.optim.problem import Problem, automatic_solver
from fairopt.optim.solution import Solution, Status
from fairopt.validation.folds import Fold, Folds
from fairopt.validation.predictions import Fitter, Model

#: Arguments that a specification holds just as the problem takes them.
REPLACEABLE = ("blend", "cap", "ridge", "lasso", "intercept", "k")
#: Those that it only describes, so that they must be the problem's own.
DESCRIBED = ("bounds", "constraints", "include", "exclude", "center", "mixture")
#: Those that tuning chooses.
TUNED = ("blend", "mixture")


def fit_models(problem: Problem[Any], fair: Solution, unpenalised: bool) -> dict[str, Any]:
    """A fair fit, with the models that it is compared with, by name."""
    return {
        "ordinary": pooled_fit(problem, weighted=False),
        "ell_approximation": pooled_fit(problem, weighted=True),
        "fair": fair,
        **fit_baselines(problem, unpenalised),
    }


def refitter(
    problem: Problem[Any], models: Mapping[str, Any], folds: Folds, settings: Mapping[str, Any]
) -> Fitter:
    """The function that fits the same models to one fold's training rows.

    A tuned solution is tuned afresh inside those rows, so the fold's test rows have no say in its
    tilt. This is nested cross-validation.
    """
    fair = models["fair"]
    tuning = fair.info.get("tuning")
    changes = _differences(problem, fair)
    settings = {**_named_solver(problem, fair), **settings}

    def refit(training: Problem[Any], fold: Fold) -> dict[str, Model]:
        same = training.replace(**changes) if changes else training
        if tuning is None:
            solution = same.solve(**settings)
        else:
            n_folds = min(tuning["cv"] or 0, same.data.n_rows)  # none if the user chose the rows
            inner = n_folds or folds.within(fold)
            solution = tune(same, inner, **settings | {"seed": tuning["seed"]})
        return fit_models(training, solution, "unpenalised" in models)

    return refit


def _named_solver(problem: Problem[Any], fair: Solution) -> dict[str, str]:
    """The solution's solver, if it was asked for and its answer may differ from that of "auto"."""
    if fair.status is Status.OPTIMAL or fair.solver not in problem.solvers:
        return {}
    chosen_by_auto = "first_solver" in fair.info or fair.solver == automatic_solver(problem)
    return {} if chosen_by_auto else {"solver": fair.solver}


def _differences(problem: Problem[Any], fair: Solution) -> dict[str, Any]:
    """The arguments in which the problem behind `fair` differs from this one."""
    if fair.definition is None:  # an old file, which does not record them
        return {}
    chosen = TUNED if "tuning" in fair.info else ()
    theirs = fair.specification.differences(problem.specification)
    if fixed := [name for name in DESCRIBED if name in theirs and name not in chosen]:
        raise InputError(
            f"The solution's problem differs from this one in {listing(fixed)}, so its fit "
            "cannot be repeated in each fold. Pass the problem that it solves, or a test set."
        )
    return {name: theirs[name] for name in REPLACEABLE if name in theirs and name not in chosen}
