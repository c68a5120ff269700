"""The squared loss by a primal-dual interior-point Newton method on the cells' factors.

The unknowns are x = (point, level, sizes), where `sizes >= |coef|` exist for the lasso alone.
Minimise `level + penalty` subject to `term <= level` (or `<= 0` if capped) and linear inequalities.
"""

from __future__ import annotations

import numpy as np

from fairopt.core.methods.interior import longest_step, solver_for
from fairopt.core.search import Search
from fairopt.data.threads import WIDE
from fairopt.data.types import Array
from fairopt.regression.program.oracles.factors import Quadratics
from fairopt.regression.program.program import Program

MAX_UNKNOWNS = 8000
MAX_ITER = 200
ACCURACY = 1e-11  # the last digits cost a step or two, and they settle the coefficients


def newton(program: Program, search: Search) -> None:
    """Mehrotra's predictor and corrector; the corrector also allows for the terms' curvature."""
    system = _System(program)
    n, count = program.size, len(program.terms.offsets)
    x, slack, dual = system.start(search.candidate)
    target = min(ACCURACY, 0.1 * search.tol)
    while search.gap > target and search.step(MAX_ITER):
        excess, jacobian = system.constraints(x)
        hessian = system.hessian(dual)
        spare = float(slack @ dual)
        program.offer(search, x[:n])
        if n < WIDE or spare <= search.tol * abs(search.value):
            system.prove(search, x, dual)
        unsolved = spare + float(dual @ np.abs(excess + slack))
        at_rounding = min(unsolved, 1e6 * spare) < 1e-3 * target * max(abs(search.value), 1e-12)
        # A cap with no room under it has no finite multipliers.
        if search.gap <= target or at_rounding or dual[:count].max() > 1e12:
            break
        solve = solver_for(hessian + (jacobian.T * (dual / slack)) @ jacobian)
        stationarity = system.cost + system.ridge @ x + dual @ jacobian

        primal, centring = excess + slack, -slack * dual
        for corrector in (False, True):
            step = solve(-stationarity - ((centring + dual * primal) / slack) @ jacobian)
            d_slack = -primal - jacobian @ step
            d_dual = (centring - dual * d_slack) / slack
            length = min(1.0, longest_step(slack, d_slack), longest_step(dual, d_dual))
            bend = system.bend(step)
            if not corrector:
                reached = (slack + length * d_slack) @ (dual + length * d_dual)
                goal = max(reached / spare, 0.03) ** 2 * spare / len(dual)
                centring += goal - length * d_slack * d_dual
                primal[:count] += length**2 * bend
        length = min(1.0, 0.995 * min(longest_step(slack, d_slack), longest_step(dual, d_dual)))
        # Keep what the linear model misses in proportion to the gap that is left.
        missed = float((dual[:count] + length * d_dual[:count]) @ bend)
        length = min(length, np.sqrt(2 * unsolved / missed)) if missed > 0 else length
        x, slack, dual = x + length * step, slack + length * d_slack, dual + length * d_dual
    system.prove(search, x, dual)


class _System:
    """The program as `min cost @ x + x @ ridge @ x / 2` with terms and `G @ x + h <= 0`."""

    def __init__(self, program: Program) -> None:
        assert isinstance(program.atoms, Quadratics)
        self.program, self.atoms, placed = program, program.atoms, program.placed
        n = program.size
        extra = len(placed.centre) if placed is not None and placed.rules.lasso.any() else 0
        self.cost = np.zeros(n + 1 + extra)
        self.cost[n] = 1.0
        self.ridge = np.zeros((len(self.cost), len(self.cost)))
        self.G, self.h = np.zeros((0, len(self.cost))), np.zeros(0)
        if placed is None:
            return
        weighted = 2 * placed.rules.ridge[:, None] * placed.matrix
        self.cost[:n], self.ridge[:n, :n] = placed.centre @ weighted, placed.matrix.T @ weighted
        slopes, self.h = placed.box
        self.G = np.pad(slopes, ((0, 0), (0, 1 + extra)))
        if extra:
            self.cost[n + 1 :] = placed.rules.lasso
            sides = [np.hstack([s * placed.matrix, -np.eye(extra, extra + 1, 1)]) for s in (1, -1)]
            self.G = np.vstack([self.G, *sides])
            self.h = np.concatenate([self.h, placed.centre, -placed.centre])

    def start(self, point: Array) -> tuple[Array, Array, Array]:
        program, n = self.program, self.program.size
        x = np.pad(point, (0, len(self.cost) - n))
        values = program.measure(point).values[~program.terms.capped]
        room = max(0.1 * abs(values.max()), float(values.max() - values.mean()), 1e-3)
        x[n] = values.max() + room
        if program.placed is not None and len(x) > n + 1:
            x[n + 1 :] = np.abs(program.placed.at(point)) + room
        slack = np.maximum(-self.constraints(x)[0], room)
        level_weight = (1 / slack[: len(program.terms.capped)])[~program.terms.capped].sum()
        return x, slack, 1 / slack / level_weight

    def constraints(self, x: Array) -> tuple[Array, Array]:
        """All constraints' values, which should be at most zero, and their slopes."""
        n, uncapped = self.program.size, ~self.program.terms.capped
        values, slopes = self.program.measure(x[:n])
        top = np.zeros((len(values), len(x)))
        top[:, :n], top[:, n] = slopes, -1.0 * uncapped
        return np.append(values - x[n] * uncapped, self.G @ x + self.h), np.vstack([top, self.G])

    def hessian(self, dual: Array) -> Array:
        n, matrix = self.program.size, self.program.terms.matrix
        hessian, m = self.ridge.copy(), self.atoms.e.shape[1]
        block = self.atoms.hessian(dual[: matrix.shape[0]] @ matrix)
        for target in range(m):
            hessian[target:n:m, target:n:m] += block
        return hessian

    def bend(self, step: Array) -> Array:
        return self.program.terms.matrix @ self.atoms.bend(step[: self.program.size])

    def prove(self, search: Search, x: Array, dual: Array) -> None:
        program, placed = self.program, self.program.placed
        count, point = len(program.terms.offsets), x[: program.size]
        price = None
        if placed is not None:
            rules = placed.rules
            upper, lower = np.isfinite(rules.high), np.isfinite(rules.low)
            ups, downs, signs = np.split(dual[count:], np.cumsum([upper.sum(), lower.sum()]))
            price = 2 * rules.ridge * placed.at(point)
            price[upper] += ups
            price[lower] -= downs
            if len(signs):
                price += np.subtract(*np.split(signs, 2))
        prove_weighted(program, search, dual[:count], point, price)


def prove_weighted(
    program: Program,
    search: Search,
    multipliers: Array,
    point: Array,
    price: Array | None,
    wall: tuple[Array, float] | None = None,
) -> None:
    """The bound from any non-negative multipliers: their weighted least-squares optimum.

    `wall` is an affine function that is at most zero on the feasible set.
    """
    assert isinstance(program.atoms, Quadratics)
    total = multipliers[~program.terms.capped].sum()
    if not total > 0:
        return
    multipliers = multipliers / total
    values, slopes = program.measure(point)
    value, slope = float(multipliers @ values), multipliers @ slopes
    if wall is not None:
        value, slope = value + (wall[0] @ point + wall[1]) / total, slope + wall[0] / total
    held = (program.size - program.loose) // program.atoms.e.shape[1]
    curvature = program.atoms.hessian(multipliers @ program.terms.matrix)[:held, :held]
    price = None if price is None else price / total
    program.prove(search, multipliers, point, value, slope, curvature, price)
