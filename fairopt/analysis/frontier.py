"""The trade-off between the overall loss and the worst group's."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fairopt.arguments import integer, number
from fairopt.data.threads import blas_for
from fairopt.data.types import Array
from fairopt.errors import InputError
from fairopt.grid import Grid, Printed
from fairopt.lowrank.problem import FairLowRank
from fairopt.lowrank.solution import LowRankSolution
from fairopt.lowrank.solvers.spectral import spectral
from fairopt.optim.problem import Problem, pooled_fit
from fairopt.optim.search import Search
from fairopt.optim.solution import Solution
from fairopt.regression.problem import FairRegression, with_cap
from fairopt.regression.solution import RegressionSolution

#: The ordinary fit counts as fair already if its worst loss is within so many tolerances.
SAME_WITHIN = 10

STARTS = 4  # of the local search at each point: fewer than usual, since there are many points
#: The worst loss can jump at one blend, and halving never narrows a jump. So a step's width is
#: its change in the worst loss, times its change in the blend to this power.
BLEND_EXPONENT = 0.25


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
    if getattr(problem, "is_tuned", False):  # from a file, whose `solve` stands for `tune` or `fit`
        problem = problem.replace()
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


def sweep_cap(problem: FairRegression, points: int, tol: float) -> list[RegressionSolution]:
    """Loosen a cap step by step, so that each model is a feasible start for the next."""
    free = with_cap(problem, None)
    found = [free.solve(tol=tol)]
    ordinary = pooled_fit(free, weighted=False)
    if ordinary.worst > found[0].worst * (1 + SAME_WITHIN * tol):
        capped = free
        for cap in np.linspace(found[0].worst, ordinary.worst, points)[1:-1]:
            capped = with_cap(capped, float(cap), start=found[-1])
            found.append(capped.solve(tol=tol))
    return [ordinary, *reversed(found)]


def sweep_blend(problem: FairLowRank, points: int, tol: float) -> list[LowRankSolution]:
    """Find subspaces for blends from 0 to 1, always halving the widest step.

    Every point is measured as an answer to the problem without a blend. So its value is its worst
    loss, and its gap says how far it is from the fairest subspace.
    """
    if problem.blend != 1:
        problem = problem.replace(blend=1.0)
    fair = problem.solve("spectral", tol)
    ordinary = pooled_fit(problem, weighted=False)
    if ordinary.worst - fair.worst <= SAME_WITHIN * tol * abs(fair.worst):
        return [ordinary, fair]
    by_blend = {0.0: ordinary, 1.0: fair}
    weights: dict[float, Array | None] = {1.0: None}

    def width(step: tuple[float, float]) -> float:
        low, high = step
        return abs(by_blend[low].worst - by_blend[high].worst) * (high - low) ** BLEND_EXPONENT

    while len(by_blend) < points:
        low, high = max(itertools.pairwise(sorted(by_blend)), key=width)
        blend = (low + high) / 2
        search = Search(tol)
        search.weights = weights[high]  # a neighbour's weights are a good start
        with blas_for(problem.program.dimension):
            spectral(problem.program.with_blend(blend), problem.k, search, starts=STARTS)
        weights[blend] = search.weights
        search.info["blend"] = blend
        by_blend[blend] = _against_fairest(problem, search, fair)
    return [by_blend[blend] for blend in sorted(by_blend)]


def _against_fairest(
    problem: FairLowRank, search: Search, fair: LowRankSolution
) -> LowRankSolution:
    """The search's subspace as a solution, with the bound and weights of the fairest one."""
    basis = search.candidate
    search.restart()
    search.unit = problem.program.unit
    problem.program.offer(search, basis)
    weights = None if fair.group_weights is None else np.array([*fair.group_weights.values()])
    search.prove(fair.lower_bound / search.unit, weights)
    return problem._conclude("spectral", search)
