"""The state of one solve: the best candidate, the best bound, and every limit."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from fairopt.data.types import Array

DEFAULT_TOL = 1e-6


class Step(NamedTuple):
    """The best value and bound after some seconds of a solve."""

    seconds: float
    value: float
    lower_bound: float


def relative_gap(value: float, bound: float, noise: float = 0.0) -> float:
    """(value - bound) / value, and 0 for a value within `noise` of zero."""
    if abs(value) <= noise:
        return 0.0
    return max(0.0, (value - bound) / abs(value)) if math.isfinite(value) else math.inf


class Search:
    """Solvers `offer` candidates, `prove` bounds, and loop `while search.running()`.

    Whatever stops a solver, the search holds the best of each so far. Solvers work at unit scale;
    `unit` turns their numbers into the user's.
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
    def polishing(self, tol: float = 1e-10) -> Iterator[None]:
        """Aim well past the default tolerance, which settles the model as well as its value."""
        asked = self.tol
        self.tol = min(asked, tol) if asked <= 1e-6 else asked
        try:
            yield
        finally:
            self.tol = asked

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def offer(self, candidate: Any, value: float) -> bool:
        """Keep a feasible candidate if it is the best so far, and say whether it was."""
        if not value < self.value:
            return False
        self.candidate, self.value = candidate, float(value)
        return True

    def insist(self, candidate: Any, value: float) -> None:
        """Answer with this candidate, better or not."""
        self.candidate, self.value = candidate, float(value)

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

    @property
    def gap(self) -> float:
        return relative_gap(self.value, self.bound, self.noise)

    @property
    def closed(self) -> bool:
        """The gap is within the tolerance, with a tenth to spare for the final recomputation."""
        return self.gap <= 0.9 * self.tol

    @property
    def seconds_left(self) -> float:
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
        return not self.closed and self.step(default_max_iter)

    def record(self) -> None:
        """Add the present state to the history, if it is news."""
        state = (self.unit * self.value, self.unit * min(self.bound, self.value))
        if all(map(math.isfinite, state)) and (not self.history or self.history[-1][1:] != state):
            self.history.append(Step(time.perf_counter() - self.started, *state))
            if self.progress is not None:
                self.progress(self.history[-1])
