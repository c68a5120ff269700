"""The route through a whitened program: pose it, run a solver on it, and map its point back."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fairopt.data.threads import blas_for
from fairopt.data.types import Array
from fairopt.errors import warn
from fairopt.optim.problem import Solver
from fairopt.optim.search import Search
from fairopt.regression.checks.target import dwarfed_message, separation
from fairopt.regression.posing import finishing
from fairopt.regression.posing.caps import Fairest, capped_program, check_under_cap
from fairopt.regression.posing.statement import Statement
from fairopt.regression.posing.units import Conditioning, Posing
from fairopt.regression.posing.wide_route import Model
from fairopt.regression.program.oracles.rows import RowOracle
from fairopt.regression.program.program import Program
from fairopt.regression.solution import RegressionSolution
from fairopt.regression.solvers.choice import wide_choice


class DenseRoute:
    """One statement's way to its solvers. Nothing is conditioned until one of them runs."""

    def __init__(self, statement: Statement, start: RegressionSolution | None = None) -> None:
        self.statement, self.start = statement, start
        self._fairest: Fairest | None = None

    def __getstate__(self) -> dict[str, Any]:
        # The conditioning is large, can hold a backend's objects, and is rebuilt on demand.
        return vars(DenseRoute(self.statement, self.start))

    @cached_property
    def conditioning(self) -> Conditioning:
        with blas_for(self.statement.raw.data.n_features):
            return Conditioning.of(self.statement)

    @cached_property
    def posing(self) -> Posing:
        return Posing(self.statement, self.conditioning)

    def changed(self, start: RegressionSolution | None = None, **changes: Any) -> DenseRoute:
        """The route of a statement with another mixture, cap or references."""
        other = DenseRoute(replace(self.statement, **changes), start)
        # Under a cap, a penalty is weighed against another loss, which may have another scale.
        same_kind = (other.statement.cap is None) == (self.statement.cap is None)
        can_share = "references" not in changes and (same_kind or self.statement.penalty.is_zero)
        if can_share and not wide_choice(other.statement.traits):
            other.conditioning, other._fairest = self.conditioning, self._fairest
        return other

    def run(
        self, solver: Solver, search: Search, options: dict[str, Any], break_ties: bool
    ) -> None:
        """Give the search a first candidate and bound, run the solver, and tidy its answer."""
        statement, posing = self.statement, self.posing
        program = self._program(search)
        if isinstance(search.candidate, Model):
            self._take_over(program, search)
        search.unit = posing.unit
        search.noise = statement.noise / posing.unit
        if statement.references.is_provisional:  # only the floor bounds the true problem
            program.offer(search, np.zeros(program.size))
            search.prove(program.floor)
            return
        start = self.start
        program.begin(search, None if start is None else posing.point(start.coef, start.intercept))
        returned = solver.run(program, search, **options) if program.size else None
        is_matrix = returned is not None and np.ndim(returned) == 2
        pins = returned if is_matrix else None  # see `finishing.break_ties`

        data = statement.raw.data
        if not statement.penalty.is_zero:
            finishing.zero_small(program, search)
        elif break_ties and search.closed and statement.mixture.worst == 1 and data.n_groups > 1:
            finishing.break_ties(program, search, statement.overall_term(), data.membership, pins)

    def conclude(self, search: Search) -> tuple[Array, Array]:
        """The candidate's slopes and intercepts. The search's weights, too, become the user's."""
        if self.statement.cap is not None and search.weights is not None:
            search.weights = search.weights * (self.posing.unit / self.posing.group_unit)
        has_no_ball = not self.statement.raw.loss.of_residual
        is_stuck = has_no_ball and not (search.finished or search.limited)
        if is_stuck and (dwarfed := self.conditioning.oracle.dwarfed_columns).size:
            warn(dwarfed_message(dwarfed, self.statement.raw.data.feature_names))
        elif has_no_ball and self.statement.penalty.is_free.any():
            self._warn_if_separable(search)
        return self.posing.model(search.candidate)

    def check_cap(self, losses: Array) -> None:
        """Refuse a model whose recomputed losses are above the cap."""
        if self.statement.cap is not None:
            check_under_cap(self.posing, losses)

    def _take_over(self, program: Program, search: Search) -> None:
        """Put the model and the bound that a wide solver has left into this route's units."""
        point = self.posing.point(*search.candidate)
        bound, weights, history = search.bound, search.weights, search.history.copy()
        search.restart()
        search.history = history
        program.offer(search, point)
        search.prove(bound / self.posing.unit, weights)

    def _program(self, search: Search) -> Program:
        if self.statement.cap is None:
            return self.posing.program
        if self._fairest is None or self._fairest.limited:
            self._fairest = Fairest.find(self.posing, search.setup_deadline)
        return capped_program(self.posing, self._fairest)

    def _warn_if_separable(self, search: Search) -> None:
        oracle, names = self.conditioning.oracle, self.statement.raw.data.feature_names
        if not isinstance(oracle, RowOracle) or search.seconds_left <= 0:
            return
        if message := separation(oracle, search.candidate, names, self.posing.program.regulariser):
            search.info["separable"] = True
            warn(message)
