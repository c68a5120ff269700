"""The route without whitening: pose a wide program, run a solver on it, and map its point back."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fairopt.data.threads import serial_blas
from fairopt.data.types import Array
from fairopt.optim.search import Search
from fairopt.regression.posing.finishing import ZEROING_SHARE
from fairopt.regression.posing.statement import Statement
from fairopt.regression.solution import RegressionSolution, shifted_intercept
from fairopt.regression.solvers.choice import wide_choice
from fairopt.regression.solvers.pooled import INNER_TOL_SHARE, mean_term
from fairopt.regression.wide.design import Design
from fairopt.regression.wide.program import WideProgram

#: Coefficients whose effect on the objective is below each of these shares of the tolerance in turn
#: are tried as zeros.
ZERO_EFFECTS = (1.0, 1e-2, 1e-4, 1e-6)

WideSolver = Callable[[WideProgram, Search], None]


class Model(NamedTuple):
    """Slopes (features, targets) and intercepts in the user's units: this route's candidate."""

    coef: Array
    intercept: Array


class WideRoute:
    """One statement's way to the wide solvers. The rows are not copied until one of them runs."""

    def __init__(self, statement: Statement, start: RegressionSolution | None = None) -> None:
        self.statement, self.start = statement, start

    def __getstate__(self) -> dict[str, Any]:
        return vars(WideRoute(self.statement, self.start))  # the design is rebuilt on demand

    @cached_property
    def design(self) -> Design:
        return Design.of(self.statement.raw.data, self.statement.references.intercept)

    def changed(self, statement: Statement, start: RegressionSolution | None) -> WideRoute:
        """The route of another statement on the same data."""
        other = WideRoute(statement, start)
        if wide_choice(statement.traits):
            other.design = self.design
        return other

    def run(self, solver: WideSolver, search: Search) -> None:
        """Give the search a first candidate and bound, run the solver, and tidy its answer."""
        with self._posed(search) as program:
            if not self.statement.references.is_provisional:  # else only the floor is a bound
                solver(program, search)
                _zero_small(program, search)

    def run_pooled(self, solver: WideSolver, search: Search, *, weighted: bool = True) -> bool:
        """The solver "pooled", with its ordinary fit made by `solver`. False if that stalled."""
        with self._posed(search) as program:
            if self.statement.references.is_provisional:
                return True
            weights, mean = mean_term(program.terms, self.statement.raw.loss, weighted)
            stacked = replace(program, terms=replace(mean, offsets=np.zeros(1)), floor=0.0)
            inner = search.child(INNER_TOL_SHARE * search.tol, search.max_iter)
            inner.noise = search.noise
            stacked.begin(inner, search.candidate)
            solver(stacked, inner)
            _zero_small(stacked, inner)
            search.insist(inner.candidate, program.value(inner.candidate))
            search.iterations, search.limited = inner.iterations, inner.limited
            search.prove(inner.bound - mean.offsets[0], weights)
            return inner.gap <= search.tol or inner.limited

    @contextmanager
    def _posed(self, search: Search) -> Iterator[WideProgram]:
        """Begin a search. Whatever ends it, its candidate is then a `Model`."""
        statement = self.statement
        terms = statement.objective_terms(1.0, 1.0)
        program = WideProgram(self.design, terms, statement.penalty, statement.floor)
        search.noise = statement.noise
        program.begin(search, None if self.start is None else self._point(self.start))
        try:
            # NumPy and SciPy each bring a BLAS, whose threads stall each other in short turns.
            with serial_blas():
                yield program
        finally:
            coef, level = search.candidate[1:], search.candidate[0]
            search.candidate = Model(coef, shifted_intercept(-self.design.centre, coef, level))

    def _point(self, solution: RegressionSolution) -> Array:
        coef = solution.coef.reshape(len(solution.coef), -1)
        level = shifted_intercept(self.design.centre, coef, solution.intercept)
        return np.vstack([level * self.statement.references.intercept, coef])


def _zero_small(program: WideProgram, search: Search) -> None:
    """Make the lasso's zeros exact, as far as the tolerance has room."""
    if not program.penalty.has_lasso:
        return
    point, terms = search.candidate, program.terms
    cell_weights = terms.cell_weights(np.full(len(terms), 1 / len(terms)))
    curvatures = (cell_weights @ program.design.column_squares)[:, None]
    effects = curvatures * point**2
    effects[1:] += program.lasso * np.abs(point[1:])
    effects[0] = np.inf  # the intercept stays
    room = search.tol * abs(search.value)
    allowed_value = search.value + ZEROING_SHARE * room
    for share in ZERO_EFFECTS:
        sparser = np.where(effects < share * room, 0.0, point)
        if (value := program.value(sparser)) <= allowed_value:
            search.insist(sparser, value)
            return
