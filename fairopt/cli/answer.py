"""What every solving command does with its problem: solve, save, compare, report and print."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from fairopt.analysis.compare import Comparison, compare
from fairopt.analysis.compare.baselines import is_too_wide_for_no_penalty
from fairopt.analysis.frontier import Frontier, frontier
from fairopt.analysis.tune import tune
from fairopt.cli import output
from fairopt.cli.options import solver_option
from fairopt.cli.progress import working
from fairopt.data.labels import label_text
from fairopt.errors import InputError, SolverError, warn
from fairopt.files import models
from fairopt.files.problems import AdditiveRegression
from fairopt.grid import render
from fairopt.model.specification import DEFAULT_TOL
from fairopt.optim.problem import Problem
from fairopt.optim.solution import Interrupted, Solution, Status
from fairopt.regression.solvers.wide import WIDE_SOLVERS
from fairopt.report import html
from fairopt.report.comparison import full_report
from fairopt.report.describe import brief_report, summarise
from fairopt.report.head import stamped
from fairopt.validation.check import DEFAULT_FOLDS

FRONTIER_POINTS = 12


@dataclass(frozen=True)
class Request:
    """How to solve, and what to make of the answer. None stands for an option that is not given."""

    seed: int | None
    cv: int | None
    as_json: bool
    save: str | None
    report: str | None
    solver: str | None = None
    options: Sequence[str] = ()
    tol: float | None = None
    time_limit: float | None = None
    blend: float | str | None = None

    @property
    def is_for_a_solver(self) -> bool:
        """Whether any option is given that only a linear problem's solve takes."""
        return self.blend is not None or bool(self.settings.keys() - {"seed"})

    @property
    def fixed_blend(self) -> dict[str, Any]:
        """The problem's argument for a blend that is given as a number."""
        return {} if self.blend in (None, "auto") else {"blend": self.blend}

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of `solve` that the command line gives."""
        stated = {name: getattr(self, name) for name in ("solver", "tol", "time_limit", "seed")}
        given = {name: value for name, value in stated.items() if value is not None}
        return dict(map(solver_option, self.options)) | given

    def check_outputs(self, *inputs: str) -> None:
        """Refuse, before any work, an output that cannot or must not be written."""
        output.check_model_and_report(inputs, self.save, self.report)

    def show(self, text: str) -> None:
        """Print a result, clear of any file that goes to standard output."""
        output.show(text, [self.save, self.report])


def answer(problem: Problem[Any], request: Request) -> int:
    """Solve and print, and return the exit code. Ctrl-C still saves and prints the best so far."""
    try:
        solution = _solve(problem, request)
    except Interrupted as stop:
        if isinstance(problem, AdditiveRegression):  # not yet a model of the table's columns
            raise KeyboardInterrupt from None
        _save(stop.solution, request)
        _print(problem, stop.solution, None, request)
        raise
    _save(solution, request)
    try:
        comparison = _compare(problem, solution, request)
    except KeyboardInterrupt:
        _print(problem, solution, None, request)
        raise
    _print(problem, solution, comparison, request)
    return output.LIMIT_REACHED if _reached_a_limit(solution) else output.DONE


def _reached_a_limit(solution: Solution) -> bool:
    """Tuning can run out of time in its folds, and still solve its final problem."""
    tuning = solution.info.get("tuning", {})
    return solution.status is Status.LIMIT or bool(tuning.get("timed_out"))


def _solve(problem: Problem[Any], request: Request) -> Solution:
    tol = {**problem.settings, **request.settings}.get("tol", DEFAULT_TOL)
    with working("tuning" if request.blend == "auto" else "solving") as bar:
        solve = partial(tune, problem) if request.blend == "auto" else problem.solve
        return solve(progress=partial(bar.solving, tol), **request.settings)


def _save(solution: Solution, request: Request) -> None:
    if request.save:
        models.save(solution, request.save)


def _why_no_further_solves(problem: Problem[Any], request: Request) -> str | None:
    """The reason to make no fit that was not asked for, as a clause."""
    if "time_limit" in {**problem.settings, **request.settings}:
        return f"a time limit was set. --cv {DEFAULT_FOLDS} runs it anyway"
    if isinstance(problem, AdditiveRegression) and is_too_wide_for_no_penalty(problem.data):
        return (
            f"a plain linear fit of so many features is slow. --cv {DEFAULT_FOLDS} runs it anyway"
        )
    return None if problem.loss.is_quadratic else problem.data.rows.why_not_local


def _compare(problem: Problem[Any], solution: Solution, request: Request) -> Comparison | None:
    """Compare with the ordinary fit if that is asked for or cheap, and write any HTML report."""
    cheap = _why_no_further_solves(problem, request) is None
    by_default = cheap and not request.as_json
    if not (by_default or request.cv or request.report):
        return None
    cv = "auto" if request.cv is None and by_default else request.cv or 0
    points = None
    with working("comparing"):
        comparison = compare(problem, solution, cv=cv, **request.settings)
        has_frontier = problem.kind != "columns" and not comparison.is_additive
        if request.report and cheap and has_frontier:
            points = _frontier(problem, solution)
    if request.report:
        html.write_report(comparison, request.report, points)
    return comparison


def _frontier(problem: Problem[Any], solution: Solution) -> Frontier | None:
    """The trade-off for a report's plot. The report is written even if that cannot be traced."""
    if solution.solver in WIDE_SOLVERS:  # they take no cap, and the other solvers would be slow
        reason = "It would take too long with this many features."
    else:
        try:
            return frontier(problem.replace(blend=1.0), FRONTIER_POINTS)
        except (InputError, SolverError) as error:
            reason = str(error)
    warn(f"The report has no plot of the trade-off between overall and worst loss. {reason}")
    return None


def _print(
    problem: Problem[Any], solution: Solution, comparison: Comparison | None, request: Request
) -> None:
    if request.as_json:
        output.show_json(_as_json(problem, solution, comparison), [request.save, request.report])
        return
    if comparison is not None:
        parts = full_report(comparison)
    else:
        skipped = _why_no_further_solves(problem, request) if request.cv is None else None
        parts = brief_report(problem.data, solution, skipped)
    if problem.optimum is not None:
        parts.append(f"The file records the optimum {problem.optimum:.8g}.")
    request.show(render(stamped(parts)))


def _as_json(
    problem: Problem[Any], solution: Solution, comparison: Comparison | None
) -> dict[str, Any]:
    document = models.attributes(solution)
    rates = summarise(solution, problem.data).rates if comparison is None else comparison.rates
    if rates is not None:
        document["rates"] = rates.to_dict()
    if comparison is not None and problem.kind == "regression":
        document["underserved"] = [*map(label_text, comparison.underserved)]
    if comparison is not None and comparison.held_out is not None:
        document["held_out"] = comparison.held_out.to_dict()
    return document
