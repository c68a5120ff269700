"""The regression solvers by name. Each has a module, and `choice.py` picks among them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from fairopt.optim.problem import Solver
from fairopt.regression.program import Traits
from fairopt.regression.solvers import (
    bisection,
    conic,
    cutting_plane,
    interior_point,
    newton,
    pooled,
)
from fairopt.regression.solvers.choice import size_obstacle
from fairopt.regression.solvers.conic import FORMS
from fairopt.regression.solvers.wide import WIDE_SOLVERS, wide_obstacle


def _by_traits(obstacle: Callable[[Traits], str | None]) -> Callable[[Any], str | None]:
    return lambda problem: obstacle(problem.traits)


def _whitening(obstacle: Callable[[Traits], str | None]) -> Callable[[Any], str | None]:
    """The obstacle of a solver that works on the whitened program."""
    return lambda problem: obstacle(problem.traits) or size_obstacle(problem.traits)


def _pooled_obstacle(traits: Traits) -> str | None:
    too_large = wide_obstacle(traits) and size_obstacle(traits)
    return pooled.pooled_obstacle(traits) or too_large


def _form_solver(form: str) -> Solver:
    return Solver(
        partial(conic.solve_form, form),
        _whitening(partial(conic.form_obstacle, form)),
        lambda problem: conic.backends_of(form),
    )


SOLVERS = {
    "pooled": Solver(pooled.pooled, _by_traits(_pooled_obstacle)),
    "newton": Solver(newton.newton, _whitening(newton.newton_obstacle)),
    "cutting-plane": Solver(cutting_plane.cutting_plane, _by_traits(size_obstacle)),
    "interior-point": Solver(
        interior_point.interior_point, _whitening(interior_point.interior_point_obstacle)
    ),
    **{form: _form_solver(form) for form in FORMS},
    "bisection": Solver(
        bisection.bisection,
        _whitening(bisection.bisection_obstacle),
        lambda problem: conic.backends_of(bisection.feasibility_form(problem.loss)),
    ),
    **{name: Solver(run, _by_traits(wide_obstacle)) for name, run in WIDE_SOLVERS.items()},
}
