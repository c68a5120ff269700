"""One solution as tidy tables: its groups' losses, its model and its certificate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fairopt.analysis.head import Head
from fairopt.data.grouped import GroupedData
from fairopt.errors import keeps_warnings
from fairopt.grid import Grid, Heading, Note, Part, Printed, frame_by_group
from fairopt.optim.solution import Solution
from fairopt.report import describe, effects
from fairopt.report.head import NOT_CHECKED, dropping_notes, missing_values, skipped_line
from fairopt.validation.rates import Rates, measure_rates


@dataclass(frozen=True, eq=False, repr=False)
class SolutionSummary(Printed):
    """What `Solution.summary` returns. It prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    solution : Solution
        The solution that is described.
    rates : Rates or None
        A classifier's error rates and calibration by group, if data were given.
    """

    solution: Any
    rates: Rates | None = None

    def columns(self) -> dict[str, Sequence[Any]]:
        """Each group's loss, with its root where that is the RMSE, and its dual weight."""
        solution = self.solution
        losses = [*solution.group_losses.values()]
        columns: dict[str, Sequence[Any]] = {"loss": losses}
        if describe.has_rmse(solution) and solution.objective == "mean":
            n_targets = np.size(solution.intercept)
            columns["rmse"] = np.sqrt(np.divide(losses, n_targets)).tolist()
        if solution.group_weights is not None:
            columns["weight"] = [solution.group_weights[label] for label in solution.group_losses]
        return columns

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each group."""
        return frame_by_group([*self.solution.group_losses], self.columns())

    def grid(self) -> Grid:
        """The same table for print."""
        columns = self.columns()
        if "rmse" in columns:
            columns["RMSE"] = columns.pop("rmse")
        if "weight" in columns:
            name = "weight in the fit" if describe.is_additive(self.solution) else "dual weight"
            columns[name] = [f"{weight:z.3f}" for weight in columns.pop("weight")]
        return Grid.by_group([*self.solution.group_losses], columns)

    def parts(self) -> list[Part]:
        """The tables and sentences that are printed, in order."""
        solution = self.solution
        parts: list[Part] = [describe.title(solution), *describe.settings_text(solution)]
        parts += [describe.group_loss_meaning(solution), self.grid()]
        if self.rates is not None:
            parts += self.rates.parts()
        elif describe.is_classifier(solution):
            parts.append("For each group's error rates and calibration, call summary(data).")
        return [*parts, *model_section(solution), *certificate_section(solution)]


@keeps_warnings
def summarise(solution: Any, data: GroupedData | None) -> SolutionSummary:
    """A solution's summary, with a classifier's error rates if there are rows to measure."""
    if data is None or not describe.is_classifier(solution):
        return SolutionSummary(solution)
    return SolutionSummary(solution, measure_rates(data, {"fair": solution}))


def model_section(solution: Any) -> list[Part]:
    """The terms, the coefficients, the components or the chosen columns."""
    if describe.is_additive(solution):
        return [Heading("The model"), *effects.parts(solution)]
    return [Heading("The model"), *describe.model_grids(solution)]


def certificate_section(solution: Any) -> list[Part]:
    """The section with which every report on a solution ends."""
    proof = [*describe.certificate(solution), *describe.prefix_parts(solution)]
    return [Heading("The certificate"), *proof]


def brief_report(data: GroupedData, solution: Solution, skipped: str | None = None) -> list[Part]:
    """The report on a solution that was compared with nothing.

    `skipped` is the reason why new rows were not checked, as a clause.
    """
    head = Head.of(data, solution)
    title, *summary = solution.summary(data).parts()
    check = NOT_CHECKED if skipped is None else Note(skipped_line(skipped))
    return [
        title,
        head.line,
        check,
        *map(Note, dropping_notes(head)),
        *missing_values(head),
        *summary,
    ]
