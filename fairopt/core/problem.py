"""The one solve routine: pick a solver, run it, and check what it hands back."""

from __future__ import annotations

import functools
import inspect
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar, cast

import numpy as np

from fairopt.core.checks import integer, number
from fairopt.core.losses import Loss, Norm, Squared
from fairopt.core.objectives import GroupLoss
from fairopt.core.search import Search, Step, relative_gap
from fairopt.core.solution import Encoder, Interrupted, Solution, Status
from fairopt.data.block import Block
from fairopt.data.grouped import GroupedData
from fairopt.data.threads import blas_for
from fairopt.data.types import Array, Label
from fairopt.errors import InputError, LimitWarning, SolverError, listing, unknown, warn

S = TypeVar("S", bound=Solution)
F = TypeVar("F", bound=Callable[..., Any])


@dataclass(frozen=True)
class Solver:
    """A registry entry. The keyword-only arguments of `run` are the solver's options."""

    run: Callable[..., Any]
    #: Given the problem: why this solver does not apply, or None if it does.
    obstacle: Callable[[Any], str | None] = lambda problem: None
    #: Given the problem: the cvxpy backends that can take it, the default first.
    backends: Callable[[Any], tuple[str, ...]] = lambda problem: ()
    #: Options that may lift the obstacle. Given one, the solver judges for itself.
    waived_by: tuple[str, ...] = ()

    @property
    def options(self) -> list[str]:
        parameters = inspect.signature(self.run).parameters.values()
        return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]


class Outcome(NamedTuple):
    """A candidate in the user's terms, measured on the data."""

    model: dict[str, Any]  # the fields that the problem's Solution class adds
    losses: Array
    overall: float
    value: float


def _with_settings(solve: F) -> F:
    """Take what a call leaves out from the problem's settings. Options go with their solver."""
    signature = inspect.signature(solve)

    @functools.wraps(solve)
    def call(self: Problem[Any], /, *positional: Any, **named: Any) -> Any:
        given = signature.bind(self, *positional, **named).arguments
        given.pop("self")
        given |= given.pop("options", {})
        stated = self.settings.get("solver", "auto")
        same = given.get("solver", stated) == stated
        defaults = {k: v for k, v in self.settings.items() if same or k in signature.parameters}
        return solve(self, **defaults | given)

    return cast(F, call)


class Problem(ABC, Generic[S]):
    """Minimise the largest group loss. Solvers propose; only the problem measures."""

    kind: ClassVar[str]
    registry: ClassVar[Mapping[str, Solver]]
    solution_type: type[S]
    group_loss: GroupLoss
    #: What is measured of a vector of residuals.
    loss: Loss | Norm = Squared()
    #: From a problem file: the defaults for `solve`, the known optimum and the table's encoding.
    settings: Mapping[str, Any] = {}
    optimum: float | None = None
    encoding: Encoder | None = None

    def __init__(self, data: GroupedData, objective: str, **arguments: Any) -> None:
        if not isinstance(data, GroupedData):
            raise InputError(f"data must be a GroupedData, not {type(data).__name__}.")
        self.data = data
        self.objective = objective
        self._arguments = {"objective": objective, **arguments}

    @property
    def solvers(self) -> tuple[str, ...]:
        """The names of the solvers that apply to this problem."""
        return tuple(name for name, entry in self.registry.items() if not entry.obstacle(self))

    @_with_settings
    def solve(
        self,
        solver: str = "auto",
        tol: float = 1e-6,
        time_limit: float | None = None,
        seed: int | None = 0,
        *,
        max_iter: int | None = None,
        progress: Callable[[Step], object] | None = None,
        **options: Any,
    ) -> S:
        """Solve to a relative gap of `tol`, or until `time_limit` seconds or `max_iter` steps.

        `progress` is called with each improvement. Other keywords are the solver's options.
        """
        search = Search(
            number("tol", tol, 0, 1, closed=False),
            None if time_limit is None else number("time_limit", time_limit),
            None if max_iter is None else integer("max_iter", max_iter, 0),
            None if seed is None else integer("seed", seed, 0),
            progress,
        )
        name, options = self.choose(options) if solver == "auto" else (solver, options)
        entry = self._entry(name, options)
        with blas_for(self.data.n_features):
            try:
                self._run(name, entry, search, options)
                unsettled = solver == "auto" and search.gap > search.tol and not search.limited
                if unsettled and (second := self._second_choice(name)):
                    search.info["first_solver"], name = name, second
                    self._run(name, self.registry[name], search, {})
            except KeyboardInterrupt:
                if search.candidate is None:
                    raise
                search.limited = True
                raise Interrupted(self.conclude(name, search)) from None
            solution = self.conclude(name, search)
        if solution.status is Status.LIMIT:
            warn(
                f"The solver {name!r} reached its limit on time or iterations with a gap of "
                f"{solution.gap:.3g}. The best answer so far is returned.",
                LimitWarning,
            )
        return solution

    def _entry(self, name: str, options: Mapping[str, Any]) -> Solver:
        if name not in self.registry:
            raise unknown("solver", name, ["auto", *self.solvers])
        entry = self.registry[name]
        if not options.keys() & entry.waived_by and (obstacle := entry.obstacle(self)):
            raise InputError(
                f"The solver {name!r} does not apply: {obstacle}. "
                f"Use one of {listing(self.solvers, 10)}."
            )
        for option in options:
            if option not in entry.options:
                known = [*entry.options, "tol", "time_limit", "max_iter", "seed", "progress"]
                raise unknown(f"option of the solver {name!r}:", option, known)
        return entry

    def conclude(self, solver: str, search: Search) -> S:
        """Internal: measure the best candidate, and derive gap and status from that alone."""
        search.record()
        outcome = self._measure(search)
        value, noise = outcome.value, search.unit * search.noise
        bound = search.unit * search.bound
        if bound > value + 1e-4 * abs(value) + 100 * noise:
            raise SolverError(
                f"The bound {bound:g} is above the value {value:g}, so it cannot be trusted. "
                "Were the arrays changed after GroupedData was built, or is the loss not convex?"
            )
        bound = min(bound, value)  # the two differ by rounding at most
        gap = relative_gap(value, bound, noise)
        unfinished = Status.LIMIT if search.limited else Status.APPROXIMATE
        return self.solution_type(
            value=value,
            lower_bound=bound,
            gap=gap,
            status=Status.OPTIMAL if gap <= search.tol else unfinished,
            solver=solver,
            objective=self.objective,
            overall=outcome.overall,
            group_losses=self.data.by_label(outcome.losses),
            group_weights=None if search.weights is None else self.data.by_label(search.weights),
            feature_names=self.data.feature_names,
            iterations=search.iterations,
            seconds=time.perf_counter() - search.started,
            history=tuple(search.history),
            info=search.info,
            encoding=self.encoding,
            **outcome.model,
        )

    def _warn_about_small_groups(self) -> None:
        counts = self.data.membership @ self.data.moments.counts
        small = np.flatnonzero(counts < max(2, self.data.n_features))
        if small.size:
            warn(
                f"Group {listing(self.data.labels[i] for i in small)}: one row, or fewer rows than "
                "there are columns. Such a group's loss says little about new data."
            )

    def _second_choice(self, first: str) -> str | None:
        """The solver that "auto" goes on with, if its first one ends with a gap."""
        return None

    def on(self, data: GroupedData, **changes: Any) -> Self:
        """Internal: the same problem on other data, or with some arguments changed."""
        return type(self)(data, **self._arguments | changes)

    def pooled_fit(self, weighted: bool) -> S:
        """Internal: the ℓ-approximation, or without `weighted` the ordinary fit."""
        return self.solve("pooled", 1e-6, None, max_iter=None, weighted=weighted)

    @property
    def guarantee(self) -> float | None:
        """Internal: the most times the optimum that the ℓ-approximation's value can be."""
        return float(self.data.n_groups)

    def trade_off(self, points: int, tol: float) -> list[S]:
        """Internal: models from the ordinary fit to the fair one."""
        raise InputError("A frontier needs a regression or low-rank problem.")

    @property
    @abstractmethod
    def own_best(self) -> Array:
        """Internal: the least raw loss that each group could reach alone."""

    @abstractmethod
    def residuals(self, solution: S, block: Block, rows: Array, label: Label) -> Array:
        """Internal: one number for each of some rows of a group, which `loss` measures."""

    @abstractmethod
    def evaluate(self, candidate: Any, /) -> dict[Label, float]:
        """The group losses of anyone's candidate."""

    @abstractmethod
    def choose(self, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        """Internal: the solver and options that "auto" stands for."""

    @abstractmethod
    def _run(self, name: str, solver: Solver, search: Search, options: dict[str, Any]) -> None:
        """Give the search a first candidate and bound, then run the solver."""

    @abstractmethod
    def _measure(self, search: Search) -> Outcome:
        """Map the search's candidate to the user's coordinates, and compute its losses there."""
