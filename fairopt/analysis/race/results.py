"""What a race returns, and the rules by which its runs are judged."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fairopt.arguments import number
from fairopt.data.types import Array
from fairopt.grid import Grid, Part, Printed, prose
from fairopt.optim.search import Step, relative_gap

#: A run has solved its problem if it comes this near the best bound, relative to its value.
ACCURACY = 1e-4
#: A bound that is above another run's value by more than this share of it is false.
BOUND_ROUNDING = 1e-5
#: Added to each time in a geometric mean, so that runs of a millisecond do not decide it.
SHIFT_SECONDS = 0.01
#: A shorter run counts as this many seconds, so that no ratio divides by zero.
CLOCK_STEP = 1e-6
#: Fields that only plots and resumed races need.
INTERNAL_FIELDS = ("history", "fingerprint")


class Run(NamedTuple):
    """One entrant on one problem, once. `Race` describes the fields."""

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
    rows: int | None = None
    columns: int | None = None
    groups: int | None = None
    loss: str | None = None
    swept: Mapping[str, Any] = {}
    repeat: int = 0
    cpu_seconds: float | None = None
    iterations: int | None = None
    rank: int | None = None
    peak_mb: float | None = None
    extra_mb: float | None = None
    entrant: str | None = None
    seed: int | None = None
    kind: str | None = None
    k: int | None = None
    tuned: bool = False
    best_bound: float | None = None
    optimum: float | None = None
    tol: float | None = None
    time_limit: float | None = None
    versions: str | None = None
    machine: str | None = None
    fingerprint: str | None = None
    history: tuple[Step, ...] = ()

    @property
    def method(self) -> str:
        """The entrant's name, which by default is the solver with its backend: "lp/highs"."""
        if self.entrant is not None:
            return self.entrant
        return self.solver if self.backend is None else f"{self.solver}/{self.backend}"

    @property
    def extra_rank(self) -> int:
        """The components or columns that it returned beyond those that were asked for."""
        return 0 if self.rank is None or self.k is None else self.rank - self.k


class Race(Printed, tuple[Run, ...]):
    """What `bench` returns: a tuple with one run for each problem, repeat and entrant.

    It prints as a report. Each run is a named tuple, whose numbers are None if it did not finish.

    Attributes
    ----------
    race[i].problem, .entrant, .solver, .backend : str
        What ran. The backend is None if the entrant names none.
    race[i].status, .message : str
        The solution's status. Or "killed" if the solver overran, "failed" if it raised, and
        "skipped" if it does not apply, with the reason in the message.
    race[i].seconds, .value, .lower_bound, .gap, .iterations, .history
        As in the solution. A long history is thinned.
    race[i].best_bound : float
        The best bound that any run proved for this problem.
    race[i].error : float
        The value's relative distance above the recorded `optimum`, or else above `best_bound`.
    race[i].kind, .rows, .columns, .groups, .loss, .k, .swept
        The problem, and a dict of the values that it has from a sweep.
    race[i].tuned : bool
        Whether each run chose its own problem by tuning. Such runs share no bound.
    race[i].rank : int
        The number of components or columns returned.
    race[i].repeat, .seed, .tol, .time_limit
        The repeat, from 0, its seed, and the race's limits for this problem.
    race[i].cpu_seconds, .peak_mb, .extra_mb : float
        Processor time on all threads, the process's peak memory during the run, and how far that
        is above its memory before. Memory is measured on Linux alone.
    race[i].versions, .machine : str
        The software and the hardware.
    """

    def summary(self, accuracy: float = ACCURACY) -> Any:
        """Rank the entrants by problems solved, and then by time.

        Parameters
        ----------
        accuracy : float, default 1e-4
            A run has solved its problem if its value is this near the best bound, or within the
            race's `tol` if that is larger. An answer of a wider rank has not.

        Returns
        -------
        pandas.DataFrame
            A row for each entrant. Of all `problems`, it `solved` some in most of its repeats,
            and `proven` counts those that its own bound confirms. `seconds` is the geometric
            mean, shifted by 0.01 s, of its median times, with the time limit for a problem that
            it did not solve. `low` and `high` take each problem's fastest and slowest repeat.
        """
        import pandas as pd

        return pd.DataFrame(standings(self, accuracy), columns=Standing._fields).set_index(
            "entrant"
        )

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each run, and a column for each swept key."""
        import pandas as pd

        grid = self.grid()
        return pd.DataFrame(grid.rows, columns=grid.headers)

    def grid(self) -> Grid:
        """The same as a grid, unrounded."""
        headers = [name for name in column_names(self) if name not in INTERNAL_FIELDS]
        return Grid(headers, [cells_of(run, headers) for run in self], names=4)

    def parts(self) -> Sequence[Part]:
        """The standings, the plots, the runs and the machine."""
        return prose("race").parts(self)


def column_names(runs: Iterable[Run]) -> list[str]:
    """The fields of a run, with the swept keys in the place of `swept`."""
    keys = dict.fromkeys(key for run in runs for key in run.swept)
    place = Run._fields.index("swept")
    return [*Run._fields[:place], *keys, *Run._fields[place + 1 :]]


def cells_of(run: Run, names: Iterable[str]) -> list[Any]:
    """A run's value in each of those columns."""
    return [*map({**run._asdict(), **run.swept}.get, names)]


def measured(runs: Sequence[Run]) -> list[Run]:
    """The runs, each with the best bound on its problem and its error."""
    bounds = {problem: _best_bound(own) for problem, own in grouped(runs, "problem").items()}
    return [_with_bound(run, run.lower_bound if run.tuned else bounds[run.problem]) for run in runs]


def grouped(runs: Iterable[Run], attribute: str) -> dict[Any, list[Run]]:
    """The runs by their value of one attribute, in order of appearance."""
    groups: dict[Any, list[Run]] = {}
    for run in runs:
        groups.setdefault(getattr(run, attribute), []).append(run)
    return groups


def _best_bound(runs: Sequence[Run]) -> float | None:
    """The highest bound that holds at the problem's rank, and that no model refutes.

    A bound for a wider rank holds for a narrower one too. A value from plain cvxpy, which has no
    bound, refutes nothing: its model may break the constraints. Nor does a run from release 0.2,
    which has no `entrant` and did not record its rank.
    """
    certified = [run for run in runs if run.lower_bound is not None and run.entrant is not None]
    feasible = [run for run in certified if run.extra_rank <= 0]
    least = min((run.value for run in feasible if run.value is not None), default=math.inf)
    claims = [run.lower_bound for run in runs if run.extra_rank >= 0]
    claims += [run.best_bound for run in runs]
    ceiling = least + BOUND_ROUNDING * abs(least)
    return max((claim for claim in claims if claim is not None and claim <= ceiling), default=None)


def _with_bound(run: Run, bound: float | None) -> Run:
    error = run.error if run.entrant is None else None  # such a run has no `optimum` to start from
    if run.value is not None and run.optimum is not None:
        error = (run.value - run.optimum) / (abs(run.optimum) or 1)
    elif run.value is not None and bound is not None and error is None:
        error = _distance(run.value, bound)
    return run._replace(best_bound=bound, error=error)


def _distance(value: float, bound: float) -> float:
    """How far a value is above a bound, as a share of the bound, or of the value if that is 0."""
    return (value - bound) / (abs(bound) or abs(value) or 1)


def has_false_bound(run: Run) -> bool:
    """Whether another run's model is better than this one's bound allows."""
    if run.lower_bound is None or run.extra_rank < 0:
        return False
    return run.best_bound is None or run.lower_bound > run.best_bound


def gap_history(run: Run) -> list[tuple[float, float]]:
    """The seconds and the gap at each step. Without a bound of its own, a run has the best one."""
    if run.seconds is None or run.value is None:
        return []
    if run.gap is not None:
        steps = [(step.seconds, relative_gap(*step[1:])) for step in run.history]
        return [*steps, (run.seconds, run.gap)]
    if run.best_bound is None:
        return []
    return [(run.seconds, abs(_distance(run.value, run.best_bound)))]


@dataclass(frozen=True)
class Judge:
    """Decides which of one problem's runs have solved it."""

    accuracy: float
    #: False if some model is better than the recorded optimum.
    trusts_optimum: bool

    @classmethod
    def of(cls, runs: Sequence[Run], accuracy: float) -> Judge:
        """From all the measured runs of a problem."""
        accuracy = max(accuracy, *(run.tol or 0.0 for run in runs))
        errors = [run.error for run in runs if run.error is not None and run.extra_rank <= 0]
        return cls(accuracy, min(errors, default=0.0) >= -accuracy)

    def has_proven(self, run: Run) -> bool:
        """Whether the run's own bound shows that it has solved the problem."""
        is_closed = run.status == "optimal" if run.gap is None else run.gap <= self.accuracy
        return is_closed and run.extra_rank == 0 and not has_false_bound(run)

    def has_solved(self, run: Run) -> bool:
        """Whether its own bound, the best bound or the recorded optimum shows that."""
        if run.extra_rank > 0:
            return False
        distances = [run.error] if self.trusts_optimum else []
        if run.value is not None and run.best_bound is not None:
            distances.append(_distance(run.value, run.best_bound))
        is_near = any(each is not None and abs(each) <= self.accuracy for each in distances)
        return is_near or self.has_proven(run)


class Times(NamedTuple):
    """An entrant's repeats on one problem. A repeat that did not solve it takes infinite time."""

    median: float = math.inf
    fastest: float = math.inf
    slowest: float = math.inf
    is_proven: bool = False


def solving_times(runs: Sequence[Run], accuracy: float) -> dict[str, dict[str, Times]]:
    """By entrant, the times on every problem of the race, also those that it did not enter."""
    accuracy = number("accuracy", accuracy)
    by_problem = grouped(measured(runs), "problem")
    table = {run.method: dict.fromkeys(by_problem, Times()) for run in runs}
    for problem, all_runs in by_problem.items():
        judge = Judge.of(all_runs, accuracy)
        for entrant, repeats in grouped(all_runs, "method").items():
            seconds = [
                max(run.seconds or 0.0, CLOCK_STEP) if judge.has_solved(run) else math.inf
                for run in repeats
            ]
            is_proven = 2 * sum(map(judge.has_proven, repeats)) > len(repeats)
            median = float(np.median(seconds))
            table[entrant][problem] = Times(median, min(seconds), max(seconds), is_proven)
    return table


class Standing(NamedTuple):
    """A row of `Race.summary`."""

    entrant: str
    problems: int
    solved: int
    proven: int
    seconds: float
    low: float
    high: float


def standings(runs: Sequence[Run], accuracy: float = ACCURACY) -> list[Standing]:
    """The entrants, the best first."""
    # A failure must never look quicker than a success, and a solver can overrun its limit.
    charges = np.array(
        [
            max(max(run.time_limit or 0.0, run.seconds or 0.0) for run in own)
            for own in grouped(runs, "problem").values()
        ]
    )
    rows = []
    for entrant, by_problem in solving_times(runs, accuracy).items():
        medians, fastest, slowest, is_proven = np.array([*by_problem.values()]).T
        counts = len(medians), int(np.isfinite(medians).sum()), int(is_proven.sum())
        means = (_shifted_mean(np.minimum(each, charges)) for each in (medians, fastest, slowest))
        rows.append(Standing(entrant, *counts, *means))
    return sorted(rows, key=lambda row: (-row.solved, row.seconds))


def _shifted_mean(seconds: Array) -> float:
    return float(np.exp(np.log(seconds + SHIFT_SECONDS).mean()) - SHIFT_SECONDS)
