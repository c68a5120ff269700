"""What the three problems share: a fixed definition, and the one routine that solves it."""

from __future__ import annotations

import functools
import inspect
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar, cast

from fairopt.arguments import integer, number
from fairopt.data.grouped import GroupedData, by_label, group_counts
from fairopt.data.threads import blas_for
from fairopt.data.types import Array, Label
from fairopt.errors import (
    InputError,
    LimitWarning,
    SolverError,
    Warned,
    keeps_warnings,
    listing,
    unknown,
    warn,
)
from fairopt.model.losses import Loss
from fairopt.model.objectives import GroupLoss
from fairopt.model.specification import DEFAULT_TOL, Specification
from fairopt.optim.search import Search, Step, relative_gap
from fairopt.optim.solution import Encoder, Interrupted, Solution, Status

S = TypeVar("S", bound=Solution)
F = TypeVar("F", bound=Callable[..., Any])

#: A number is significant if it is more than this many times its rounding error.
SIGNIFICANT = 100
#: The bound and the value are computed in different coordinates, so rounding can leave the bound
#: the larger. A significant difference of more than this share of the value is a fault.
MAX_BOUND_EXCESS = 1e-4


@dataclass(frozen=True)
class Solver:
    """A solver, as an entry in a problem class's ``registry``.

    Parameters
    ----------
    run : callable
        The method. For regression it is called as ``run(program, search, **options)``, and for
        low rank and columns as ``run(conditioned_data, k, search, **options)``. Its keyword-only
        arguments are the solver's options.
    obstacle : callable, optional
        Given the problem, says why this solver does not apply, or returns None if it does.
    backends : callable, optional
        Given the problem, returns the cvxpy backends that can take it, the default first.
    waived_by : tuple of str, optional
        Options that may lift the obstacle. Given one of them, the solver judges for itself.
    """

    run: Callable[..., Any]
    obstacle: Callable[[Any], str | None] = lambda problem: None
    backends: Callable[[Any], tuple[str, ...]] = lambda problem: ()
    waived_by: tuple[str, ...] = ()

    @property
    def options(self) -> list[str]:
        """The names of the solver's options."""
        parameters = inspect.signature(self.run).parameters.values()
        return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]


class Outcome(NamedTuple):
    """A candidate in the user's coordinates, measured on the data."""

    model: dict[str, Any]  # the fields that the problem's Solution class adds
    losses: Array
    overall: float
    value: float
    noise_share: float = 1.0  # this model's rounding error, as a share of the search's `noise`


def _with_settings(solve: F) -> F:
    """Take the arguments that a call leaves out from the problem's `settings`.

    A solver's options go with that solver, so a call that names another does not inherit them.
    """
    signature = inspect.signature(solve)

    @functools.wraps(solve)
    def call(self: Problem[Any], /, *positional: Any, **named: Any) -> Any:
        given = signature.bind(self, *positional, **named).arguments
        given.pop("self")
        given |= given.pop("options", {})
        stated_solver = self.settings.get("solver", "auto")
        same_solver = given.get("solver", stated_solver) == stated_solver
        defaults = {
            name: value
            for name, value in self.settings.items()
            if same_solver or name in signature.parameters
        }
        return solve(self, **defaults | given)

    return cast(F, call)


class Problem(Warned, ABC, Generic[S]):
    """Minimise the largest group loss: the base of the three problem classes.

    A solver only proposes a model and a lower bound. The problem measures the model on the data,
    and derives the gap and the status from that.

    The constructor's arguments are kept as read-only attributes. To change one, use `replace`.

    Attributes
    ----------
    data : GroupedData
        The rows and their groups.
    objective : str
        How the groups' losses are put on one scale.
    solvers : tuple of str
        The names of the solvers that apply.
    registry : mapping of str to Solver
        Every solver of the class. A subclass can extend it.
    settings : mapping
        Defaults for `solve`, from a problem file's ``[solver]`` table.
    optimum : float or None
        The optimum that a problem file records.
    """

    kind: ClassVar[str]
    registry: ClassVar[Mapping[str, Solver]]
    solution_type: type[S]
    #: What is measured of a group's targets and predictions.
    loss: Loss
    #: From each group's raw loss to the number that the objective compares.
    group_loss: GroupLoss
    settings: Mapping[str, Any] = {}
    optimum: float | None = None

    def __init__(self, data: GroupedData, objective: str, **arguments: Any) -> None:
        if not isinstance(data, GroupedData):
            raise InputError(f"data must be a GroupedData, not {type(data).__name__}.")
        self._arguments = {"data": data, "objective": objective, **arguments}
        self.data = data
        self.objective = objective
        self.encoding: Encoder | None = data.encoding

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):  # it may warn both before and after it calls this class's
            cls.__init__ = keeps_warnings(cls.__init__)  # type: ignore[method-assign]

    def __setattr__(self, name: str, value: Any) -> None:
        # All that is precomputed depends on the arguments, so each can be set only once.
        is_argument = name == "loss" or name in self.__dict__.get("_arguments", ())
        if is_argument and hasattr(self, name):
            raise AttributeError(
                f"A problem's {name} cannot be changed. "
                f"Make a new problem with problem.replace({name}=...)."
            )
        super().__setattr__(name, value)

    def replace(self, **changes: Any) -> Self:
        """Make the same problem with some arguments changed. This one stays as it is.

        Parameters
        ----------
        **changes
            Any arguments of the constructor, `data` among them.

        Returns
        -------
        Problem
            A problem of the same class, with the same `settings`.
        """
        for name in changes.keys() - self._arguments.keys():
            raise unknown("argument", name, self._arguments)
        other = type(self)(**self._arguments | changes)
        other.settings = self.settings
        if other.encoding is None and other.data.feature_names == self.data.feature_names:
            other.encoding = self.encoding
        return other

    @property
    def specification(self) -> Specification:
        """The problem without its data, as its solutions record it."""
        return Specification.read(self._definition())

    @property
    def solvers(self) -> tuple[str, ...]:
        """The names of the solvers that apply to this problem."""
        return tuple(name for name, entry in self.registry.items() if not entry.obstacle(self))

    @keeps_warnings
    @_with_settings
    def solve(
        self,
        solver: str = "auto",
        tol: float = DEFAULT_TOL,
        time_limit: float | None = None,
        seed: int | None = 0,
        *,
        max_iter: int | None = None,
        progress: Callable[[Step], object] | None = None,
        **options: Any,
    ) -> S:
        """Find a model, and prove how close it is to the best possible.

        Parameters
        ----------
        solver : str, default "auto"
            One of `solvers`, which then runs alone, or "auto" to have one chosen.
        tol : float, default 1e-6
            The relative gap between value and lower bound that counts as optimal.
        time_limit : float, optional
            Seconds after which the best model so far is returned.
        seed : int or None, default 0
            For the solvers that draw at random.
        max_iter : int, optional
            Iterations after which the best model so far is returned.
        progress : callable, optional
            Called with (seconds, value, lower_bound) at each improvement.
        **options
            The solver's own options, such as ``backend="scs"``.

        Returns
        -------
        Solution
            The model, its losses and its certificate.

        Raises
        ------
        Interrupted
            On Ctrl-C. It holds the best solution so far.

        Warns
        -----
        LimitWarning
            If a limit was reached before the gap closed.
        """
        search = Search(
            number("tol", tol, 0, 1, closed=False),
            None if time_limit is None else number("time_limit", time_limit),
            None if max_iter is None else integer("max_iter", max_iter, 0),
            None if seed is None else integer("seed", seed, 0),
            progress,
        )
        name, options = self._choose(options) if solver == "auto" else (solver, options)
        self._entry(name, options)
        further = self._further_choices() if solver == "auto" else ()
        with blas_for(self.data.n_features):
            solution = self._within_limits(search)._try_in_turn([name, *further], options, search)
        if solution.status is Status.LIMIT:
            warn(
                f"The solver {solution.solver!r} reached its limit on time or iterations with a "
                f"gap of {solution.gap:.3g}. The best answer so far is returned.",
                LimitWarning,
            )
        return solution

    @abstractmethod
    def evaluate(self, candidate: Any, /) -> dict[Label, float]:
        """Measure anyone's model: each group's loss, by label."""

    @property
    @abstractmethod
    def own_best(self) -> Array:
        """The least raw loss that each group could reach alone, in the order of the labels."""

    def _entry(self, name: str, options: Mapping[str, Any]) -> Solver:
        """The registry's entry, if the solver applies and has these options."""
        if name not in self.registry:
            raise unknown("solver", name, ["auto", *self.solvers])
        entry = self.registry[name]
        waived = options.keys() & entry.waived_by
        if not waived and (obstacle := entry.obstacle(self)):
            raise InputError(
                f"The solver {name!r} does not apply: {obstacle}. "
                f"Use one of {listing(self.solvers, 10)}."
            )
        for option in options:
            if option not in entry.options:
                known = [*entry.options, "tol", "time_limit", "max_iter", "seed", "progress"]
                raise unknown(f"option of the solver {name!r}:", option, known)
        return entry

    def _try_in_turn(self, names: Sequence[str], options: dict[str, Any], search: Search) -> S:
        """Run the first solver with the options, and the next only while a gap is left."""
        failures = []
        for name in names:
            try:
                self._run(name, self.registry[name], search, options if name == names[0] else {})
            except KeyboardInterrupt:
                if search.candidate is None:
                    raise
                search.limited = True
                raise Interrupted(self._conclude(name, search)) from None
            except SolverError as error:
                failures.append(error)
                if search.candidate is None or len(failures) == len(names):
                    raise failures[0] from None
                search.info.setdefault("failed_solvers", {})[name] = str(error)
                continue
            answered_by = name
            if search.gap <= search.tol or search.finished or search.limited:
                break
        if answered_by != names[0]:
            search.info["first_solver"] = names[0]
        return self._conclude(answered_by, search)

    def _zero_threshold(self, outcome: Outcome, noise: float) -> float:
        """The size up to which the outcome's value counts as zero.

        `noise` is the objective's rounding error. One group with huge values can make it larger
        than another group's whole loss. So if any group's loss is significant beside that group's
        own rounding error, only an exact zero counts.
        """
        group_noise = outcome.noise_share * self.group_loss.noise
        if (outcome.losses > SIGNIFICANT * group_noise).any():
            return 0.0
        return outcome.noise_share * noise

    def _conclude(self, solver: str, search: Search) -> S:
        """Measure the best candidate, and derive gap and status from that alone."""
        search.record()
        outcome = self._measure(search)
        value = outcome.value
        bound = search.unit * search.bound
        noise = search.unit * search.noise
        if bound > value + MAX_BOUND_EXCESS * abs(value) + SIGNIFICANT * noise:
            raise SolverError(
                f"The bound {bound:g} is above the value {value:g}, so it cannot be trusted. "
                "Were the arrays changed after GroupedData was built, or is the loss not convex?"
            )
        bound = min(bound, value)
        gap = relative_gap(value, bound, self._zero_threshold(outcome, noise))
        unfinished = Status.LIMIT if search.limited else Status.APPROXIMATE
        return self.solution_type(
            value=value,
            lower_bound=bound,
            gap=gap,
            status=Status.OPTIMAL if gap <= search.tol else unfinished,
            solver=solver,
            objective=self.objective,
            overall=outcome.overall,
            group_losses=by_label(self.data, outcome.losses),
            group_weights=None if search.weights is None else by_label(self.data, search.weights),
            feature_names=self.data.feature_names,
            iterations=search.iterations,
            seconds=time.perf_counter() - search.started,
            history=tuple(search.history),
            info=search.info,
            encoding=self.encoding,
            definition=self._definition() | {"tol": search.tol},
            **outcome.model,
        )

    def _definition(self) -> dict[str, Any]:
        """The settings of `Specification` that this kind of problem has, in their serial form."""
        return {"objective": self.objective, "overlapping": self.data.overlapping}

    def _warn_about_small_groups(self) -> None:
        counts = group_counts(self.data)
        enough = max(2, self.data.n_features)
        pairs = zip(self.data.labels, counts, strict=True)
        if small := [label for label, count in pairs if count < enough]:
            warn(
                f"Group {listing(small)}: one row, or fewer rows than there are columns. "
                "Such a group's loss says little about new data."
            )

    def _within_limits(self, search: Search) -> Self:
        """The problem to solve: this one, unless the time limit leaves its objective unknown."""
        return self

    def _further_choices(self) -> Sequence[str]:
        """The solvers that "auto" goes on with, if its first one fails or ends with a gap."""
        return ()

    @abstractmethod
    def _choose(self, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
        """The solver and options that "auto" stands for."""

    @abstractmethod
    def _run(self, name: str, solver: Solver, search: Search, options: dict[str, Any]) -> None:
        """Give the search a first candidate and bound, then run the solver."""

    @abstractmethod
    def _measure(self, search: Search) -> Outcome:
        """Map the search's candidate to the user's coordinates, and compute its losses there."""


def report_unfinished_own_bests(search: Search) -> None:
    """Record and say that lower limits stand in for own bests that there was no time to find."""
    search.limited = True
    search.info["own_bests"] = "unfinished"
    warn(
        "Time ran out before each group's own best was known. The value and the group losses "
        "use lower limits on those, and so can be far too large.",
        LimitWarning,
    )


def automatic_solver(problem: Problem[Any]) -> str:
    """The name of the solver that "auto" begins with."""
    return problem._choose({})[0]


def pooled_fit(problem: Problem[S], weighted: bool) -> S:
    """The ordinary fit, or with `weighted` the one in which all groups count equally.

    Either keeps the problem's penalties and constraints, and ignores its cap and its blend.
    """
    if getattr(problem, "cap", None) is not None:
        problem = problem.replace(cap=None)
    if getattr(problem, "blend", 1) != 1:
        problem = problem.replace(blend=1.0)
    return problem.solve("pooled", DEFAULT_TOL, None, max_iter=None, weighted=weighted)
