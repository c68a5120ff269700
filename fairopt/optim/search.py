"""The state of one solve: the best candidate, the best bound, and every limit."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from fairopt.data.types import Array
from fairopt.model.specification import DEFAULT_TOL

#: The gap that a solver aims for when the last digits are cheap. It settles the model as well.
POLISHED_TOL = 1e-10
#: A search aims for this share of the tolerance. The rest is for recomputing the value.
TOL_SHARE = 0.9
#: Own bests and a cap's feasibility get this long under any time limit, because without them there
#: is no true value to report.
SETUP_SECONDS = 0.5


class Step(NamedTuple):
    """One entry of a solution's history.

    Attributes
    ----------
    seconds : float
        The time since the solve began.
    value, lower_bound : float
        The best of each by then.
    """

    seconds: float
    value: float
    lower_bound: float


def relative_gap(value: float, bound: float, noise: float = 0.0) -> float:
    """(value - bound) / |value|.

    A value within `noise` of zero is no divisor. Its gap is 0, unless the bound allows a
    negative optimum, as it can for a regret at a higher rank. Then the gap is 1.
    """
    if abs(value) <= noise:
        return 0.0 if bound >= -noise else 1.0
    return max(0.0, (value - bound) / abs(value)) if math.isfinite(value) else math.inf


class Search:
    """The state of one solve, which a solver is given.

    A solver calls `offer` with its candidates and `prove` with its bounds, and loops
    ``while search.running()``. Whatever stops it, the search holds the best of each so far.

    Parameters
    ----------
    tol, time_limit, max_iter, seed, progress
        As in `Problem.solve`.

    Attributes
    ----------
    candidate : ndarray
        The best feasible point so far, in the solver's coordinates.
    value, bound : float
        Its objective, and the best lower bound. Solvers work at unit scale.
    unit : float
        What turns those into the user's numbers.
    noise : float
        A value within this of zero is zero.
    low_enough : float
        A value at or below this ends the search, where the objective has no minimum.
    weights : ndarray or None
        The group weights behind the best bound that came with any.
    iterations : int
        The steps counted by `running` and `step`.
    limited : bool
        Whether time or iterations ran out.
    info : dict
        Details for the solution's `info`, as plain numbers, text and lists.
    """

    def __init__(
        self,
        tol: float,
        time_limit: float | None = None,
        max_iter: int | None = None,
        seed: int | None = 0,
        progress: Callable[[Step], object] | None = None,
    ) -> None:
        self.tol = tol
        self.started = time.perf_counter()
        self.deadline = math.inf if time_limit is None else self.started + time_limit
        self.max_iter = max_iter
        self.seed = seed
        self.progress = progress
        self.unit = 1.0
        self.noise = 0.0
        self.low_enough = -math.inf
        self.candidate: Any = None
        self.value = math.inf
        self.bound = -math.inf
        self.weights: Array | None = None
        self.iterations = 0
        self.limited = False
        self.history: list[Step] = []
        self.info: dict[str, Any] = {}
        self._weights_bound = -math.inf

    def child(self, tol: float | None = None, max_iter: int | None = None) -> Search:
        """A search for a subproblem, under the same deadline."""
        search = Search(self.tol if tol is None else tol, max_iter=max_iter, seed=self.seed)
        search.deadline = self.deadline
        return search

    @contextmanager
    def polishing(self, tol: float = POLISHED_TOL) -> Iterator[None]:
        """Aim well past the default tolerance, which settles the model as well as its value."""
        asked = self.tol
        self.tol = min(asked, tol) if asked <= DEFAULT_TOL else asked
        try:
            yield
        finally:
            self.tol = asked

    def rng(self) -> np.random.Generator:
        """A fresh generator with the solve's seed."""
        return np.random.default_rng(self.seed)

    def offer(self, candidate: Any, value: float) -> bool:
        """Keep a feasible candidate if it is the best so far, and say whether it was."""
        if not value < self.value:
            return False
        self.candidate, self.value = candidate, float(value)
        return True

    def set_candidate(self, candidate: Any, value: float) -> None:
        """Answer with this candidate, better or not."""
        self.candidate, self.value = candidate, float(value)

    insist = set_candidate  # its released name

    def rescale_bound(self, factor: float) -> None:
        """Express the bound in another unit."""
        self.bound *= factor
        self._weights_bound *= factor

    def restart(self) -> None:
        """Forget the candidate and the bound, to answer a problem of another size."""
        self.candidate, self.value, self.weights = None, math.inf, None
        self.bound = self._weights_bound = -math.inf
        self.history.clear()

    def prove(self, bound: float, weights: Array | None = None) -> None:
        """Record a proven lower bound, and the group weights that prove it."""
        if bound > self.bound:
            self.bound = float(bound)
        if weights is not None and bound > self._weights_bound:
            self.weights, self._weights_bound = weights, bound

    def discount(self, error: float) -> None:
        """Lower the bound, past ones too, by an error in the objective itself."""
        self.bound -= error
        self.history = [
            step._replace(lower_bound=step.lower_bound - self.unit * error) for step in self.history
        ]

    @property
    def gap(self) -> float:
        """The distance from the value to the bound, relative to the value."""
        return relative_gap(self.value, self.bound, self.noise)

    @property
    def closed(self) -> bool:
        """Whether the gap is within the tolerance, with a little to spare."""
        return self.gap <= TOL_SHARE * self.tol

    @property
    def finished(self) -> bool:
        """Whether there is nothing more to gain."""
        return self.closed or self.value <= self.low_enough

    @property
    def setup_deadline(self) -> float:
        """The deadline for what must be known before a model can be measured."""
        return max(self.deadline, self.started + SETUP_SECONDS)

    @property
    def seconds_left(self) -> float:
        """The time until the deadline, which is infinite if there is none."""
        return self.deadline - time.perf_counter()

    def in_time(self) -> bool:
        """False once the deadline has passed, which marks the search as limited."""
        if self.seconds_left > 0:
            return True
        self.limited = True
        return False

    def step(self, default_max_iter: float = math.inf) -> bool:
        """Count an iteration if the limits allow one."""
        self.record()
        if self.iterations >= (default_max_iter if self.max_iter is None else self.max_iter):
            self.limited = True
        elif self.in_time():
            self.iterations += 1
            return True
        return False

    def running(self, default_max_iter: float = math.inf) -> bool:
        """True while the gap is open and the limits allow another iteration."""
        return not self.finished and self.step(default_max_iter)

    def record(self) -> None:
        """Add the present state to the history, if it is news."""
        state = (self.unit * self.value, self.unit * min(self.bound, self.value))
        if all(map(math.isfinite, state)) and (not self.history or self.history[-1][1:] != state):
            self.history.append(Step(time.perf_counter() - self.started, *state))
            if self.progress is not None:
                self.progress(self.history[-1])
