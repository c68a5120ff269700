"""The fair fit beside the ordinary one: who gains, who pays, and whether it holds on new rows.

Each fold repeats the method that gave the solution. Any other would check something else.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from fairopt.analysis.additive.fitting import AdditiveFit, Settings
from fairopt.analysis.avoidable import Avoidable, own_folds, underserved_by
from fairopt.analysis.compare.baselines import (
    Baselines,
    can_drop_penalty,
    fit_baselines,
    is_too_wide_for_no_penalty,
    mean_by_group,
    needs_its_penalty,
    separates_classes,
)
from fairopt.analysis.compare.matching import (
    additive_problem,
    has_same_rows,
    matched_solution,
    matched_test_set,
)
from fairopt.analysis.compare.results import (
    Comparison as Comparison,
    HeldOut as HeldOut,
    measure_held_out,
)
from fairopt.analysis.head import Head
from fairopt.analysis.tune import tune
from fairopt.data.grouped import GroupedData, by_label
from fairopt.data.types import Label
from fairopt.errors import InputError, SolverError, keeps_warnings, listing, quietly, warn
from fairopt.optim.problem import Problem, automatic_solver, pooled_fit
from fairopt.optim.solution import Solution, Status
from fairopt.regression.additive import AdditiveSolution
from fairopt.regression.problem import FairRegression
from fairopt.validation.check import cross_validate, wants_check
from fairopt.validation.folds import Fold, Folds
from fairopt.validation.predictions import Fitter, Model, cross_predict, predict_all, rmse_of
from fairopt.validation.rates import measure_rates

#: Arguments that a specification holds just as the problem takes them.
REPLACEABLE = ("blend", "cap", "ridge", "lasso", "intercept", "k")
#: Those that it only describes, so that they must be the problem's own.
DESCRIBED = ("bounds", "constraints", "include", "exclude", "center", "mixture")
#: Those that tuning chooses.
TUNED = ("blend", "mixture")


@keeps_warnings
def compare(
    problem: Problem[Any] | AdditiveSolution | GroupedData,
    solution: Solution | None = None,
    *,
    cv: Any = None,
    test: GroupedData | None = None,
    seed: int | None = 0,
    **settings: Any,
) -> Comparison:
    """Set the fair fit beside the ordinary one, group by group.

    The gain is ``1 - worst(fair) / worst(ordinary)``, where `worst` is the largest group loss.
    On the training rows it flatters the fair fit, so give `cv` or `test` before you rely on it.

    Parameters
    ----------
    problem : FairRegression, FairLowRank, FairColumnSelection, or a model from `fit`
        Such a model is set beside the ordinary linear one, and all its choices are made afresh in
        each fold. If it was saved, pass its training data here and the model as `solution`.
    solution : Solution, optional
        The fair fit, if it is at hand. Its columns are matched to the problem's by name, and it
        is refused if it was fitted to other rows. One from `tune` is tuned afresh in each fold.
    cv : int, "auto", scikit-learn splitter or list of (train, test), optional
        Check on new rows by cross-validation. A number of folds is stratified by group. "auto"
        is five folds, unless they would take long. 0 means no check. The default is "auto" for a
        model from `fit` without a test set, and else 0.
    test : GroupedData, optional
        Check on these rows instead.
    seed : int or None, default 0
        For the folds, the bootstrap and the solver.
    **settings
        Arguments of ``problem.solve``.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import fairopt as fo
    >>> comparison = fo.compare(fo.FairRegression(fo.datasets.load_diabetes()), cv=5)
    >>> round(comparison.gain, 2), comparison.held_out.verdict
    (0.13, 'unconfirmed')
    """
    problem, solution = _problem_and_solution(problem, solution, settings)
    if test is not None and wants_check(cv):
        raise InputError("Give cv or test, not both.")
    test = None if test is None else matched_test_set(test, problem.data)
    settings = {"seed": seed, **settings}
    fair = problem.solve(**settings) if solution is None else matched_solution(problem, solution)
    if isinstance(fair, AdditiveSolution):
        problem = additive_problem(problem, fair)  # a problem file's `solve` may have been `fit`
        cv = "auto" if cv is None and test is None else cv
    models = fit_models(problem, fair, can_drop_penalty(problem))
    if "unpenalised" in models and separates_classes(problem, models["unpenalised"]):
        del models["unpenalised"]  # the penalty is then needed: no finite fit is best without it

    users_folds = own_folds(problem.data, cv)
    cv = cv if users_folds is None else users_folds  # an iterator is now used up

    def check(folds: Folds) -> HeldOut:
        predictions = cross_predict(problem, folds, refitter(problem, models, folds, settings))
        chosen = "terms, penalties and tilt" if isinstance(fair, AdditiveSolution) else "tilt"
        nested = f", with the {chosen} chosen afresh in each fold" * ("tuning" in fair.info)
        measured = measure_held_out(problem, fair, predictions, folds.source + nested, seed)
        return replace(measured, users_folds=folds.n_splits is None)

    held_out, skipped = cross_validate(problem, fair, cv, seed, check)
    if test is not None:
        if isinstance(fair, AdditiveSolution):
            models["untilted"] = without_tilt(fair, problem.data)
        held_out = measure_held_out(problem, fair, predict_all(test, models), "the test set", seed)

    shown = {name: models[name] for name in ("ordinary", "fair")}
    means = {name: mean_by_group(problem, fit.group_losses) for name, fit in shown.items()}
    return Comparison(
        ordinary=models["ordinary"],
        ell_approximation=models["ell_approximation"],
        fair=fair,
        sizes=problem.data.sizes,
        own_best=_own_best(problem, fair),
        guarantee=_guarantee(problem, fair),
        held_out=held_out,
        skipped=skipped,
        head=Head.of(problem.data, fair),
        baselines=Baselines.on_training_rows(problem, models),
        rmse=rmse_of(problem, means),
        rates=measure_rates(problem.data, shown) if problem.loss.is_binary else None,
        test_is_training=test is not None and has_same_rows(test, problem.data),
        avoidable=_avoidable(problem, fair, seed, users_folds),
        can_tune=_can_tune(problem, fair),
    )


def _problem_and_solution(
    first: Any, second: Any, settings: dict[str, Any]
) -> tuple[Problem[Any], Solution | None]:
    """What the first two arguments stand for. An additive model brings a linear problem."""
    if isinstance(first, AdditiveSolution):
        if second is not None:
            raise InputError("The data come first: compare(data, model). New rows go in test=.")
        first, second = first.data, first
    if isinstance(second, AdditiveSolution):
        if settings:
            raise InputError(f"A model from fit has no solver's settings; got {listing(settings)}.")
        return additive_problem(first, second), second
    if not isinstance(first, Problem):
        hint = " Pass its solution_." if hasattr(first, "solution_") else ""
        raise InputError(
            f"compare takes a problem or a model from fit, not {type(first).__name__}.{hint}"
        )
    return first, second


def _own_best(problem: Problem[Any], fair: Solution) -> dict[Label, float]:
    """Each group's own best loss. The rest of the comparison can do without it."""
    unknown = dict.fromkeys(problem.data.labels, np.nan)
    if isinstance(fair, AdditiveSolution):
        return unknown  # that of a linear model is no limit to it
    if needs_its_penalty(problem) and problem.objective not in ("regret", "ratio"):
        return unknown  # those two objectives have found the own bests already
    try:
        return by_label(problem.data, problem.group_loss(problem.own_best))
    except (InputError, SolverError) as error:
        warn(f"The groups' own best losses are left out of the comparison. {error}")
        return unknown


def _avoidable(
    problem: Problem[Any], fair: Solution, seed: int | None, folds: Folds | None
) -> dict[Label, Avoidable]:
    """What a correction would gain for each underserved group, where that is quick to find."""
    if not isinstance(problem, FairRegression) or is_too_wide_for_no_penalty(problem.data):
        return {}
    return underserved_by(problem, fair, seed, folds)


def _guarantee(problem: Problem[Any], fair: Solution) -> float | None:
    """The most times the min-max optimum that the ℓ-approximation's value can be."""
    if problem.kind == "columns" or not fair.specification.is_min_max:
        return None  # the pooled choice of columns is greedy
    if problem.objective == "regret" and problem.loss.power > 1:
        return None
    return float(problem.data.n_groups ** (1 / problem.loss.power))


def _can_tune(problem: Problem[Any], fair: Solution) -> bool:
    untuned = "tuning" not in fair.info and not isinstance(fair, AdditiveSolution)
    return problem.kind != "columns" and untuned and fair.specification.cap is None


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
