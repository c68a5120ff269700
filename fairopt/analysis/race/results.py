"""What a race returns."""

from __future__ import annotations

from typing import Any, NamedTuple

from fairopt.grid import Grid, Printed


class Run(NamedTuple):
    """One solver on one problem. The numbers are None if it did not finish.

    Attributes
    ----------
    problem, solver : str
        Their names.
    backend : str or None
        The cvxpy backend, if the solver has one.
    status : str
        The solution's status, or "killed" if the solver overran, or "failed" if it raised.
    seconds, value, lower_bound, gap : float or None
        As in the solution.
    error : float or None
        The value's distance from the problem's recorded optimum, relative to that.
    message : str or None
        Why the run failed.
    """

    problem: str
    solver: str
    backend: str | None
    status: str
    seconds: float | None = None
    value: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    error: float | None = None
    message: str | None = None

    @property
    def method(self) -> str:
        """The solver with its backend, such as "lp/highs"."""
        return self.solver if self.backend is None else f"{self.solver}/{self.backend}"


class Race(Printed, tuple[Run, ...]):
    """What `bench` returns: a tuple with one run for each problem, solver and backend.

    It prints as a table. Each run is a named tuple.

    Attributes
    ----------
    race[i].problem, .solver, .backend : str
        What ran. The backend is None for a solver that has none.
    race[i].status : str
        The solution's status, or "killed" if the solver overran, or "failed" if it raised.
    race[i].seconds, .value, .lower_bound, .gap : float or None
        As in the solution.
    race[i].error : float or None
        The value's distance from the problem's recorded optimum, relative to that.
    race[i].message : str or None
        Why the run failed.
    """

    def grid(self) -> Grid:
        """Every field of every run, unrounded."""
        return Grid(Run._fields, self, names=4)

    def parts(self) -> list[Grid | str]:
        """The table that is printed, and a line for each failure."""
        headers = ["problem", "solver", "status", "seconds", "value", "gap", "error"]
        notes = [f"{run.problem}, {run.method}: {run.message}" for run in self if run.message]
        return [Grid(headers, [*map(_short_row, self)], names=3), *notes]

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each run."""
        import pandas as pd

        return pd.DataFrame(list(self), columns=Run._fields)


def _short_row(run: Run) -> list[Any]:
    seconds = None if run.seconds is None else f"{run.seconds:.3f}"
    gap, error = (None if each is None else f"{each:.1e}" for each in (run.gap, run.error))
    return [run.problem, run.method, run.status, seconds, run.value, gap, error]
