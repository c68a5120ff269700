"""Whole reports on a fit, as grids and sentences. `grid.render` makes them text."""

from __future__ import annotations

from fairopt.analysis.compare import Comparison
from fairopt.data.grouped import GroupedData
from fairopt.grid import Grid, Note
from fairopt.optim.solution import Solution
from fairopt.report.head import Head
from fairopt.report.summary import model_and_certificate
from fairopt.validation.check import NOT_CHECKED, skipped_line


def full_report(comparison: Comparison) -> list[Grid | str]:
    """The head, the verdict on new rows, the tables by group, the model and its certificate."""
    return [*comparison.parts(), *model_and_certificate(comparison.fair)]


def brief_report(
    data: GroupedData, solution: Solution, skipped: str | None = None
) -> list[Grid | str]:
    """The report on a solution that was compared with nothing.

    `skipped` is the reason why new rows were not checked, as a clause.
    """
    head = Head.of(data, solution)
    title, *summary = solution.summary(data).parts()
    check = NOT_CHECKED if skipped is None else Note(skipped_line(skipped))
    return [title, head.line, check, *map(Note, head.notes), *head.missing_values(), *summary]
