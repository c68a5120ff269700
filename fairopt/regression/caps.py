"""Whether a cap on the groups' losses can be met: the least worst loss decides."""

from __future__ import annotations

from dataclasses import dataclass, replace

from fairopt.data.types import Array
from fairopt.errors import InfeasibleCapError, SolverError
from fairopt.model.penalty import Penalty
from fairopt.optim.search import Search
from fairopt.regression.conditioning import Conditioning, DenseCoordinates
from fairopt.regression.program.program import Program
from fairopt.regression.solvers.choice import solve_subproblem
from fairopt.regression.statement import Mixture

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
