"""Running a solver on a statement: choose coordinates, begin the search, and map its point back.

Under a cap, the least worst loss is found first. It decides whether the cap can be met.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fairopt.data.threads import blas_for
from fairopt.data.types import Array
from fairopt.errors import InfeasibleCapError, SolverError, warn
from fairopt.model.penalty import Penalty
from fairopt.optim.problem import Solver
from fairopt.optim.search import Search
from fairopt.regression.checks.target import sentinel_message, separation
from fairopt.regression.conditioning import Conditioning, DenseCoordinates, WideCoordinates
from fairopt.regression.program import Program
from fairopt.regression.program.oracles.rows import RowOracle
from fairopt.regression.program.wide import Design, WideProgram
from fairopt.regression.solution import Start
from fairopt.regression.solvers import finishing
from fairopt.regression.solvers.choice import ranking, solve_subproblem, wide_choice
from fairopt.regression.solvers.wide import WIDE_SOLVERS
from fairopt.regression.statement import Mixture, Statement

#: The least worst loss is found to FAIREST_TOL. A cap below it by less than CAP_TOL counts as equal
#: to it, so that a cap taken from a fair fit is met. A returned model is over its cap by at most
#: RETURNED_TOL, or the solve fails. All are relative, and each must be well above the one before.
FAIREST_TOL = 1e-9
CAP_TOL = 1e-8
RETURNED_TOL = 1e-6
#: A cap at the least worst loss may leave one feasible point, which no finite multipliers prove. So
#: the cap is raised to that loss, plus CAP_SLACK of it, plus SLACK_IN_NOISE of its rounding error.
#: A bound under a higher cap holds for a lower one.
CAP_SLACK = 1e-10
SLACK_IN_NOISE = 0.1
#: The slack is at most this share of that loss, so that the user's cap is still met. A loss within
#: its rounding error of zero is exempt, since a share of it would leave no slack.
MAX_CAP_SLACK = RETURNED_TOL / 10


@dataclass(frozen=True, eq=False)
class Fairest:
    """The least worst-group loss with no penalty, which lies between `bound` and `value`."""

    point: Array
    value: float
    bound: float
    #: Whether time ran out first.
    limited: bool

    @classmethod
    def find(cls, coordinates: DenseCoordinates, deadline: float) -> Fairest:
        statement, conditioning = coordinates.statement, coordinates.conditioning
        minimax = replace(
            statement,
            mixture=Mixture.blend(1.0, len(statement.nominal_losses)),
            penalty=Penalty.of(statement.allowed.shape),
            cap=None,
        )
        if not statement.penalty.is_zero:
            conditioning = Conditioning.of(minimax)
        free = DenseCoordinates(minimax, conditioning)
        search = Search(FAIREST_TOL)
        search.deadline = deadline
        search.noise = minimax.noise / free.unit
        solve_subproblem(free.program, search, acceptable_gap=RETURNED_TOL)
        point = coordinates.point_from(free, search.candidate)
        out_of_time = search.limited and search.seconds_left <= 0
        return cls(point, free.unit * search.value, free.unit * search.bound, out_of_time)


def capped_program(coordinates: DenseCoordinates, fairest: Fairest) -> Program:
    """The program under its cap, or the error that says why the cap cannot be met."""
    cap, least = coordinates.statement.cap, fairest.value
    assert cap is not None
    noise = coordinates.statement.group_loss.noise.max()
    if cap >= least - CAP_TOL * abs(least) - noise:
        return coordinates.capped(max(cap, least + _slack(least, noise)), fairest.point)
    if cap >= fairest.bound:
        cause = " within the time limit" if fairest.limited else ""
        raise SolverError(
            f"Cannot decide{cause} whether the cap {cap:.9g} can be met. A cap of {least:.9g} can."
        )
    smallest = "The smallest cap that can be met is" + (" at most" if fairest.limited else "")
    raise InfeasibleCapError(
        f"No model keeps every group's loss at or under the cap {cap:.9g}. {smallest} {least:.9g}.",
        least,
    )


def check_under_cap(coordinates: DenseCoordinates, losses: Array) -> None:
    """Refuse to return a model that rounding has left above the cap."""
    statement = coordinates.statement
    assert statement.cap is not None
    noise = 2 * statement.group_loss.noise.max()  # in the least worst loss, and in this model's
    rounding = FAIREST_TOL * coordinates.group_unit + noise
    if losses.max() > statement.cap + RETURNED_TOL * abs(statement.cap) + rounding:
        raise SolverError(f"Rounding has left a group above the cap, at {losses.max():g}.")


def _slack(least: float, noise: float) -> float:
    """How far above the least worst loss a cap is set, at the least."""
    slack = CAP_SLACK * abs(least) + SLACK_IN_NOISE * noise
    return slack if abs(least) <= noise else min(slack, MAX_CAP_SLACK * abs(least))


class _Shared:
    """The costly work that statements share if they differ only in their mixture or cap."""

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.fairest: Fairest | None = None

    @cached_property
    def conditioning(self) -> Conditioning:
        with blas_for(self.statement.raw.data.n_features):
            return Conditioning.of(self.statement)

    @cached_property
    def design(self) -> Design:
        return Design.of(self.statement.raw.data, self.statement.references.intercept)


class Driver:
    """One statement's way to its solvers. Nothing is conditioned or copied until one runs."""

    def __init__(self, statement: Statement, start: Start | None = None) -> None:
        self.statement, self.start = statement, start
        self._shared = _Shared(statement)

    def __getstate__(self) -> dict[str, Any]:
        # What is shared is large, can hold a backend's objects, and is rebuilt on demand.
        return vars(Driver(self.statement, self.start))

    def changed(self, start: Start | None = None, **changes: Any) -> Driver:
        """The driver of a statement with another mixture, cap or references."""
        other = Driver(replace(self.statement, **changes), start)
        # Under a cap, a penalty is weighed against another loss, which may have another scale.
        same_kind = (other.statement.cap is None) == (self.statement.cap is None)
        if "references" not in changes and (same_kind or self.statement.penalty.is_zero):
            other._shared = self._shared
        return other

    def run(self, name: str, solver: Solver, search: Search, options: dict[str, Any]) -> None:
        """Run a solver, and make its zeros exact or break its ties."""
        statement, traits = self.statement, self.statement.traits
        is_wide = name in WIDE_SOLVERS or (name == "pooled" and wide_choice(traits) is not None)
        program = self._begin(self._wide if is_wide else self._dense, search)
        if statement.references.is_provisional or not program.size:
            return
        returned = solver.run(program, search, **options)
        if name == "pooled" and is_wide and not returned and len(ranking(traits)) > 1:
            program = self._begin(self._dense, search)  # the wide fit has stalled
            solver.run(program, search, **options)

        data = statement.raw.data
        can_tie = name != "pooled" and statement.mixture.worst == 1 and data.n_groups > 1
        if not statement.penalty.is_zero:
            finishing.zero_small(program, search)
        elif can_tie and search.closed and isinstance(program, Program):
            normals = returned if np.ndim(returned) == 2 else None
            overall = statement.overall_term()
            finishing.break_ties(program, search, overall, data.membership, normals)

    def conclude(self, search: Search) -> tuple[Array, Array]:
        """The candidate's coefficients and intercepts. The weights, too, become the user's."""
        if self.statement.cap is not None and search.weights is not None:
            search.weights = search.weights * (self._dense.unit / self._dense.group_unit)
        if not self.statement.raw.loss.of_residual:
            self._warn_if_unbounded(search)
        return self._coordinates_of(search.candidate).model(search.candidate)

    def check_cap(self, losses: Array) -> None:
        """Refuse a model whose recomputed losses are above the cap."""
        if self.statement.cap is not None:
            check_under_cap(self._dense, losses)

    @cached_property
    def _dense(self) -> DenseCoordinates:
        return DenseCoordinates(self.statement, self._shared.conditioning)

    @cached_property
    def _wide(self) -> WideCoordinates:
        return WideCoordinates(self.statement, self._shared.design)

    def _coordinates_of(self, point: Array) -> DenseCoordinates | WideCoordinates:
        return self._dense if point.ndim == 1 else self._wide

    def _begin(
        self, coordinates: DenseCoordinates | WideCoordinates, search: Search
    ) -> Program | WideProgram:
        """The program in these coordinates, with a first candidate and bound in the search."""
        program = coordinates.program if self.statement.cap is None else self._capped(search)
        earlier = None if search.candidate is None else self._coordinates_of(search.candidate)
        if earlier is not None and earlier is not coordinates:  # take over its model and bound
            point = coordinates.point(*earlier.model(search.candidate))
            search.set_candidate(*program.evaluate(point))
            search.rescale_bound(earlier.unit / coordinates.unit)
        search.unit = coordinates.unit
        search.noise = self.statement.noise / coordinates.unit
        start = self.start
        first = None if start is None else coordinates.point(start.coef, start.intercept)
        program.begin(search, first)
        if not program.size and not self.statement.references.is_provisional:
            search.prove(search.value)
        return program

    def _capped(self, search: Search) -> Program:
        shared = self._shared
        if shared.fairest is None or shared.fairest.limited:
            shared.fairest = Fairest.find(self._dense, search.setup_deadline)
        return capped_program(self._dense, shared.fairest)

    def _warn_if_unbounded(self, search: Search) -> None:
        """A loss with no ball can stall on huge values, or fall for ever."""
        program, names = self._dense.program, self.statement.raw.data.feature_names
        oracle = program.oracle
        is_stuck = not (search.finished or search.limited)
        can_run_away = self.statement.penalty.is_free.any() and search.seconds_left > 0
        if is_stuck and oracle.sentinel_columns.size:
            warn(sentinel_message(oracle.sentinel_columns, names))
        elif can_run_away and isinstance(oracle, RowOracle):
            message = separation(oracle, search.candidate, names, program.regulariser)
            if message:
                search.info["separable"] = True
                warn(message)
