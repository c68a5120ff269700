"""The regression solvers by name. Each has a module, and `choice.py` picks among them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from fairopt.core.problem import Solver
from fairopt.regression.methods.formulations import FORMS
from fairopt.regression.program.traits import Traits
from fairopt.regression.solvers import (
    bisection,
    conic,
    cutting_plane,
    interior_point,
    newton,
    pooled,
)


def _by_traits(obstacle: Callable[[Traits], str | None]) -> Callable[[Any], str | None]:
    return lambda problem: obstacle(problem.traits)


def _form_solver(form: str) -> Solver:
    return Solver(
        partial(conic.solve_form, form),
        _by_traits(partial(conic.form_obstacle, form)),
        lambda problem: conic.backends_of(form),
    )


SOLVERS = {
    "pooled": Solver(pooled.pooled, _by_traits(pooled.pooled_obstacle)),
    "newton": Solver(newton.newton, _by_traits(newton.newton_obstacle)),
    "cutting-plane": Solver(cutting_plane.cutting_plane),
    "interior-point": Solver(
        interior_point.interior_point, _by_traits(interior_point.interior_point_obstacle)
    ),
    **{form: _form_solver(form) for form in FORMS},
    "bisection": Solver(
        bisection.bisection,
        _by_traits(bisection.bisection_obstacle),
        lambda problem: conic.backends_of(bisection.feasibility_form(problem.loss)),
    ),
}
