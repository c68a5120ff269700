"""Squared losses in the target's units."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fairopt.data.types import Array
from fairopt.grid import figure
from fairopt.optim.problem import Problem


def rmse_of(problem: Problem[Any], means: Mapping[str, Array]) -> dict[str, Array] | None:
    """Each model's RMSE by group, from its mean losses, if the problem is least squares.

    With several targets, the mean runs over them too.
    """
    if problem.kind != "regression" or not problem.loss.is_quadratic:
        return None
    n_targets = math.prod(problem.data.schema.target_shape or ())
    return {model: np.sqrt(each / n_targets) for model, each in means.items()}


def rmse_column(rmse: Mapping[str, Array] | None) -> dict[str, Sequence[str]]:
    """One column for print that holds every model's RMSE, or no column."""
    if rmse is None:
        return {}
    by_group = np.transpose([*rmse.values()]).tolist()
    return {f"RMSE {' / '.join(rmse)}": [" / ".join(map(figure, each)) for each in by_group]}
