"""The trade-off between the overall loss and the worst group's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from fairopt.arguments import integer, number
from fairopt.errors import InputError
from fairopt.grid import Grid, Printed
from fairopt.lowrank.frontier import sweep_blend
from fairopt.lowrank.problem import FairLowRank
from fairopt.optim.problem import Problem
from fairopt.optim.solution import Solution
from fairopt.regression.frontier import sweep_cap
from fairopt.regression.problem import FairRegression


class Point(NamedTuple):
    """One model on a frontier, with its overall loss and its worst group's loss."""

    overall: float
    worst: float
    solution: Solution


class Frontier(Printed, tuple[Point, ...]):
    """A tuple of points, from the ordinary fit to the fair one. It prints as a table.

    Attributes
    ----------
    overall, worst : float
        Of each point: the loss of all training rows, and that of the worst group.
    solution : Solution
        Of each point: its model and certificate.
    """

    def parts(self) -> list[Grid | str]:
        """The table that is printed."""
        return [Grid(["point", "overall", "worst"], [(i, *p[:2]) for i, p in enumerate(self)])]

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each point."""
        import pandas as pd

        return pd.DataFrame([point[:2] for point in self], columns=["overall", "worst"])


def frontier(problem: Problem[Any], points: int = 20, *, tol: float = 1e-6) -> Frontier:
    """Trace what each step of fairness costs in overall loss, on the training rows.

    For a regression, each inner point has the least overall loss with no group above a cap. For
    low rank, each minimises a blend of the worst and the overall loss. Those can lie far apart,
    as some trade-offs are not the best for any blend.

    Parameters
    ----------
    problem : FairRegression or FairLowRank
    points : int, default 20
        The most points to return. There are only two if the ordinary fit is already fair.
    tol : float, default 1e-6
        The relative gap to which each is solved.

    Returns
    -------
    Frontier

    Examples
    --------
    >>> import fairopt as fo
    >>> data = fo.GroupedData([[0.0]] * 8, [0.0] * 6 + [4.0] * 2, groups=list("aaaaaabb"))
    >>> first, *_, last = fo.frontier(fo.FairRegression(data), points=3)
    >>> [round(loss, 3) for loss in (first.overall, first.worst, last.overall, last.worst)]
    [3.0, 9.0, 4.0, 4.0]
    """
    points, tol = integer("points", points, 2), number("tol", tol, 0, 1, closed=False)
    found: Sequence[Solution]
    if isinstance(problem, FairRegression):
        found = sweep_cap(problem, points, tol)
    elif isinstance(problem, FairLowRank):
        found = sweep_blend(problem, points, tol)
    else:
        raise InputError("A frontier needs a regression or low-rank problem.")
    every = [Point(solution.overall, solution.worst, solution) for solution in found]

    def beaten(point: Point) -> bool:
        """Local search can leave a low-rank point that another beats on both counts."""
        return any(
            other.overall < point.overall - tol * abs(point.overall)
            and other.worst < point.worst - tol * abs(point.worst)
            for other in every
        )

    inner = sorted((p for p in every[1:-1] if not beaten(p)), key=lambda point: -point.worst)
    return Frontier([every[0], *inner, every[-1]])
