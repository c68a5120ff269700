"""Penalties, the box and the user's constraints: as stated, and in a frame's coordinates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fairopt.core.checks import number
from fairopt.core.methods.level_method import Cuts
from fairopt.data.sizes import check_size
from fairopt.data.types import Array
from fairopt.errors import InputError
from fairopt.regression.program.conic_set import Region
from fairopt.regression.program.preconditioner import Frame, Scatter

MAX_RESTRICTED = 4000


@dataclass(frozen=True, eq=False)
class Restrictions:
    """`ridge @ x**2 + lasso @ |x|` on the box `low <= x <= high`, for x = scales * coef, flat."""

    shape: tuple[int, ...]  # of the user's coefficients
    scales: Array
    ridge: Array
    lasso: Array
    low: Array
    high: Array
    constraints: Callable[[Any], Any] | None

    @classmethod
    def parse(
        cls, shape: tuple[int, ...], ridge: Any, lasso: Any, bounds: Any, constraints: Any
    ) -> Restrictions | None:
        """Check the user's arguments. None if they restrict nothing."""
        ridge, lasso = number("ridge", ridge), number("lasso", lasso)
        low, high = _box(bounds, shape)
        if constraints is not None and not callable(constraints):
            raise InputError(
                "constraints must be a function from the cvxpy coefficient variable to a list of "
                "constraints, such as lambda coef: [coef[0] >= 0]."
            )
        ones = np.ones(len(low))
        parsed = cls(shape, ones, ridge * ones, lasso * ones, low, high, constraints)
        return parsed if parsed.penalised or parsed.confined else None

    @property
    def penalised(self) -> bool:
        return bool(self.ridge.any() or self.lasso.any())

    @property
    def confined(self) -> bool:
        return self.constraints is not None or bool(np.isfinite([self.low, self.high]).any())

    def penalty(self, x: Array) -> float:
        return float(self.ridge @ x**2 + self.lasso @ np.abs(x))

    def minorant(self, slope: Array) -> tuple[Array, float]:
        """The nearest slope with an affine minorant of the penalty on the box; its intercept."""
        linear = self.ridge == 0
        slope = np.where(linear & np.isinf(self.high), np.minimum(slope, self.lasso), slope)
        slope = np.where(linear & np.isinf(self.low), np.maximum(slope, -self.lasso), slope)
        excess = slope - np.clip(slope, -self.lasso, self.lasso)
        free = np.where(excess == 0, 0.0, np.copysign(np.inf, excess))
        np.divide(excess, 2 * self.ridge, out=free, where=~linear)
        touch = np.clip(free, self.low, self.high)
        return slope, self.penalty(touch) - float(slope @ touch)

    def place(self, plain: Frame, gain: float, degree: int) -> tuple[Frame, Placed]:
        """A frame fit for the restricted problem, whose loss is about `gain * sigma**degree`.

        Prior rows give a scale to the directions that only the restrictions care about.
        """
        scatter, (d, m) = plain.scatter, plain.coef.shape
        low, high = self.low.reshape(d, m), self.high.reshape(d, m)
        target = np.clip(plain.coef * (not self.penalised), low, high)
        width = (high - low).max(axis=1)
        ridge, lasso = self.ridge.max(initial=0) / gain, self.lasso.max(initial=0) / gain
        sigma = max(scatter.error(target), plain.sigma)
        for _ in range(2):
            pull = max(np.sqrt(ridge * sigma ** (2 - degree)), lasso * sigma ** (1 - degree))
            prior = np.maximum(pull, sigma / np.maximum(width, 1e-3 * sigma / plain.scales))
            if d > len(scatter.X) and not (lasso or self.confined):
                frame = _wide_ridge_frame(scatter, pull)
            else:
                advice = "Use fewer columns, or ridge alone."
                check_size("restricted coefficients", d * m, MAX_RESTRICTED, advice)
                frame = Frame.of(scatter, prior, target, keep_null=True)
            coef = np.clip(frame.coef, low, high)
            penalty = (self.penalty(coef.ravel()) / gain) ** (1 / degree)
            sigma = max(scatter.error(coef), penalty, plain.sigma)
        frame = replace(frame, coef=coef, sigma=sigma)
        scales, unit = np.repeat(frame.scales, m) / sigma, gain * sigma**degree
        scaled = replace(
            self,
            scales=scales,
            ridge=self.ridge / scales**2 / unit,
            lasso=self.lasso / scales / unit,
            low=self.low * scales,
            high=self.high * scales,
        )
        matrix = np.kron(frame.scales[:, None] * frame.basis, np.eye(m))
        prior = np.repeat(prior / frame.scales, m)
        return frame, Placed(scaled, scales * coef.ravel(), matrix, prior)


@dataclass(frozen=True, eq=False)
class Placed:
    """Restrictions on `x = centre + matrix @ point`. The frame's prior rows are `prior * x`."""

    rules: Restrictions
    centre: Array
    matrix: Array
    prior: Array

    def at(self, point: Array) -> Array:
        return self.centre + self.matrix @ point

    def within(self, base: Array, directions: Array) -> Placed:
        matrix = self.matrix @ directions
        # A coefficient that the directions move by rounding alone must not become a wall.
        matrix[np.linalg.norm(matrix, axis=1) < 1e-9 * np.linalg.norm(self.matrix, axis=1)] = 0.0
        centre = np.clip(self.at(base), self.rules.low, self.rules.high)
        return replace(self, centre=centre, matrix=matrix)

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.pinv(self.matrix)

    @cached_property
    def region(self) -> Region | None:
        rules = self.rules
        if rules.constraints is None:
            return None
        return Region(
            rules.constraints,
            rules.shape,
            self.centre / rules.scales,
            self.matrix / rules.scales[:, None],
            self.box,
        )

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The finite sides of the box, as `slopes @ point + intercepts <= 0`."""
        upper, lower = np.isfinite(self.rules.high), np.isfinite(self.rules.low)
        intercepts = [(self.centre - self.rules.high)[upper], (self.rules.low - self.centre)[lower]]
        return np.vstack([self.matrix[upper], -self.matrix[lower]]), np.concatenate(intercepts)

    def penalty(self, point: Array) -> tuple[float, Array]:
        """The penalty and a subgradient."""
        x, rules = self.at(point), self.rules
        return rules.penalty(x), (2 * rules.ridge * x + rules.lasso * np.sign(x)) @ self.matrix

    def repair(self, point: Array) -> tuple[Array, Cuts]:
        """A feasible point nearby, and cuts that separate the given one."""
        slopes, intercepts = self.box
        broken = slopes @ point + intercepts > 0
        slopes, intercepts = slopes[broken], intercepts[broken]
        if self.region is not None:
            point, slope, intercept, _ = self.region.nearest(point)
            if (length := np.linalg.norm(slope)) > 1e-7:
                slopes = np.vstack([slopes, slope / length])
                intercepts = np.append(intercepts, intercept / length)
        x = self.at(point)
        if (move := np.clip(x, self.rules.low, self.rules.high) - x).any():
            point = point + self.inverse @ move
            # In a subspace that move may not exist. The origin is in the box, so retreat to it.
            excess = self.box[0] @ point + self.box[1]
            if (out := excess > 1e-9).any():
                point = point * (self.box[1][out] / (self.box[1] - excess)[out]).min()
        count = len(intercepts)
        return point, Cuts(slopes, intercepts, np.zeros(count, bool), np.full(count, -1))

    def reach(self, allowance: float) -> float:
        """How long the prior rows can make a feasible point of at most this penalty."""
        rules = self.rules
        size = np.maximum(np.abs(rules.low - self.centre), np.abs(rules.high - self.centre))
        if rules.ridge.any():
            size = np.minimum(size, np.abs(self.centre) + np.sqrt(allowance / rules.ridge))
        if rules.lasso.any():
            size = np.minimum(size, np.abs(self.centre) + allowance / rules.lasso)
        held = self.prior > 0
        return float(np.linalg.norm(self.prior[held] * size[held]))


def _wide_ridge_frame(scatter: Scatter, pull: float) -> Frame:
    """Ridge alone keeps the slopes in the row space, so no d x d matrix is needed."""
    left, values, right = np.linalg.svd(scatter.X, full_matrices=False)
    sizes, d = np.hypot(values, pull), right.shape[1]
    basis = right.T / sizes
    coef = basis @ ((values / sizes)[:, None] * (left.T @ scatter.Y))
    lift = -scatter.mean[:d] @ basis
    if scatter.intercept:
        basis, lift = np.hstack([np.zeros((d, 1)), basis]), np.append(1.0, lift)
    return Frame(scatter, coef, 1.0, basis, lift, np.full(d, sizes[0]), sizes[0] / sizes[-1])


def _box(bounds: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    if isinstance(bounds, int | float | np.number):
        bounds = (-number("bounds", bounds), bounds)
    try:
        low, high = (None, None) if bounds is None else bounds
        low, high = _side(low, -np.inf, shape), _side(high, np.inf, shape)
    except (TypeError, ValueError):
        raise InputError(
            "bounds must be a pair (low, high), each None, a number or one number for each of "
            f"the {shape[0]} features; got {bounds!r}."
        ) from None
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise InputError("bounds leave no room: each low must be a number at most its high.")
    return low, high


def _side(side: Any, absent: float, shape: tuple[int, ...]) -> Array:
    given = np.array(side, dtype=object)
    values = np.where(np.equal(given, np.array(None)), absent, given).astype(float)
    return np.broadcast_to(values.T, shape[::-1]).T.ravel()
