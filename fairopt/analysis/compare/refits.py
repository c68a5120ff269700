"""Repeating in each fold the method that gave a solution. Any other would check something else."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

from fairopt.analysis.additive.fitting import AdditiveFit, Settings
from fairopt.analysis.compare.baselines import fit_baselines
from fairopt.analysis.tune import tune
from fairopt.data.grouped import GroupedData
from fairopt.errors import InputError, listing, quietly
from fairopt.optim.problem import Problem, automatic_solver, pooled_fit
from fairopt.optim.solution import Solution, Status
from fairopt.regression.additive import AdditiveSolution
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
    # What troubles a linear fit, such as a separable level, need not trouble an additive model.
    with quietly() if isinstance(fair, AdditiveSolution) else nullcontext():
        return {
            "ordinary": pooled_fit(problem, weighted=False),
            "ell_approximation": pooled_fit(problem, weighted=True),
            "fair": fair,
            **fit_baselines(problem, unpenalised),
        }


def without_tilt(model: AdditiveSolution, data: GroupedData) -> AdditiveSolution:
    """An additive model's terms and penalties, fitted to its data with all rows counting alike."""
    if not model.info.get("tuning", {}).get("blend"):
        return model
    return _additive_fit(model, data, cv=2).solve(tilt=False)  # the folds have no say in this


def _additive_fit(model: AdditiveSolution, data: GroupedData, cv: Any) -> AdditiveFit:
    """Make all of an additive model's choices again, on these rows."""
    settings = Settings(model.specification.loss, model.objective, **model.info["fit"])
    with quietly():
        return AdditiveFit(data, settings, cv)


def refitter(
    problem: Problem[Any], models: Mapping[str, Any], folds: Folds, settings: Mapping[str, Any]
) -> Fitter:
    """The function that fits the same models to one fold's training rows.

    A tuned solution is tuned afresh inside those rows, so the fold's test rows have no say in its
    tilt. This is nested cross-validation. An additive model also chooses its terms and penalties
    afresh, and is fitted "untilted" as well, with all rows counting alike.
    """
    fair = models["fair"]
    tuning = fair.info.get("tuning")

    def inner_folds(training: Problem[Any], fold: Fold) -> int | Folds:
        asked = (tuning or {}).get("cv") or 0  # none if the user chose the rows
        return min(asked, training.data.n_rows) or folds.within(fold)

    def refit_additive(training: Problem[Any], fold: Fold) -> dict[str, Model]:
        again = _additive_fit(fair, training.data, inner_folds(training, fold))
        solution = again.solve()
        is_tilted = again.tuning is not None and again.tuning["blend"] > 0
        untilted = again.solve(tilt=False) if is_tilted else solution
        return fit_models(training, solution, unpenalised=False) | {"untilted": untilted}

    if isinstance(fair, AdditiveSolution):
        return refit_additive
    changes = _differences(problem, fair)
    settings = {**_named_solver(problem, fair), **settings}

    def refit(training: Problem[Any], fold: Fold) -> dict[str, Model]:
        same = training.replace(**changes) if changes else training
        if tuning is None:
            solution = same.solve(**settings)
        else:
            solution = tune(same, inner_folds(same, fold), **settings | {"seed": tuning["seed"]})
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
