"""Mehrotra's predictor and corrector, which every primal-dual interior-point method here steps by.

A method has pairs of positive unknowns, `primal` and `dual`, whose products are zero at the
optimum. Their sum is the duality gap. A step linearises the optimality conditions once, and solves
them twice. The predictor aims at products of zero. How far it gets sets a goal for the products,
and the corrector aims at that goal, allowing for the second-order terms that the predictor showed.

Nocedal and Wright, "Numerical Optimization", 2006, sections 14.2 and 19.3.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from fairopt.data.types import EPS, Array
from fairopt.errors import SolverError

#: Shares of the diagonal that are added in turn, until the Cholesky factorisation succeeds.
DAMPINGS = (1e-15, 1e-13, 1e-10, 1e-6, 1e-2)
#: Under quadratic constraints, a step aims to cut the gap to no less than this share's square.
LEAST_CENTRING = 0.03


class Direction(NamedTuple):
    """A solution of Newton's equations."""

    primal: Array
    dual: Array
    #: The changes of the method's other unknowns.
    others: tuple[Any, ...]
    #: What a full step adds to each quadratic constraint beyond its linear part, if there are any.
    curvature: Array | None = None


#: From the wanted change of `primal * dual`, and the curvature to allow for, to a direction.
NewtonSolve = Callable[[Array, Array | float], Direction]


class PredictorCorrector(ABC):
    """An iterate. The pairs run along the last axis, and any axis before it holds separate LPs.

    The pairs of any quadratic constraints come first.
    """

    primal: Array
    dual: Array
    #: Whether it is an LP, whose primal and dual unknowns can take steps of different lengths.
    is_linear = False
    #: A step goes this share of the way to the boundary.
    step_share = 0.995

    @property
    def duality_gap(self) -> Any:
        """A number, or one for each LP."""
        return np.einsum("...i,...i->...", self.primal, self.dual)

    @property
    def error(self) -> float:
        """The duality gap, plus the infeasibility at its dual price."""
        infeasibility = np.abs(self._infeasibility())
        return float(self.duality_gap + self.dual[: len(infeasibility)] @ infeasibility)

    def step(self, least_gap: float = 0.0) -> None:
        """Predict, correct towards a duality gap of no less than `least_gap`, and move."""
        solve, gap = self._factor(), self.duality_gap
        products = self.primal * self.dual
        predictor = solve(-products, 0.0)
        length, dual_length = self._lengths(predictor, share=1.0)
        predicted = np.einsum("...i,...i->...", *self._pairs_after(predictor, length, dual_length))
        reduction, cross_terms = predicted / gap, predictor.primal * predictor.dual
        curvature: Array | float = 0.0
        if predictor.curvature is not None:  # the predictor is then trusted only as far as it got
            reduction = max(reduction, LEAST_CENTRING)
            cross_terms *= length
            curvature = length**2 * predictor.curvature
        goal = np.maximum(reduction**2 * gap, least_gap) / products.shape[-1]

        corrector = solve(goal[..., None] - products - cross_terms, curvature)
        length, dual_length = self._lengths(corrector, self.step_share)
        if corrector.curvature is not None:
            length = dual_length = self._within_model(corrector, length)
        self.primal, self.dual = self._pairs_after(corrector, length, dual_length)
        self._move(corrector.others, length, dual_length)

    @abstractmethod
    def _factor(self) -> NewtonSolve:
        """Do the work on Newton's equations that both solves share."""

    @abstractmethod
    def _move(self, others: tuple[Any, ...], length: Any, dual_length: Any) -> None:
        """Move the other unknowns. The pairs have moved already."""

    def _infeasibility(self) -> Array:
        """How far the first constraints are from being met. Quadratic ones must be among them."""
        return np.zeros(0)

    def _lengths(self, direction: Direction, share: float) -> tuple[Any, Any]:
        """Steps of at most one, which go at most this share of the way to the boundary."""
        length = -share / (direction.primal / self.primal).min(axis=-1, initial=-share)
        dual_length = -share / (direction.dual / self.dual).min(axis=-1, initial=-share)
        if self.is_linear:
            return length, dual_length
        return min(length, dual_length), min(length, dual_length)

    def _within_model(self, direction: Direction, length: float) -> float:
        """Shorten a step until what its linear model misses is in proportion to the error left."""
        assert direction.curvature is not None
        multipliers = (self.dual + length * direction.dual)[: len(direction.curvature)]
        missed = float(multipliers @ direction.curvature)
        return min(length, np.sqrt(2 * self.error / missed)) if missed > 0 else length

    def _pairs_after(self, direction: Direction, length: Any, dual_length: Any) -> list[Array]:
        primal = self.primal + np.expand_dims(length, -1) * direction.primal
        return [primal, self.dual + np.expand_dims(dual_length, -1) * direction.dual]


def longest_step(values: Array, change: Array) -> float:
    """How far positive values can move along `change` before one reaches zero."""
    fastest_fall = float((change / values).min(initial=0.0))
    return -1 / fastest_fall if fastest_fall < 0 else np.inf


def solver_for(matrix: Array) -> Callable[[Array], Array]:
    """Solve with a positive semidefinite matrix, damped as little as its rounding allows."""
    diagonal = np.diag(matrix)
    diagonal = np.where(diagonal > 0, diagonal, 1.0)
    # The last resort is for a row that is nothing but rounding error, and has no scale of its own.
    for damping in [*(share * diagonal for share in DAMPINGS), EPS * np.trace(matrix)]:
        damped = matrix.copy()
        np.fill_diagonal(damped, diagonal + damping)
        # The transpose is in LAPACK's order, so it is not copied again.
        factor, failed = lapack.dpotrf(damped.T, lower=True, clean=False, overwrite_a=True)
        if not failed:
            break
    else:
        raise SolverError("The Newton system is not finite. Rescale the data or the penalties.")
    return lambda right: lapack.dpotrs(factor, right, lower=True)[0]
