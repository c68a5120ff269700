"""A solution's certificate and model, as sentences and grids."""

from __future__ import annotations

import numpy as np

from fairopt.columns.solution import ColumnSolution
from fairopt.core.grid import Grid, figure
from fairopt.core.solution import Solution, Status
from fairopt.lowrank.solution import LowRankSolution
from fairopt.regression.solution import RegressionSolution

MEANINGS = {
    Status.OPTIMAL: "No model can do better than the bound, so this one is proven optimal.",
    Status.APPROXIMATE: "No model can do better than the bound; one may exist inside the gap.",
    Status.LIMIT: "The solver was stopped. This is its best model so far, and the bound is valid.",
}


def title(solution: Solution) -> str:
    if isinstance(solution, RegressionSolution):
        what = f"Fair regression, {solution.loss} loss"
    elif isinstance(solution, LowRankSolution):
        what = f"Fair low-rank approximation, rank {solution.rank}"
    else:
        assert isinstance(solution, ColumnSolution)
        what = f"Fair selection of {len(solution.columns)} columns"
    return f"{what}, objective {solution.objective}"


def certificate(solution: Solution) -> list[str]:
    return [
        f"value {solution.value:.8g}, lower bound {solution.lower_bound:.8g}, gap "
        f"{solution.gap:.2g}: {solution.status} (solver {solution.solver})",
        MEANINGS[solution.status],
    ]


def group_grid(solution: Solution) -> Grid:
    return Grid.by_group([*solution.group_losses], {"loss": [*solution.group_losses.values()]})


def model_grid(solution: Solution) -> Grid:
    def names(count: int) -> list[str]:
        return list(solution.feature_names or (f"column {j}" for j in range(count)))

    if isinstance(solution, ColumnSolution):
        every = names(len(solution.mean))
        return Grid(["chosen column"], [[every[column]] for column in solution.columns])
    if isinstance(solution, LowRankSolution):
        headers = [f"component {j + 1}" for j in range(solution.rank)]
        rows = zip(names(len(solution.mean)), solution.components.T.round(4) + 0.0, strict=True)
        return Grid(
            ["feature", *headers], [[name, *(f"{x:.4f}" for x in row)] for name, row in rows]
        )
    assert isinstance(solution, RegressionSolution)
    intercept = np.atleast_1d(solution.intercept)
    table = np.vstack([intercept, solution.coef.reshape(-1, len(intercept))])
    headers = (
        [f"target {j + 1}" for j in range(len(intercept))]
        if len(intercept) > 1
        else ["coefficient"]
    )
    rows = zip(["(intercept)", *names(len(solution.coef))], table, strict=True)
    return Grid(["feature", *headers], [[name, *map(figure, row.tolist())] for name, row in rows])
