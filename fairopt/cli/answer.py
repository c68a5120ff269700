"""What every solving command does with its problem: solve, save, compare, report and print."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from fairopt.analysis.compare import Comparison, compare
from fairopt.analysis.frontier import frontier
from fairopt.cli import exit_codes, output
from fairopt.cli.options import solver_option
from fairopt.cli.progress import working
from fairopt.core.grid import render
from fairopt.core.problem import Problem
from fairopt.core.search import DEFAULT_TOL
from fairopt.core.solution import Interrupted, Solution, Status
from fairopt.errors import InputError
from fairopt.files import models
from fairopt.report import html, text
from fairopt.tables.opening import SUFFIXES

FRONTIER_POINTS = 12


@dataclass(frozen=True)
class Request:
    """How to solve, and what to make of the answer. None stands for an option that is not given."""

    solver: str | None
    options: Sequence[str]
    tol: float | None
    time_limit: float | None
    seed: int | None
    cv: int | None
    as_json: bool
    save: str | None
    report: str | None

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of `solve` that the command line gives."""
        stated = {name: getattr(self, name) for name in ("solver", "tol", "time_limit", "seed")}
        given = {name: value for name, value in stated.items() if value is not None}
        return dict(map(solver_option, self.options)) | given

    def check_outputs(self, *inputs: str) -> None:
        """Refuse to write over the inputs, or over anything that is named like one."""
        for name in filter(None, (self.save, self.report)):
            if Path(name).suffix.lower() in (*SUFFIXES, ".toml"):
                raise InputError(f"Cannot write {name}: a model is .json, and a report is .html.")
        output.check_outputs(inputs, self.save, self.report)

    def show(self, text: str) -> None:
        """Print a result, clear of any file that goes to standard output."""
        output.show(text, [self.save, self.report])


def answer(problem: Problem[Any], request: Request) -> int:
    """Solve and print, and return the exit code. Ctrl-C still saves and prints the best so far."""
    try:
        solution = _solve(problem, request)
    except Interrupted as stop:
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
    return exit_codes.LIMIT_REACHED if solution.status is Status.LIMIT else exit_codes.DONE


def _solve(problem: Problem[Any], request: Request) -> Solution:
    tol = {**problem.settings, **request.settings}.get("tol", DEFAULT_TOL)
    with working("solving") as bar:
        return problem.solve(progress=partial(bar.solving, tol), **request.settings)


def _save(solution: Solution, request: Request) -> None:
    if request.save:
        models.save(solution, request.save)


def _further_solves_are_cheap(problem: Problem[Any], request: Request) -> bool:
    """Not under a time limit, nor where each solve would read distant rows again."""
    if "time_limit" in {**problem.settings, **request.settings}:
        return False
    return problem.loss.is_quadratic or not problem.data.rows.elsewhere


def _compare(problem: Problem[Any], solution: Solution, request: Request) -> Comparison | None:
    """Compare with the ordinary fit if that is asked for or cheap, and write any HTML report."""
    cheap = _further_solves_are_cheap(problem, request)
    asked = request.cv is not None or request.report
    if not asked and (request.as_json or not cheap):
        return None
    points = None
    with working("comparing"):
        comparison = compare(problem, solution, cv=request.cv, **request.settings)
        if request.report and cheap and problem.kind != "columns":
            points = frontier(problem, FRONTIER_POINTS)
    if request.report:
        html.write_report(comparison, request.report, points)
    return comparison


def _print(
    problem: Problem[Any], solution: Solution, comparison: Comparison | None, request: Request
) -> None:
    if request.as_json:
        document = models.attributes(solution)
        if comparison is not None and comparison.held_out is not None:
            document["held_out"] = comparison.held_out.to_dict()
        output.show_json(document, [request.save, request.report])
        return
    parts = (
        text.full_report(comparison) if comparison else text.brief_report(problem.data, solution)
    )
    if problem.optimum is not None:
        parts.append(f"The file records the optimum {problem.optimum:.8g}.")
    request.show(render(parts))
